"""The last stage of `refit` where it cannot keep every regressor."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.controls.balance import Smoothing
from hdiv.controls.exogenous import Gram, PartialOut, exogenous
from hdiv.controls.kept import KeptFit, omega
from hdiv.dependence.variance import Variance
from hdiv.first_stage.instrument import FirstStage, first_stage_facts, first_stage_feedback
from hdiv.first_stage.leave_out import LeaveOut
from hdiv.first_stage.strength import as_f, estimate_variance, instrument_strength, slope_strength
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import Projection
from hdiv.linalg.rank import ill_posedness, submatrix
from hdiv.methods.method import SplitEstimate
from hdiv.methods.refit.balancing import Balanced
from hdiv.methods.refit.selecting import Corrected, FittedRegressors, NodeRows, Refitted

_TRIM = 0.5
"""Of the jackknife's overshoot. The rest makes up for selected columns, which fit more noise than given ones would."""


@dataclass(frozen=True)
class _Answer:
    """The targets' estimates under one assumption about the controls that were not selected."""

    estimate: Floats
    variance: Variance
    weights: Floats
    """With a column for each node."""
    loadings: Floats
    used: Bools

    @property
    def identified(self) -> Bools:
        return self.weights[:, : len(self.estimate)].any(axis=0)

    def table(self) -> dict[str, Floats]:
        estimate = np.where(self.identified, self.estimate, np.nan)
        return {"estimate": estimate, "variance": self.variance.cov.diagonal(), "dof": self.variance.dof}


def covariance(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    penalised: Bools,
    balances: bool,
    cov: str,
    clusters: Ints,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
    first_stage: FirstStage,
    iv_lasso: Refitted,
    theta_m: NodeRows,
    desparsify: Corrected,
    balance: Balanced,
) -> SplitEstimate:
    """The variance of hᵀu, as in `hdiv.dependence.variance`, for the balanced weights h and for the selected RΘ̂ᴹᵀ/n.

    The balanced variance gains σ²λ·hᵀKh from the faint effects, and the selected one the noise of selection.
    """
    model = FittedRegressors(D, Z, kept, clusters, gram, partial_out, leave_out, first_stage)
    count = len(desparsify.estimate)
    projection = Projection(Columns(model.some(iv_lasso.support), Z.effects))
    feedback = partial(first_stage_feedback, model.design, penalised, clusters, leave_out, first_stage)

    def variance(projection: Projection, weights: Floats, loadings: Floats, residuals: Floats, trim: float) -> Variance:
        fed_back = feedback(residuals, loadings[:, :count])
        return estimate_variance(projection, weights[:, :count].__getitem__, residuals, cov, clusters, fed_back, trim)

    rows = theta_m.rows.T / model.n
    weights, loadings = model.times(rows), rows[: model.m]
    found = variance(projection, weights, loadings, model.residuals(y, iv_lasso.coefficients), _TRIM)
    widening = np.sqrt(np.outer(*[1 + theta_m.noise[:count]] * 2))
    found = replace(found, cov=found.cov * widening)
    answer = selected = _Answer(desparsify.estimate, found, weights, loadings, theta_m.used)
    tables, facts = {}, first_stage_facts(model.design, leave_out, first_stage)
    if not kept.all():
        smoothing = Smoothing(balance.hat, Z.effects)
        found = variance(smoothing, balance.weights, balance.loadings, balance.residuals, 1.0)
        faint = balance.faint[:count, :count] * (balance.residuals**2).sum() / smoothing.residual_trace
        found = replace(found, cov=found.cov + faint + np.diag(balance.doubts[:count]))
        balanced = _Answer(y @ balance.weights[:, :count], found, balance.weights, balance.loadings, balance.used)
        answer = balanced if balances else selected
        tables = {"balanced": balanced.table(), "selected": selected.table() if balances else {}}
        facts["evidence"] = balance.evidence[:count]

    used = model.independent(np.flatnonzero(answer.used))
    return SplitEstimate(
        estimate=answer.estimate,
        cov=answer.variance.cov,
        dof=answer.variance.dof,
        two_way=answer.variance.two_way,
        identified=answer.identified,
        lasso=model.as_coded(iv_lasso.coefficients),
        used_controls=partial_out.spanning(answer.used[model.m :]),
        used_instruments=first_stage.used_instruments,
        omega=ill_posedness(submatrix(model.gram, used)) if model.m and len(used) else np.nan,
        strength=_strength(model, theta_m.nodes, answer, projection, leave_out, first_stage),
        curves={"First-stage penalty": first_stage.curve} if first_stage.curve.size else {},
        balanced=tables.get("balanced", {}),
        selected=tables.get("selected", {}),
        facts=facts | {"units": answer.variance.units},
    )


def _strength(
    model: FittedRegressors,
    nodes: Ints,
    answer: _Answer,
    projection: Projection,
    leave_out: LeaveOut,
    first_stage: FirstStage,
) -> Floats:
    """Each endogenous node's robust F, given the other columns of its model (Sanderson and Windmeijer 2016)."""
    strength = np.full(model.m, np.nan)
    is_endogenous = nodes < model.m
    if is_endogenous.any():
        nodes, loadings = nodes[is_endogenous], answer.loadings[:, is_endogenous]
        own = loadings[nodes, np.arange(len(nodes))]
        noise = projection.residuals(model.unexplained @ (loadings / np.where(own != 0, own, 1)), is_net=True)
        strength[nodes] = slope_strength(projection, answer.weights[:, is_endogenous], noise, model.clusters)
    return as_f(strength, first_stage.slopes, None if leave_out.is_left_out else leave_out.degrees)


def kept_estimate(
    y: Floats,
    D: Floats,
    Z: Columns,
    targets: Ints,
    n_controls: int,
    penalised: Bools,
    cov: str,
    clusters: Ints,
    gram: Gram,
    leave_out: LeaveOut,
    first_stage: FirstStage,
) -> SplitEstimate:
    """β̂ = (Z̃ᵀD)⁻¹Z̃ᵀy for the instrument Z̃ net of all controls, which leaves the paper's remainder exactly 0.

    Its variance is that of `hdiv.dependence.variance`, with the first stage's feedback.
    """
    design, instrument = exogenous(Z, n_controls, gram), first_stage.instrument
    fit = KeptFit(y, D, instrument, design, targets)
    fed_back = first_stage_feedback(design, penalised, clusters, leave_out, first_stage, fit.residuals, fit.loadings)
    projection = design.controls.with_extra(instrument)
    variance = estimate_variance(projection, fit.weights, fit.residuals, cov, clusters, fed_back)
    in_sample_degrees = None if leave_out.is_left_out else leave_out.degrees
    return fit.record(
        cov=variance.cov,
        dof=variance.dof,
        two_way=variance.two_way,
        used_instruments=first_stage.used_instruments,
        omega=omega(D - design.controls.residuals(D, is_net=True) + instrument, design) if D.size else np.nan,
        strength=instrument_strength(
            D, instrument * np.sign(first_stage.slopes), design, clusters, in_sample_degrees, projection
        ),
        curves={"First-stage penalty": first_stage.curve} if first_stage.curve.size else {},
        facts=first_stage_facts(design, leave_out, first_stage) | {"units": variance.units},
    )
