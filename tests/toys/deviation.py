"""A toy question: how far the outcome lies from its mean, on average."""

from dataclasses import dataclass

import numpy as np

from hdiv.checks.question import Answer, Evidence, Listing, Question, not_saved
from hdiv.pipeline.stage import Stage


@dataclass(frozen=True)
class Deviation:
    mean: float


def deviation(y) -> Deviation:
    """Σ|y − ȳ|/n."""
    return Deviation(float(np.abs(y).mean()))


def in_units(result, live) -> Deviation:
    return Deviation(live.record("deviation").mean * live.sample.y_scale)


DEVIATION = Evidence("deviation", in_units, is_saved_unasked=lambda result: False)


def listing(result, level):
    if (found := DEVIATION.of(result)) is None:
        raise not_saved("the outcome's deviation", "compare(rows='deviation')", "--deviation")
    return Listing("Mean deviation", [(result.outcome, found.mean)])


def answer(result, asked, level):
    return Answer({"deviation": DEVIATION.of(result)}, [listing(result, level)])


QUESTION = Question(answer=answer, stages=(Stage("deviation", deviation, 1),), saved=(DEVIATION,), in_table=listing)
