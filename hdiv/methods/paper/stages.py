"""The stages that follow Θ̂ and M̂. The first two regress on the q rows of A = Θ̂^½M̂."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.dependence.influence import HC0, Influence
from hdiv.linalg.columns import Columns
from hdiv.linalg.content_order import colours_of, ranks
from hdiv.linalg.projection import Projection
from hdiv.linalg.rank import generalised_inverse, ill_posedness
from hdiv.methods.paper.basis import Recoded, sparse_matrix
from hdiv.methods.paper.matrices import NO_CURVE, CrossMoment, Nodewise, Theta
from hdiv.methods.solution import Solution


@dataclass(frozen=True)
class ThetaM:
    rows: Floats
    """One for each target, with a column for each regressor of the basis."""
    identified: Bools
    omega: float
    curve: Floats


@dataclass(frozen=True)
class IVLasso:
    coefficients: Floats
    curve: Floats


@dataclass(frozen=True)
class Desparsified:
    estimate: Floats
    weights: Floats
    """Θ̂M̂Θ̂ᴹᵀ, so that H is Z times this."""


def too_few_moments(q: int, p: int) -> bool:
    """Leaving out one of a few moment rows says nothing if the others cannot determine the coefficients."""
    return q < 3 or (q < 10 and q <= p)


def theta_m(
    theta: Theta,
    cross_moment: CrossMoment,
    targets: Ints,
    n_endogenous: int,
    n_controls: int,
    x_basis: Floats,
    z_ranks: Ints,
    free: Bools,
    folds: int,
    theta_m_penalty: float | None,
    shared_node_penalty: bool,
    rng: Generator,
) -> ThetaM:
    """The targets' rows of Θ̂ᴹ ≈ (M̂ᵀΘ̂M̂)⁻¹: Γⱼ/τⱼ², from the Lasso of column j of A on the others.

    Breunig, Mammen and Simoni, section 3. A target that combines coefficients of the basis combines their rows.
    """
    A = _whitened(theta, cross_moment)
    combinations = sparse_matrix(x_basis, n_endogenous + n_controls)[targets]
    nodes = np.unique(combinations.indices).astype(np.int64)
    if theta_m_penalty == 0:
        gram = A.T @ A
        inverse, determined = generalised_inverse(gram)
        rows, identified, curve = inverse[nodes], determined[nodes], NO_CURVE
    else:
        is_free = np.r_[np.zeros(A.shape[1] - len(free), bool), free]
        nodewise = _on_moments(
            A, is_free, theta_m_penalty, rng, folds, z_ranks, shared=shared_node_penalty, regressions=len(nodes)
        )
        found, gram = nodewise.inverse_rows(nodes), nodewise.gram
        rows, curve = found.dense(A.shape[1]), found.curve
        identified = rows.any(axis=1)
    is_lost = ~(identified & _instrumented(cross_moment.matrix, len(free))[nodes])
    combinations = combinations[:, nodes]
    return ThetaM(combinations @ rows, abs(combinations) @ is_lost == 0, ill_posedness(gram), curve)


def iv_lasso(
    y: Floats,
    Z: Columns,
    theta: Theta,
    cross_moment: CrossMoment,
    z_basis: Floats,
    z_ranks: Ints,
    free: Bools,
    folds: int,
    lasso_penalty: float | None,
    rng: Generator,
) -> IVLasso:
    """β̃ minimises ‖Θ̂^½ZᵀY/n − Θ̂^½M̂β‖² + 2λ‖β‖₁ (Breunig, Mammen and Simoni, Algorithm 1).

    It starts from least squares on any kept controls, so that the threshold's error does not grow with their effects.
    """
    A, instruments = _whitened(theta, cross_moment), Recoded.of(Z, z_basis)
    p, kept = A.shape[1], np.flatnonzero(free)
    start = np.zeros(p)
    if len(kept):
        controls = instruments.select(kept)
        slopes = generalised_inverse(controls.gram())[0] @ controls.cross(y)
        start[p - len(free) + kept], y = slopes, y - controls.times(slopes)
    outcome = theta.root @ (instruments.cross(y) / len(y))
    if lasso_penalty == 0:
        return IVLasso(start + generalised_inverse(A.T @ A)[0] @ (outcome @ A), NO_CURVE)
    is_free = np.r_[np.zeros(p - len(free), bool), free, False]
    nodewise = _on_moments(np.column_stack([A, outcome]), is_free, lasso_penalty, rng, folds, z_ranks, regressions=1)
    coefficients, _, curve = nodewise.regress(np.array([p]))
    return IVLasso(start + coefficients[0, :p], curve)


def desparsify(
    y: Floats,
    X: Columns,
    Z: Columns,
    x_basis: Floats,
    z_basis: Floats,
    targets: Ints,
    theta: Theta,
    cross_moment: CrossMoment,
    theta_m: ThetaM,
    iv_lasso: IVLasso,
) -> Desparsified:
    """Correct the IV Lasso: β̂ = β̃ + Θ̂ᴹM̂ᵀΘ̂Zᵀ(y − Xβ̃)/n (Breunig, Mammen and Simoni, section 2)."""
    weights = theta.root @ (theta.root @ (cross_moment.matrix @ theta_m.rows.T))
    lasso = sparse_matrix(x_basis, X.shape[1]) @ iv_lasso.coefficients
    moments = Recoded.of(Z, z_basis).cross(y - X.times(lasso)) / len(y)
    return Desparsified(lasso[targets] + moments @ weights, weights)


def solution(
    y: Floats,
    X: Columns,
    Z: Columns,
    x_basis: Floats,
    z_basis: Floats,
    targets: Ints,
    n_controls: int,
    free: Bools,
    absorbed_dof: int,
    theta: Theta,
    cross_moment: CrossMoment,
    theta_m: ThetaM,
    iv_lasso: IVLasso,
    desparsify: Desparsified,
) -> Solution:
    """The weights ZΘ̂M̂Θ̂ᴹᵀ/n and the residuals y − Xβ̃, with σ̃²Θ̂ᴹ/n as the classical covariance.

    Breunig, Mammen and Simoni, sections 3 and 4.1.
    """
    n = len(y)
    m = X.shape[1] - n_controls
    regressors, instruments = Recoded.of(X, x_basis), Recoded.of(Z, z_basis)
    lasso = regressors.transform @ iv_lasso.coefficients
    is_used = cross_moment.matrix[:, : regressors.shape[1] - len(free)].any(axis=1)
    block = theta_m.rows @ regressors.transform[targets].T
    influence = Influence(
        weights=instruments @ (desparsify.weights / n),
        residuals=y - X.times(lasso),
        projection=Projection(Columns(Z.dense[:, :0], Z.effects)),
        correction=HC0((n - 1) / (n - absorbed_dof)),
        estimate=desparsify.estimate,
        classical=(block + block.T) / 2 / n,
    )
    curves = {
        "Θ̂ penalty": theta.curve,
        "M̂ threshold": cross_moment.curve,
        "Θ̂ᴹ penalty": theta_m.curve,
        "IV Lasso penalty": iv_lasso.curve,
    }
    return Solution(
        influence=influence,
        identified=theta_m.identified & desparsify.weights.any(axis=0),
        lasso=lasso,
        used_controls=lasso[m:] != 0,
        used_instruments=(abs(instruments.transform) @ is_used)[n_controls:] > 0,
        omega=theta_m.omega if m else np.nan,
        curves={name: curve for name, curve in curves.items() if curve.size and curve[0, 0] + curve[0, -1] > 0},
    )


def _on_moments(
    A: Floats, free: Bools, penalty: float | None, rng: Generator, folds: int, z_ranks: Ints, **options: Any
) -> Nodewise:
    """Regressions among the columns of A, whose rows are those of the columns of Z."""
    return Nodewise(Columns(A), 1, free, penalty, rng, folds, z_ranks, ranks(colours_of(z_ranks) @ A**2), **options)


def _whitened(theta: Theta, cross_moment: CrossMoment) -> Floats:
    M = cross_moment.matrix
    if M.size < 10**6 or np.count_nonzero(M) > 0.02 * M.size:
        return theta.root @ M
    from scipy.sparse import csr_array

    return (csr_array(M.T) @ theta.root).T


def _instrumented(M: Floats, n_controls: int) -> Bools:
    """False for an endogenous regressor that the threshold left without an excluded instrument of its own.

    The controls that remain in its column would stand in for one, so their coefficients are lost too.
    """
    m = M.shape[1] - n_controls
    excluded = M[n_controls:, :m]
    endogenous = generalised_inverse(excluded.T @ excluded)[1]
    return np.r_[endogenous, ~M[:n_controls, :m][:, ~endogenous].any(axis=1)]
