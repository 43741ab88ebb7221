"""Critical values of 95% intervals whose variance is noisy, and the degrees of freedom of the t that has the same."""

from typing import Any

import numpy as np
from scipy.special import stdtridf, stdtrit

from hdiv.arrays import Floats, positive
from hdiv.linalg.rank import submatrix

MOST_DOF = 1e6
_ALPHA = 0.05
_MOST_EIGENVALUES = 100
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_SQUARED_SINES = np.sin((_NODES + 1) * np.pi / 4) ** 2


def critical_for(dof: Any) -> Floats:
    return stdtrit(np.minimum(dof, MOST_DOF), 1 - _ALPHA / 2)


def dof_for(critical: Any) -> Floats:
    """The inverse of `critical_for`."""
    return stdtridf(1 - _ALPHA / 2, np.maximum(critical, critical_for(MOST_DOF)))


def critical_for_mixture(cov: Floats) -> float:
    """The c with P(|Z| > c·‖x‖) = 0.05, for an independent x whose covariance is `cov` scaled to trace 1.

    For its eigenvalues λ, that chance is the mean of Π(1 + c²λ/sin²θ)^(−½) over θ (Craig 1991). Satterthwaite's
    approximation is far too cautious when one λ stands out, and serves only for what the largest entries leave.
    """
    from scipy.optimize import brentq

    cov = cov / np.trace(cov)
    values = np.linalg.eigvalsh(submatrix(cov, np.argsort(cov.diagonal())[-_MOST_EIGENVALUES:])).clip(0)
    counts = np.ones(len(values))
    if len(cov) > len(values):
        mean, spread = 1 - values.sum(), (cov**2).sum() - values @ values
        value = np.clip(spread / positive(mean), 1 / MOST_DOF, 1)
        values, counts = np.r_[values, value], np.r_[counts, mean / value]

    def excess(critical: float) -> float:
        return np.exp(-counts @ np.log1p(critical**2 * values[:, None] / _SQUARED_SINES) / 2) @ _WEIGHTS / 2 - _ALPHA

    return brentq(excess, 1, 2 * float(critical_for(1)))
