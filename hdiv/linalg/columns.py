"""How stages see the data: cross-products, products with vectors and blocks of rows.

Every column is net of the intercept and the absorbed effects. Behind the interface it is either dense, in memory or in
a mapped file, or it is a dummy held as codes, whose effects are removed only as it is used.
"""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.linalg.dummies import Dummies, DummyProjection, Stack, products
from hdiv.linalg.tall import cross, meat, row_blocks, take_rows

DENSE = -1
_DENSE_SPEEDUP = 20
"""How many times as fast as a sparse product a dense one goes through its numbers."""
Value = TypeVar("Value")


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

    def select(self, columns: Ints | slice) -> "Combination":
        on_sparse = None if self.sparse is None else np.ascontiguousarray(self.on_sparse[:, columns])
        return replace(self, on_dense=self.on_dense[:, columns], on_sparse=on_sparse)

    def times(self, coefficients: Floats) -> Floats:
        return (self @ coefficients)[:] if coefficients.ndim == 2 else (self @ coefficients[:, None])[:][:, 0]

    def cross(self, values: Floats) -> Floats:
        """The transpose times `values`."""
        found = self.on_dense.T @ cross(self.dense, values)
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

    def squared_scores(self, residuals: Floats, labels: Ints | None) -> Floats:
        """The diagonal of `meat`, summed over the columns of `residuals`, for one with a sparse part.

        The scores are summed while they are still sparse, so no pass over the rows forms the columns.
        """
        from scipy import sparse

        assert self.sparse is not None
        sets, units = self.sparse.sets, np.arange(len(residuals)) if labels is None else labels
        coefficients = np.vstack([self.on_sparse, self.on_dense])

        def by_unit(column: Floats) -> Any:
            clusters = Dummies(units, column, int(units.max()) + 1)
            return sparse.hstack([products([clusters], sets), sparse.csr_array(clusters.sums(self.dense))], "csr")

        if residuals.shape[1] * (units.max() + 1) <= len(coefficients):
            sums = sparse.vstack([by_unit(column) for column in residuals.T])
            return ((_dense_if_full(sums) @ coefficients) ** 2).sum(axis=0)
        gram = sum(sums.T @ sums for sums in map(by_unit, residuals.T))
        return np.einsum("ij,ij->j", _dense_if_full(gram) @ coefficients, coefficients)


def as_columns(matrix: Floats) -> Combination:
    return Combination(matrix, np.eye(matrix.shape[1]))


def _dense_if_full(matrix: Any) -> Any:
    return matrix.toarray() if matrix.nnz * _DENSE_SPEEDUP > matrix.shape[0] * matrix.shape[1] else matrix


class Memo:
    """Work that stages share within a process, and that is too large or too intricate to store."""

    def __init__(self, most: float = np.inf) -> None:
        """Beyond `most` keys, the one that has gone unused longest is forgotten."""
        self._most = most
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __call__(self, key: Hashable, compute: Callable[[], Value], version: Hashable = None) -> Value:
        """Only the latest `version` of a key is held."""
        with self._lock:
            if key not in self._values or self._values[key][0] != version:
                self._values[key] = (version, compute())
            self._values[key] = latest = self._values.pop(key)
            if len(self._values) > self._most:
                del self._values[next(iter(self._values))]
            return latest[1]


