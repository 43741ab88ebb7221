"""M̂, the thresholded ZᵀX/n (the paper's Algorithm 3)."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, Ints
from hdiv.methods.paper.basis import Recoded
from hdiv.methods.paper.nodewise import NO_CURVE
from hdiv.solve.columns import Columns

_GRID_POINTS = 100


@dataclass(frozen=True)
class CrossMoment:
    matrix: Floats
    threshold: float
    curve: Floats


def cross_moment(
    X: Columns,
    Z: Columns,
    x_basis: Floats,
    z_basis: Floats,
    units: Ints,
    folds: int,
    threshold: float | None,
    rng: Generator,
) -> CrossMoment:
    """M̂ = ZᵀX/n with the entries under cₙ set to 0 (Breunig, Mammen and Simoni, Algorithm 3).

    Unless it is given, cₙ minimises ‖M̂ on training rows − ZᵀX/n on the others‖, averaged over `folds` draws.
    """
    regressors, instruments = Recoded.of(X, x_basis), Recoded.of(Z, z_basis)
    total = instruments.products(regressors)
    curve = NO_CURVE
    if threshold is None:
        grid = np.linspace(0, np.abs(total).max() / len(X), _GRID_POINTS)
        losses = [_loss(regressors, instruments, total, draw_validation(rng, units), grid) for _ in range(folds)]
        curve = np.vstack([grid, np.mean(losses, axis=0)])
        threshold = float(grid[curve[1].argmin()])
    total /= len(X)
    total[np.abs(total) < threshold] = 0
    return CrossMoment(total, threshold, curve)


def draw_validation(rng: Generator, units: Ints) -> Ints:
    """The rows left once ⌈n(1 - 1/log n)⌉ are taken for training, or that share of the groups."""
    count = int(units.max()) + 1
    chosen = rng.choice(count, max(int(count / np.log(len(units))), 1), replace=False, shuffle=False)
    return np.flatnonzero(np.isin(units, chosen))


def _loss(X: Recoded, Z: Recoded, total: Floats, held: Ints, grid: Floats) -> Floats:
    from hdiv.solve.threshold import threshold_losses

    return threshold_losses(total, Z.products(X, held), len(X) - len(held), len(held), grid)
