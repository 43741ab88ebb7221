"""Cross-validated Lassos of some of a matrix's columns on the others, with the choices of `cv.glmnet`."""

import math
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.lasso.certified import STUCK, solve, whole
from hdiv.lasso.path import JUST_ABOVE, SIZE, Path, new_path, start
from hdiv.lasso.samples import SCREENED_FROM, Samples, advance_sample, load_node, new_samples, screen, start_sample
from hdiv.linalg.compiled import kernel

if TYPE_CHECKING:
    from hdiv.lasso.folds import FoldMoments

GRID_POINTS = 100
# glmnet's least penalty, as a share of its largest.
_END_IF_WIDE = 0.01
_END_IF_TALL = 1e-4
_SHARED_DEPTHS = (40, 60, 80, GRID_POINTS)
_NEAR_THE_END = 10
_WHOLE = np.int64(0)
"""The whole sample's number. For a plain 0, numba would compile another copy of each kernel that it is passed to."""
# glmnet ends its path once the fit explains this much, or gains less than this share, but not before so many points.
_FULL_FIT = 0.999
_LEAST_GAIN = 1e-5
_LEAST_POINTS = 5
# A curve is past its minimum once the loss has grown by this factor, so many points on.
_DOUBLED = 2
_POINTS_ON = 10
# It is clearly worse if it has risen by so many standard errors over the folds, or by this factor.
_CLEAR_ERRORS = 2
_CLEAR_FACTOR = 1.25
# Many more columns means this factor, and so many besides.
_MORE_FACTOR = 1.5
_MORE_COLUMNS = 25
_TIE = 1e-10


class NodeFits(NamedTuple):
    coefficients: Floats
    """A row for each node, with 0 at the node itself."""
    penalties: Floats
    curve: Floats
    """The first node's grid, and under it the mean held-out loss."""


class Search(NamedTuple):
    """How the grid is walked."""

    ratios: Floats
    """The penalties, as shares of the largest."""
    top: float
    """The largest penalty. If it is negative, each node has its own, and its grid ends where glmnet's would."""
    stop_early: bool
    stride: int
    """How many points the folds advance before they are compared."""
    screened: bool


class Curves(NamedTuple):
    """A row for each node."""

    grids: Floats
    losses: Floats
    """The held-out sum of squares, over all folds."""
    lengths: Ints
    """How many points were reached."""
    best: Ints


def cross_validated(moments: "FoldMoments", nodes: Ints, stop_early: bool) -> NodeFits:
    """Each node at the penalty that minimises its own curve."""
    curves = _curves(moments, nodes, GRID_POINTS, -1.0, stop_early)
    penalties = curves.grids[np.arange(len(nodes)), curves.best]
    coefficients = at_penalty(moments.grams[0], moments.weights[0], moments.rows, nodes, penalties)
    curve = np.vstack([curves.grids[0], curves.losses[0] / moments.rows])
    return NodeFits(coefficients, penalties, curve[:, : curves.lengths[0]].copy())


def shared_penalty(moments: "FoldMoments", nodes: Ints) -> tuple[float, Floats]:
    """The one penalty that minimises the sum of the nodes' curves, and the mean curve under its grid."""
    gram = moments.grams[0]
    problem = whole(gram, moments.weights[0])
    path = new_path(len(gram), 0, min(len(gram), moments.rows))
    top = max(start(path, problem, gram[node], node) for node in nodes)
    # The far end of the grid costs the most, so go there only while the minimum is near the end.
    for depth in _SHARED_DEPTHS:
        curves = _curves(moments, nodes, depth, top, stop_early=False)
        total = curves.losses.sum(axis=0)
        best = first_minimum(total)
        if best < depth - _NEAR_THE_END:
            break
    grid = curves.grids[0]
    return float(grid[best]), np.vstack([grid, total / moments.rows / len(nodes)])


def at_penalty(gram: Floats, weights: Floats, rows: int, nodes: Ints, penalty: float | Floats) -> Floats:
    """The nodes' coefficients at a given penalty, or at one for each."""
    path = new_path(len(gram), 0, min(len(gram), rows))
    return solve(path, whole(gram, weights), gram[nodes], nodes, np.full(len(nodes), penalty, float))


@cache
def _ratios(end: float) -> Floats:
    """Evenly in logs from 1 to `end`. NumPy's own powers would round differently on different processors."""
    return np.array([math.pow(end, g / (GRID_POINTS - 1)) for g in range(GRID_POINTS)])


def _curves(moments: "FoldMoments", nodes: Ints, points: int, top: float, stop_early: bool) -> Curves:
    count, columns = moments.weights.shape
    ratios = _ratios(_END_IF_WIDE if moments.rows < columns - 1 else _END_IF_TALL)[:points]
    # Checking a column against rows that are formed on demand would cost more than following it.
    screened = columns >= SCREENED_FROM and moments.shifts.size == 0
    # A long stride keeps a small fold in the processor's cache. A short one wastes less past the minimum.
    stride = 1 if screened or columns >= 500 else 5 if columns >= 100 else 20
    search = Search(ratios, top, bool(stop_early), stride, screened)
    shape = (len(nodes), points)
    curves = Curves(np.empty(shape), np.zeros(shape), np.empty(len(nodes), np.int64), np.empty(len(nodes), np.int64))
    samples, paths = new_samples(moments)
    if not _trace(samples, paths, nodes, search, curves, np.empty((count, points)), np.empty(points, np.int64)):
        raise ConvergenceError(STUCK)
    return curves


