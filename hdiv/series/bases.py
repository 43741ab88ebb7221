"""Series terms of one variable, orthonormal and with mean 0 in the sample."""

import numpy as np
from scipy.interpolate import BSpline

from hdiv.arrays import Floats
from hdiv.series.wavelets import MOMENTS, cdv_basis
from hdiv.solve.rank import whitener

CUBIC = 3
QUARTIC = 4
LADDERS = {"bspline": (3, 4, 6, 10, 18, 34), "polynomial": (3, 5, 7, 10, 14), "wavelet": (3, 5, 7, 11, 19, 35)}
"""The numbers of terms that are compared. Each starts from a cubic, and the splines double their segments."""
LEAST_TERMS = {"bspline": 1, "polynomial": 1, "wavelet": 2 * MOMENTS - 1}
_FLAT = 1e-9


class Basis:
    """Up to `terms` functions besides the constant: fewer if the sample has too few distinct values.

    A spline of this `degree` has terms - degree + 1 segments, which hold equal shares of the sample.
    """

    def __init__(
        self, kind: str, sample: Floats, terms: int, weights: Floats | None = None, degree: int = CUBIC
    ) -> None:
        self.lower = sample.min()
        self.width = np.ptp(sample) or 1.0
        # Too few terms for a wavelet, or for a spline with a knot, make a polynomial, which both of them span.
        self.kind = "polynomial" if terms < LEAST_TERMS[kind] or terms <= degree else kind
        self.asked = terms
        self.degree = degree
        if self.kind == "bspline":
            segments = terms - degree + 1
            inner = np.unique(np.quantile(self._unit(sample), np.linspace(0, 1, segments + 1)))
            self.knots = np.r_[np.zeros(degree), inner if len(inner) > 1 else (0, 1), np.ones(degree)]
        raw = self._raw(sample, 0)
        self.means = np.average(raw, axis=0, weights=weights)
        centred = (raw - self.means) * (np.ptp(raw, axis=0) > _FLAT)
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
            return cdv_basis(u, self.asked + 1, derivative)
        if self.kind == "bspline":
            functions = len(self.knots) - self.degree - 1
            return BSpline(self.knots, np.eye(functions), self.degree)(u, derivative)
        legendre = np.polynomial.legendre
        return legendre.legval(2 * u - 1, legendre.legder(np.eye(self.asked + 1), derivative, scl=2)).T
