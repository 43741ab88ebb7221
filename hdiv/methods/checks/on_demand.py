"""Stages that run only when a result is asked for its first stage, or for a set that its fit did not prepare.

Y is [outcome, endogenous regressors]. All use the controls of `instrument_tests`: every one, or else those selected for
the outcome and the first stage, with the rest balanced where there is evidence that they matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.checks.instruments import Balancing, confounders
from hdiv.methods.checks.moments import Products
from hdiv.methods.checks.weak_iv import joint_products, leave_out_products
from hdiv.methods.shared.exogenous import Exogenous, Gram, PartialOut, controls_alone, with_controls
from hdiv.methods.shared.leave_out import LeaveOut, fit_leave_out, smoother
from hdiv.pipeline.stage import Stage
from hdiv.solve.columns import Columns
from hdiv.solve.combination import Combination
from hdiv.solve.jackknife import blocks
from hdiv.solve.projection import Projection
from hdiv.solve.rank import whitener
from hdiv.solve.sandwich import cluster_factor, groupings, intersection

LEAST_SEEN = 1 / 3
"""A sandwich that would find less than this share of a coefficient's variance is not reported."""
_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class Confounders:
    chosen: Bools


@dataclass(frozen=True)
class InstrumentCoefficients:
    estimates: Floats
    """Instruments by the columns of Y. NaN for an instrument that earlier columns span."""
    variances: Floats


@dataclass(frozen=True)
class Moments:
    arrays: dict[str, Floats]
    """Those of `ClassicalMoments` or of `RobustMoments`, on the scaled columns."""


def chosen_controls(
    y: Floats, Z: Columns, kept: Bools, clusters: Ints, gram: Gram, partial_out: PartialOut, leave_out: LeaveOut
) -> Confounders:
    """The controls that predict the outcome or the first stage (Belloni, Chernozhukov and Hansen 2014)."""
    return Confounders(confounders(controls_alone(Z, gram, kept, clusters), y, Z, leave_out, partial_out))


def all_controls(kept: Bools) -> Confounders:
    return Confounders(kept)


def instrument_coefficients(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    gram: Gram,
    partial_out: PartialOut,
    held_controls: Confounders,
) -> InstrumentCoefficients:
    """Π̂ = HᵀY with H = Z̃(Z̃ᵀZ̃)⁻¹, and the variances of `method="ols"`: HC1, CR1 or classical."""
    design, balanced = _design(y, Z, kept, clusters, gram, partial_out, held_controls)
    is_free = design.varies & ~_redundant_dummies(design)
    white = whitener(design.net_gram * np.outer(is_free, is_free))
    is_used = white.any(axis=1)
    weights = design.net_instruments @ (white @ white[is_used].T)
    if (shifted := balanced(weights)) is not weights:
        weights = shifted @ np.linalg.inv(design.net_instruments.cross(shifted[:])[is_used])
    variables = np.column_stack([y, D])
    residuals = design.everything.residuals(variables, is_net=True)
    dof = len(y) - absorbed_dof - design.control_rank - int(is_used.sum())
    estimates, variances = np.full((2, len(white), variables.shape[1]), np.nan)
    estimates[is_used] = weights.cross(design.controls.residuals(variables, is_net=True))
    if len(y) > design.everything.rank:
        parts = (_some_columns(weights, first) for first in range(0, weights.shape[1], _COLUMNS_AT_ONCE))
        found = [_variances(part, residuals, design.everything, cov, clusters, dof) for part in parts]
        variances[is_used] = np.vstack([np.empty((0, variables.shape[1])), *found])
    return InstrumentCoefficients(estimates, variances)


def joint_moments(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    constant: Floats,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    gram: Gram,
    partial_out: PartialOut,
    held_controls: Confounders,
) -> Moments:
    """Z̃ᵀY and its covariance, as in `weak_iv.anderson_rubin`. With classical errors, YᵀPY and Ω̂."""
    design, balanced = _design(y, Z, kept, clusters, gram, partial_out, held_controls)
    variables = np.column_stack([y, D])
    if cov != "classical":
        basis = balanced(design.orthonormal_instruments)
        return _robust(joint_products(basis, variables, design, constant, clusters, absorbed_dof))
    net = design.controls.residuals(variables, is_net=True)
    unexplained = design.everything.residuals(variables, is_net=True)
    explained = net - unexplained
    if not kept.all():
        instruments = balanced(design.orthonormal_instruments)[:]
        explained = whitener(instruments.T @ instruments).T @ instruments.T @ net
    dof = max(len(y) - absorbed_dof - design.control_rank - design.instrument_rank, 1)
    errors = unexplained.T @ unexplained / dof
    count = np.asarray(design.instrument_rank)
    return Moments({"explained": explained.T @ explained, "errors": errors, "instruments": count})