@kernel(allocates=False)
def _trace(
    samples: Samples, paths: Path, nodes: Ints, search: Search, curves: Curves, by_sample: Floats, sizes: Ints
) -> bool:
    """Fill `curves`. The folds advance together, so that they can stop together. False if a path got stuck.

    `by_sample` and `sizes` are room for one node's losses, and for the number of its active columns, along the grid.
    """
    for i in range(len(nodes)):
        node = nodes[i]
        grid = curves.grids[i]
        total = curves.losses[i]
        top = search.top
        for s in range(len(by_sample)):
            load_node(samples, paths, s, node)
            first_knot = start_sample(samples, paths, s, node)
            if top < 0:
                top = first_knot
            if search.screened:
                screen(samples, s, node)
                start_sample(samples, paths, s, node)
        for g in range(len(grid)):
            grid[g] = top * JUST_ABOVE * search.ratios[g]

        end = len(grid)
        done = end if top == 0 else 0
        explained = 0.0
        while done < end:
            # The whole sample leads, a point at a time, to find where the grid ends.
            upto = done
            while upto < done + search.stride and upto < end:
                if not advance_sample(samples, paths, _WHOLE, node, grid[upto : upto + 1], by_sample[_WHOLE]):
                    return False
                sizes[upto] = paths.counters[_WHOLE, SIZE]
                upto += 1
                before = explained
                explained = _explained(samples, paths, node)
                if search.top < 0 and glmnet_ends(upto, explained, before):
                    end = upto
            for s in range(1, len(by_sample)):
                if not advance_sample(samples, paths, s, node, grid[done:upto], by_sample[s, done:upto]):
                    return False
                for g in range(done, upto):
                    total[g] += by_sample[s, g]
            done = upto
            if search.stop_early and is_past_minimum(by_sample[1:], total[:done], sizes):
                break
        curves.lengths[i] = done
        curves.best[i] = first_minimum(total[:done])
    return True


@kernel(allocates=False, inner=True)
def _explained(samples: Samples, paths: Path, node: int) -> float:
    """The whole sample's R², from the KKT conditions: (bᵀc + λ Σ weightⱼ |bⱼ|) over the node's sum of squares."""
    cross = samples.grams[0, node]
    explained = 0.0
    for i in range(paths.counters[0, SIZE]):
        j = paths.active[0, i]
        coefficient = -paths.value[0, j]
        explained += abs(coefficient) * paths.penalty[0, 0] * samples.set_weights[0, j]
        explained += coefficient * cross[samples.set_columns[0, j]]
    return explained / cross[node]


@kernel(allocates=False, inner=True)
def glmnet_ends(points: int, explained: float, before: float) -> bool:
    """Whether glmnet stops after so many points, given the R² at the last and at the one before."""
    return points >= _LEAST_POINTS and (explained > _FULL_FIT or explained - before < _LEAST_GAIN * explained)


@kernel(allocates=False, inner=True)
def is_past_minimum(by_fold: Floats, total: Floats, sizes: Ints) -> bool:
    """The loss still rises, and has doubled, or is clearly worse with many more columns than at the best point.

    Clearly means that the folds agree, or, where one fold's loss swamps the others', by a quarter.
    """
    best = first_minimum(total)
    last = len(total) - 1
    for g in range(best, last):
        if total[g] > total[last]:
            return False
    if total[last] > _DOUBLED * total[best] and last >= best + _POINTS_ON:
        return True

    folds = len(by_fold)
    mean_rise = 0.0
    for f in range(folds):
        mean_rise += by_fold[f, last] - by_fold[f, best]
    mean_rise /= folds
    squares = 0.0
    for f in range(folds):
        deviation = by_fold[f, last] - by_fold[f, best] - mean_rise
        squares += deviation * deviation
    std_error = math.sqrt(squares / folds) / math.sqrt(folds - 1)
    is_clear = mean_rise > _CLEAR_ERRORS * std_error or total[last] > _CLEAR_FACTOR * total[best]
    return is_clear and sizes[last] >= _MORE_FACTOR * sizes[best] + _MORE_COLUMNS


@kernel(allocates=False)
def first_minimum(losses: Floats) -> int:
    """The least loss. Of those that tie within rounding, the first, which has the largest penalty."""
    best = 0
    for g in range(len(losses)):
        if losses[g] < losses[best] * (1 - _TIE):
            best = g
    return best


def threshold_losses(total: Floats, held: Floats, training_rows: int, held_rows: int, grid: Floats) -> Floats:
    """‖thresholded training mean - held-out mean‖, from sums of products. The grid rises evenly from 0."""
    changes = np.zeros(len(grid))
    loss_of_zero = _bin_changes(total, held, training_rows, held_rows, max(grid[1], 1e-300), changes)
    # A threshold keeps the entries of its own bin and of all those above.
    changes[-1] += loss_of_zero
    return np.sqrt(np.maximum(np.cumsum(changes[::-1])[::-1], 0.0))


@kernel(allocates=False)
def _bin_changes(
    total: Floats, held: Floats, training_rows: int, held_rows: int, spacing: float, changes: Floats
) -> float:
    """Add to each entry's bin the change in squared loss from keeping it. Returns the loss of keeping none."""
    last_bin = len(changes) - 1
    loss = 0.0
    for j in range(total.shape[0]):
        for k in range(total.shape[1]):
            training = (total[j, k] - held[j, k]) / training_rows
            validation = held[j, k] / held_rows
            loss += validation * validation
            place = abs(training) / spacing
            changes[int(place) if place < last_bin else last_bin] += training * (training - 2 * validation)
    return loss