class Columns:
    """A matrix of n rows.

    Args:
        dense: The dense columns, in their order.
        effects: The absorbed effects, or else the intercept. None where there is neither.
        sets: The other columns, in their order, before the effects are removed.
        set_of: For each column, its set or `DENSE`.
    """

    def __init__(
        self,
        dense: Floats,
        effects: DummyProjection | None = None,
        sets: Sequence[Dummies] = (),
        set_of: Ints | None = None,
    ) -> None:
        self.dense = dense
        self.effects = effects or intercept(np.zeros(len(dense)))
        self.sets = tuple(sets)
        self.set_of = np.full(dense.shape[1], DENSE) if set_of is None else set_of
        self.is_dense: Bools = self.set_of == DENSE
        self.shape = (len(dense), len(self.set_of))
        self.memo = Memo()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Ints | slice) -> Floats:
        """Some rows, dense."""
        return self.combination[rows] if self.sets else take_rows(self.dense, rows)

    def __matmul__(self, transform: Floats) -> Combination:
        """The matrix times another, to be formed a block of rows at a time."""
        return self.combination @ transform if self.sets else Combination(self.dense, transform)

    def select(self, columns: Ints | slice) -> "Columns":
        """Some columns, in rising order. Adjacent dense ones are not copied."""
        chosen = np.zeros(self.shape[1], bool)
        chosen[columns] = True
        if chosen.all():
            return self.detached()
        dense = np.flatnonzero(chosen[self.is_dense])
        are_adjacent = len(dense) and dense[-1] - dense[0] == len(dense) - 1
        used, set_of = np.unique(np.r_[DENSE, self.set_of[chosen]], return_inverse=True)
        sets = [_some_levels(self.sets[s], chosen[self.set_of == s]) for s in used[1:]]
        block = self.dense[:, dense[0] : dense[-1] + 1] if are_adjacent else self.dense[:, dense]
        return Columns(block, self.effects, sets, set_of[1:] - 1)

    def detached(self) -> "Columns":
        """The same columns with a memo of their own. A memo that held itself would keep the data in memory."""
        twin = copy(self)
        twin.memo = Memo()
        return twin

    def densified(self, columns: Ints | slice = slice(None)) -> "Columns":
        """The same columns, of which these are dense too."""
        is_dense = self.is_dense.copy()
        is_dense[columns] = True
        if (is_dense == self.is_dense).all():
            return self
        coded, set_of = self.select(np.flatnonzero(~is_dense)), np.full(self.shape[1], DENSE)
        set_of[~is_dense] = coded.set_of
        return Columns(np.asfortranarray(self.select(np.flatnonzero(is_dense))[:]), self.effects, coded.sets, set_of)

    def with_dense(self, dense: Floats) -> "Columns":
        """The same dummies and effects, with other values in the dense columns."""
        return Columns(dense, self.effects, self.sets, self.set_of)

    def on(self, rows: Ints) -> "Columns":
        """Some rows, net of the effects as those rows alone give them."""
        effects = DummyProjection(self.effects[rows].sets)
        sets = Stack(self.sets)[rows].sets if self.sets else ()
        return Columns(effects.residuals(take_rows(self.dense, rows)), effects, sets, self.set_of)

    def times(self, coefficients: Floats) -> Floats:
        """The matrix times a vector, or times a matrix."""
        if not self.sets:
            return self.dense @ coefficients
        matrix = coefficients.reshape(len(coefficients), -1)
        coded = np.asarray(sum(dummies.times(matrix[self.set_of == s]) for s, dummies in enumerate(self.sets)))
        formed = self.dense @ matrix[self.is_dense] + self.effects.residuals(coded)
        return formed.reshape(len(self), *coefficients.shape[1:])

    def cross(self, values: Floats) -> Floats:
        """The transpose times a vector, or times a matrix."""
        if not self.sets:
            return cross(self.dense, values)
        net = self.effects.residuals(values.reshape(len(values), -1))
        found = np.empty((self.shape[1], net.shape[1]))
        found[self.is_dense] = self.dense.T @ net
        for s, dummies in enumerate(self.sets):
            found[self.set_of == s] = dummies.sums(net)
        return found.reshape(-1, *values.shape[1:])

    def products(self, other: "Columns", rows: Ints | None = None) -> Floats:
        """The transpose times `other`, on all rows or on some."""
        if self.sets or other.sets:
            return self.combination.products(other.combination, slice(None) if rows is None else rows)
        if rows is None:
            return self.dense.T @ other.dense
        blocks = (rows[block] for block in row_blocks(len(rows), self.shape[1] + other.shape[1]))
        return np.asarray(sum(self[block].T @ other[block] for block in blocks))

    def gram(self) -> Floats:
        return self.products(self)

    def grams_by(self, labels: Ints) -> Floats:
        """The Gram matrix of each fold."""
        if self.sets:
            return np.array([self.products(self, np.flatnonzero(labels == f)) for f in range(labels.max() + 1)])
        grams = np.zeros((labels.max() + 1, self.shape[1], self.shape[1]))
        for block in row_blocks(*self.shape):
            order = np.argsort(labels[block].astype(np.uint16), kind="stable")
            ends = np.cumsum(np.bincount(labels[block], minlength=len(grams)))
            for gram, part in zip(grams, np.split(take_rows(self.dense[block], order), ends[:-1]), strict=True):
                gram += part.T @ part
        return grams

    def sums_by(self, labels: Ints, weights: Floats) -> Floats:
        """The weighted sum of each fold's rows."""
        folds = np.arange(labels.max() + 1)
        if self.sets:
            return np.array([self.cross((labels == f) * weights) for f in folds])
        blocks = row_blocks(*self.shape)
        return np.asarray(sum((labels[block] == folds[:, None]) * weights[block] @ self[block] for block in blocks))

    @cached_property
    def dummies(self) -> DummyProjection:
        """The projection on the effects and the coded columns."""
        return DummyProjection([*self.effects.sets, *self.sets]) if self.sets else self.effects

    @cached_property
    def combination(self) -> Combination:
        return self.net_of(self.effects)

    def net_of(self, dummies: DummyProjection) -> Combination:
        """The columns less their fit on some dummies, which include the effects."""
        sums = np.zeros((dummies.levels, self.shape[1]))
        if dummies is not self.effects:
            sums[:, self.is_dense] = dummies.sums(self.dense)
        for s, own in enumerate(self.sets):
            sums[:, self.set_of == s] = products(dummies.sets, [own]).toarray()
        picks = [_picking(self.set_of == s) for s in range(len(self.sets))]
        sparse = Stack([*self.sets, *dummies.sets])
        return Combination(self.dense, _picking(self.is_dense), sparse, np.vstack([*picks, -dummies.solve(sums)]))

    def arrays(self) -> dict[str, np.ndarray]:
        """All that it holds, for `from_arrays`."""
        arrays = {"dense": self.dense, "set_of": self.set_of}
        for kind, sets in (("effect", self.effects.sets), ("set", self.sets)):
            arrays[f"{kind}_levels"] = np.array([dummies.levels for dummies in sets], np.int64)
            for s, dummies in enumerate(sets):
                arrays |= {f"{kind}_{s}_codes": dummies.codes, f"{kind}_{s}_values": dummies.values}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Columns":
        def sets(kind: str) -> list[Dummies]:
            levels = enumerate(arrays[f"{kind}_levels"].tolist())
            return [Dummies(arrays[f"{kind}_{s}_codes"], arrays[f"{kind}_{s}_values"], count) for s, count in levels]

        return cls(arrays["dense"], DummyProjection(sets("effect")), sets("set"), arrays["set_of"])

    def content(self) -> dict[str, np.ndarray]:
        """What a cache key hashes. Leverages and ranks read the effects, even where the columns are net of them."""
        return self.arrays()


def intercept(constant: Floats) -> DummyProjection:
    """The projection on one column, or on nothing if that is all 0."""
    return DummyProjection([Dummies(np.zeros(len(constant), np.int8), constant, 1)])


def _picking(chosen: Bools) -> Floats:
    """The rows of the identity matrix that are chosen."""
    rows = np.zeros((chosen.sum(), len(chosen)))
    rows[np.arange(len(rows)), chosen] = 1
    return rows


def _some_levels(dummies: Dummies, chosen: Bools) -> Dummies:
    if chosen.all():
        return dummies
    codes = np.where(chosen, np.cumsum(chosen) - 1, 0)[dummies.codes]
    return Dummies(codes, dummies.values * chosen[dummies.codes], int(chosen.sum()))
