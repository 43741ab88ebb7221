"""One Lasso path for the whole sample and one for each training sample, screened when there are many columns.

A knot costs (active columns) × (all columns), yet most of a wide problem's columns never come near entering. So a
screened path runs on a working set of columns. At each penalty asked for, all other columns are checked against the KKT
conditions, and if one fails the set is doubled and the path starts again. The solutions are therefore exact.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.lasso.path import OUT_OF_REACH, SIZE, Path, Problem, advance, load_row, new_path, start, subtract
from hdiv.linalg.compiled import kernel

if TYPE_CHECKING:
    from hdiv.lasso.folds import FoldMoments

SCREENED_FROM = 1500
"""With fewer columns, the checks and restarts cost more than they save."""
_LEAST_ADDED = 64
_LARGEST_SHARE = 0.5
"""A working set that would pass this share of the columns takes them all, and needs no more checks."""
# The bar that a correlation must clear to join the set falls by this factor until enough do, at most so many times.
_BAR_FALL = 0.96
_MOST_FALLS = 60
_VECTOR = 4
"""How many numbers the processor loads at once."""


class Samples(NamedTuple):
    """The problems, with the fields of `FoldMoments`, and their working sets. Sample 0 is the whole."""

    grams: Floats
    weights: Floats
    held: Floats
    shifts: Floats
    none_held: Floats
    crosses: Floats
    """Each sample's products of the outcome with all the columns."""
    set_sizes: Ints
    set_columns: Ints
    set_weights: Floats
    limits: Floats
    """The weight of a column outside the working set, and `OUT_OF_REACH` for those inside."""
    scratch: Floats


def new_samples(moments: "FoldMoments") -> tuple[Samples, Path]:
    """The samples, and room for their paths: each array of a path, flattened, with a row for each sample."""
    shape = count, columns = moments.weights.shape
    samples = Samples(
        grams=moments.grams,
        weights=moments.weights,
        held=moments.held,
        shifts=moments.shifts,
        none_held=np.empty((columns, 0)),
        crosses=np.empty(shape),
        set_sizes=np.empty(count, np.int64),
        set_columns=np.empty(shape, np.int64),
        set_weights=np.empty(shape),
        limits=np.empty(shape),
        scratch=np.empty(columns),
    )
    one = new_path(columns, moments.held.shape[2] + _VECTOR, min(columns, moments.rows))
    paths = Path(*(np.empty((count, array.size), array.dtype) for array in one))
    long_arrays = {name: _aligned(count, getattr(one, name).size) for name in ("rows", "value", "slope")}
    return samples, paths._replace(**long_arrays)


