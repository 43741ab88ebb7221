"""First-stage F statistics under the fit's own kind of error, which are the same for every method.

A regressor has the coefficients a on K orthonormal instruments, with the covariance V.

- The robust F is aᵀV⁻¹a/K. For one regressor it is that of Kleibergen and Paap (2006).
- The effective F is aᵀa/tr V (Montiel Olea and Pflueger 2013).
- The conditional F is aᵀV⁻¹a/(K − m + 1), for the regressor's 2SLS residual on the other m − 1 (Sanderson and
  Windmeijer 2016).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdiv.arrays import Floats, positive
from hdiv.checks.check import Check, Checked, has_instruments
from hdiv.checks.conventional_f import FirstStageFit, instrument_rank
from hdiv.checks.moments import NetMoments
from hdiv.controls.exogenous import Gram, exogenous
from hdiv.controls.kept import projected
from hdiv.dependence.base import Dependence
from hdiv.first_stage.strength import can_estimate, conditional_mixes, total_variances, why_not_estimable
from hdiv.inference.diagnostics import Statistic
from hdiv.inference.estimates import Estimates
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.pipeline.stage import Inputs, Stage

_MOST_REGRESSORS = 24
_MOST_COEFFICIENTS = 1000
"""Instruments times regressors, for the statistics that form V."""


@dataclass(frozen=True)
class FirstStageTests:
    """A number for each endogenous regressor, or NaN."""

    robust: Floats
    effective: Floats
    conditional: Floats

    @classmethod
    def unknown(cls, regressors: int) -> "FirstStageTests":
        return cls(*np.full((3, regressors), np.nan))


def by_least_squares(
    D: Floats,
    Z: Columns,
    n_controls: int,
    absorbed_dof: int,
    gram: Gram,
    dependence: Dependence,
    first_stage_fit: FirstStageFit,
) -> FirstStageTests:
    """V is that of the first stage's table."""
    m, count = D.shape[1], first_stage_fit.rank
    if np.isnan(first_stage_fit.f).all():
        return FirstStageTests.unknown(m)
    design = exogenous(Z, n_controls, gram)
    dof = len(D) - absorbed_dof - design.control_rank - count
    fitted, unexplained = projected(D, design)

    def effective() -> Floats:
        return (fitted**2).sum(axis=0) / positive(total_variances(design, unexplained, dof, dependence))

    if dependence.is_classical:
        joint = effective()
        return FirstStageTests(joint, joint, first_stage_fit.f)
    if count == 1:
        return FirstStageTests(*np.tile(effective(), (3, 1)))
    if count >= dependence.count or (Z.shape[1] - n_controls) * m > _MOST_COEFFICIENTS:
        return FirstStageTests(np.full(m, np.nan), effective(), np.full(m, np.nan))
    basis = design.orthonormal_instruments

    def variance(mix: Floats) -> Floats | None:
        noise = unexplained @ mix
        cov, _ = dependence.regression_variance(basis, noise, design.everything, dof)
        # An instrument that lives within one cluster, or that fits a row exactly, has no score at all.
        return cov if np.linalg.eigvalsh(cov)[0] > NEGLIGIBLE * (noise**2).mean() else None

    found = _tests(basis.cross(fitted), variance)
    return FirstStageTests(found.robust, effective(), found.conditional) if np.isnan(found.effective).any() else found


def from_moments(moments: NetMoments) -> FirstStageTests:
    """Where not every control is kept, V is that of the weak-instrument set."""
    joint, m = moments.joint, moments.Y.shape[1] - 1
    count = len(joint.sums)
    if count < m:
        return FirstStageTests.unknown(m)

    def variance(mix: Floats) -> Floats | None:
        stacked = np.kron(np.r_[0, mix], np.eye(count))
        cov = stacked @ joint.cov @ stacked.T
        return cov if np.linalg.eigvalsh(cov)[0] > NEGLIGIBLE * np.trace(cov) / count else None

    return _tests(joint.sums[:, 1:], variance)


def of_one_signal(moments: NetMoments) -> FirstStageTests:
    """The squared t statistic of a doubly robust first stage."""
    found = moments.coefficients()
    return FirstStageTests(*np.tile(found.estimates[0, 1] ** 2 / positive(found.variances[0, 1]), (3, 1)))


