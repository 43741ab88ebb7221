"""Where `refit` ends: with every regressor kept, or with some selected and the other controls balanced."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.controls.balance import Smoothing
from hdiv.controls.kept import KeptFit, omega
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import HC3, Influence, Variance
from hdiv.first_stage.instrument import FirstStage, first_stage_feedback
from hdiv.first_stage.leave_out import LinearFit
from hdiv.first_stage.strength import as_f, slope_strength
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import Projection
from hdiv.linalg.rank import ill_posedness, submatrix
from hdiv.methods.refit.balancing import Balanced
from hdiv.methods.refit.selecting import Corrected, FittedRegressors, NodeRows, Refitted
from hdiv.methods.solution import Solution

_TRIM = 0.5
"""Of the jackknife's overshoot. The rest makes up for selected columns, which fit more noise than given ones would."""


def with_all_kept(y: Floats, targets: Ints, linear_fit: LinearFit, first_stage: FirstStage) -> Solution:
    """β̂ = (Z̃ᵀD)⁻¹Z̃ᵀy for the instrument Z̃ net of all controls, which leaves the paper's remainder exactly 0."""
    D, design, instrument = linear_fit.D, linear_fit.design, first_stage.instrument
    fit = KeptFit(y, D, instrument, design, targets)
    fed_back = first_stage_feedback(linear_fit, first_stage, fit.residuals, fit.loadings)
    projection = design.controls.with_extra(instrument)
    return Solution.of(
        fit,
        fit.influence(projection, HC3(), fed_back),
        used_instruments=first_stage.used_instruments,
        omega=omega(D - design.controls.residuals(D, is_net=True) + instrument, design) if D.size else np.nan,
        strength=partial(first_stage.strength, linear_fit, projection=projection),
        curves=first_stage.curves,
        facts=linear_fit.facts | {"by_lasso": first_stage.by_lasso},
    )


class _Answer(NamedTuple):
    """The targets' estimates under one assumption about the controls that were not selected."""

    influence: Influence
    weights: Floats
    """With a column for each node, as have the loadings."""
    loadings: Floats
    used: Bools

    @property
    def identified(self) -> Bools:
        return self.weights[:, : len(self.influence.estimate)].any(axis=0)

    def shown(self) -> Influence:
        return replace(self.influence, estimate=np.where(self.identified, self.influence.estimate, np.nan))


def with_some_selected(
    y: Floats,
    balances: bool,
    model: FittedRegressors,
    iv_lasso: Refitted,
    theta_m: NodeRows,
    desparsify: Corrected,
    balance: Balanced,
) -> Solution:
    """The balanced weights h, and the selected ones RΘ̂ᴹᵀ/n."""
    controls, first_stage = model.linear_fit.controls, model.first_stage
    projection = Projection(Columns(model.some(iv_lasso.support), controls.Z.effects))
    answer = selected = _selected(model, projection, model.residuals(y, iv_lasso.coefficients), theta_m, desparsify)
    others: dict[str, Any] = {}
    facts = model.linear_fit.facts | {"by_lasso": first_stage.by_lasso}
    if not controls.kept.all():
        count = len(desparsify.estimate)
        balanced = _balanced(model, y, balance, count)
        answer = balanced if balances else selected
        others = {"balanced": balanced.shown(), "selected": selected.shown() if balances else None}
        facts["evidence"] = balance.evidence[:count]

    used = model.independent(np.flatnonzero(answer.used))
    return Solution(
        influence=answer.influence,
        identified=answer.identified,
        lasso=model.as_coded(iv_lasso.coefficients),
        used_controls=controls.partial_out.spanning(answer.used[model.m :]),
        used_instruments=first_stage.used_instruments,
        omega=ill_posedness(submatrix(model.gram, used)) if model.m and len(used) else np.nan,
        strength=partial(_strength, model, theta_m.nodes, answer, projection),
        curves=first_stage.curves,
        facts=facts,
        **others,
    )


def _selected(
    model: FittedRegressors, projection: Projection, residuals: Floats, theta_m: NodeRows, corrected: Corrected
) -> _Answer:
    """Its variance gains the noise of selection."""
    count = len(corrected.estimate)
    rows = theta_m.rows.T / model.n
    weights, loadings = model.times(rows), rows[: model.m]
    fed_back = first_stage_feedback(model.linear_fit, model.first_stage, residuals, loadings[:, :count])

    def widen(variance: Variance) -> Variance:
        return variance.scaled(np.sqrt(1 + theta_m.noise[:count]))

    influence = Influence(
        weights[:, :count], residuals, projection, HC3(_TRIM), fed_back, corrected.estimate, widen=widen
    )
    return _Answer(influence, weights, loadings, theta_m.used)


def _balanced(model: FittedRegressors, y: Floats, balance: Balanced, count: int) -> _Answer:
    """Its variance gains σ²λ·hᵀKh from the faint effects, and the doubt about their ratio."""
    weights, residuals = balance.weights[:, :count], balance.residuals
    smoothing = Smoothing(balance.hat, model.linear_fit.controls.Z.effects)
    fed_back = first_stage_feedback(model.linear_fit, model.first_stage, residuals, balance.loadings[:, :count])

    def widen(variance: Variance) -> Variance:
        faint = balance.faint[:count, :count] * (residuals**2).sum() / smoothing.residual_trace
        return replace(variance, cov=variance.cov + faint + np.diag(balance.doubts[:count]))

    influence = Influence(weights, residuals, smoothing, HC3(), fed_back, y @ weights, widen=widen)
    return _Answer(influence, balance.weights, balance.loadings, balance.used)


def _strength(
    model: FittedRegressors, nodes: Ints, answer: _Answer, projection: Projection, dependence: Dependence
) -> Floats:
    """Each endogenous node's robust F, given the other columns of its model (Sanderson and Windmeijer 2016)."""
    strength = np.full(model.m, np.nan)
    is_endogenous = nodes < model.m
    if is_endogenous.any():
        nodes, loadings = nodes[is_endogenous], answer.loadings[:, is_endogenous]
        own = loadings[nodes, np.arange(len(nodes))]
        noise = projection.residuals(model.unexplained @ (loadings / np.where(own != 0, own, 1)), is_net=True)
        strength[nodes] = slope_strength(projection, answer.weights[:, is_endogenous], noise, dependence)
    return as_f(strength, model.first_stage.slopes, model.linear_fit.in_sample_degrees)