def _aligned(count: int, length: int) -> Floats:
    """Rows of at least `length` numbers, each of which starts where the processor loads a whole vector fastest."""
    length += -length % _VECTOR
    memory = np.empty(count * length + _VECTOR)
    first = -(memory.ctypes.data // memory.itemsize) % _VECTOR
    return memory[first : first + count * length].reshape(count, length)


@kernel(allocates=False, inner=True, inline=True)
def sample_path(samples: Samples, paths: Path, s: int) -> tuple[Path, Problem]:
    """Views of sample s on its working set."""
    size = samples.set_sizes[s]
    held = samples.held[s - 1] if s > 0 else samples.none_held
    problem = Problem(
        samples.grams[s if len(samples.grams) > 1 else 0],
        samples.set_weights[s, :size],
        held,
        samples.shifts[s - 1] if s > 0 else samples.none_held[0],
        samples.set_columns[s, :size],
    )
    width = size + held.shape[1]
    width += -width % _VECTOR  # held-out rows of zeros keep every row aligned
    depth = paths.active.shape[1]
    path = Path(
        paths.rows[s, : depth * width].reshape((depth, width)),
        paths.value[s, :width],
        paths.slope[s, :width],
        paths.gram_row[s, :size],
        paths.scratch[s],
        paths.active[s],
        paths.signs[s, :size],
        paths.status[s, :size],
        paths.reach[s, :size],
        paths.counters[s],
        paths.penalty[s],
    )
    return path, problem


@kernel(allocates=False, inner=True)
def load_node(samples: Samples, paths: Path, s: int, node: int) -> None:
    """Make `node` the outcome of sample s, with all the columns in the working set."""
    cross = samples.crosses[s]
    samples.set_sizes[s] = len(cross)
    for c in range(len(cross)):
        samples.limits[s, c] = OUT_OF_REACH
    load_row(sample_path(samples, paths, s)[1], node, cross)
    if samples.weights[s, node] < 0:  # constant in this sample, so its products are rounding noise
        for c in range(len(cross)):
            cross[c] = 0.0


@kernel(allocates=False, inner=True)
def screen(samples: Samples, s: int, node: int) -> None:
    """Narrow the working set to the columns without a penalty. Others join as they are needed."""
    weights = samples.weights[s]
    for c in range(len(weights)):
        samples.limits[s, c] = weights[c] if weights[c] > 0 and c != node else OUT_OF_REACH


@kernel(allocates=False, inner=True)
def advance_sample(samples: Samples, paths: Path, s: int, node: int, penalties: Floats, losses: Floats) -> bool:
    """`advance` sample s. A screened one is checked only at the last penalty, so give it one at a time."""
    while True:
        path, problem = sample_path(samples, paths, s)
        if not advance(path, problem, penalties, losses):
            return False
        if len(problem.columns) == len(problem.gram) or not _widen(samples, s, path, problem, penalties[-1]):
            return True
        start_sample(samples, paths, s, node)


@kernel(allocates=False, inner=True)
def _widen(samples: Samples, s: int, path: Path, problem: Problem, penalty: float) -> bool:
    """If a column outside the working set should have entered, mark the likeliest to join, and return True."""
    limits = samples.limits[s]
    correlations = samples.scratch
    active = path.active[: path.counters[SIZE]]
    _correlate(samples.crosses[s], problem.gram, problem.columns, active, path.value, correlations)

    size = len(problem.columns)
    bar = penalty
    joining = _count_above(correlations, bar, limits)
    if joining == 0:
        return False
    for _ in range(_MOST_FALLS):
        if joining >= size and joining >= _LEAST_ADDED:
            break
        bar *= _BAR_FALL
        joining = _count_above(correlations, bar, limits)
    takes_all = size + joining > _LARGEST_SHARE * len(limits)
    for c in range(len(limits)):
        if takes_all or abs(correlations[c]) > bar * limits[c]:
            limits[c] = OUT_OF_REACH
    return True


@kernel(allocates=False, inner=True)
def _correlate(cross: Floats, gram: Floats, columns: Ints, active: Ints, value: Floats, out: Floats) -> None:
    """Write c - Gb, for all the columns, into `out`. `value` holds -b."""
    for c in range(len(out)):
        out[c] = cross[c]
    # Four rows at a time, since this loop waits on memory, which serves several streams at once.
    for i in range(0, len(active) - 3, 4):
        j0, j1, j2, j3 = active[i], active[i + 1], active[i + 2], active[i + 3]
        v0, v1, v2, v3 = value[j0], value[j1], value[j2], value[j3]
        r0, r1, r2, r3 = gram[columns[j0]], gram[columns[j1]], gram[columns[j2]], gram[columns[j3]]
        for c in range(len(out)):
            out[c] += v0 * r0[c] + v1 * r1[c] + v2 * r2[c] + v3 * r3[c]
    for i in range(len(active) - len(active) % 4, len(active)):
        subtract(out, -value[active[i]], gram[columns[active[i]]])


@kernel(allocates=False, inner=True)
def _count_above(correlations: Floats, bar: float, limits: Floats) -> int:
    count = 0
    for c in range(len(limits)):
        count += abs(correlations[c]) > bar * limits[c]
    return count


@kernel(allocates=False, inner=True)
def start_sample(samples: Samples, paths: Path, s: int, node: int) -> float:
    """`start` sample s on its working set. Columns keep their order, so that ties fall as they would unscreened."""
    cross = samples.scratch
    size = 0
    for c in range(len(cross)):
        if samples.limits[s, c] == OUT_OF_REACH:
            samples.set_columns[s, size] = c
            samples.set_weights[s, size] = samples.weights[s, c]
            cross[size] = samples.crosses[s, c]
            size += 1
    samples.set_sizes[s] = size
    path, problem = sample_path(samples, paths, s)
    return start(path, problem, cross[:size], node)
