"""A toy statistic: how far the most influential row pulls each estimate."""

from dataclasses import dataclass

import numpy as np

from hdiv.checks.check import Check
from hdiv.errors import Notice
from hdiv.inference.diagnostics import Statistic
from hdiv.pipeline.stage import Stage


@dataclass(frozen=True)
class Pull:
    largest: np.ndarray


def largest_pull(solution) -> Pull:
    """The greatest |h·u| over the rows, for each target's weights h."""
    influence = solution.influence
    return Pull(np.abs(influence.weights[:] * influence.errors).max(axis=0))


def statistic(fit):
    return Statistic("Largest pull", by_name=fit.by_target(fit.median("largest_pull", "largest")))


def warnings(result):
    if (result.diagnostics.statistics["largest_pull"].by_name / result.std_errors).max() > 0.9:
        yield Notice("one_row", "One row makes nearly all of a standard error.")


CHECK = Check(statistic=statistic, stages=(Stage("largest_pull", largest_pull, 1),), warnings=warnings)
