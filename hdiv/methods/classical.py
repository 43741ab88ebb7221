"""OLS and 2SLS."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.controls.exogenous import Exogenous, exogenous
from hdiv.controls.kept import KeptFit, omega, projected
from hdiv.controls.regressors import few
from hdiv.dependence.influence import HC1
from hdiv.errors import Notice
from hdiv.first_stage.strength import effective_f, suits_anderson_rubin
from hdiv.linalg.columns import Columns
from hdiv.methods.method import Fitted, Method
from hdiv.methods.solution import Solution, solution_stage, variance_stage
from hdiv.sample.sample import Sample


def least_squares(y: Floats, X: Columns, Z: Columns, targets: Ints, n_controls: int, absorbed_dof: int) -> Solution:
    """β̂ = (X̂ᵀX)⁻¹X̂ᵀy, with X̂ the projection of X on Z, or with no excluded instruments X itself."""
    m = X.shape[1] - n_controls
    D, design = X.dense[:, :m], exogenous(Z, n_controls)
    dof = len(y) - m - design.control_rank - absorbed_dof
    if Z.shape[1] == n_controls:
        return ordinary(y, D, design, targets, dof)
    instrument, unexplained = projected(D, design)
    fit = KeptFit(y, D, instrument, design, targets)
    return Solution.of(
        fit,
        fit.influence(design.controls.with_extra(instrument), HC1(dof)),
        omega=omega(D - unexplained, design),
        strength=partial(effective_f, design, instrument, unexplained, dof + m - design.instrument_rank),
        facts={"instruments": np.asarray(design.instrument_rank)},
    )


def ordinary(y: Floats, D: Floats, design: Exogenous, targets: Ints, dof: int) -> Solution:
    """OLS on D and the controls, whatever instruments the design has."""
    fit = KeptFit(y, D, design.controls.residuals(D, is_net=True), design, targets)
    return Solution.of(fit, fit.influence(design.controls.with_extra(fit.instrument), HC1(dof)))


def _inputs(sample: Sample, tuning: Any) -> dict[str, Any]:
    """The checks need a leave-out first stage only where they cannot use Anderson and Rubin's test."""
    is_joint = suits_anderson_rubin(len(sample.instruments), sample.dependence)
    return {"cross_fit": len(sample.endogenous) == 1 and not is_joint}


def _many_instruments(fitted: Fitted) -> Iterator[Notice]:
    count, rows = int(fitted.splits[0].facts.get("instruments", 0)), fitted.sample.nobs
    if count > 3 and not few(count, rows):
        yield Notice(
            "many_instruments",
            f"With {count} instruments for {rows} rows, 2SLS is biased towards OLS. Use method='refit'.",
        )


_STAGES = (solution_stage(least_squares, 1), variance_stage("least_squares"))
TWO_STAGE = Method(
    name="2sls",
    title="Two-stage least squares",
    stages=_STAGES,
    inputs=_inputs,
    is_least_squares=lambda inputs: True,
    measures_strength=True,
    strength_name="Effective F",
    warnings=_many_instruments,
)
ORDINARY = Method(
    name="ols",
    title="Ordinary least squares",
    stages=_STAGES,
    is_least_squares=lambda inputs: True,
    uses_instruments=False,
)
