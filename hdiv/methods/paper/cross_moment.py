"""M̂, the thresholded ZᵀX/n (the paper's Algorithm 3)."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, Ints
from hdiv.methods.paper.nodewise import NO_CURVE
from hdiv.solve.blocks import row_blocks, take_rows

_GRID_POINTS = 100


@dataclass(frozen=True)
class CrossMoment:
    matrix: Floats
    threshold: float
    curve: Floats


def cross_moment(
    X: Floats, Z: Floats, groups: Ints | None, folds: int, threshold: float | None, rng: Generator
) -> CrossMoment:
    total, curve = Z.T @ X, NO_CURVE
    if threshold is None:
        grid = np.linspace(0, np.abs(total).max() / len(X), _GRID_POINTS)
        losses = [_loss(X, Z, total, draw_validation(rng, len(X), groups), grid) for _ in range(folds)]
        curve = np.vstack([grid, np.mean(losses, axis=0)])
        threshold = float(grid[curve[1].argmin()])
    total /= len(X)
    total[np.abs(total) < threshold] = 0
    return CrossMoment(total, threshold, curve)


def draw_validation(rng: Generator, n: int, groups: Ints | None) -> Ints:
    """The rows left once ⌈n(1 - 1/log n)⌉ are taken for training, or that share of the groups."""
    units = n if groups is None else int(groups.max()) + 1
    chosen = rng.choice(units, max(int(units / np.log(n)), 1), replace=False, shuffle=False)
    return np.sort(chosen) if groups is None else np.flatnonzero(np.isin(groups, chosen))


def _loss(X: Floats, Z: Floats, total: Floats, held: Ints, grid: Floats) -> Floats:
    from hdiv.solve.threshold import threshold_losses

    blocks = (held[block] for block in row_blocks(len(held), X.shape[1] + Z.shape[1]))
    part = sum(take_rows(Z, rows).T @ take_rows(X, rows) for rows in blocks)
    return threshold_losses(total, part, len(X) - len(held), len(held), grid)
