"""Fixed effects, removed without dummies."""

from collections.abc import Sequence

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.linalg.linkage import connected_groups, dummy_rank

_ROUNDING = 1e-13


def without_singletons(effects: Sequence[Ints], used: Bools) -> Bools:
    """A row that is alone in a level is fitted exactly, and dropping it can leave another alone."""
    rows = np.flatnonzero(used)
    while True:
        shared = np.all([np.bincount(codes[rows])[codes[rows]] > 1 for codes in effects], axis=0)
        if shared.all():
            return np.isin(np.arange(len(used)), rows)
        rows = rows[shared]


class Absorber:
    """Weighted residuals: exactly for the effect with most levels, and by conjugate gradients for the others."""

    def __init__(self, effects: Sequence[Ints], weights: Floats) -> None:
        from scipy import sparse

        self.first, *others = sorted(effects, key=np.max, reverse=True)
        self.weights, self.masses = weights, np.bincount(self.first, weights)
        self.dummies = None
        if others:
            first, *rest = (sparse.csr_array((np.ones(len(c)), (np.arange(len(c)), c))) for c in [self.first, *others])
            self.dummies = sparse.hstack(rest, format="csr")
            weighted = sparse.diags_array(weights) @ self.dummies
            self.gram, self.cross = (self.dummies.T @ weighted).tocsr(), (first.T @ weighted).tocsr()

    def residuals(self, column: Floats) -> Floats:
        size = np.linalg.norm(column)
        column = self._within(column)
        # Iterating on what rounding left of a column that the first effect absorbs would never settle.
        if self.dummies is None or np.linalg.norm(column) <= _ROUNDING * size:
            return column
        from scipy.sparse.linalg import LinearOperator, cg

        # On this scale each level has mass 1, which both speeds the iteration and makes its tolerance relative.
        scale = np.sqrt(self.gram.diagonal())

        def normal_equations(scaled: Floats) -> Floats:
            effects = scaled / scale
            return (self.gram @ effects - (self.cross @ effects / self.masses) @ self.cross) / scale

        solution, failed = cg(
            LinearOperator(self.gram.shape, normal_equations, dtype=float),
            (self.weights * column) @ self.dummies / scale,
            rtol=0,
            atol=1e-12 * np.sqrt(self.weights @ column**2) + 1e-300,
            maxiter=10 * len(scale) + 1000,
        )
        if failed:
            raise ConvergenceError("The fixed effects could not be removed. Absorb fewer sets of them.")
        return self._within(column - self.dummies @ (solution / scale))

    def _within(self, column: Floats) -> Floats:
        return column - (np.bincount(self.first, self.weights * column) / self.masses)[self.first]


def degrees_of_freedom(effects: Sequence[Ints], clusters: Sequence[Ints] = ()) -> int:
    """The rank of the effects and the intercept. Effects nested in clusters cost nothing beyond the intercept."""
    nested = [
        codes for codes in effects if any(connected_groups(codes, labels) == labels.max() + 1 for labels in clusters)
    ]
    return dummy_rank(effects) - dummy_rank(nested) + 1
