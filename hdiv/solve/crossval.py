"""Cross-validated Lassos of some of a matrix's columns on the others, with the choices of `cv.glmnet`."""

from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.solve.compiled import kernel
from hdiv.solve.folds import FoldMoments
from hdiv.solve.homotopy import Path, Problem, advance, load_row, new_path, size, start
from hdiv.solve.lasso import STUCK, solve, whole

GRID_POINTS = 100
# glmnet ends its path once the fit explains this much, or gains less than this share.
_FULL_FIT, _LEAST_GAIN, _LEAST_POINTS = 0.999, 1e-5, 5


class NodeFits(NamedTuple):
    coefficients: Floats
    """A row for each node, with 0 at the node itself."""
    penalties: Floats
    curve: Floats
    """The first node's grid, and under it the mean held-out loss."""


@kernel
def cross_validated(moments: FoldMoments, nodes: Ints, stop_early: bool) -> NodeFits:
    """Each node at the penalty that minimises its own curve."""
    problems, paths = set_up(moments)
    coefficients, penalties = np.zeros((len(nodes), moments.grams.shape[1])), np.zeros(len(nodes))
    curve = np.empty((2, 0))
    for i, node in enumerate(nodes):
        grid = _grid(moments, _start_all(problems, paths, node))
        losses = _losses(problems, paths, node, grid, True, stop_early)
        penalties[i] = grid[_first_minimum(losses)]
        coefficients[i] = solve(paths[0], problems[0], moments.grams[0, node], node, penalties[i])
        if i == 0:
            curve = np.vstack((grid[: len(losses)], losses / moments.rows))
    return NodeFits(coefficients, penalties, curve)


@kernel
def shared_penalty(moments: FoldMoments, nodes: Ints) -> tuple[float, Floats]:
    """The one penalty that minimises the sum of the nodes' curves, and that sum."""
    problems, paths = set_up(moments)
    top = 0.0
    for node in nodes:
        top = max(top, start(paths[0], problems[0], moments.grams[0, node], node))
    grid, total = _grid(moments, top), np.zeros(0)
    # The far end of the grid costs the most, so go there only while the minimum is near the end.
    for depth in (40, 60, 80, GRID_POINTS):
        total = np.zeros(depth)
        for node in nodes:
            _start_all(problems, paths, node)
            total += _losses(problems, paths, node, grid[:depth], False, False)
        if _first_minimum(total) < depth - 10:
            break
    return grid[_first_minimum(total)], np.vstack((grid[: len(total)], total / moments.rows / len(nodes)))


@kernel
def at_penalty(gram: Floats, weights: Floats, rows: int, nodes: Ints, penalty: float) -> Floats:
    """The nodes' coefficients at a given penalty."""
    problem, path = whole(gram, weights), new_path(len(gram), 0, min(len(gram), rows))
    coefficients = np.zeros((len(nodes), len(gram)))
    for i, node in enumerate(nodes):
        coefficients[i] = solve(path, problem, gram[node], node, penalty)
    return coefficients


@kernel
def set_up(moments: FoldMoments) -> tuple[list[Problem], list[Path]]:
    folds, columns, held_rows = moments.held.shape
    most_active = min(columns, moments.rows)
    problems, paths = [whole(moments.grams[0], moments.weights[0])], [new_path(columns, 0, most_active)]
    for f in range(folds):
        gram = moments.grams[min(f + 1, len(moments.grams) - 1)]
        problems.append(Problem(gram, moments.weights[f + 1], moments.held[f], moments.shifts[f]))
        paths.append(new_path(columns, held_rows, most_active))
    return problems, paths


@kernel
def _start_all(problems: list[Problem], paths: list[Path], node: int) -> float:
    cross, top = np.empty(len(problems[0].weights)), 0.0
    for f in range(len(paths) - 1, -1, -1):
        load_row(problems[f], node, cross)
        if problems[f].weights[node] < 0:  # constant in this sample, so its products are rounding noise
            cross[:] = 0.0
        top = start(paths[f], problems[f], cross, node)
    return top


@kernel
def _grid(moments: FoldMoments, top: float) -> Floats:
    end = 0.01 if moments.rows < moments.grams.shape[1] - 1 else 1e-4
    return top * (1 + 1e-12) * end ** (np.arange(GRID_POINTS) / (GRID_POINTS - 1))


@kernel
def _losses(
    problems: list[Problem], paths: list[Path], node: int, grid: Floats, end_as_glmnet: bool, stop_early: bool
) -> Floats:
    """The held-out sum of squares along the grid. The folds advance together, so that they can stop together."""
    if grid[0] == 0:
        return np.zeros(len(grid))
    losses, total = np.zeros((len(paths), len(grid))), np.zeros(len(grid))
    sizes, explained = np.zeros(len(grid)), np.zeros(len(grid))
    # A long stride keeps a small fold in the processor's cache. A short one wastes less past the minimum.
    stride = 20 if len(problems[0].weights) < 100 else 5 if len(problems[0].weights) < 500 else 1
    done, end = 0, len(grid)
    while done < end:
        upto = done
        while upto < min(done + stride, end):
            if not advance(paths[0], problems[0], grid[upto : upto + 1], losses[0, :1]):
                raise ConvergenceError(STUCK)
            sizes[upto], explained[upto] = size(paths[0]), _explained(problems[0], paths[0], node)
            upto += 1
            if end_as_glmnet and upto >= _LEAST_POINTS:
                fit, gain = explained[upto - 1], explained[upto - 1] - explained[upto - 2]
                end = upto if fit > _FULL_FIT or gain < _LEAST_GAIN * fit else end
        for f in range(1, len(paths)):
            if not advance(paths[f], problems[f], grid[done:upto], losses[f, done:upto]):
                raise ConvergenceError(STUCK)
            for g in range(done, upto):
                total[g] += losses[f, g]
        done = upto
        if stop_early and _is_past_minimum(losses[1:], total[:done], sizes):
            break
    return total[:done]


@kernel
def _explained(problem: Problem, path: Path, node: int) -> float:
    """R², from the KKT conditions."""
    explained = 0.0
    for i in range(size(path)):
        c = path.active[i]
        explained += abs(path.value[c]) * path.penalty[0] * problem.weights[c]
        explained -= path.value[c] * problem.gram[node, c]
    return explained / problem.gram[node, node]


@kernel
def _is_past_minimum(losses: Floats, total: Floats, sizes: Floats) -> bool:
    """The loss still rises, and has doubled, or is clearly worse with many more columns than at the best point.

    Clearly means that the folds agree, or, where one fold's loss swamps the others', by a quarter.
    """
    best, last = _first_minimum(total), len(total) - 1
    if total[last] < total[best:].max():
        return False
    if total[last] > 2 * total[best] and last >= best + 10:
        return True
    rises = losses[:, last] - losses[:, best]
    is_clear = rises.mean() > 2 * rises.std() / np.sqrt(len(rises) - 1) or total[last] > 1.25 * total[best]
    return is_clear and sizes[last] >= 1.5 * sizes[best] + 25


@kernel
def _first_minimum(losses: Floats) -> int:
    best = 0
    for g in range(len(losses)):
        if losses[g] < losses[best] * (1 - 1e-10):
            best = g
    return best
