"""Least squares on sets of dummies that are held as codes.

The set with most levels, F, is removed by group means. The other sets, S, then enter through the Schur complement
SᵀS − SᵀF B, where B = (FᵀF)⁻¹FᵀS holds their group means.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints, divisor, positive
from hdiv.linalg.linkage import dummy_rank, row_colours

if TYPE_CHECKING:
    from hdiv.linalg.schur import ConjugateGradients, FactoredSchur, IteratedSchur

PROBES = 64
"""How many random projections stand in for exact leverages. Each leverage is then off by about a sixth of itself."""
_ROWS_AT_ONCE = 2048
_ROUNDING = 1e-13
_ABSORBED_WITHIN = 1e-12
_MOST_BY_SET = 4
"""For more columns, it pays to build a sparse matrix."""


class Dummies(NamedTuple):
    """Columns of which no two share a row: column j is `values` where `codes` is j. A row in none has the value 0."""

    codes: Ints
    values: Floats
    levels: int

    def sums(self, columns: Floats) -> Floats:
        """Fᵀ times the columns."""
        if self.levels == 1:
            return (self.values @ columns)[None]
        sums = np.empty((self.levels, columns.shape[1]))
        for j, column in enumerate(columns.T):
            sums[:, j] = np.bincount(self.codes, self.values * column, self.levels)
        return sums

    def times(self, coefficients: Floats) -> Floats:
        return self.values[:, None] * (coefficients if self.levels == 1 else coefficients.take(self.codes, axis=0))

    def categories(self) -> Ints:
        """The codes, where rows in no column form one more level."""
        return np.where(self.values != 0, self.codes.astype(np.int64), self.levels)

    def squares(self) -> Floats:
        return np.bincount(self.codes, self.values**2, self.levels)

    def products(self, other: "Dummies", weights: Floats | None = None) -> Any:
        """Fᵀ·diag(weights) times other dummies, as a sparse matrix. For plain dummies these are the cells' counts."""
        from scipy.sparse import coo_array, csr_array

        terms = self.values * other.values if weights is None else self.values * other.values * weights
        shape = (self.levels, other.levels)
        if other is self:
            diagonal = np.arange(self.levels)
            return csr_array((np.bincount(self.codes, terms, self.levels), (diagonal, diagonal)), shape)
        if self.levels * other.levels <= len(terms):
            cells = np.multiply(self.codes, other.levels, dtype=np.int64) + other.codes
            return csr_array(np.bincount(cells, terms, self.levels * other.levels).reshape(shape))
        products = coo_array((terms, (self.codes, other.codes)), shape).tocsr()
        products.eliminate_zeros()
        return products


def products(left: Sequence[Dummies], right: Sequence[Dummies], weights: Floats | None = None) -> Any:
    """The products of two lists of sets, each side by side, as a sparse matrix."""
    from scipy.sparse import block_array

    known: dict[tuple[int, int], Any] = {}
    for a in left:
        for b in right:
            mirrored = known.get((id(b), id(a)))
            known[id(a), id(b)] = a.products(b, weights) if mirrored is None else mirrored.T
    return block_array([[known[id(a), id(b)] for b in right] for a in left], format="csr")


class Stack:
    """Sets of dummies side by side. Their coefficients are stacked in the same order."""

    def __init__(self, sets: Sequence[Dummies]) -> None:
        self.sets = tuple(sets)
        self._ends = np.cumsum([dummies.levels for dummies in sets])
        self.levels = int(self._ends[-1])

    def __getitem__(self, rows: Ints | slice) -> "Stack":
        return Stack([Dummies(dummies.codes[rows], dummies.values[rows], dummies.levels) for dummies in self.sets])

    def sums(self, columns: Floats) -> Floats:
        """The transpose times some columns."""
        if columns.shape[1] > _MOST_BY_SET and self.levels > 1:
            return self.matrix().T @ columns
        return np.vstack([dummies.sums(columns) for dummies in self.sets])

    def times(self, coefficients: Floats) -> Floats:
        if coefficients.shape[1] > _MOST_BY_SET and self.levels > 1:
            return self.matrix() @ coefficients
        first, *others = map(Dummies.times, self.sets, np.split(coefficients, self._ends[:-1]))
        for part in others:
            first += part
        return first

    def matrix(self) -> Any:
        from scipy.sparse import csr_array

        starts = np.r_[0, self._ends[:-1]]
        columns = np.column_stack([dummies.codes + start for dummies, start in zip(self.sets, starts, strict=True)])
        values = np.column_stack([dummies.values for dummies in self.sets])
        row_starts = np.arange(0, values.size + 1, len(self.sets))
        matrix = csr_array((values.ravel(), columns.ravel(), row_starts), (len(values), self.levels))
        matrix.eliminate_zeros()
        return matrix


