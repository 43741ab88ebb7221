"""The columns that the paper's Lassos see. They depend on which level a category omits, so the data choose that level.

It is the one with most rows. Coefficients are then turned back into those of the user's coding.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.formula.terms import ROLES
from hdiv.linalg.columns import Columns, Combination
from hdiv.linalg.content_order import colours_of, ranks
from hdiv.sample.categories import NOWHERE, Category, unspanned
from hdiv.sample.sample import Sample

_NOTICEABLE = 1e-9


@dataclass(frozen=True)
class Recoded:
    """Some columns times a sparse matrix T, which is never multiplied out. It answers as `Columns` does."""

    columns: Columns
    transform: Any

    @classmethod
    def of(cls, columns: Columns, basis: Floats) -> "Recoded":
        return cls(columns, sparse_matrix(basis, columns.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns), self.transform.shape[1]

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, rows: Ints | slice) -> Floats:
        return self._right(self.columns[rows])

    def __matmul__(self, coefficients: Floats) -> Combination:
        return self.columns @ (self.transform @ coefficients)

    def select(self, chosen: Ints) -> "Recoded":
        """Some of the columns, in the given order."""
        transform = self.transform[:, chosen]
        related = np.unique(transform.nonzero()[0])
        return Recoded(self.columns.select(related), transform[related])

    def times(self, coefficients: Floats) -> Floats:
        return self.columns.times(self.transform @ coefficients)

    def cross(self, values: Floats) -> Floats:
        return self.transform.T @ self.columns.cross(values)

    def products(self, other: "Recoded", rows: Ints | None = None) -> Floats:
        return self._left(other._right(self.columns.products(other.columns, rows)))

    def gram(self) -> Floats:
        return self.products(self)

    def grams_by(self, labels: Ints) -> Floats:
        grams, width = self.columns.grams_by(labels), self.shape[1]
        for gram in grams:
            gram[:width, :width] = self._left(self._right(gram))
        return grams[:, :width, :width]

    def sums_by(self, labels: Ints, weights: Floats) -> Floats:
        return self._right(self.columns.sums_by(labels, weights))

    @cached_property
    def _changes_nothing(self) -> bool:
        height, width = self.transform.shape
        return self.transform.nnz == height == width and bool((self.transform.diagonal() == 1).all())

    def _left(self, matrix: Floats) -> Floats:
        return matrix if self._changes_nothing else self.transform.T @ np.ascontiguousarray(matrix)

    def _right(self, matrix: Floats) -> Floats:
        return self._left(matrix.T).T


def sparse_matrix(entries: Floats, height: int) -> Any:
    """From an array of its entries' rows, columns and values, which is how a basis is given to stages."""
    from scipy.sparse import csr_array

    rows, columns = entries[:2].astype(np.int64)
    return csr_array((entries[2], (rows, columns)), (height, width_of(entries)))


def width_of(basis: Floats) -> int:
    return int(basis[1].max()) + 1


def basis_inputs(sample: Sample) -> dict[str, Any]:
    """The bases of X and Z, which of their controls are never penalised, and their columns' ranks by content."""
    from scipy.sparse import csc_array, eye_array, hstack

    categories, omitted, roles = sample.categories.completed
    m, p, width = len(sample.endogenous), len(sample.controls), sample.columns.shape[1]
    omitted = omitted * (np.abs(omitted) > _NOTICEABLE * np.abs(omitted).max(axis=0))
    every = hstack([eye_array(width), csc_array(omitted)], format="csc")
    is_kept = np.r_[np.zeros(m, bool), sample.keep, np.zeros(width - m - p, bool)]
    is_kept = np.r_[is_kept, ~omitted[~is_kept].any(axis=0)]

    role_of = np.array([ROLES.index(role) for role in roles])
    chosen = np.flatnonzero(_chosen(sample, categories, every, is_kept, role_of))
    chosen = chosen[np.argsort(role_of[chosen], kind="stable")]
    is_endogenous, is_control, is_instrument = (role_of[chosen] == ROLES.index(role) for role in ROLES[1:])
    keys = np.abs(every.T @ sample.columns.cross(colours_of(sample.content.row_ranks)))[chosen]
    return {
        "x_basis": _entries(every[: m + p, chosen[~is_instrument]]),
        "z_basis": _entries(every[m:, chosen[~is_endogenous]]),
        "z_ranks": ranks(keys[~is_endogenous]),
        "free": is_kept[chosen[is_control]],
    }


def _chosen(sample: Sample, categories: list[Category], every: Any, is_kept: Bools, role_of: Ints) -> Bools:
    """Take each category's levels from the smallest up, but none that those before it and its coarser columns span."""
    is_chosen, is_settled = np.ones(len(is_kept), bool), np.zeros(len(is_kept), bool)
    for category in categories:
        codes = category.coding.codes
        first_rank = np.full(len(category.places), len(codes))
        np.minimum.at(first_rank, codes, sample.content.row_ranks)
        places = category.places[np.lexsort([first_rank, np.bincount(codes), ~is_kept[category.places]])]
        places = places[places != NOWHERE]
        is_given = is_settled[places] | (role_of[places] != ROLES.index(category.role))
        given = np.union1d(category.above, places[is_given])
        own = np.array(list(dict.fromkeys(places[~np.isin(places, given)].tolist())), np.int64)
        if len(own) and len(own) + len(given) > 1:
            family = np.r_[given[is_chosen[given]], own]
            gram = Recoded(sample.columns, every).select(family).gram()
            is_chosen[own] = unspanned(gram)[-len(own) :]
        is_settled[own] = True
    return is_chosen


def _entries(matrix: Any) -> Floats:
    found = matrix.tocoo()
    return np.array([found.row, found.col, found.data])
