"""A Lasso problem on a Gram matrix, and its path, which is followed exactly from knot to knot.

The problem is to minimise bᵀGb/2 - cᵀb + λ Σ weightⱼ |bⱼ|. A weight of 0 leaves a column unpenalised, and `EXCLUDED`
leaves it out.

With M any matrix for which MᵀM inverts the active block of G, row i of `Path.rows` holds
    (M G[active, j])ᵢ  at an inactive column j,
    M[i, j]            at an active one,
    (M H[active])ᵢ     after the columns, for held-out rows H.
All three obey one recurrence, so one contiguous loop updates correlations, coefficients and held-out residuals.

Make room with `new_path`, `start` it, `advance` it to a penalty, and read its `coefficients`.
"""

import math
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.compiled import kernel

# A column's status. A spanned one would have entered, but the active ones already span it.
INACTIVE, ACTIVE, SPANNED, LEFT_OUT = range(4)
# The places in `Path.counters`: the number of active columns, the column that left at this very penalty (or -1),
# the knots since the penalty last moved, and all the knots so far.
SIZE, JUST_DROPPED, STALLED, KNOTS = range(4)
COUNTERS = 4
OUT_OF_REACH = 1e150
__all__ = ["JUST_ABOVE", "advance", "coefficients", "new_path", "start"]

JUST_ABOVE = 1 + 1e-12
"""A path starts this factor above its first knot, so that rounding lets no column in early."""
_NO_MOVE = 1e-13
"""A step under this share of the penalty is a tie between knots."""
_PARALLEL = 1e-10
"""A correlation that nears its bound more slowly than this, relative to its weight, never reaches it."""
# A path is stuck after so many knots, and cycling after so many without a move.
_KNOTS_PER_COLUMN = 200
_SPARE_KNOTS = 1000
_TIES_PER_COLUMN = 4
_BLOCK = 32


class Problem(NamedTuple):
    gram: Floats
    weights: Floats
    """One for each of `columns`."""
    held: Floats
    """Shape (columns of `gram`, held-out rows)."""
    shift: Floats
    """Empty, or else G is gram - held heldᵀ + shift shiftᵀ, and each row is formed when it is needed."""
    columns: Ints
    """The columns of `gram` that take part, in order. The path numbers them by their place here."""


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
    """The weight of a column that may enter, and `OUT_OF_REACH` for the others."""
    counters: Ints
    penalty: Floats
    """λ, in an array so that it can change."""


def new_path(columns: int, held_rows: int, most_active: int) -> Path:
    """Room for a path, which `start` fills. One path can serve many problems of the same shape in turn."""
    width = columns + held_rows
    return Path(
        rows=np.empty((most_active + 1, width)),
        value=np.empty(width),
        slope=np.empty(width),
        gram_row=np.empty(columns),
        scratch=np.empty(most_active + 1),
        active=np.empty(most_active + 1, np.int64),
        signs=np.empty(columns),
        status=np.empty(columns, np.int64),
        reach=np.empty(columns),
        counters=np.zeros(COUNTERS, np.int64),
        penalty=np.zeros(1),
    )


@kernel(allocates=False)
def coefficients(path: Path, out: Floats) -> None:
    """Write b, at the penalty that the path has reached, into `out`."""
    for c in range(len(out)):
        out[c] = -path.value[c] if path.status[c] == ACTIVE else 0.0


@kernel(allocates=False, inner=True)
def load_row(problem: Problem, j: int, out: Floats) -> None:
    """Write row j of G, at the problem's columns, into the start of `out`."""
    source = problem.gram[j]
    if len(problem.columns) < len(source):
        for c in range(len(problem.columns)):
            out[c] = source[np.uint64(problem.columns[c])]  # unsigned, to skip the test for a negative index
        return
    for c in range(len(source)):
        out[c] = source[c]
    held = problem.held
    shift = problem.shift
    for c in range(len(shift)):
        overlap = 0.0
        for r in range(held.shape[1]):
            overlap += held[c, r] * held[j, r]
        out[c] += shift[c] * shift[j] - overlap


@kernel(allocates=False, inner=True, inline=True)
def subtract(target: Floats, factor: float, source: Floats) -> None:
    for c in range(len(target)):
        target[c] -= factor * source[c]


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