def leave_out_moments(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    penalised: Bools,
    clusters: Ints,
    gram: Gram,
    partial_out: PartialOut,
    held_controls: Confounders,
) -> Moments:
    """(GD)ᵀY and its covariance, as in `weak_iv.leave_out_score`, for several regressors."""
    design, balanced = _design(y, Z, kept, clusters, gram, partial_out, held_controls)
    fitted = fit_leave_out(D, design, held_controls.chosen, penalised, clusters, cross_fit=True)
    instrument = balanced(Combination(fitted.instrument, np.eye(D.shape[1])))[:]
    first_stage = smoother(design, penalised, clusters, fitted)
    return _robust(leave_out_products(instrument, np.column_stack([y, D]), design, first_stage, fitted, clusters))


def _robust(products: Products) -> Moments:
    return Moments({name: np.asarray(value) for name, value in products._asdict().items()})


def _design(
    y: Floats, Z: Columns, kept: Bools, clusters: Ints, gram: Gram, partial_out: PartialOut, held: Confounders
) -> tuple[Exogenous, Callable[[Combination], Combination]]:
    """The projections, and what balances instruments against the controls that they leave out."""
    design = with_controls(Z, held.chosen, gram, partial_out)
    if kept.all():
        return design, lambda same: same
    return design, Balancing(controls_alone(Z, gram, kept, clusters), np.flatnonzero(held.chosen), design, y)


def _redundant_dummies(design: Exogenous) -> Bools:
    """The coded instruments that earlier dummies span. Their codes show it far sooner than a Gram matrix does."""
    Z = design.Z
    is_redundant = np.zeros(Z.shape[1], bool)
    if Z.sets:
        coded = np.concatenate([np.flatnonzero(Z.set_of == s) for s in range(len(Z.sets))])
        places = design.everything.dummies.redundant() - sum(effect.levels for effect in Z.effects.sets)
        is_redundant[coded[places[places >= 0]]] = True
    return is_redundant[design.n_controls :]


def _some_columns(whole: Combination, first: int) -> Combination:
    part = slice(first, first + _COLUMNS_AT_ONCE)
    on_sparse = None if whole.sparse is None else np.ascontiguousarray(whole.on_sparse[:, part])
    return Combination(whole.dense, whole.on_dense[:, part], whole.sparse, on_sparse)


def _variances(
    weights: Combination, residuals: Floats, everything: Projection, cov: str, clusters: Ints, dof: int
) -> Floats:
    """For each column h of `weights` and each of `residuals`. NaN where the residuals cannot show the variance.

    With independent errors a sandwich finds Σ hᵍ·M_gg·hᵍ/‖h‖² of it on average. That is 0 for a judge's own dummy when
    the errors are clustered by judge.
    """
    n, count = weights.shape
    factor = (cluster_factor(clusters) * (n - 1) if len(clusters) else n) / dof

    def one_way(labels: Ints | None) -> Floats:
        sandwich = np.zeros((count, residuals.shape[1]))
        squares, seen = np.zeros((2, count, 1))
        for block in blocks(everything, labels, max(count, len(weights.on_dense))):
            h = weights[block.rows]
            squares[:, 0] += (h**2).sum(axis=0)
            seen[:, 0] += (h * block.power(h, 1)).sum(axis=0)
            for j, column in enumerate(residuals[block.rows].T):
                sandwich[:, j] += (block.totals(h * column[:, None]) ** 2).sum(axis=0)
        if cov == "classical":
            return squares * (residuals**2).sum(axis=0) / dof
        return np.where(factor * seen >= LEAST_SEEN * squares, factor * sandwich, np.nan)

    ways = [one_way(labels) for labels in groupings(clusters)]
    if len(ways) == 1:
        return ways[0]
    total = ways[0] + ways[1] - one_way(intersection(clusters))
    return np.where(total > 0, total, np.maximum(*ways))


ON_DEMAND = (
    Stage("held_controls", all_controls, 1, applies=lambda inputs: bool(inputs["kept"].all())),
    Stage("held_controls", chosen_controls, 1, applies=lambda inputs: not inputs["kept"].all()),
    Stage("instrument_coefficients", instrument_coefficients, 1),
    Stage("joint_moments", joint_moments, 2),
    Stage("leave_out_moments", leave_out_moments, 2),
)
