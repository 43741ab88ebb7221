"""The columns that a Lasso selects among, and what is done with those that it selects."""

from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from hdiv.arrays import NONE, Bools, Floats, Ints
from hdiv.linalg.rank import independent, submatrix, whitener
from hdiv.linalg.tall import take_rows

if TYPE_CHECKING:
    from hdiv.lasso.selection import Candidates

_ROWS_PER_FEW_COLUMN = 10
_LENIENT = 0.9
"""Of the plug-in penalty. A needless control costs a little precision, and a missed one costs coverage."""


def few(columns: int, n: int) -> bool:
    """So few that keeping them all costs at most 5% of an interval's length."""
    return columns * _ROWS_PER_FEW_COLUMN <= n


def keeps_endogenous(count: int, n: int) -> bool:
    """Whether the endogenous regressors are few enough that none is selected out."""
    return few(count, n) or count <= 2


def plug_in_penalty(n: int, p: int) -> float:
    """Φ⁻¹(1 − γ/2p)/√n with γ = 0.1/log n, for columns whose scores have variance 1.

    By chance, some column passes it with a probability of about γ (Belloni, Chen, Chernozhukov and Hansen 2012).
    """
    chance = 0.1 / np.log(n)
    return NormalDist().inv_cdf(1 - chance / (2 * p)) / np.sqrt(n)


class Regressors:
    """[fitted endogenous regressors, controls], without a copy of the controls. Products are divided by n."""

    def __init__(
        self, fitted: Floats, W: Floats, control_gram: Floats, keep: Bools, blocks: Ints, absorbed: int
    ) -> None:
        """`absorbed` is the rank of the intercept and the effects, of which every column is net."""
        self.fitted = fitted
        self.W = W
        self.blocks = blocks
        self.n, self.m = fitted.shape
        self.absorbed = absorbed
        self.rows = self.n - absorbed + 1
        """As many as would leave the same room beside an intercept alone."""
        self.gram = control_gram
        if self.m:
            self.gram = np.empty((self.m + len(keep),) * 2)
            self.gram[self.m :, self.m :] = control_gram
            self.gram[:, : self.m] = self.cross(fitted)
            self.gram[: self.m, self.m :] = self.gram[self.m :, : self.m].T
        self.kept: Bools = np.r_[np.full(self.m, keeps_endogenous(self.m, self.n)), keep]

    def cross(self, values: Floats) -> Floats:
        return np.concatenate([self.fitted.T @ values, self.W.T @ values]) / self.n

    def times(self, coefficients: Floats, rows: Ints | slice = slice(None)) -> Floats:
        return self.fitted[rows] @ coefficients[: self.m] + take_rows(self.W, rows) @ coefficients[self.m :]

    def column(self, j: int) -> Floats:
        return self.fitted[:, j] if j < self.m else self.W[:, j - self.m]

    def some(self, columns: Ints) -> Floats:
        """Some columns, given in rising order."""
        return np.hstack([self.fitted[:, columns[columns < self.m]], self.W[:, columns[columns >= self.m] - self.m]])

    def independent(self, columns: Ints) -> Ints:
        return columns[independent(submatrix(self.gram, columns))]

    def basis(self, columns: Ints) -> Floats:
        """Coefficients of an orthonormal basis of some columns' span, with mean square 1."""
        transform = whitener(submatrix(self.gram, columns))
        coefficients = np.zeros((len(self.gram), transform.shape[1]))
        coefficients[columns] = transform
        return coefficients

    def least_squares(self, cross: Floats, columns: Ints) -> Floats:
        basis = self.basis(columns)
        return basis @ (basis.T @ cross)

    def plug_in(
        self, outcome: Floats, cross: Floats, given: Ints = NONE, skip: Ints = NONE, strictness: float = _LENIENT
    ) -> Ints:
        """The kept columns, those `given`, and those that the Lasso adds to them.

        Given columns are not shrunk. What shrinkage leaves of a large coefficient would attract columns that
        correlate with it by chance, and those bias the estimate.
        """
        free = self.kept.copy()
        free[given] = True
        if free.all():
            return np.setdiff1d(np.arange(len(free)), skip)
        from hdiv.lasso.selection import plug_in

        level = strictness * plug_in_penalty(self.n, len(free))
        return plug_in(self._candidates, np.array(outcome), np.array(cross), free, skip, level, self.rows)

    def pruned_path(self, outcome: Floats) -> Ints:
        from hdiv.lasso.selection import pruned_path

        cutoffs = _cutoffs(self.rows, len(self.gram))
        return pruned_path(self.gram, self.cross(outcome), outcome @ outcome / self.n, self.kept, self.rows, cutoffs)

    def with_confounders(self, given: Ints, crosses: Floats, totals: Floats, skip: Ints = NONE) -> Ints:
        from hdiv.lasso.selection import with_confounders

        return with_confounders(self.gram, np.ascontiguousarray(crosses), totals, given, skip, self.rows)

    @cached_property
    def _candidates(self) -> "Candidates":
        from hdiv.lasso.selection import Candidates

        return Candidates(*map(np.ascontiguousarray, (self.fitted.T, self.W.T, self.gram, self.blocks)))


@lru_cache(maxsize=8)
def _cutoffs(n: int, p: int) -> Floats:
    """By a model's size, the squared t statistic that one of p irrelevant columns passes in every second sample."""
    from scipy.special import stdtrit

    from hdiv.lasso.selection import LARGEST_SHARE

    return stdtrit(n - 1 - np.arange(min(int(LARGEST_SHARE * n), p) + 1), 1 - 0.25 / p) ** 2
