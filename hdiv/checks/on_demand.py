"""Stages that run only when a result is asked for its first stage, or for a set that its fit did not prepare.

Y is [outcome, endogenous regressors]. All use the controls of `instrument_tests`: every one, or else those selected for
the outcome and the first stage, or for a method that `balances`, those of `hdiv.checks.balanced`.
"""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.checks.balanced import BalancedMoments
from hdiv.checks.instruments import confounders, left_out
from hdiv.checks.moments import Products
from hdiv.checks.weak_iv import joint_products, leave_out_products
from hdiv.controls.exogenous import Exogenous, Gram, PartialOut, with_controls
from hdiv.dependence.sandwich import cluster_factor, groupings, intersection
from hdiv.first_stage.leave_out import LeaveOut, smoother
from hdiv.linalg.columns import Columns, Combination
from hdiv.linalg.jackknife import blocks
from hdiv.linalg.projection import Projection
from hdiv.linalg.rank import whitener
from hdiv.pipeline.stage import Stage

LEAST_SEEN = 1 / 3
"""A sandwich that would find less than this share of a coefficient's variance is not reported."""
_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class Confounders:
    columns: Bools
    """Among the controls and then the base levels."""
    chosen: Bools
    """The controls that span those."""


@dataclass(frozen=True)
class InstrumentCoefficients:
    estimates: Floats
    """Instruments by the columns of Y. NaN for an instrument that earlier columns span."""
    variances: Floats
    rank: int
    """Of all that the regressions hold fixed or estimate."""


@dataclass(frozen=True)
class MomentArrays:
    arrays: dict[str, Floats]
    """Those of `ClassicalMoments` or of `RobustMoments`, on the scaled columns."""


def chosen_controls(
    y: Floats, Z: Columns, kept: Bools, clusters: Ints, gram: Gram, partial_out: PartialOut, leave_out: LeaveOut
) -> Confounders:
    """The controls that predict the outcome or the first stage (Belloni, Chernozhukov and Hansen 2014)."""
    columns = confounders(y, Z, kept, clusters, gram, partial_out, leave_out)
    return Confounders(columns, partial_out.spanning(columns))


def all_controls(kept: Bools) -> Confounders:
    return Confounders(kept, kept)


def instrument_coefficients(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    balances: bool,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    gram: Gram,
    partial_out: PartialOut,
    held_controls: Confounders,
) -> InstrumentCoefficients:
    """Π̂ = HᵀY with H = Z̃(Z̃ᵀZ̃)⁻¹, and the variances of `method="ols"`: HC1, CR1 or classical."""
    variables = np.column_stack([y, D])
    if balances:
        moments = BalancedMoments(variables, Z, kept, held_controls.columns, cov, clusters, partial_out)
        return InstrumentCoefficients(*moments.coefficients())
    design = with_controls(Z, held_controls.columns, gram, partial_out)
    is_free = design.varies & ~_redundant_dummies(design)
    white = whitener(design.net_gram * np.outer(is_free, is_free))
    is_used = white.any(axis=1)
    weights = design.net_instruments @ (white @ white[is_used].T)
    residuals = design.everything.residuals(variables, is_net=True)
    dof = len(y) - absorbed_dof - design.control_rank - int(is_used.sum())
    estimates, variances = np.full((2, len(white), variables.shape[1]), np.nan)
    estimates[is_used] = weights.cross(design.controls.residuals(variables, is_net=True))
    if len(y) > design.everything.rank:
        parts = (_some_columns(weights, first) for first in range(0, weights.shape[1], _COLUMNS_AT_ONCE))
        found = [_variances(part, residuals, design.everything, cov, clusters, dof) for part in parts]
        variances[is_used] = np.vstack([np.empty((0, variables.shape[1])), *found])
    return InstrumentCoefficients(estimates, variances, design.controls.rank + int(is_used.sum()))


def joint_moments(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    balances: bool,
    constant: Floats,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    gram: Gram,
    partial_out: PartialOut,
    held_controls: Confounders,
) -> MomentArrays:
    """Z̃ᵀY and its covariance, as in `weak_iv.anderson_rubin`. With classical errors, YᵀPY and Ω̂."""
    variables = np.column_stack([y, D])
    if balances:
        found = BalancedMoments(variables, Z, kept, held_controls.columns, cov, clusters, partial_out).joint()
        return _as_classical(found, variables) if cov == "classical" else _robust(found)
    design = with_controls(Z, held_controls.columns, gram, partial_out)
    if cov != "classical":
        basis = design.orthonormal_instruments
        return _robust(joint_products(basis, variables, design, constant, clusters, absorbed_dof))
    unexplained = design.everything.residuals(variables, is_net=True)
    explained = design.controls.residuals(variables, is_net=True) - unexplained
    dof = max(len(y) - absorbed_dof - design.control_rank - design.instrument_rank, 1)
    return _classical(explained, unexplained.T @ unexplained / dof, design.instrument_rank)


def leave_out_moments(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    balances: bool,
    penalised: Bools,
    clusters: Ints,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
    held_controls: Confounders,
) -> MomentArrays:
    """(GD)ᵀY and its covariance, as in `weak_iv.leave_out_score`, for several regressors."""
    variables = np.column_stack([y, D])
    chosen = leave_out.controls if balances else held_controls.columns
    design = with_controls(Z, chosen, gram, partial_out)
    fitted = left_out(D, design, chosen, penalised, clusters, leave_out)
    first_stage = smoother(design, penalised, clusters, fitted)
    if balances:
        moments = BalancedMoments(variables, Z, kept, held_controls.columns, "robust", clusters, partial_out)
        return _robust(moments.left_out(fitted, first_stage))
    return _robust(leave_out_products(fitted.instrument, variables, design, first_stage, fitted, clusters))


def _as_classical(products: Products, variables: Floats) -> MomentArrays:
    """With the errors' covariance averaged over the instruments, as the classical tests need it to be alike for all."""
    count, width = products.sums.shape
    errors = np.einsum("ikjk->ij", products.cov.reshape(width, count, width, count)) / max(count, 1)
    return _classical(products.sums, errors if count else variables.T @ variables, count)


def _classical(explained: Floats, errors: Floats, instruments: int) -> MomentArrays:
    return MomentArrays(
        {"explained": explained.T @ explained, "errors": errors, "instruments": np.asarray(instruments)}
    )


def _robust(products: Products) -> MomentArrays:
    return MomentArrays({name: np.asarray(value) for name, value in products._asdict().items()})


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
    Stage("held_controls", all_controls, 2, applies=lambda inputs: bool(inputs["kept"].all())),
    Stage("held_controls", chosen_controls, 2, applies=lambda inputs: not inputs["kept"].all()),
    Stage("instrument_coefficients", instrument_coefficients, 2),
    Stage("joint_moments", joint_moments, 2),
    Stage("leave_out_moments", leave_out_moments, 2),
)
