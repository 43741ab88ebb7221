"""A Lasso problem on a Gram matrix, and the state of its path at one penalty.

The problem is to minimise bᵀGb/2 - cᵀb + λ Σ weightⱼ |bⱼ|. A weight of 0 leaves a column unpenalised, and `EXCLUDED`
leaves it out.

With M any matrix for which MᵀM inverts the active block of G, row i of `Path.rows` holds
    (M G[active, j])ᵢ  at an inactive column j,
    M[i, j]            at an active one,
    (M H[active])ᵢ     after the columns, for held-out rows H.
All three obey one recurrence, so one contiguous loop updates correlations, coefficients and held-out residuals.
"""

from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve.compiled import kernel

# A column's status. A spanned one would have entered, but the active ones already span it.
INACTIVE, ACTIVE, SPANNED, LEFT_OUT = range(4)
# The places in `Path.counters`: the number of active columns, the column that left at this very penalty (or -1),
# the knots since the penalty last moved, and all the knots so far.
SIZE, JUST_DROPPED, STALLED, KNOTS = range(4)
COUNTERS = 4
OUT_OF_REACH = 1e150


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
