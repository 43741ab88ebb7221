"""The variance and the strength of an estimate whose instrument was itself fitted to the data."""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.controls.exogenous import Exogenous
from hdiv.controls.kept import conditional_noise, iv_inverse
from hdiv.controls.regressors import keeps_endogenous
from hdiv.dependence.variance import ByRows, Feedback, Variance, robust_variance
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import row_blocks

WEAK_BELOW = 10.0
WEAK_BELOW_LEFT_OUT = 20.0
"""Each pair of rows enters a leave-out F twice, which doubles it when the instruments are irrelevant."""


def feedback(
    design: Exogenous, residuals: Floats, transposed: Floats, errors: Floats, degrees: Floats, loadings: Floats
) -> Feedback:
    """Row i's score gains [Gᵀe]ᵢ·vᵢ, from its first-stage error's part in the other rows' instruments.

    That matters with many instruments (Chao, Swanson, Hausman, Newey and Woutersen 2012) and with effects that differ
    (Evdokimov and Kolesár 2018). The squared scores then count twice the variance that the instrument's own noise
    causes. That errs wide, the more so the weaker the instruments.

    Args:
        transposed: Gᵀe for each regressor, or one column for all.
        errors: The first-stage errors v.
        degrees: tr G² for each regressor if units were left out, and else 0.
        loadings: Each estimate's weights on GD.
    """
    products = transposed * errors
    covariances = residuals @ errors / max(len(residuals) - design.controls.rank, 1)
    return Feedback(lambda rows: products[rows] @ loadings, (covariances * np.sqrt(degrees) @ loadings) ** 2)


def estimate_variance(
    projection: Projection,
    weights: ByRows,
    residuals: Floats,
    cov: str,
    clusters: Ints,
    fed_back: Feedback | None,
    trim: float = 1.0,
) -> Variance:
    """Robust, or classically σ²HᵀH plus the many-instrument term of Bekker (1994).

    `residuals` is a vector, or has a column for each estimate.
    """
    residuals = residuals.reshape(len(residuals), -1)
    if cov != "classical":
        return robust_variance(projection, weights, residuals, clusters, fed_back, trim)
    dof = max(projection.rows - projection.rank, 1)
    parts = map(weights, row_blocks(projection.rows, len(projection.transform)))
    spreads = np.sqrt((residuals**2).sum(axis=0) / projection.residual_trace)
    matrix = np.outer(spreads, spreads) * np.asarray(sum(part.T @ part for part in parts))
    if fed_back is not None:
        matrix[np.diag_indices_from(matrix)] += fed_back.classical
    return Variance(matrix, np.full(len(matrix), float(dof)), np.full(len(matrix), np.inf))


def slope_strength(projection: Projection, weights: Floats, noise: Floats, clusters: Ints) -> Floats:
    """The squared t statistic of a first stage whose slope is 1, by its robust or its classical variance if larger."""
    robust = robust_variance(projection, weights.__getitem__, noise, clusters).cov.diagonal()
    classical = (weights**2).sum(axis=0) * (noise**2).sum(axis=0) / max(projection.rows - projection.rank, 1)
    return np.where(weights.any(axis=0), 1 / np.maximum(np.maximum(robust, classical), 1e-300), 0)


def instrument_strength(
    D: Floats,
    instrument: Floats,
    design: Exogenous,
    clusters: Ints,
    in_sample_degrees: float | None,
    projection: Projection | None = None,
) -> Floats:
    """The robust F of each regressor on its instrument, given the others (Sanderson and Windmeijer 2016).

    Where the regressors are too many to hold the others fixed, each is taken alone. A leave-out instrument that points
    the wrong way has strength 0. `projection` is that on the controls and the instrument, if it is at hand.
    """
    n, m = D.shape
    if m == 0:
        return np.empty(0)
    net_D = design.controls.residuals(D, is_net=True)
    agreement = (instrument * net_D).sum(axis=0)
    if keeps_endogenous(m, n):
        inverse, determined = iv_inverse(instrument, net_D)
        weights = instrument @ (inverse.T * determined)
        projection = projection or design.controls.with_extra(instrument)
        unexplained = net_D - projection.extra @ (projection.extra.T @ net_D)
        noise = conditional_noise(net_D - unexplained, unexplained)[1]
    else:
        weights = instrument / np.where(agreement != 0, agreement, np.inf)
        projection = design.controls
        noise = net_D - weights * (agreement**2 / np.maximum((instrument**2).sum(axis=0), 1e-300))
    return as_f(slope_strength(projection, weights, noise, clusters), agreement, in_sample_degrees)


def as_f(squared_t: Floats, slopes: Floats, in_sample_degrees: float | None) -> Floats:
    """An in-sample fit is divided by its spare coefficients. A leave-out one counts only if it points the right way."""
    if in_sample_degrees is None:
        return squared_t * (slopes > 0)
    return squared_t / max(in_sample_degrees - len(slopes) + 1, 1)
