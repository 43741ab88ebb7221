"""The Lasso path, followed exactly from knot to knot. `hdiv.solve.path` states the problem.

Make room with `new_path`, `start` it, `advance` it to a penalty, and read its `coefficients`.
"""

from hdiv.arrays import Floats
from hdiv.solve.compiled import kernel
from hdiv.solve.knots import enter, leave
from hdiv.solve.path import (
    ACTIVE,
    INACTIVE,
    JUST_DROPPED,
    KNOTS,
    LEFT_OUT,
    OUT_OF_REACH,
    SIZE,
    SPANNED,
    STALLED,
    Path,
    Problem,
    coefficients,
    new_path,
    subtract,
)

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