@kernel(allocates=False)
def start(path: Path, problem: Problem, cross: Floats, outcome: int) -> float:
    """Fit the unpenalised columns, and return the λ at which the first other column enters.

    `outcome` is the column of the Gram matrix that is being explained, or -1 if it is none of them.
    """
    weights = problem.weights
    value = path.value
    columns = len(cross)
    path.counters[SIZE] = 0
    path.counters[JUST_DROPPED] = -1
    path.counters[STALLED] = 0
    path.counters[KNOTS] = 0
    for c in range(len(value)):
        value[c] = 0.0
        path.slope[c] = 0.0
    for r in range(problem.held.shape[1]):
        value[columns + r] = problem.held[outcome, r]
    for c in range(columns):
        usable = weights[c] >= 0 and problem.columns[c] != outcome
        value[c] = cross[c]
        path.status[c] = INACTIVE if usable else LEFT_OUT
        path.reach[c] = weights[c] if usable else OUT_OF_REACH

    for c in range(columns):
        if weights[c] == 0 and path.status[c] == INACTIVE:
            correlation = value[c]
            if enter(path, problem, c, 0.0):
                row = path.rows[path.counters[SIZE] - 1]
                subtract(value, correlation * row[c], row)
            else:
                path.status[c] = LEFT_OUT

    top = 0.0
    for c in range(columns):
        if path.status[c] == INACTIVE and abs(value[c]) / weights[c] > top:
            top = abs(value[c]) / weights[c]
    path.penalty[0] = top * JUST_ABOVE
    return top


@kernel(allocates=False)
def advance(path: Path, problem: Problem, penalties: Floats, losses: Floats) -> bool:
    """Move down through `penalties`, noting the held-out sum of squares at each. False if it got stuck."""
    counters = path.counters
    columns = len(path.status)
    residuals = path.value[columns:]
    falls = path.slope[columns:]
    last = penalties[-1]
    reached = 0
    while counters[KNOTS] < _KNOTS_PER_COLUMN * columns + _SPARE_KNOTS:
        penalty = path.penalty[0]
        step, column = _next_knot(path, problem.weights, penalty - last) if penalty > last else (0.0, -1)
        while reached < len(penalties) and (column < 0 or penalty - penalties[reached] <= step):
            part = penalty - penalties[reached] if penalty > penalties[reached] else 0.0
            loss = 0.0
            for r in range(len(residuals)):
                residual = residuals[r] - part * falls[r]
                loss += residual * residual
            losses[reached] = loss
            reached += 1
        subtract(path.value, step, path.slope)
        if step > _NO_MOVE * penalty:
            counters[JUST_DROPPED] = -1
            counters[STALLED] = 0
        if column < 0:
            path.penalty[0] = last if last < penalty else penalty
            return True

        path.penalty[0] = penalty - step
        counters[KNOTS] += 1
        counters[STALLED] += 1
        # Ties can cycle without moving. Then columns stop entering until the path has moved on.
        cycling = counters[STALLED] > _TIES_PER_COLUMN * columns
        correlation = path.value[column]
        sign = 1.0 if correlation > 0 else -1.0 if correlation < 0 else 0.0
        if path.status[column] == ACTIVE:
            leave(path, problem, column, not cycling)
        elif cycling or not enter(path, problem, column, sign):
            path.status[column] = SPANNED
            path.reach[column] = OUT_OF_REACH
    return False


@kernel(allocates=False, inner=True, inline=True)
def _next_knot(path: Path, weights: Floats, step: float) -> tuple[float, int]:
    """How far λ can fall, up to `step`, and the column that then enters or leaves (-1 for none)."""
    value = path.value
    slope = path.slope
    penalty = path.penalty[0]
    column = -1
    for i in range(path.counters[SIZE]):
        c = path.active[i]
        if (value[c] - step * slope[c]) * path.signs[c] > 0 and slope[c] * path.signs[c] < 0:
            distance = value[c] / slope[c]
            step = 0.0 if distance < 0 else distance
            column = c
    reach = path.reach
    for first in range(0, len(reach), _BLOCK):
        end = first + _BLOCK if first + _BLOCK < len(reach) else len(reach)
        # Most blocks hold no column that passes its bound, which a loop without branches finds quickly.
        if _count_passing(value[first:end], slope[first:end], reach[first:end], step, penalty - step) == 0:
            continue
        for c in range(first, end):
            ahead = value[c] - step * slope[c]
            if abs(ahead) > (penalty - step) * reach[c] and path.status[c] == INACTIVE:
                sign = 1.0 if ahead > 0 else -1.0
                closing = weights[c] - sign * slope[c]
                returning = c == path.counters[JUST_DROPPED] and sign * value[c] > 0
                if closing > _PARALLEL * weights[c] and not returning:
                    distance = (penalty * weights[c] - sign * value[c]) / closing
                    step = 0.0 if distance < 0 else distance
                    column = c
    return step, column


@kernel(allocates=False, inner=True, inline=True)
def _count_passing(value: Floats, slope: Floats, reach: Floats, step: float, penalty: float) -> int:
    """How many correlations are beyond their bounds once λ has fallen by `step`, to `penalty`."""
    count = 0
    for c in range(len(reach)):
        count += abs(value[c] - step * slope[c]) > penalty * reach[c]
    return count
