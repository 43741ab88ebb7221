"""Series terms of one variable, orthonormal and with mean 0 in the sample."""

import numpy as np
from scipy.interpolate import BSpline

from hdiv.arrays import Floats
from hdiv.series.wavelets import MOMENTS, cdv_basis
from hdiv.solve.rank import whitener

LADDERS = {"bspline": (3, 5, 7, 10, 14), "polynomial": (2, 4, 6, 8, 10), "wavelet": (2, 5, 7, 11, 15)}
"""The numbers of terms that are tried. Steps of two or more, since a symmetric curve gains nothing from one."""
LEAST_TERMS = {"bspline": 1, "polynomial": 1, "wavelet": 2 * MOMENTS - 1}


class Basis:
    """Up to `terms` functions besides the constant: fewer if the sample has too few distinct values."""

    def __init__(self, kind: str, sample: Floats, terms: int, weights: Floats | None = None) -> None:
        self.lower, self.width = sample.min(), np.ptp(sample) or 1.0
        # Too few terms for a wavelet or a cubic spline make a polynomial, which both of them span.
        self.kind = "polynomial" if terms < max(LEAST_TERMS[kind], 4) else kind
        self.count = terms + 1
        if self.kind == "bspline":
            inner = np.unique(np.quantile(self._unit(sample), np.linspace(0, 1, terms - 1)))
            self.knots = np.r_[0, 0, 0, inner, 1, 1, 1] if len(inner) > 1 else np.repeat([0.0, 1.0], 4)
        raw = self._raw(sample, 0)
        self.means = np.average(raw, axis=0, weights=weights)
        centred = (raw - self.means) * (np.ptp(raw, axis=0) > 1e-9)
        self.transform = whitener(centred.T @ centred / len(raw))[:, :terms]

    @property
    def terms(self) -> int:
        return self.transform.shape[1]

    def values(self, x: Floats) -> Floats:
        return (self._raw(x, 0) - self.means) @ self.transform

    def slopes(self, x: Floats) -> Floats:
        return self._raw(x, 1) @ self.transform / self.width

    def _unit(self, x: Floats) -> Floats:
        return (x - self.lower) / self.width

    def _raw(self, x: Floats, derivative: int) -> Floats:
        u = self._unit(x)
        if self.kind == "wavelet":
            return cdv_basis(u, self.count, derivative)
        if self.kind == "bspline":
            return BSpline(self.knots, np.eye(len(self.knots) - 4), 3)(u, derivative)
        legendre = np.polynomial.legendre
        return legendre.legval(2 * u - 1, legendre.legder(np.eye(self.count), derivative, scl=2)).T
