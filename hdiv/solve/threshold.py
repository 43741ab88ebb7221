"""The validation loss of hard thresholding, for a whole grid in one pass."""

import numpy as np

from hdiv.arrays import Floats
from hdiv.solve.compiled import kernel


@kernel
def threshold_losses(total: Floats, held: Floats, training_rows: int, held_rows: int, grid: Floats) -> Floats:
    """‖thresholded training mean - held-out mean‖, from sums of products. The grid rises evenly from 0."""
    gains, loss, spacing = np.zeros(len(grid)), 0.0, max(grid[1], 1e-300)
    for j in range(total.shape[0]):
        for k in range(total.shape[1]):
            training, validation = (total[j, k] - held[j, k]) / training_rows, held[j, k] / held_rows
            loss += validation**2
            gains[int(min(abs(training) / spacing, len(grid) - 1))] += training * (training - 2 * validation)
    for g in range(len(grid) - 1, -1, -1):
        loss += gains[g]
        gains[g] = np.sqrt(max(loss, 0.0))
    return gains
