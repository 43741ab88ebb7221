"""The diagonal blocks of a residual maker M, by row or by cluster.

A block's inverse turns residuals into those of a fit that left the block out: eᵍ − (fit without g) = M_gg⁻¹eᵍ.
A direction that the model fits exactly, such as a row with its own dummy, has no such residual, and gets 0.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, count
from typing import Any, Protocol

import numpy as np

from hdiv.arrays import Bools, Floats, Ints, positive
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import CELLS_AT_ONCE, row_blocks, unit_scores

EXACT_BELOW = 1e-7
"""One less a leverage, under which the fit there counts as exact."""
_MOST_HELD = 2**26
"""Blocks are kept for their next use while they hold no more numbers than this."""
_NARROW = 4
SERIES_FROM = 150
"""A cluster's rows, and the levels of the other sets that it meets."""
_SERIES_BELOW = 0.5
"""K's largest eigenvalue. In `_POWER_STEPS` one near 1 outgrows any that are less, from however small a start."""
_POWER_STEPS = 14
_SERIES_TOLERANCE = 1e-11
_CELLS_IN_A_SERIES = 2**16
"""Clusters times levels."""
_CELLS_IN_A_SPARSE_ROW = 16


class Block(Protocol):
    """Some whole units, which are rows or clusters."""

    @property
    def rows(self) -> Ints | slice: ...

    @property
    def nullity(self) -> int:
        """How many directions within the units are fitted exactly."""

    def power(self, values: Floats, exponent: float) -> Floats:
        """Each unit's block of M, to a power, times the values on `rows`."""

    def totals(self, values: Floats) -> Floats:
        """The sum over each unit's rows."""

    def squared_grams(self, values: Floats) -> float:
        """The sum over units of the squared entries of their Gram matrices."""


class RowBlock:
    def __init__(self, projection: Projection, rows: slice) -> None:
        self.rows = rows
        self._diagonal = 1 - projection.leverage[rows]
        self.nullity = int((self._diagonal <= EXACT_BELOW).sum())

    def power(self, values: Floats, exponent: float) -> Floats:
        return values * _power(self._diagonal, exponent)[:, None]

    def totals(self, values: Floats) -> Floats:
        return values

    def squared_grams(self, values: Floats) -> float:
        return float(((values**2).sum(axis=1) ** 2).sum())


