"""Lasso solutions at given penalties, checked against the KKT conditions and finished where the path fell short."""

import math

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.lasso import EXCLUDED
from hdiv.lasso.path import Path, Problem, advance, coefficients, start, subtract
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.compiled import kernel

NO_CURVATURE = 1e-15
"""The least share of a column's sum of squares that a pivot keeps, so that it can be divided by."""
KKT_TOLERANCE = 1e-8
"""The largest violation accepted, for unit columns, as a share of the largest correlation at b = 0."""
_AIM = 1e-11
"""The violation, on the same scale, under which a solution is left as it is."""
_STEPS_PER_COLUMN = 20
_SPARE_STEPS = 100
STUCK = "The Lasso could not certify its solution. Some columns may be nearly collinear: drop or combine them."


@kernel(inner=True)
def cholesky(gram: Floats, columns: Ints, spanned_below: float) -> Floats:
    """The lower triangle of L, with LLᵀ = gram[columns, columns].

    A column of which earlier ones leave at most the share `spanned_below` gets an infinite pivot, and so a
    coefficient of 0.
    """
    factor = np.empty((len(columns), len(columns)))
    for i in range(len(columns)):
        j = columns[i]
        for m in range(i + 1):
            rest = gram[j, columns[m]]
            for r in range(m):
                rest -= factor[i, r] * factor[m, r]
            if m < i:
                factor[i, m] = rest / factor[m, m]
            elif rest <= spanned_below * gram[j, j]:
                factor[i, i] = math.inf
            else:
                factor[i, i] = math.sqrt(max(rest, NO_CURVATURE * gram[j, j]))
    return factor


@kernel(inner=True)
def cholesky_solve(factor: Floats, right: Floats, columns: Ints) -> Floats:
    """The x with LLᵀx = right[columns]."""
    x = np.empty(len(columns))
    for i in range(len(x)):
        rest = right[columns[i]]
        for m in range(i):
            rest -= factor[i, m] * x[m]
        x[i] = rest / factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        solved = x[i] / factor[i, i]
        x[i] = solved
        for m in range(i):
            x[m] -= factor[i, m] * solved
    return x


@kernel
def least_squares(gram: Floats, cross: Floats, columns: Ints) -> Floats:
    """The coefficients of `columns`, with 0 for each that earlier ones span."""
    return cholesky_solve(cholesky(gram, columns, SPANNED_BELOW), cross, columns)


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


def whole(gram: Floats, weights: Floats) -> Problem:
    """A problem on all the columns, with no held-out rows."""
    return Problem(gram, weights, np.empty((len(weights), 0)), np.empty(0), np.arange(len(weights)))


@kernel
def solve(path: Path, problem: Problem, crosses: Floats, outcomes: Ints, penalties: Floats) -> Floats:
    """A row of coefficients for each row of `crosses`, with its outcome (as in `start`) and its penalty."""
    solutions = np.empty((len(crosses), len(problem.weights)))
    weights = np.empty(len(problem.weights))
    no_loss = np.empty(1)
    for i in range(len(crosses)):
        start(path, problem, crosses[i], outcomes[i])
        advance(path, problem, penalties[i : i + 1], no_loss)
        coefficients(path, solutions[i])
        for c in range(len(weights)):
            weights[c] = EXCLUDED if c == outcomes[i] else problem.weights[c]
        if not settle(problem.gram, crosses[i], penalties[i], weights, solutions[i]) <= KKT_TOLERANCE:
            raise ConvergenceError(STUCK)
    return solutions
