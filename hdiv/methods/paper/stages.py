"""The stages that follow Θ̂ and M̂. The first two regress on the q rows of A = Θ̂^½M̂."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.paper.cross_moment import CrossMoment
from hdiv.methods.paper.nodewise import NO_CURVE, Nodewise
from hdiv.methods.paper.theta import Theta
from hdiv.methods.records import SplitEstimate
from hdiv.solve.columns import Columns
from hdiv.solve.rank import generalised_inverse, ill_posedness
from hdiv.solve.sandwich import cluster_factor, clustered, meat


@dataclass(frozen=True)
class ThetaM:
    rows: Floats
    """One for each target."""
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
    keep: Bools,
    folds: int,
    theta_m_penalty: float | None,
    shared_node_penalty: bool,
    rng: Generator,
) -> ThetaM:
    """The targets' rows of Θ̂ᴹ ≈ (M̂ᵀΘ̂M̂)⁻¹: Γⱼ/τⱼ², from the Lasso of column j of A on the others.

    Breunig, Mammen and Simoni, section 3.
    """
    A = _whitened(theta, cross_moment)
    if theta_m_penalty == 0:
        gram = A.T @ A
        inverse, determined = generalised_inverse(gram)
        rows, identified, curve = inverse[targets], determined[targets], NO_CURVE
    else:
        free = np.r_[np.zeros(A.shape[1] - len(keep), bool), keep]
        nodewise = Nodewise(
            Columns(A), 1, free, theta_m_penalty, rng, folds, shared=shared_node_penalty, regressions=len(targets)
        )
        found, gram = nodewise.inverse_rows(targets), nodewise.gram
        rows, curve = found.dense(A.shape[1]), found.curve
        identified = rows.any(axis=1)
    instrumented = _instrumented(cross_moment.matrix, len(keep))
    return ThetaM(rows, identified & instrumented[targets], ill_posedness(gram), curve)


def iv_lasso(
    y: Floats,
    Z: Columns,
    theta: Theta,
    cross_moment: CrossMoment,
    keep: Bools,
    folds: int,
    lasso_penalty: float | None,
    rng: Generator,
) -> IVLasso:
    """β̃ minimises ‖Θ̂^½ZᵀY/n − Θ̂^½M̂β‖² + 2λ‖β‖₁ (Breunig, Mammen and Simoni, Algorithm 1)."""
    A = _whitened(theta, cross_moment)
    outcome = theta.root @ (Z.cross(y) / len(y))
    p = A.shape[1]
    if lasso_penalty == 0:
        return IVLasso(generalised_inverse(A.T @ A)[0] @ (outcome @ A), NO_CURVE)
    free = np.r_[np.zeros(p - len(keep), bool), keep, False]
    nodewise = Nodewise(Columns(np.column_stack([A, outcome])), 1, free, lasso_penalty, rng, folds, regressions=1)
    coefficients, _, curve = nodewise.regress(np.array([p]))
    return IVLasso(coefficients[0, :p], curve)


def desparsify(
    y: Floats,
    X: Columns,
    Z: Columns,
    targets: Ints,
    theta: Theta,
    cross_moment: CrossMoment,
    theta_m: ThetaM,
    iv_lasso: IVLasso,
) -> Desparsified:
    """Correct the IV Lasso: β̂ = β̃ + Θ̂ᴹM̂ᵀΘ̂Zᵀ(y − Xβ̃)/n (Breunig, Mammen and Simoni, section 2)."""
    weights = theta.root @ (theta.root @ (cross_moment.matrix @ theta_m.rows.T))
    residuals = y - X.times(iv_lasso.coefficients)
    return Desparsified(iv_lasso.coefficients[targets] + (Z.cross(residuals) / len(y)) @ weights, weights)


def covariance(
    y: Floats,
    X: Columns,
    Z: Columns,
    targets: Ints,
    n_controls: int,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    theta: Theta,
    cross_moment: CrossMoment,
    theta_m: ThetaM,
    iv_lasso: IVLasso,
    desparsify: Desparsified,
) -> SplitEstimate:
    """Σ hᵢhᵢᵀũᵢ²/n², with H = ZΘ̂M̂Θ̂ᴹᵀ and ũ = y − Xβ̃, or classically σ̃²Θ̂ᴹ/n (Breunig, Mammen and Simoni, 3 and 4.1)."""
    n = len(y)
    m = X.shape[1] - n_controls
    H = Z @ desparsify.weights
    residuals = y - X.times(iv_lasso.coefficients)

    def scores(block: slice) -> Floats:
        return H[block] * residuals[block, None] / n

    if cov == "classical":
        block = theta_m.rows[:, targets]
        matrix = residuals @ residuals / n * (block + block.T) / 2 / n
    else:
        matrix = clustered(lambda labels: meat(scores, n, len(targets), labels), clusters, at_least_one_way=True)
        matrix *= cluster_factor(clusters) if len(clusters) else 1
    curves = {
        "Θ̂ penalty": theta.curve,
        "M̂ threshold": cross_moment.curve,
        "Θ̂ᴹ penalty": theta_m.curve,
        "IV Lasso penalty": iv_lasso.curve,
    }
    return SplitEstimate(
        estimate=desparsify.estimate,
        cov=matrix * (n - 1) / (n - absorbed_dof),
        identified=theta_m.identified & desparsify.weights.any(axis=0),
        lasso=iv_lasso.coefficients,
        used_controls=iv_lasso.coefficients[m:] != 0,
        used_instruments=cross_moment.matrix[n_controls:, :m].any(axis=1),
        omega=theta_m.omega if m else np.nan,
        strength=np.full(m, np.nan),
        curves={name: curve for name, curve in curves.items() if curve.size and curve[0, 0] + curve[0, -1] > 0},
    )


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
