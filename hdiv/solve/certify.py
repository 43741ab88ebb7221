"""Check a Lasso solution against the KKT conditions, and finish it where the path left it short."""

import math

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve.cholesky import NO_CURVATURE, cholesky, cholesky_solve
from hdiv.solve.compiled import kernel
from hdiv.solve.path import subtract

KKT_TOLERANCE = 1e-8
"""The largest violation accepted, for unit columns, as a share of the largest correlation at b = 0."""
_AIM = 1e-11
"""The violation, on the same scale, under which a solution is left as it is."""
_STEPS_PER_COLUMN = 20
_SPARE_STEPS = 100


@kernel
def settle(gram: Floats, cross: Floats, penalty: float, weights: Floats, b: Floats) -> float:
    """Improve b in place by active-set steps, and return the violation that remains.

    The path skips a column that nearly copies an active one. Here the two can change places.
    """
    unit = 0.0
    for c in range(len(b)):
        if weights[c] >= 0:
            unit = max(unit, abs(cross[c]) / math.sqrt(gram[c, c]))
    excess = np.empty(len(b))
    support = np.empty(len(b), np.int64)
    best = np.empty(len(b))
    best_violation = math.inf
    _copy(b, best)
    for _ in range(_STEPS_PER_COLUMN * len(b) + _SPARE_STEPS):
        _copy(cross, excess)
        size = 0
        for j in range(len(b)):
            if b[j] != 0:
                subtract(excess, b[j], gram[j])
                support[size] = j
                size += 1
        inside, outside, entering = _violations(gram, excess, penalty, weights, b)
        if max(inside, outside) < best_violation:
            best_violation = max(inside, outside)
            _copy(b, best)
        if best_violation <= _AIM * unit:
            break

        active = support[:size]
        factor = cholesky(gram, active, -math.inf)
        if inside > outside:
            # A Newton step on the active columns.
            moved = _move(b, active, cholesky_solve(factor, excess, active), 1.0, penalty, weights)
        else:
            # The worst inactive column enters, and the active ones make way.
            sign = math.copysign(1.0, excess[entering])
            direction = cholesky_solve(factor, gram[entering], active)
            explained = 0.0
            for i in range(size):
                explained += direction[i] * gram[entering, active[i]]
                direction[i] *= -sign
            curvature = max(gram[entering, entering] - explained, NO_CURVATURE * gram[entering, entering])
            moved = _move(b, active, direction, abs(excess[entering]) / curvature, penalty, weights)
            b[entering] = sign * moved
        if not math.isfinite(moved):
            break
    _copy(best, b)
    return best_violation / unit if unit > 0 else 0.0


@kernel(allocates=False, inner=True)
def _copy(source: Floats, target: Floats) -> None:
    for c in range(len(target)):
        target[c] = source[c]


@kernel(allocates=False, inner=True)
def _violations(gram: Floats, excess: Floats, penalty: float, weights: Floats, b: Floats) -> tuple[float, float, int]:
    """The worst among active columns, the worst among inactive ones, and its column.

    It takes the subgradient off the correlations in `excess`.
    """
    inside = 0.0
    outside = 0.0
    entering = -1
    for c in range(len(b)):
        bound = penalty * weights[c]
        if b[c] != 0:
            excess[c] -= math.copysign(bound, b[c])
            inside = max(inside, abs(excess[c]) / math.sqrt(gram[c, c])) if math.isfinite(b[c]) else math.inf
        elif weights[c] >= 0 and abs(excess[c]) > bound:
            excess[c] -= math.copysign(bound, excess[c])
            if abs(excess[c]) > outside * math.sqrt(gram[c, c]):
                outside = abs(excess[c]) / math.sqrt(gram[c, c])
                entering = c
    return inside, outside, entering


@kernel(allocates=False, inner=True)
def _move(b: Floats, active: Ints, direction: Floats, step: float, penalty: float, weights: Floats) -> float:
    """Go along `direction` by `step`, or until a penalised coefficient reaches 0, and return the distance."""
    leaving = -1
    for i in range(len(active)):
        j = active[i]
        if penalty * weights[j] > 0 and (b[j] + step * direction[i]) * b[j] < 0:
            step = -b[j] / direction[i]
            leaving = j
    for i in range(len(active)):
        j = active[i]
        b[j] = 0.0 if j == leaving else b[j] + step * direction[i]
    return step
