"""A first stage that leaves out whole clusters where the dummies link too many levels for their blocks to be formed.

The clusters are dealt into folds, and B(A) is the part of A within folds. With P = M − R as in `smoother`,

    G = c·(P − B(P)·B(M)⁻¹·M).

Its diagonal blocks are 0, so no row's instrument holds an error of its own cluster, and it maps the controls to 0.
B(A) times a vector takes one projection for each fold, so nothing is formed. The constant c makes up for the share of
the signal that the own fold held.
"""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.solve.linkage import row_colours
from hdiv.solve.projection import NEGLIGIBLE, Projection

FOLDS = 10
"""The instrument's noise is then a ninth larger than if each of many clusters were left out alone."""
_TOLERANCE = 1e-5
_MOST_STEPS = 500


class FoldedSmoother:
    def __init__(self, controls: Projection, everything: Projection, labels: Ints) -> None:
        self._controls, self._everything = controls, everything
        self.folds = everything.memo(("folds", hash(labels.tobytes())), lambda: cluster_folds(everything, labels))
        self._scale = 1 / (1 - ((np.bincount(self.folds) / len(labels)) ** 2).sum())

    def times(self, values: Floats) -> Floats:
        net = self._controls.residuals(values)
        own = self._own_fit(self._out_of_fold(net, values))
        return self._scale * (net - self._everything.residuals(values) - own)

    def transposed(self, values: Floats) -> Floats:
        own = self._out_of_fold(self._own_fit(values), values)
        return self._scale * (self._controls.residuals(values - own) - self._everything.residuals(values))

    def _own_fit(self, values: Floats) -> Floats:
        """B(P) times the values."""
        return self._within(self._controls, values) - self._within(self._everything, values)

    def _within(self, projection: Projection, values: Floats) -> Floats:
        found = np.empty_like(values)
        for fold in range(self.folds.max() + 1):
            inside = self.folds == fold
            found[inside] = projection.residuals(values * inside[:, None])[inside]
        return found

    def _out_of_fold(self, values: Floats, source: Floats) -> Floats:
        """B(M)⁻¹ times the values, by conjugate gradients. They lie in its range, but for the rounding of `source`."""
        from scipy.sparse.linalg import LinearOperator, cg

        def times(column: Floats) -> Floats:
            return self._within(self._controls, column[:, None])[:, 0]

        operator = LinearOperator((len(values),) * 2, times, dtype=float)
        rounding = NEGLIGIBLE * np.linalg.norm(source, axis=0)
        solution = np.empty_like(values)
        for j, column in enumerate(values.T):
            solution[:, j], failed = cg(operator, column, rtol=_TOLERANCE, atol=rounding[j], maxiter=_MOST_STEPS)
            if failed:
                raise ConvergenceError("The first stage could not leave out clusters. Absorb fewer sets of effects.")
        return solution


def cluster_folds(everything: Projection, labels: Ints) -> Ints:
    """Each row's fold. Clusters are dealt by size, and then by their place in the design, whatever their names."""
    categories = [dummies.categories() for dummies in everything.dummies.sets]
    colours = np.zeros(labels.max() + 1, np.int64)
    np.add.at(colours, labels, row_colours([labels, *categories]))
    order = np.lexsort([np.bincount(labels, everything.dense_leverage()), colours, np.bincount(labels)])
    return (np.argsort(order) % FOLDS)[labels]
