"""Columns that are never formed whole: combinations of dense columns and of sparse ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve.blocks import row_blocks, take_rows
from hdiv.solve.sandwich import meat


@dataclass(frozen=True, eq=False)
class Combination:
    """dense · on_dense + sparse · on_sparse."""

    dense: Floats
    on_dense: Floats
    sparse: Any = None
    on_sparse: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.on_dense.shape[1]

    def __getitem__(self, rows: Ints | slice) -> Floats:
        formed = take_rows(self.dense, rows) @ self.on_dense
        if self.sparse is not None:
            formed += self.sparse[rows] @ self.on_sparse
        return formed

    def __matmul__(self, transform: Floats) -> "Combination":
        on_sparse = None if self.sparse is None else self.on_sparse @ transform
        return replace(self, on_dense=self.on_dense @ transform, on_sparse=on_sparse)

    def times(self, coefficients: Floats) -> Floats:
        formed = self.dense @ (self.on_dense @ coefficients)
        return formed if self.sparse is None else formed + self.sparse @ (self.on_sparse @ coefficients)

    def cross(self, values: Floats) -> Floats:
        """The transpose times `values`."""
        products = self.on_dense.T @ (self.dense.T @ values)
        return products if self.sparse is None else products + self.on_sparse.T @ (self.sparse.T @ values)

    def products(self, other: "Combination", rows: Ints | slice = slice(None), weights: Floats | None = None) -> Floats:
        """Σ weightᵢ·selfᵢ·otherᵢᵀ over some rows, for two that have sparse parts. Dummies' products are counts."""
        numbers = np.arange(len(self.dense))[rows]
        weights = np.ones(len(self.dense)) if weights is None else weights
        mine = self.sparse[rows].multiply(weights[rows, None]).tocsr()
        theirs = other.sparse[rows]
        with_sparse = self.on_sparse.T @ ((mine.T @ theirs) @ other.on_sparse)
        with_dense = np.zeros((self.shape[1], other.dense.shape[1]))
        width = self.dense.shape[1] + other.dense.shape[1]
        for block in row_blocks(len(numbers), width) if width else ():
            own = take_rows(self.dense, numbers[block]) * weights[numbers[block], None]
            others = take_rows(other.dense, numbers[block])
            with_sparse += self.on_dense.T @ ((theirs[block].T @ own).T @ other.on_sparse)
            with_dense += self.on_dense.T @ (own.T @ others) + self.on_sparse.T @ (mine[block].T @ others)
        return with_sparse + with_dense @ other.on_dense

    def meat(self, residuals: Floats, labels: Ints | None) -> Floats:
        """The sum of squared scores selfᵢ·residualᵢ, over rows or over clusters."""
        n, width = self.shape
        if self.sparse is None or width <= self.dense.shape[1]:
            return meat(lambda block: self[block] * residuals[block, None], n, self.dense.shape[1], labels)
        if labels is None:
            return self.products(self, weights=residuals**2)
        from scipy.sparse import csr_array

        totals = csr_array((residuals, (labels, np.arange(n))))
        by_cluster = replace(self, dense=totals @ self.dense, sparse=totals @ self.sparse)
        return meat(by_cluster.__getitem__, totals.shape[0], width, None)
