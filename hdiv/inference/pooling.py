"""Pooling over splits by the median (Chernozhukov et al. 2018, section 3.4)."""

import numpy as np

from hdiv.arrays import Floats, divisor


def pool(estimates: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The median estimate, and the root of median(variance + (estimate - median)²). Splits are rows.

    A split whose estimate is NaN counts as infinitely uncertain, so half of the splits failing gives NaN.
    """
    if (has_failed := np.isnan(estimates)).any():
        # NumPy would warn of a column that is all NaN, and filtering warnings is not safe on threads.
        median = np.nanmedian(np.where(has_failed.all(axis=0), 0, estimates), axis=0)
    else:
        median = np.median(estimates, axis=0)
    adjusted = variances + (estimates - median) ** 2
    variance = np.median(np.where(np.isnan(adjusted), np.inf, adjusted), axis=0)
    known = np.isfinite(variance)
    return np.where(known, median, np.nan), np.where(known, np.sqrt(variance), np.nan)


def pool_with_cov(estimates: Floats, covs: Floats) -> tuple[Floats, Floats]:
    """As `pool`, with the splits' mean correlation matrix scaled to the pooled standard errors."""
    variances = np.einsum("sii->si", covs)
    estimate, std_error = pool(estimates, variances)
    correlation = np.zeros(covs.shape[1:])
    for cov, variance in zip(covs, variances, strict=True):
        scale = np.sqrt(divisor(variance))
        correlation += np.nan_to_num(cov / np.outer(scale, scale))
    # A coefficient that fails in a split adds zeros there, which keeps the sum positive semidefinite.
    count = np.diag(correlation)
    factor = std_error / np.sqrt(np.where(count > 0, count, 1))
    return estimate, correlation * np.outer(factor, factor)
