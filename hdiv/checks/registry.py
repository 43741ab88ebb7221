"""Every check and every question, in the order in which they are shown."""

from hdiv.checks import (
    balance_test,
    conventional_f,
    first_stage,
    hypotheses,
    omega,
    overidentification,
    strength,
    units,
    weak_sets,
)
from hdiv.checks.check import Check
from hdiv.checks.question import Question
from hdiv.pipeline.stage import Stage

CHECKS: dict[str, Check] = {
    "conventional_f": conventional_f.CHECK,
    "strength": strength.CHECK,
    "overidentification": overidentification.CHECK,
    "omega": omega.CHECK,
}
"""By their keys in `diagnostics.statistics`."""

QUESTIONS: dict[str, Question] = {
    "lincom": hypotheses.LINCOM,
    "nlcom": hypotheses.NLCOM,
    "wald": hypotheses.WALD,
    "simultaneous": hypotheses.SIMULTANEOUS,
    "first_stage": first_stage.QUESTION,
    "balance": balance_test.QUESTION,
    "weak_iv_test": weak_sets.QUESTION,
}
"""By their fields in `Requests`."""


def fit_stages() -> list[Stage]:
    """Those that run with every fit: the checks', and what the default set and joint tests need of the data."""
    return [*(stage for check in CHECKS.values() for stage in check.stages), weak_sets.SET_MOMENTS, units.STAGE]


def question_stages() -> list[Stage]:
    return [stage for question in QUESTIONS.values() for stage in question.stages]
