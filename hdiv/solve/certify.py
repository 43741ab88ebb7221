"""Check a Lasso solution against the KKT conditions, and finish it where the path left it short."""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve.cholesky import NO_CURVATURE, cholesky, cholesky_solve
from hdiv.solve.compiled import kernel

KKT_TOLERANCE = 1e-8
"""The largest violation accepted, for unit columns, as a share of the largest correlation at b = 0."""
_AIM = 1e-11


@kernel
def settle(gram: Floats, cross: Floats, penalty: float, weights: Floats, b: Floats) -> float:
    """Improve b in place by active-set steps, and return the violation that remains.

    The path skips a column that nearly copies an active one. Here the two can change places.
    """
    unit = 0.0
    for c in range(len(b)):
        if weights[c] >= 0:
            unit = max(unit, abs(cross[c]) / np.sqrt(gram[c, c]))
    best, best_violation = b.copy(), np.inf
    for _ in range(20 * len(b) + 100):
        active, excess = np.flatnonzero(b), cross.copy()
        for j in active:
            row, coefficient = gram[j], b[j]
            for c in range(len(b)):
                excess[c] -= coefficient * row[c]
        inside, outside, entering = _violations(gram, excess, penalty, weights, b)
        if max(inside, outside) < best_violation:
            best_violation = max(inside, outside)
            best[:] = b
        if best_violation <= _AIM * unit:
            break
        factor = cholesky(gram, active, False)
        if inside > outside:
            moved = _move(b, active, cholesky_solve(factor, excess[active]), 1.0, penalty, weights)
        else:
            sign, overlap = np.sign(excess[entering]), gram[entering][active]
            direction = cholesky_solve(factor, overlap)
            curvature = max(
                gram[entering, entering] - (direction * overlap).sum(), NO_CURVATURE * gram[entering, entering]
            )
            moved = _move(b, active, -sign * direction, abs(excess[entering]) / curvature, penalty, weights)
            b[entering] = sign * moved
        if not np.isfinite(moved):
            break
    b[:] = best
    return best_violation / unit if unit > 0 else 0.0


@kernel
def _violations(gram: Floats, excess: Floats, penalty: float, weights: Floats, b: Floats) -> tuple[float, float, int]:
    """The worst among active and among inactive columns. Takes the subgradient off `excess`."""
    inside, outside, entering = 0.0, 0.0, -1
    for c in range(len(b)):
        bound = penalty * weights[c]
        if b[c] != 0:
            excess[c] -= bound * np.sign(b[c])
            inside = max(inside, abs(excess[c]) / np.sqrt(gram[c, c])) if np.isfinite(b[c]) else np.inf
        elif weights[c] >= 0 and abs(excess[c]) > bound:
            excess[c] -= bound * np.sign(excess[c])
            if abs(excess[c]) > outside * np.sqrt(gram[c, c]):
                outside, entering = abs(excess[c]) / np.sqrt(gram[c, c]), c
    return inside, outside, entering


@kernel
def _move(b: Floats, active: Ints, direction: Floats, step: float, penalty: float, weights: Floats) -> float:
    """Go along `direction` by `step`, or until a penalised coefficient reaches 0."""
    leaving = -1
    for i, j in enumerate(active):
        if penalty * weights[j] > 0 and (b[j] + step * direction[i]) * b[j] < 0:
            step, leaving = -b[j] / direction[i], j
    for i, j in enumerate(active):
        b[j] = 0.0 if j == leaving else b[j] + step * direction[i]
    return step