class FirstSet:
    """M₁, the blocks for the largest set of dummies alone, which have a closed form. Clusters' rows are adjacent."""

    def __init__(self, dummies: DummyProjection, rows: Ints, is_first_of_cluster: Bools) -> None:
        """Within each cluster, `rows` are in the order of their levels."""
        levels, values = dummies.first.codes[rows], dummies.first.values[rows]
        self._starts = np.flatnonzero(is_first_of_cluster | (np.diff(levels, prepend=-1) != 0))
        self._lengths = np.diff(self._starts, append=len(rows))
        masses = np.add.reduceat(values**2, self._starts)
        self._directions = (values / np.repeat(np.sqrt(np.where(masses > 0, masses, 1)), self._lengths))[:, None]
        self._outside = 1 - masses / dummies.masses[levels[self._starts]]
        self.nullity = int((self._outside <= EXACT_BELOW).sum())

    def power(self, values: Floats, exponent: float) -> Floats:
        change = _power(self._outside, exponent)[:, None] - 1
        if values.shape[1] <= _NARROW:
            along = np.add.reduceat(self._directions * values, self._starts) * change
            return values + self._directions * np.repeat(along, self._lengths, axis=0)
        runs = self._runs()
        changed = runs.T @ ((runs @ values) * change)
        changed += values
        return changed

    def components(self, values: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues of M₁ that may differ from 1, and the values' coordinates on their eigenvectors."""
        return self._outside, self._directions.T @ values if len(self._starts) == 1 else self._runs() @ values

    def _runs(self) -> Any:
        """A sparse row of length 1 for each level in each cluster."""
        from scipy.sparse import csr_array

        rows = len(self._directions)
        return csr_array((self._directions[:, 0], np.arange(rows), np.r_[self._starts, rows]))


class ClusterBlock:
    """Clusters of one size, given as a matrix of row numbers with a cluster in each line.

    M_gg = M₁^½(I − K)M₁^½, where K = UΛUᵀ is what the other columns fit. The powers 1 and −1 are exact, and others are
    close.
    """

    def __init__(self, projection: Projection, members: Ints) -> None:
        by_level = np.argsort(projection.dummies.first.codes[members], axis=1, kind="stable")
        self.rows, self._shape = np.take_along_axis(members, by_level, axis=1).ravel(), members.shape
        size = members.shape[1]
        self._first = FirstSet(projection.dummies, self.rows, np.arange(members.size) % size == 0)
        factor = projection.factor(self.rows, size)
        if size <= factor.shape[1]:
            factor = factor.reshape(*self._shape, -1)
            half = self._first.power((factor @ factor.mT).reshape(-1, size), -0.5).reshape(-1, size, size)
            kernel = self._first.power(half.mT.reshape(-1, size), -0.5)
            leverages, self._vectors = np.linalg.eigh(kernel.reshape(-1, size, size))
        else:
            factor = self._first.power(factor, -0.5).reshape(*self._shape, -1)
            leverages, vectors = np.linalg.eigh(factor.mT @ factor)
            self._vectors = factor @ (vectors / np.sqrt(np.where(leverages > 1e-13, leverages, np.inf))[:, None])
        self._left = 1 - leverages
        self.size = self._vectors.size
        self.nullity = self._first.nullity + int((self._left <= EXACT_BELOW).sum())

    def power(self, values: Floats, exponent: float) -> Floats:
        stacked = self._first.power(values, exponent / 2).reshape(*self._shape, -1)
        stacked += self._vectors @ ((_power(self._left, exponent) - 1)[..., None] * (self._vectors.mT @ stacked))
        return self._first.power(stacked.reshape(values.shape), exponent / 2)

    def inflation(self, values: Floats) -> Floats:
        """Vᵀ(M_gg⁻¹ − I)V, for a block of one cluster. Its rank is low, so it costs far less than VᵀV."""
        (vectors,), (left,) = self._vectors, self._left
        outside, on_levels = self._first.components(values)
        along = np.vstack([on_levels, self._first.power(vectors, -0.5).T @ values])
        return along.T @ (along * (_power(np.concatenate([outside, left]), -1) - 1)[:, None])

    def totals(self, values: Floats) -> Floats:
        return values.reshape(*self._shape, -1).sum(axis=1)

    def squared_grams(self, values: Floats) -> float:
        stacked = values.reshape(*self._shape, -1)
        grams = stacked @ stacked.mT if stacked.shape[1] < stacked.shape[2] else stacked.mT @ stacked
        return float((grams**2).sum())


class SeriesBlock:
    """As `ClusterBlock`, for large clusters that each cut across many levels of the other sets of dummies.

    K is then costly to form, but holds only a small share of any level. So (I − K)ᵃ = Σ (a choose j)(−K)ʲ converges in
    a few terms, each of which takes one sparse product.
    """

    def __init__(self, projection: Projection, clusters: Sequence[Ints]) -> None:
        sizes, rows = [len(rows) for rows in clusters], np.concatenate(clusters)
        cluster_of_row = np.repeat(np.arange(len(sizes)), sizes)
        self.rows = rows[np.lexsort((projection.dummies.first.codes[rows], cluster_of_row))]
        self._ends = np.cumsum(sizes)[:-1]
        self._first = FirstSet(projection.dummies, self.rows, np.diff(cluster_of_row, prepend=-1) != 0)
        self._by_dummies = projection.dummies.fit_within(self.rows, cluster_of_row)
        self._dense = np.split(projection.dense_factor(self.rows), self._ends)
        self.size = sum(part.size for part in self._dense) + _CELLS_IN_A_SPARSE_ROW * len(self.rows)
        self.nullity = self._first.nullity

    def greatest_leverages(self) -> Floats:
        """K's largest eigenvalue in each cluster, from below, by the power method."""
        vector = np.random.default_rng(0).standard_normal((len(self.rows), 1))
        for _ in range(_POWER_STEPS):
            before, vector = vector, self._kernel(vector)
        return np.sqrt(self.totals(vector**2) / positive(self.totals(before**2)))[:, 0]

    def power(self, values: Floats, exponent: float) -> Floats:
        total = term = self._first.power(values, exponent / 2)
        least = _SERIES_TOLERANCE * np.abs(term).max(axis=0, initial=0)
        for j in count():
            if j == exponent or (np.abs(term).max(axis=0, initial=0) <= least).all():
                break
            term = (j - exponent) / (j + 1) * self._kernel(term)
            total = total + term
        return self._first.power(total, exponent / 2)

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, np.r_[0, self._ends])

    def squared_grams(self, values: Floats) -> float:
        return float(sum(((part.T @ part) ** 2).sum() for part in np.split(values, self._ends)))

    def _kernel(self, values: Floats) -> Floats:
        scaled = self._first.power(values, -0.5)
        parts = zip(self._dense, np.split(scaled, self._ends), strict=True)
        return self._first.power(self._by_dummies(scaled) + np.vstack([Q @ (Q.T @ part) for Q, part in parts]), -0.5)


