"""The columns that `refit` selects among, and what it does with them."""

from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.solve.blocks import take_rows
from hdiv.solve.rank import independent, submatrix, whitener
from hdiv.solve.sandwich import left_out_residuals

if TYPE_CHECKING:
    from hdiv.methods.refit.selection import Candidates

ROWS_PER_KEPT_COLUMN = 10
_LENIENT = 0.9
"""Of the plug-in penalty. A needless control costs a little precision, and a missed one costs coverage."""


def few(columns: int, n: int) -> bool:
    """So few that keeping them all costs at most 5% of an interval's length."""
    return columns * ROWS_PER_KEPT_COLUMN <= n


class Regressors:
    """[fitted endogenous regressors, controls], without a copy of the controls."""

    def __init__(self, fitted: Floats, W: Floats, control_gram: Floats, keep: Bools, clusters: Ints) -> None:
        self.fitted, self.W, self.clusters, (self.n, self.m) = fitted, W, clusters, fitted.shape
        self.gram = np.empty((self.m + len(keep),) * 2)
        self.gram[self.m :, self.m :] = control_gram
        self.gram[:, : self.m] = self.cross(fitted)
        self.gram[: self.m, self.m :] = self.gram[self.m :, : self.m].T
        endogenous = np.full(self.m, few(self.m, self.n) or self.m <= 2)
        self.kept: Bools = np.concatenate([endogenous, keep | few(len(keep), self.n)])

    def cross(self, values: Floats) -> Floats:
        return np.concatenate([self.fitted.T @ values, self.W.T @ values]) / self.n

    def times(self, coefficients: Floats, rows: Ints | slice = slice(None)) -> Floats:
        first, second = coefficients[: self.m], coefficients[self.m :]
        used = np.flatnonzero(second.any(axis=tuple(range(1, second.ndim))))
        if 4 * len(used) < len(second) and isinstance(rows, slice):
            return self.fitted[rows] @ first + self.W[rows, used] @ second[used]
        return self.fitted[rows] @ first + take_rows(self.W, rows) @ second

    def column(self, j: int) -> Floats:
        return self.fitted[:, j] if j < self.m else self.W[:, j - self.m]

    def independent(self, columns: Ints) -> Ints:
        return columns[independent(submatrix(self.gram, columns))]

    def basis(self, columns: Ints) -> Floats:
        """Coefficients of an orthonormal basis of some columns' span, with mean square 1."""
        transform = whitener(submatrix(self.gram, columns))
        coefficients = np.zeros((len(self.gram), transform.shape[1]))
        coefficients[columns] = transform
        return coefficients

    def left_out(self, columns: Ints, residuals: Floats, labels: Ints | None) -> Floats:
        basis = self.basis(columns) / np.sqrt(self.n)
        return left_out_residuals(lambda rows: self.times(basis, rows), len(basis), residuals, labels)

    def plug_in(
        self, outcome: Floats, cross: Floats, given: Ints | None = None, skip: int = -1, strictness: float = _LENIENT
    ) -> Ints:
        """The kept columns, those `given`, and those that the Lasso adds to them.

        Given columns are not shrunk. What shrinkage leaves of a large coefficient would attract columns that
        correlate with it by chance, and those bias the estimate.
        """
        free = self.kept.copy()
        free[[] if given is None else given] = True
        if free.all():
            return np.flatnonzero(np.arange(len(free)) != skip)
        from hdiv.methods.refit.selection import plug_in

        level = strictness * NormalDist().inv_cdf(1 - 0.1 / np.log(self.n) / (2 * len(free))) / np.sqrt(self.n)
        outcome, cross = np.ascontiguousarray(outcome), np.ascontiguousarray(cross)
        return plug_in(self._candidates, outcome, cross, free, skip, level)

    def pruned_path(self, outcome: Floats) -> Ints:
        if self.kept.all():
            return np.arange(len(self.kept))
        from hdiv.methods.refit.selection import pruned_path

        cutoffs = _cutoffs(self.n, len(self.gram))
        return pruned_path(self.gram, self.cross(outcome), outcome @ outcome / self.n, self.kept, self.n, cutoffs)

    def with_confounders(self, given: Ints, crosses: Floats, totals: Floats, skip: int = -1) -> Ints:
        if self.kept.all():
            return given
        from hdiv.methods.refit.selection import with_confounders

        return with_confounders(self.gram, np.ascontiguousarray(crosses), totals, given, skip, self.n)

    @cached_property
    def _candidates(self) -> "Candidates":
        from hdiv.methods.refit.selection import Candidates

        return Candidates(*map(np.ascontiguousarray, (self.fitted.T, self.W.T, self.gram, self.clusters)))


@lru_cache(maxsize=8)
def _cutoffs(n: int, p: int) -> Floats:
    from scipy.special import stdtrit

    from hdiv.methods.refit.selection import LARGEST_SHARE

    return stdtrit(n - 1 - np.arange(min(int(LARGEST_SHARE * n), p) + 1), 1 - 0.25 / p) ** 2
