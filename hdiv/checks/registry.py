"""Every check and every question, in the order in which they are shown."""

from collections.abc import Iterator

from hdiv.checks import (
    balance_test,
    compliers,
    conventional_f,
    dependent_rows,
    direct_effect,
    first_stage,
    hypotheses,
    influence,
    intercept,
    monotonicity,
    nonlinear_controls,
    ols,
    omega,
    overidentification,
    persistence,
    r_squared,
    robust_f,
    rotemberg,
    scores,
    sensitivity,
    shift_share,
    strength,
    units,
    weak_sets,
    wild_bootstrap,
)
from hdiv.checks.check import Check, Checked
from hdiv.checks.question import Question
from hdiv.errors import Notice
from hdiv.pipeline.stage import Stage

CHECKS: dict[str, Check] = {
    "conventional_f": conventional_f.CHECK,
    "robust_f": robust_f.ROBUST,
    "conditional_f": robust_f.CONDITIONAL,
    "effective_f": robust_f.EFFECTIVE,
    "strength": strength.CHECK,
    "overidentification": overidentification.CHECK,
    "r_squared": r_squared.OVERALL,
    "within_r_squared": r_squared.WITHIN,
    "omega": omega.CHECK,
    "effective_shocks": shift_share.SHOCKS,
    "effective_shock_clusters": shift_share.CLUSTERS,
}
"""By their keys in `diagnostics.statistics`."""

QUESTIONS: dict[str, Question] = {
    "lincom": hypotheses.LINCOM,
    "nlcom": hypotheses.NLCOM,
    "wald": hypotheses.WALD,
    "intercept": intercept.QUESTION,
    "wu_hausman": ols.TEST,
    "joint_balance": balance_test.JOINT,
    "simultaneous": hypotheses.SIMULTANEOUS,
    "ols": ols.ESTIMATES,
    "first_stage": first_stage.QUESTION,
    "balance": balance_test.QUESTION,
    "compliers": compliers.QUESTION,
    "monotonicity": monotonicity.QUESTION,
    "weak_iv_test": weak_sets.QUESTION,
    "wild_bootstrap": wild_bootstrap.QUESTION,
    "direct_effect": direct_effect.QUESTION,
    "sensitivity": sensitivity.QUESTION,
    "influence": influence.QUESTION,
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
