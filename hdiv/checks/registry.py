"""Every check and every question, in the order in which they are shown."""

from collections.abc import Iterator

from hdiv.checks import (
    balance_test,
    compliers,
    conventional_f,
    dependent_rows,
    first_stage,
    hypotheses,
    nonlinear_controls,
    omega,
    overidentification,
    persistence,
    rotemberg,
    scores,
    shift_share,
    strength,
    units,
    weak_sets,
)
from hdiv.checks.check import Check, Checked
from hdiv.checks.question import Question
from hdiv.errors import Notice
from hdiv.pipeline.stage import Stage

CHECKS: dict[str, Check] = {
    "conventional_f": conventional_f.CHECK,
    "strength": strength.CHECK,
    "overidentification": overidentification.CHECK,
    "omega": omega.CHECK,
    "effective_shocks": shift_share.SHOCKS,
    "effective_shock_clusters": shift_share.CLUSTERS,
}
"""By their keys in `diagnostics.statistics`."""

QUESTIONS: dict[str, Question] = {
    "lincom": hypotheses.LINCOM,
    "nlcom": hypotheses.NLCOM,
    "wald": hypotheses.WALD,
    "simultaneous": hypotheses.SIMULTANEOUS,
    "first_stage": first_stage.QUESTION,
    "balance": balance_test.QUESTION,
    "compliers": compliers.QUESTION,
    "weak_iv_test": weak_sets.QUESTION,
    "rotemberg_weights": rotemberg.QUESTION,
}
"""By their fields in `Requests`."""


def fit_stages() -> list[Stage]:
    """Those that run with every fit: the checks', and what summaries, joint tests and warnings need of the data."""
    return [
        *(stage for check in CHECKS.values() for stage in check.stages),
        weak_sets.SET_MOMENTS,
        units.STAGE,
        *rotemberg.STAGES,
        *scores.STAGES,
        persistence.STAGE,
        dependent_rows.STAGE,
        *nonlinear_controls.STAGES,
    ]


def fit_warnings(fit: Checked) -> Iterator[Notice]:
    """Those that come from a stage's record, and not from a statistic."""
    for module in (shift_share, persistence, dependent_rows, nonlinear_controls):
        yield from module.warnings(fit)


def question_stages() -> list[Stage]:
    return [stage for question in QUESTIONS.values() for stage in question.stages]