class DummyProjection(Stack):
    """The projection H on some sets of dummies."""

    def __init__(self, sets: Sequence[Dummies]) -> None:
        super().__init__(sets)
        sizes = [dummies.levels for dummies in sets]
        largest = int(np.argmax(sizes))
        self.first = sets[largest]
        self._others = [dummies for j, dummies in enumerate(sets) if j != largest]
        self._in_first = np.repeat(np.arange(len(sets)) == largest, sizes)
        masses = self.first.squares()
        self.first_rank = int(np.count_nonzero(masses))
        self.masses = divisor(masses)

    @cached_property
    def rank(self) -> int:
        found = self.first_rank + (self._schur.rank if self._others else 0)
        return found if self.is_exact else min(found, _rank_by_codes(self.sets))

    @property
    def is_exact(self) -> bool:
        """False where the sets link too many levels to factorise, so that leverages come from random projections."""
        return not self._others or self._schur.is_exact

    def solve(self, sums: Floats) -> Floats:
        """Least-squares coefficients, from the sums of the dummies' products with some columns."""
        if not self._others:
            return sums / self.masses[:, None]
        first_sums = sums[self._in_first]
        others = self._schur.solve(sums[~self._in_first], self._means.T @ first_sums)
        coefficients = np.empty_like(sums)
        coefficients[self._in_first] = first_sums / self.masses[:, None] - self._means @ others
        coefficients[~self._in_first] = others
        return coefficients

    def residuals(self, columns: Floats) -> Floats:
        return columns - self.times(self.solve(self.sums(columns)))

    def absorb(self, column: Floats) -> Floats:
        """The residuals of one column, to the twelve digits that can tell whether other columns span it.

        It iterates, since factorising can take seconds and many fits need no leverages.
        """
        within = self._less_means(column[:, None])
        size = float(np.linalg.norm(within))
        # Iterating on what rounding left of a column that F spans would never settle.
        if not self._others or size <= _ROUNDING * np.linalg.norm(column):
            return within[:, 0]
        others = Stack(self._others)
        effects = self._iteration.solve(others.sums(within), 0.0, tolerance=_ABSORBED_WITHIN * size)
        return self._less_means(within - others.times(effects))[:, 0]

    def explained(self, dummies: Dummies) -> Floats:
        """The sum of squares of H times each of some other dummies. Where H is not exact, only F's part of it."""
        sums = products(self.sets, [dummies])
        first_sums = sums[self._in_first]
        explained = (1 / self.masses) @ first_sums**2
        if self._others and self._schur.is_exact:
            net_sums = sums[~self._in_first] - self._means.T @ first_sums
            explained += self._schur.quadratic_forms(net_sums)  # type: ignore[union-attr]
        return explained

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of H."""
        by_means = self.first.values**2 / self.masses[self.first.codes]
        if not self._others:
            return by_means
        return by_means + (self._exact_leverage() if self.is_exact else (1 - by_means) * self._probed_share())

    def factor(self, rows: Ints, together: int) -> Floats:
        """A Q for some rows, whose products give H − F(FᵀF)⁻¹Fᵀ within each run of `together` rows.

        It has no columns where H is not exact.
        """
        if not self._others or not self._schur.is_exact:
            return np.empty((len(rows), 0))
        levels, level_of_row = np.unique(self.first.codes[rows], return_inverse=True)
        own, means = self._schur.whitened(Stack(self._others)[rows].matrix(), self._means[levels])  # type: ignore[union-attr]
        if isinstance(own, np.ndarray):
            means = means[level_of_row]
            means *= self.first.values[rows, None]
            own -= means
            return own
        return _packed((own - means[level_of_row].multiply(self.first.values[rows, None])).tocoo(), together)

    def levels_met(self, labels: Ints) -> Ints:
        """For each cluster, how many of the dummies that `factor` stands for have a row in it."""
        clusters = Dummies(labels, np.ones(len(labels)), int(labels.max()) + 1)
        if not self._others or not self._schur.is_exact:
            return np.zeros(clusters.levels, int)
        return np.diff(products([clusters], self._others).indptr)

    def fit_within(self, rows: Ints, clusters: Ints) -> Callable[[Floats], Floats]:
        """The map from values on some rows to Q·Qᵀ times them within each cluster, for the Q of `factor`."""
        from scipy.sparse import csr_array

        first, others, count = self.first, Stack(self._others), int(clusters.max()) + 1
        net = (others[rows].matrix() - self._means[first.codes[rows]].multiply(first.values[rows, None])).tocoo()
        apart = csr_array(
            (net.data, (net.row, net.col * count + clusters[net.row])), (len(rows), others.levels * count)
        )

        def fit(values: Floats) -> Floats:
            sums = (apart.T @ values).reshape(others.levels, -1)
            return apart @ self._schur.solve(sums, 0.0).reshape(-1, values.shape[1])

        return fit

    def neighbourhoods(self, rows: Ints) -> Ints:
        """A label for each row. `factor` is narrowest, and so quickest, on rows with one label."""
        if not self._others or not self._schur.is_exact:
            return np.zeros(len(rows), int)
        return self._level_blocks[self.first.codes[rows]]

    def redundant(self) -> Ints:
        """Dummies that earlier ones span. Where H is not exact, none are found."""
        if not self._others or not self._schur.is_exact:
            return np.empty(0, int)
        first, others = np.flatnonzero(self._in_first), np.flatnonzero(~self._in_first)
        found = []
        for columns, null in self._schur.null_spaces():  # type: ignore[union-attr]
            means = self._means_by_column[:, columns].tocsr()
            levels = np.flatnonzero(np.diff(means.indptr))
            places = np.r_[first[levels], others[columns]]
            order = np.argsort(-places)
            combinations = np.vstack([-means[levels] @ null, null])
            found += list(places[order][_leading_rows(combinations[order])])
        return np.unique(np.array(found, int))

    def _less_means(self, columns: Floats) -> Floats:
        """The residuals on F alone."""
        return columns - self.first.times(self.first.sums(columns) / self.masses[:, None])

    @cached_property
    def _gram(self) -> Any:
        return products(self._others, self._others)

    @cached_property
    def _cross(self) -> Any:
        return products([self.first], self._others)

    @cached_property
    def _means(self) -> Any:
        return self._cross.multiply(1 / self.masses[:, None]).tocsr()

    @cached_property
    def _means_by_column(self) -> Any:
        return self._means.tocsc()

    @cached_property
    def _iteration(self) -> "ConjugateGradients":
        from hdiv.linalg.schur import ConjugateGradients

        return ConjugateGradients(self._gram, self._cross, self._means)

    @cached_property
    def _schur(self) -> "FactoredSchur | IteratedSchur":
        from hdiv.linalg.schur import schur_complement

        sets = np.repeat(np.arange(len(self._others)), [dummies.levels for dummies in self._others])
        cells = min(self._cross.nnz, len(self.first.codes))
        return schur_complement(self._gram, self._cross, self._means, sets, cells)

    @cached_property
    def _level_blocks(self) -> Ints:
        # SciPy 1.13 gives the places as a column.
        return self._schur.block_of[np.ravel(abs(self._means).argmax(axis=1))]  # type: ignore[union-attr]

    def _exact_leverage(self) -> Floats:
        """The rows of a cell share one leverage, but for their weights."""
        size = np.max([np.abs(dummies.values) for dummies in self.sets], axis=0)
        divisors = np.where(size > 0, size, 1)
        rows, cell_of_row = _cells(self.sets, divisors)
        order = np.lexsort([self.first.codes[rows], self.neighbourhoods(rows)])
        by_cell = np.empty(len(rows))
        for cells in np.array_split(order, len(order) // _ROWS_AT_ONCE + 1):
            factor = self.factor(rows[cells], together=1)
            by_cell[cells] = np.einsum("ij,ij->i", factor, factor)
        at_unit_weight = by_cell / divisors[rows] ** 2
        return at_unit_weight[cell_of_row] * size**2

    def _probed_share(self) -> Floats:
        """Of what group means leave of each row, the share that the other sets fit (Kline, Saggio and Sølvsten 2020).

        For random signs ω, the mean of (Hω)ᵢ² is Hᵢᵢ, and that of (ω − Hω)ᵢ² is 1 − Hᵢᵢ. The signs are dealt by
        each row's place in the design, and not by its number. Rows that nothing tells apart share their means.
        """
        rng, n = np.random.default_rng(0), len(self.first.codes)
        others = Stack(self._others)
        kinds = self._kinds_of_row()
        places = np.argsort(np.argsort(kinds))
        fitted, left = np.zeros((2, n))
        for _ in range(PROBES):
            signs = 2.0 * rng.integers(2, size=(n, 1), dtype=np.int8)[places] - 1
            within = self._less_means(signs)
            effects = self._schur.solve(others.sums(within), 0.0)
            fit = others.times(effects) - self.first.times(self._means @ effects)
            fitted += fit[:, 0] ** 2
            left += (within - fit)[:, 0] ** 2
        shares = np.bincount(kinds, fitted) / positive(np.bincount(kinds, fitted + left))
        return shares[kinds]

    def _kinds_of_row(self) -> Ints:
        """Codes for rows with one colour and one weight, in an order that those alone decide."""
        colours = row_colours([dummies.categories() for dummies in self.sets])
        weights = np.abs(self.sets[0].values)
        order = np.lexsort([weights, colours])
        starts_kind = (np.diff(colours[order]) != 0) | (np.diff(weights[order]) != 0)
        kinds = np.empty(len(order), np.int64)
        kinds[order] = np.r_[0, np.cumsum(starts_kind)]
        return kinds


def _rank_by_codes(sets: Sequence[Dummies]) -> int:
    """Where the first set spans the intercept. A set of dummies times a number is counted in full."""
    constant = sets[0].values
    if not constant.all():
        return sum(dummies.levels for dummies in sets)
    categories, slopes = [], 0
    for dummies in sets:
        _, some_row, codes = np.unique(dummies.categories(), return_index=True, return_inverse=True)
        heights = dummies.values / constant
        if np.allclose(heights, heights[some_row][codes], rtol=1e-12, atol=0):
            categories.append(codes)
        else:
            slopes += int(np.count_nonzero(dummies.squares()))
    return dummy_rank(categories) + slopes


def _packed(matrix: Any, together: int) -> Floats:
    """A sparse matrix made dense, where each run of rows keeps only the columns that it uses."""
    runs = matrix.row.astype(np.int64) // together
    used, place = np.unique(runs * matrix.shape[1] + matrix.col, return_inverse=True)
    columns = place - np.searchsorted(used, runs * matrix.shape[1])
    packed = np.zeros((matrix.shape[0], columns.max(initial=-1) + 1))
    packed[matrix.row, columns] = matrix.data
    return packed


def _cells(sets: Sequence[Dummies], size: Floats) -> tuple[Ints, Ints]:
    """A row of each cell, and each row's cell. The rows of a cell are equal once they are divided by `size`."""
    from pandas import factorize

    cells = np.zeros(len(size), np.int64)
    for dummies in sets:
        cells = factorize(cells * (dummies.levels + 1) + dummies.categories())[0]
        shape = dummies.values / size
        if not ((shape == 0) | (shape == 1)).all():
            cells = factorize(cells * len(size) + factorize(shape)[0])[0]
    rows = np.empty(cells.max() + 1, np.int64)
    rows[cells] = np.arange(len(size))
    return rows, cells


def _leading_rows(vectors: Floats) -> Ints:
    """The rows that lead the columns' echelon form."""
    vectors = vectors / np.abs(vectors).max(axis=0)
    leading = []
    while vectors.shape[1] and (is_live := np.abs(vectors).max(axis=1) > 1e-6).any():
        row = int(is_live.argmax())
        pivot = int(np.abs(vectors[row]).argmax())
        vectors = np.delete(vectors - np.outer(vectors[:, pivot], vectors[row] / vectors[row, pivot]), pivot, axis=1)
        leading.append(row)
    return np.array(leading, int)
