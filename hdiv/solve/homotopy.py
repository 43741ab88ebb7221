"""The Lasso path, followed from knot to knot on a Gram matrix.

It minimises bᵀGb/2 - cᵀb + λ Σ weightⱼ |bⱼ|. A weight of 0 leaves a column unpenalised, and `EXCLUDED` leaves
it out.

With M any matrix for which MᵀM inverts the active block of G, row i of `Path.rows` holds
    (M G[active, j])ᵢ  at an inactive column j,
    M[i, j]            at an active one,
    (M H[active])ᵢ     after the columns, for held-out rows H.
All three obey one recurrence, so one contiguous loop updates correlations, coefficients and held-out residuals.
"""

from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.compiled import kernel

_INACTIVE, _ACTIVE, _SPANNED, _LEFT_OUT = 0, 1, 2, 3
_SIZE, _JUST_DROPPED, _STALLED, _STEPS = 0, 1, 2, 3
_OUT_OF_REACH = 1e150


class Problem(NamedTuple):
    gram: Floats
    weights: Floats
    held: Floats
    """Shape (columns, held-out rows)."""
    shift: Floats
    """Empty, or else G is gram - held heldᵀ + shift shiftᵀ, and each row is formed when it is needed."""


class Path(NamedTuple):
    rows: Floats
    value: Floats
    """Correlations with the residual at inactive columns, -b at active ones, then the held-out residuals."""
    slope: Floats
    """How fast `value` falls as λ falls."""
    gram_row: Floats
    scratch: Floats
    active: Ints
    signs: Floats
    status: Ints
    reach: Floats
    """The weight of a column that may enter, and a huge number for the others."""
    counters: Ints
    penalty: Floats


@kernel
def new_path(columns: int, held_rows: int, most_active: int) -> Path:
    width = columns + held_rows
    return Path(
        np.empty((most_active + 1, width)),
        np.empty(width),
        np.empty(width),
        np.empty(columns),
        np.empty(most_active + 1),
        np.empty(most_active + 1, np.int64),
        np.empty(columns),
        np.empty(columns, np.int64),
        np.empty(columns),
        np.zeros(4, np.int64),
        np.zeros(1),
    )


@kernel(allocates=False)
def size(path: Path) -> int:
    return path.counters[_SIZE]


@kernel(allocates=False)
def coefficients(path: Path, out: Floats) -> None:
    out[:] = 0.0
    for i in range(size(path)):
        out[path.active[i]] = -path.value[path.active[i]]


@kernel
def active_inverse(path: Path) -> Floats:
    """The inverse of the active block of G, in the order of `Path.active`."""
    root = np.empty((size(path), size(path)))
    for i in range(len(root)):
        for m in range(len(root)):
            root[i, m] = path.rows[i, path.active[m]]
    return root.T @ root


@kernel(allocates=False)
def load_row(problem: Problem, j: int, out: Floats) -> None:
    gram, held, shift = problem.gram, problem.held, problem.shift
    for c in range(len(out)):
        out[c] = gram[j, c]
    for c in range(len(shift)):
        overlap = 0.0
        for r in range(held.shape[1]):
            overlap += held[c, r] * held[j, r]
        out[c] += shift[c] * shift[j] - overlap


@kernel(allocates=False)
def start(path: Path, problem: Problem, cross: Floats, outcome: int) -> float:
    """Fit the unpenalised columns, and return the λ at which the first other column enters.

    `outcome` is the column that is being explained, or -1 if it is none of them.
    """
    weights, value, columns = problem.weights, path.value, len(cross)
    path.counters[:] = 0
    path.counters[_JUST_DROPPED] = -1
    path.slope[:] = 0.0
    for r in range(problem.held.shape[1]):
        value[columns + r] = problem.held[outcome, r]
    for c in range(columns):
        usable = weights[c] >= 0 and c != outcome
        value[c] = cross[c]
        path.status[c] = _INACTIVE if usable else _LEFT_OUT
        path.reach[c] = weights[c] if usable else _OUT_OF_REACH
    for c in range(columns):
        if weights[c] == 0 and c != outcome:
            correlation = value[c]
            if _enter(path, problem, c, 0.0):
                row = path.rows[size(path) - 1]
                _subtract(value, correlation * row[c], row)
            else:
                path.status[c] = _LEFT_OUT
    top = 0.0
    for c in range(columns):
        if path.status[c] == _INACTIVE:
            top = max(top, abs(value[c]) / weights[c])
    path.penalty[0] = top * (1 + 1e-12)
    return top


@kernel(allocates=False)
def advance(path: Path, problem: Problem, penalties: Floats, losses: Floats) -> bool:
    """Move down through `penalties`, noting the held-out sum of squares at each. False if it got stuck."""
    value, slope, counters = path.value, path.slope, path.counters
    columns, reached, last = len(path.status), 0, penalties[-1]
    residuals, falls = value[columns:], slope[columns:]
    while counters[_STEPS] < 200 * columns + 1000:
        penalty = path.penalty[0]
        step, column = _next_knot(path, problem.weights, penalty - last) if penalty > last else (0.0, -1)
        while reached < len(penalties) and (column < 0 or penalty - penalties[reached] <= step):
            part, loss = max(penalty - penalties[reached], 0.0), 0.0
            for r in range(len(residuals)):
                loss += (residuals[r] - part * falls[r]) ** 2
            losses[reached] = loss
            reached += 1
        _subtract(value, step, slope)
        if step > 1e-13 * penalty:
            counters[_JUST_DROPPED], counters[_STALLED] = -1, 0
        if column < 0:
            path.penalty[0] = min(penalty, last)
            return True
        path.penalty[0] = penalty - step
        counters[_STEPS] += 1
        counters[_STALLED] += 1
        # Ties can cycle without moving. Then columns stop entering until the path has moved on.
        cycling = counters[_STALLED] > 4 * columns
        if path.status[column] == _ACTIVE:
            _leave(path, problem, column, not cycling)
        elif cycling or not _enter(path, problem, column, np.sign(value[column])):
            path.status[column], path.reach[column] = _SPANNED, _OUT_OF_REACH
    return False


