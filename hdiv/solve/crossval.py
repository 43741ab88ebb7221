"""Cross-validated Lassos of some of a matrix's columns on the others, with the choices of `cv.glmnet`."""

import math
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.solve.compiled import kernel
from hdiv.solve.homotopy import JUST_ABOVE, start
from hdiv.solve.lasso import STUCK, solve, whole
from hdiv.solve.path import SIZE, Path, new_path
from hdiv.solve.samples import SCREENED_FROM, Samples, advance_sample, load_node, new_samples, screen, start_sample
from hdiv.solve.stopping import first_minimum, glmnet_ends, is_past_minimum

if TYPE_CHECKING:
    from hdiv.solve.folds import FoldMoments

GRID_POINTS = 100
# glmnet's least penalty, as a share of its largest.
_END_IF_WIDE = 0.01
_END_IF_TALL = 1e-4
_SHARED_DEPTHS = (40, 60, 80, GRID_POINTS)
_NEAR_THE_END = 10
_WHOLE = np.int64(0)
"""The whole sample's number. For a plain 0, numba would compile another copy of each kernel that it is passed to."""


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
