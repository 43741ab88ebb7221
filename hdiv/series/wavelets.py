"""The boundary-corrected wavelet space of Cohen, Daubechies and Vial (1993), with three vanishing moments.

Three is the fewest for which the functions have a derivative. Scaling functions at one level span the same
space as all the wavelets below it, and that span is all that a series estimator uses.
"""

from functools import cache

import numpy as np

from hdiv.arrays import Floats

MOMENTS = 3
_LEVELS = 14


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
    """`count` ≥ 6 orthonormal functions on [0, 1], which span the quadratics right up to the edges."""
    fine = (np.arange(256 * count) + 0.5) / (256 * count)
    raw = _raw(fine, count, 0)
    return _raw(u, count, derivative) @ np.linalg.inv(np.linalg.cholesky(raw.T @ raw / len(fine))).T


def _raw(u: Floats, count: int, derivative: int) -> Floats:
    """The interior translates, and at each edge the polynomial combinations of those that reach it."""
    shifts = np.arange(1 - MOMENTS, count + MOMENTS - 1)
    translates = np.interp(count * u[:, None] - shifts, *scaling_function(derivative), left=0, right=0)
    edge = 2 * MOMENTS - 1
    polynomials = np.vander(np.linspace(-1, 1, edge), MOMENTS)
    parts = translates[:, :edge] @ polynomials, translates[:, edge:-edge], translates[:, -edge:] @ polynomials
    return np.hstack(parts) * count**derivative