def unit_blocks(projection: Projection, labels: Ints | None, width: int = 1) -> Iterable[Block]:
    """All units, a few at a time, for work on so many columns. `labels` are cluster codes, or None for rows."""
    if labels is None:
        return (RowBlock(projection, rows) for rows in row_blocks(projection.rows, width))
    held = projection.memo(("unit_blocks", hash(labels.tobytes())), lambda: _held_blocks(projection, labels))
    return _cluster_blocks(projection, labels) if held is None else held


def within(projection: Projection, labels: Ints | None, values: Floats, exponent: float) -> Floats:
    """blockdiag(M) to a power, times the values."""
    adjusted = np.empty_like(values)
    for block in unit_blocks(projection, labels):
        adjusted[block.rows] = block.power(values[block.rows], exponent)
    return adjusted


def nullity(projection: Projection, labels: Ints | None) -> int:
    """How many directions, each within one unit, the projection fits exactly."""
    return sum(block.nullity for block in unit_blocks(projection, labels))


def own_fit(projection: Projection, labels: Ints | None, values: Floats) -> float:
    """Σ vᵍ·H_gg·vᵍ over the units, for one column. It needs no blocks."""
    if labels is None:
        return float(projection.leverage @ values**2)
    by_dummies = projection.dummies.explained(Dummies(labels, values, int(labels.max()) + 1)).sum()
    scores = unit_scores(
        lambda rows: projection.dense_factor(rows) * values[rows, None],
        projection.rows,
        len(projection.transform),
        labels,
    )
    return float(by_dummies + sum((part**2).sum() for part in scores))


def _held_blocks(projection: Projection, labels: Ints) -> list[Block] | None:
    held: list[Block] = []
    size = 0
    for block in _cluster_blocks(projection, labels):
        held.append(block)
        size += block.size
        if size > _MOST_HELD:
            return None
    return held


def _cluster_blocks(projection: Projection, labels: Ints) -> Iterator[ClusterBlock | SeriesBlock]:
    dummies = projection.dummies
    order, sizes = _stable_order(labels), np.bincount(labels)
    starts = np.cumsum(sizes) - sizes
    is_left = np.ones(len(sizes), bool)
    for some in _wide_clusters(dummies, labels, sizes):
        clusters = [order[starts[g] : starts[g] + sizes[g]] for g in some]
        block = SeriesBlock(projection, clusters)
        converges = block.greatest_leverages() < _SERIES_BELOW
        is_left[some[converges]] = False
        if converges.any():
            yield block if converges.all() else SeriesBlock(projection, list(compress(clusters, converges)))
    nearby = np.argsort(dummies.neighbourhoods(order[starts]), kind="stable")
    nearby = nearby[is_left[nearby]]
    columns = min(projection.rank - dummies.first_rank, 512) + 1
    for size in np.unique(sizes[nearby]):
        members = order[starts[nearby[sizes[nearby] == size], None] + np.arange(size)]
        for some in np.array_split(members, min(members.size * columns // CELLS_AT_ONCE + 1, len(members))):
            yield ClusterBlock(projection, some)


def _wide_clusters(dummies: DummyProjection, labels: Ints, sizes: Ints) -> list[Ints]:
    """Those for which a series may pay, a few at a time."""
    if sizes.max() <= SERIES_FROM:
        return []
    wide = np.flatnonzero(np.minimum(sizes, dummies.levels_met(labels)) > SERIES_FROM)
    step = max(_CELLS_IN_A_SERIES // (dummies.levels - dummies.first.levels + 1), 1)
    return [wide[first : first + step] for first in range(0, len(wide), step)]


def _stable_order(codes: Ints) -> Ints:
    """NumPy sorts 16 bits by their digits, which is far quicker."""
    return np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")


def _power(values: Floats, exponent: float) -> Floats:
    return np.where(values > EXACT_BELOW, np.maximum(values, EXACT_BELOW) ** exponent, 0)


def groupings(clusters: Ints) -> list[Ints | None]:
    """Each way of clustering, or None alone for independent rows."""
    return list(clusters) or [None]


def intersection(clusters: Ints | Sequence[Ints]) -> Ints:
    """Codes for the rows that share both of two clusters."""
    return np.unique(clusters[0] * (clusters[1].max() + 1) + clusters[1], return_inverse=True)[1]
