"""The validation loss of hard thresholding, for a whole grid in one pass."""

import numpy as np

from hdiv.arrays import Floats
from hdiv.solve.compiled import kernel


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