def _tests(coefficients: Floats, variance: Callable[[Floats], Floats | None]) -> FirstStageTests:
    """`variance` gives V for a mix of the regressors, or None if that is singular."""
    count, m = coefficients.shape

    def wald_and_effective(mix: Floats) -> tuple[float, float]:
        a, V = coefficients @ mix, variance(mix)
        return (np.nan, np.nan) if V is None else (a @ np.linalg.solve(V, a), a @ a / np.trace(V))

    wald, effective = np.transpose([wald_and_effective(alone) for alone in np.eye(m)])
    given_others = wald if m == 1 else [wald_and_effective(mix)[0] for mix in conditional_mixes(coefficients)[1].T]
    return FirstStageTests(wald / count, effective, np.divide(given_others, count - m + 1))


def _is_linear(inputs: Inputs) -> bool:
    is_wanted = inputs["is_shown"] and has_instruments(inputs)
    return is_wanted and inputs["n_endogenous"] <= _MOST_REGRESSORS and "signals" not in inputs


def _keeps_all(inputs: Inputs) -> bool:
    return _is_linear(inputs) and bool(inputs["kept"].all())


def _has_few_moments(inputs: Inputs) -> bool:
    count = len(inputs["penalised"])
    are_few = can_estimate(count, inputs["dependence"]) and count * inputs["n_endogenous"] <= _MOST_COEFFICIENTS
    return _is_linear(inputs) and not inputs["kept"].all() and are_few


_STAGE = "first_stage_tests"
_STAGES = (
    Stage(_STAGE, by_least_squares, 1, applies=_keeps_all),
    Stage(_STAGE, from_moments, 1, applies=_has_few_moments),
    Stage(_STAGE, of_one_signal, 1, applies=lambda inputs: "signals" in inputs),
)


def _statistic(kind: str, fit: Checked) -> Statistic | None:
    if fit.why_not_iv:
        return None
    dependence, are_several = fit.sample.dependence, len(fit.sample.endogenous) > 1
    count = instrument_rank(fit) or len(fit.sample.instruments)
    errors = dependence.name
    repeats_classical = dependence.is_classical and np.isfinite(fit.median("first_stage_fit", "f")).any()
    # A V that is estimated badly inflates the statistics that invert it.
    is_inflated = not (dependence.is_classical or can_estimate(count, dependence))
    label, is_minor = {
        "robust": (f"First-stage F, {errors}", is_inflated or (repeats_classical and not are_several)),
        "effective": ("Effective F" + ", each alone" * are_several, count == 1 or dependence.is_classical),
        "conditional": (f"Conditional F, {errors}", is_inflated or repeats_classical or not are_several),
    }[kind]
    values = fit.by_regressor(fit.median(_STAGE, kind)) if _STAGE in fit.records else None
    if values is None or values.empty:
        return Statistic(label, absent=f"none, since {_why_absent(fit, count)}", is_minor=kind != "robust")
    remarks = {"robust": "each alone", "conditional": "each given the others"} if are_several else {}
    return Statistic.least(label, values, remark=remarks.get(kind, ""), is_minor=bool(is_minor))


def _why_absent(fit: Checked, count: int) -> str:
    regressors, dependence = len(fit.sample.endogenous), fit.sample.dependence
    if regressors > _MOST_REGRESSORS:
        return f"it takes at most {_MOST_REGRESSORS} endogenous regressors"
    if not can_estimate(count, dependence):
        return why_not_estimable(count, dependence)
    if len(fit.sample.instruments) * regressors > _MOST_COEFFICIENTS:
        return f"it takes at most {_MOST_COEFFICIENTS // regressors:,} instruments"
    return f"its covariance is singular, as where an instrument lives within one {dependence.describe().unit}"


ROBUST = Check(statistic=partial(_statistic, "robust"), stages=_STAGES)
EFFECTIVE = Check(statistic=partial(_statistic, "effective"))
CONDITIONAL = Check(statistic=partial(_statistic, "conditional"))


def fitting_f(result: Estimates, is_conditional: bool = True) -> Statistic | None:
    """The F that a table leads with: one under the fit's own errors if it can be trusted, and else the classical."""
    if len(result.endogenous) == 1:
        keys = ["robust_f", "effective_f", "conventional_f"]
    else:
        keys = ["conditional_f", "conventional_f"] if is_conditional else ["robust_f", "effective_f"]
    candidates = filter(None, map(result.diagnostics.statistics.get, keys))
    return next((each for each in candidates if each.has_value and not each.is_minor), None)
