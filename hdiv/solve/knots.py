"""What happens to a Lasso path at a knot: a column enters the active set, or leaves it."""

import math

import numpy as np

from hdiv.arrays import Floats
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.compiled import kernel
from hdiv.solve.path import (
    ACTIVE,
    INACTIVE,
    JUST_DROPPED,
    OUT_OF_REACH,
    SIZE,
    SPANNED,
    Path,
    Problem,
    load_row,
    subtract,
)


@kernel(allocates=False, inner=True)
def enter(path: Path, problem: Problem, j: int, sign: float) -> bool:
    """Make column j active, by one step of Gram-Schmidt. False if the active columns span it."""
    rows = path.rows
    k = path.counters[SIZE]
    if k == len(rows) - 1:
        return False
    row = rows[k]
    load_row(problem, problem.columns[j], row)
    overlap = path.scratch
    unexplained = row[j]
    for i in range(k):
        overlap[i] = rows[i, j]
        unexplained -= overlap[i] * overlap[i]
    if unexplained <= SPANNED_BELOW * row[j]:
        return False

    for i in range(k):
        rows[i, j] = 0.0
        row[path.active[i]] = 0.0
    row[j] = 1.0
    held = problem.held[problem.columns[j]]
    tail = row[len(path.status) :]
    for r in range(len(held)):
        tail[r] = held[r]
    for r in range(len(held), len(tail)):
        tail[r] = 0.0
    _subtract_rows(row, overlap, rows, k)

    slope = path.slope
    inverse_norm = 1 / math.sqrt(unexplained)
    speed = (sign * problem.weights[j] - slope[j]) * inverse_norm
    slope[j] = 0.0
    path.value[j] = 0.0
    for c in range(len(row)):
        row[c] *= inverse_norm
        slope[c] += speed * row[c]
    path.active[k] = j
    path.signs[j] = sign
    path.status[j] = ACTIVE
    path.reach[j] = OUT_OF_REACH
    path.counters[SIZE] = k + 1
    return True


@kernel(allocates=False, inner=True)
def leave(path: Path, problem: Problem, j: int, reconsider_spanned: bool) -> None:
    """Make column j inactive. A Householder reflection gathers M's column j in the last row, which is discarded."""
    rows = path.rows
    active = path.active
    slope = path.slope
    k = path.counters[SIZE] - 1
    squares = 0.0
    for i in range(k + 1):
        squares += rows[i, j] * rows[i, j]
        if active[i] == j:
            active[i] = active[k]
    norm = math.sqrt(squares) if rows[k, j] > 0 else -math.sqrt(squares)
    unit = path.scratch
    for i in range(k + 1):
        unit[i] = -rows[i, j] / norm

    last = rows[k]
    discarded = rows[k + 1]
    for c in range(len(discarded)):
        discarded[c] = 0.0
    _subtract_rows(discarded, unit, rows, k + 1)
    speed = slope[j] / norm
    for c in range(len(last)):
        slope[c] -= speed * discarded[c]
        last[c] = (last[c] + discarded[c]) / (unit[k] - 1)
    for i in range(k):
        subtract(rows[i], unit[i], last)

    # Column j now takes the entries of an inactive column: M G[active, j], and its correlation with the residual.
    load_row(problem, problem.columns[j], path.gram_row)
    products = path.scratch
    slope[j] = 0.0
    for i in range(k):
        products[i] = path.gram_row[active[i]]
        slope[j] += products[i] * slope[active[i]]
    for i in range(k):
        overlap = 0.0
        for m in range(k):
            overlap += rows[i, np.uint64(active[m])] * products[m]
        rows[i, j] = overlap
    path.value[j] = path.signs[j] * path.penalty[0] * problem.weights[j]
    path.counters[SIZE] = k
    path.counters[JUST_DROPPED] = j
    for c in range(len(path.status)):
        if c == j or (reconsider_spanned and path.status[c] == SPANNED):
            path.status[c] = INACTIVE
            path.reach[c] = problem.weights[c]


@kernel(allocates=False, inner=True, inline=True)
def _subtract_rows(target: Floats, factors: Floats, rows: Floats, count: int) -> None:
    # Four rows at a time, so that the target is read and written a quarter as often.
    for i in range(0, count - 3, 4):
        f0, f1, f2, f3 = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        r0, r1, r2, r3 = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        for c in range(len(target)):
            target[c] -= f0 * r0[c] + f1 * r1[c] + f2 * r2[c] + f3 * r3[c]
    for i in range(count - count % 4, count):
        subtract(target, factors[i], rows[i])
