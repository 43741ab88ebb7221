"""The interval if the instruments act on the outcome directly, by some γ in a range (Conley, Hansen and Rossi 2012).

It is the union of the intervals for the outcomes y − Zγ. The estimate is linear in γ and its standard error is convex,
so the ends of the union are those at the corners of the range.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Annotated, Any

import numpy as np

from hdiv.checks.covariates import reread
from hdiv.checks.question import LEVEL, Answer, Listing, Question, is_iv, require_instruments
from hdiv.checks.weak_sets import weak_iv_set
from hdiv.errors import InputError, listing
from hdiv.inference.estimates import Estimates
from hdiv.read.names import Names
from hdiv.validation import Rule, checked

_MOST_VARIED = 5
"""Each instrument whose effect has a range doubles the fits."""
Effect = float | Mapping[str, float]
_Number = Annotated[float, Rule("{name} must be a number, or a dict of numbers by instrument, not {value!r:.80}.")]


def direct_effect(
    result: Estimates, low: Effect, high: Effect, level: float, target: str | None = None
) -> tuple[float, float]:
    require_instruments(result, "direct_effect")
    name = result.endogenous[result.place_of(target)]
    ranges = _ranges(result.instruments, low, high)
    is_weak = result.has_warning("weak_instruments")
    if is_weak and len(result.instruments) > 1:
        raise InputError(
            "The instruments are weak, so the intervals that direct_effect would join cannot be trusted. With one "
            "instrument it joins the weak-instrument sets, so fit with the strongest alone."
        )
    model = reread(result.with_targets([name]), "direct_effect")
    y, ends = model.values(result.outcome), []
    for corner in product(*ranges.values()):
        direct = sum(effect * model.values(instrument) for instrument, effect in zip(ranges, corner, strict=True))
        fit = model.with_outcome(f"{result.outcome} less the direct effect", y - direct)
        pieces = weak_iv_set(fit, level, name) if is_weak else [fit.coefficients(level, ["lower", "upper"]).loc[name]]
        ends += [end for piece in pieces for end in piece]
    return float(np.min(ends)), float(np.max(ends))


def _ranges(instruments: Sequence[str], low: Effect, high: Effect) -> dict[str, set[float]]:
    """The ends of each instrument's range. One that a dict leaves out has no direct effect."""
    lows, highs = _by_instrument(instruments, "low", low), _by_instrument(instruments, "high", high)
    ends = {name: (lows.get(name, 0.0), highs.get(name, 0.0)) for name in instruments}
    if backwards := [name for name, (least, most) in ends.items() if least > most]:
        raise InputError(f"low is above high for {listing(backwards)}. Give the least direct effect first.")
    ranges = {name: set(pair) for name, pair in ends.items() if any(pair)}
    if (count := sum(len(pair) > 1 for pair in ranges.values())) > _MOST_VARIED:
        raise InputError(
            f"direct_effect can vary the effects of {_MOST_VARIED} instruments, and this would vary {count:,}. Name "
            f"the doubtful ones, as in high={{{instruments[0]!r}: 0.1}}, or fit with one instrument that sums them up."
        )
    return ranges


def _by_instrument(instruments: Sequence[str], end: str, given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(instruments, checked(end, _Number, given))
    known = Names(instruments, "instrument")
    return {known.one(str(name), end): checked(end, _Number, effect) for name, effect in given.items()}


def _answer(result: Estimates, asked: tuple[float, float], level: float) -> Answer:
    low, high = asked
    names = result.reported
    found = {name: direct_effect(result, low, high, level, name) for name in names}
    title = f"{LEVEL} interval if each instrument has a direct effect from {low:g} to {high:g}"
    document = {"low": low, "high": high, "intervals": found}
    return Answer({"direct_effect": document}, [Listing(title, [(name, [ends]) for name, ends in found.items()])])


QUESTION = Question(answer=_answer, suits=is_iv)
