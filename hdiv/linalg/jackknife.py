"""The diagonal blocks of a residual maker M, by row or by cluster.

A block's inverse turns residuals into those of a fit that left the block out: eᵍ − (fit without g) = M_gg⁻¹eᵍ.
A direction that the model fits exactly, such as a row with its own dummy, has no such residual, and gets 0.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import CELLS_AT_ONCE, row_blocks

EXACT_BELOW = 1e-7
"""One less a leverage, under which the fit there counts as exact."""
_MOST_HELD = 2**26
"""Blocks are kept for their next use while they hold no more numbers than this."""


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


class ClusterBlock:
    """Clusters of one size, given as a matrix of row numbers with a cluster in each line.

    With M₁ the block for the largest set of dummies alone, which has a closed form, M_gg = M₁^½(I − UΛUᵀ)M₁^½. The
    powers 1 and −1 are exact, and others are close.
    """

    def __init__(self, projection: Projection, members: Ints) -> None:
        first = projection.dummies.first
        members = np.take_along_axis(members, np.argsort(first.codes[members], axis=1, kind="stable"), axis=1)
        self.rows, self._shape = members.ravel(), members.shape
        levels = first.codes[members]
        self._starts = np.flatnonzero(np.diff(levels, axis=1, prepend=-1))
        self._lengths = np.diff(self._starts, append=members.size)
        values = first.values[self.rows]
        masses = np.add.reduceat(values**2, self._starts)
        self._directions = (values / np.repeat(np.sqrt(np.where(masses > 0, masses, 1)), self._lengths))[:, None]
        self._outside = 1 - masses / projection.dummies.masses[levels.ravel()[self._starts]]

        factor = self._first_power(projection.factor(self.rows, members.shape[1]), -0.5).reshape(*self._shape, -1)
        if factor.shape[1] <= factor.shape[2]:
            leverages, self._vectors = np.linalg.eigh(factor @ factor.mT)
        else:
            leverages, vectors = np.linalg.eigh(factor.mT @ factor)
            self._vectors = factor @ (vectors / np.sqrt(np.where(leverages > 1e-13, leverages, np.inf))[:, None])
        self._left = 1 - leverages
        self.size = self._vectors.size
        self.nullity = int((self._outside <= EXACT_BELOW).sum() + (self._left <= EXACT_BELOW).sum())

    def power(self, values: Floats, exponent: float) -> Floats:
        stacked = self._first_power(values, exponent / 2).reshape(*self._shape, -1)
        stacked += self._vectors @ ((_power(self._left, exponent) - 1)[..., None] * (self._vectors.mT @ stacked))
        return self._first_power(stacked.reshape(values.shape), exponent / 2)

    def totals(self, values: Floats) -> Floats:
        return values.reshape(*self._shape, -1).sum(axis=1)

    def squared_grams(self, values: Floats) -> float:
        stacked = values.reshape(*self._shape, -1)
        grams = stacked @ stacked.mT if stacked.shape[1] < stacked.shape[2] else stacked.mT @ stacked
        return float((grams**2).sum())

    def _first_power(self, values: Floats, exponent: float) -> Floats:
        along = np.add.reduceat(self._directions * values, self._starts)
        along *= _power(self._outside, exponent)[:, None] - 1
        return values + self._directions * np.repeat(along, self._lengths, axis=0)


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


def _held_blocks(projection: Projection, labels: Ints) -> list[ClusterBlock] | None:
    held, size = [], 0
    for block in _cluster_blocks(projection, labels):
        held.append(block)
        size += block.size
        if size > _MOST_HELD:
            return None
    return held


def _cluster_blocks(projection: Projection, labels: Ints) -> Iterator[ClusterBlock]:
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    starts = np.cumsum(sizes) - sizes
    nearby = np.argsort(projection.dummies.neighbourhoods(order[starts]), kind="stable")
    columns = min(projection.rank - projection.dummies.first_rank, 512) + 1
    for size in np.unique(sizes):
        members = order[starts[nearby[sizes[nearby] == size], None] + np.arange(size)]
        for some in np.array_split(members, min(members.size * columns // CELLS_AT_ONCE + 1, len(members))):
            yield ClusterBlock(projection, some)


def _power(values: Floats, exponent: float) -> Floats:
    return np.where(values > EXACT_BELOW, np.maximum(values, EXACT_BELOW) ** exponent, 0)


def groupings(clusters: Ints) -> list[Ints | None]:
    """Each way of clustering, or None alone for independent rows."""
    return list(clusters) or [None]


def intersection(clusters: Ints | Sequence[Ints]) -> Ints:
    """Codes for the rows that share both of two clusters."""
    return np.unique(clusters[0] * (clusters[1].max() + 1) + clusters[1], return_inverse=True)[1]
