"""Series terms of one variable, orthonormal and with mean 0 in the sample."""

from functools import cache

import numpy as np
from scipy.interpolate import BSpline

from hdiv.arrays import Floats
from hdiv.linalg.rank import whitener

CUBIC = 3
QUARTIC = 4
MOMENTS = 3
"""The wavelets' vanishing moments. Three is the fewest for which the functions have a derivative."""
LADDERS = {"bspline": (3, 4, 6, 10, 18, 34), "polynomial": (3, 5, 7, 10, 14), "wavelet": (3, 5, 7, 11, 19, 35)}
"""The numbers of terms that are compared. Each starts from a cubic, and the splines double their segments."""
LEAST_TERMS = {"bspline": 1, "polynomial": 1, "wavelet": 2 * MOMENTS - 1}
_FLAT = 1e-9
_LEVELS = 14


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


@cache
def scaling_function(derivative: int) -> tuple[Floats, Floats]:
    """Daubechies' function, or its derivative, on a dyadic grid over its support [1 - N, N]."""
    a, b = np.sqrt(10), np.sqrt(5 + 2 * np.sqrt(10))
    taps = np.array([1 + a + b, 5 + a + 3 * b, 10 - 2 * a + 2 * b, 10 - 2 * a - 2 * b, 5 + a - 3 * b, 1 + a - b])
    taps *= 2**derivative / 16
    integers = np.arange(len(taps))
    offsets = 2 * integers[:, None] - integers
    refinement = np.where((offsets >= 0) & (offsets < len(taps)), taps[offsets % len(taps)], 0)
    # The values at the integers are a fixed point of the refinement, scaled to reproduce 1, or the slope of x.
    system = np.vstack([refinement - np.eye(len(taps)), (-integers) ** derivative])
    values = np.linalg.lstsq(system, np.r_[np.zeros(len(taps)), 1])[0]
    for level in range(_LEVELS):
        finer = np.zeros(2 * len(values) - 1)
        for k, tap in enumerate(taps):
            finer[k * 2**level : k * 2**level + len(values)] += tap * values
        values = finer
    return np.linspace(1 - MOMENTS, MOMENTS, len(values)), values


def cdv_basis(u: Floats, count: int, derivative: int = 0) -> Floats:
    """`count` ≥ 6 orthonormal functions on [0, 1], which span the quadratics right up to the edges.

    They are the boundary-corrected scaling functions of Cohen, Daubechies and Vial (1993). Those at one level span the
    same space as all the wavelets below it, and that span is all that a series estimator uses.
    """
    fine = (np.arange(256 * count) + 0.5) / (256 * count)
    raw = _translates(fine, count, 0)
    root = np.linalg.cholesky(raw.T @ raw / len(fine))
    return _translates(u, count, derivative) @ np.linalg.inv(root).T


def _translates(u: Floats, count: int, derivative: int) -> Floats:
    """The interior translates, and at each edge the polynomial combinations of those that reach it."""
    shifts = np.arange(1 - MOMENTS, count + MOMENTS - 1)
    translates = np.interp(count * u[:, None] - shifts, *scaling_function(derivative), left=0, right=0)
    edge = 2 * MOMENTS - 1
    polynomials = np.vander(np.linspace(-1, 1, edge), MOMENTS)
    parts = translates[:, :edge] @ polynomials, translates[:, edge:-edge], translates[:, -edge:] @ polynomials
    return np.hstack(parts) * count**derivative