@kernel(inline="always")
def _next_knot(path: Path, weights: Floats, step: float) -> tuple[float, int]:
    """How far λ can fall, up to `step`, and the column that then enters or leaves (-1 for none)."""
    value, slope, reach, penalty, column = path.value, path.slope, path.reach, path.penalty[0], -1
    for i in range(path.counters[_SIZE]):
        c = path.active[i]
        if (value[c] - step * slope[c]) * path.signs[c] > 0 and slope[c] * path.signs[c] < 0:
            step, column = max(value[c] / slope[c], 0.0), c
    for c in range(len(reach)):
        ahead = value[c] - step * slope[c]
        # This test rejects nearly every column without a division.
        if abs(ahead) > (penalty - step) * reach[c] and path.status[c] == _INACTIVE:
            sign = 1.0 if ahead > 0 else -1.0
            closing = weights[c] - sign * slope[c]
            returning = c == path.counters[_JUST_DROPPED] and sign * value[c] > 0
            if closing > 1e-10 * weights[c] and not returning:
                step, column = max((penalty * weights[c] - sign * value[c]) / closing, 0.0), c
    return step, column


@kernel(allocates=False)
def _enter(path: Path, problem: Problem, j: int, sign: float) -> bool:
    """Make column j active, unless the active ones span it."""
    rows, overlap, k, columns = path.rows, path.scratch, size(path), len(path.status)
    if k == len(rows) - 1:
        return False
    row = rows[k]
    load_row(problem, j, row[:columns])
    rest = row[j]
    for i in range(k):
        overlap[i] = rows[i, j]
        rest -= overlap[i] ** 2
    if rest <= SPANNED_BELOW * row[j]:
        return False
    for i in range(k):
        rows[i, j] = 0.0
        row[path.active[i]] = 0.0
    row[j] = 1.0
    held, tail = problem.held[j], row[columns:]
    for r in range(len(tail)):
        tail[r] = held[r]
    _subtract_rows(row, overlap, rows, k)
    inverse, slope = 1 / np.sqrt(rest), path.slope
    speed = (sign * problem.weights[j] - slope[j]) * inverse
    slope[j], path.value[j] = 0.0, 0.0
    for c in range(len(row)):
        row[c] *= inverse
        slope[c] += speed * row[c]
    path.active[k], path.signs[j], path.status[j], path.reach[j] = j, sign, _ACTIVE, _OUT_OF_REACH
    path.counters[_SIZE] = k + 1
    return True


@kernel(allocates=False)
def _leave(path: Path, problem: Problem, j: int, reconsider_spanned: bool) -> None:
    """A Householder reflection gathers M's column j in the last row, which is then discarded."""
    rows, unit, active, k = path.rows, path.scratch, path.active, size(path) - 1
    slope, norm = path.slope, 0.0
    for i in range(k + 1):
        norm += rows[i, j] ** 2
        if active[i] == j:
            active[i] = active[k]
    norm = np.sqrt(norm) if rows[k, j] > 0 else -np.sqrt(norm)
    for i in range(k + 1):
        unit[i] = -rows[i, j] / norm
    last, discarded = rows[k], rows[k + 1]
    discarded[:] = 0.0
    _subtract_rows(discarded, unit, rows, k + 1)
    speed = slope[j] / norm
    for c in range(len(last)):
        slope[c] -= speed * discarded[c]
        last[c] = (last[c] + discarded[c]) / (unit[k] - 1)
    for i in range(k):
        _subtract(rows[i], unit[i], last)

    gram_row = path.gram_row
    load_row(problem, j, gram_row)
    slope[j] = 0.0
    for i in range(k):
        unit[i] = gram_row[active[i]]
        slope[j] += unit[i] * slope[active[i]]
    for i in range(k):
        overlap = 0.0
        for m in range(k):
            overlap += rows[i, np.uint64(active[m])] * unit[m]
        rows[i, j] = overlap
    path.value[j] = path.signs[j] * path.penalty[0] * problem.weights[j]
    path.counters[_SIZE], path.counters[_JUST_DROPPED] = k, j
    for c in range(len(gram_row)):
        if c == j or (reconsider_spanned and path.status[c] == _SPANNED):
            path.status[c], path.reach[c] = _INACTIVE, problem.weights[c]


@kernel(inline="always")
def _subtract(target: Floats, factor: float, source: Floats) -> None:
    for c in range(len(target)):
        target[c] -= factor * source[c]


@kernel(inline="always")
def _subtract_rows(target: Floats, factors: Floats, rows: Floats, count: int) -> None:
    # Four rows at a time, so that the target is read and written a quarter as often.
    for i in range(0, count - 3, 4):
        f0, f1, f2, f3 = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        r0, r1, r2, r3 = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        for c in range(len(target)):
            target[c] -= f0 * r0[c] + f1 * r1[c] + f2 * r2[c] + f3 * r3[c]
    for i in range(count - count % 4, count):
        _subtract(target, factors[i], rows[i])
