"""Columns that are never formed whole: combinations of dense columns and of dummies held as codes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve.blocks import row_blocks, take_rows
from hdiv.solve.dummies import Dummies, Stack, products
from hdiv.solve.sandwich import meat


@dataclass(frozen=True, eq=False)
class Combination:
    """dense · on_dense + sparse · on_sparse."""

    dense: Floats
    on_dense: Floats
    sparse: Stack | None = None
    on_sparse: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.on_dense.shape[1]

    def __getitem__(self, rows: Ints | slice) -> Floats:
        formed = take_rows(self.dense, rows) @ self.on_dense
        if self.sparse is not None:
            formed += self.sparse[rows].times(self.on_sparse)
        return formed

    def __matmul__(self, transform: Floats) -> "Combination":
        on_sparse = None if self.sparse is None else self.on_sparse @ transform
        return replace(self, on_dense=self.on_dense @ transform, on_sparse=on_sparse)

    def times(self, coefficients: Floats) -> Floats:
        return (self @ coefficients)[:] if coefficients.ndim == 2 else (self @ coefficients[:, None])[:][:, 0]

    def cross(self, values: Floats) -> Floats:
        """The transpose times `values`."""
        found = self.on_dense.T @ (self.dense.T @ values)
        if self.sparse is not None and values.size:
            found += (self.on_sparse.T @ self.sparse.sums(values.reshape(len(values), -1))).reshape(found.shape)
        return found

    def products(self, other: "Combination", rows: Ints | slice = slice(None), weights: Floats | None = None) -> Floats:
        """Σ weightᵢ·selfᵢ·otherᵢᵀ over some rows, for two that have sparse parts. Dummies' products are counts."""
        assert self.sparse is not None and other.sparse is not None
        numbers = np.arange(len(self.dense))[rows]
        mine = self.sparse[rows]
        theirs = mine if other is self else other.sparse[rows]
        counts = products(mine.sets, theirs.sets, None if weights is None else weights[rows])
        with_sparse = self.on_sparse.T @ (counts @ other.on_sparse)
        with_dense = np.zeros((self.shape[1], other.dense.shape[1]))
        width = self.dense.shape[1] + other.dense.shape[1]
        for block in row_blocks(len(numbers), width) if width else ():
            weight = 1.0 if weights is None else weights[numbers[block], None]
            own = take_rows(self.dense, numbers[block])
            others = take_rows(other.dense, numbers[block]) * weight
            with_sparse += self.on_dense.T @ (theirs[block].sums(own * weight).T @ other.on_sparse)
            with_dense += self.on_dense.T @ (own.T @ others) + self.on_sparse.T @ mine[block].sums(others)
        return with_sparse + with_dense @ other.on_dense

    def meat(self, residuals: Floats, labels: Ints | None) -> Floats:
        """The sum of squared scores selfᵢ·residualᵢ, over rows or over clusters."""
        n, width = self.shape
        if self.sparse is None or width <= self.dense.shape[1]:
            return meat(lambda block: self[block] * residuals[block, None], n, self.dense.shape[1], labels)
        if labels is None:
            return self.products(self, weights=residuals**2)
        clusters = Dummies(labels, residuals, int(labels.max()) + 1)
        dense, sparse = clusters.sums(self.dense), products([clusters], self.sparse.sets)
        return meat(lambda some: dense[some] @ self.on_dense + sparse[some] @ self.on_sparse, len(dense), width, None)
