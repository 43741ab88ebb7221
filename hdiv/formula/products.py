"""The columns of a product of factors. Time and memory grow with the rows plus the columns, never their product."""

import math
import operator
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Floats, Ints
from hdiv.errors import InputError
from hdiv.formula.factors import CodedFactor, Numbers, Part, Piece
from hdiv.formula.operators import MAX_TERMS
from hdiv.formula.terms import Coding, Term, dummy_term
from hdiv.memory import check_room
from hdiv.read.used import MAX_COLUMNS, UsedColumns

MAX_LISTED_CELLS = 30_000
"""An interaction with more cells than this gets terms only for those that have rows."""


class Cells(NamedTuple):
    codes: Ints
    """Each row's cell."""
    levels: Ints
    """Shape (categories, cells): each cell's level in each category."""


class ProductMaker:
    """Makes the terms of one formula."""

    def __init__(self, columns: UsedColumns) -> None:
        self._columns = columns
        self._cells: dict[tuple[CodedFactor, ...], Cells] = {}
        self._count = 0
        self._numbers = 0
        self.empty_cells: dict[str, int] = {}
        """For each term of the formula, the cells that were passed over."""

    def count(self, piece: Piece, source: str) -> None:
        """Refuse a formula with too many columns, before any is named."""
        numbers = math.prod(len(part.factor.column_names(part.is_reduced)) for part in _numeric(piece))
        self._numbers += numbers
        self._count += numbers * len(self._wanted_cells(piece))
        if self._count > MAX_COLUMNS or self._numbers > MAX_TERMS:
            raise InputError(
                f"With {source!r}, the formula passes the limit of {MAX_COLUMNS:,} columns, or of {MAX_TERMS:,} that "
                "are not dummies. Use fewer interactions, or absorb= for categories that are only controls."
            )

    def terms(self, piece: Piece, source: str, scale: float) -> list[Term]:
        """In formulaic's order, where the first factor varies fastest."""
        names = {part: part.factor.column_names(part.is_reduced) for part in piece}
        numeric = _numeric(piece)
        categorical = [part for part in piece if part not in numeric]
        cells = self._crossed(piece)
        wanted = self._wanted_cells(piece)
        if passed_over := math.prod(len(names[part]) for part in categorical) - len(wanted):
            self.empty_cells[source] = self.empty_cells.get(source, 0) + passed_over
        levels = cells.levels[:, wanted].T.tolist()
        where = [[*numeric, *categorical].index(part) for part in piece]
        placed = []
        for fields in product(*(names[part] for part in numeric)):
            multiplier = partial(_multiply, [part.factor for part in numeric], fields, scale)
            is_scaled = categorical and (numeric or scale != 1)
            coding = self._coding(cells, multiplier(), source) if is_scaled else Coding(cells.codes)
            for cell, cell_levels in zip(wanted.tolist(), levels, strict=True):
                chosen = [*fields, *cell_levels]
                place = [chosen[j] for j in where]
                name = ":".join([names[part][j] for part, j in zip(piece, place, strict=True)])
                term = dummy_term(name, source, coding, cell) if categorical else Term(name, source, multiplier)
                placed.append((place[::-1], term))
        return [term for _, term in sorted(placed, key=operator.itemgetter(0))]

    def _coding(self, cells: Cells, multiplier: Floats, source: str) -> Coding:
        values = np.broadcast_to(multiplier, len(cells.codes))
        self._columns.check_finite(values, source)
        return Coding(cells.codes, values)

    def _wanted_cells(self, piece: Piece) -> Ints:
        """The cells in which no reduced category is at its base."""
        levels = self._crossed(piece).levels
        is_wanted = np.ones(levels.shape[1], bool)
        categorical = [part for part in piece if isinstance(part.factor, CodedFactor)]
        for part, level in zip(categorical, levels, strict=True):
            if part.is_reduced:
                is_wanted &= level != part.factor.base
        return np.flatnonzero(is_wanted)

    def _crossed(self, piece: Piece) -> Cells:
        categories = tuple(part.factor for part in piece if isinstance(part.factor, CodedFactor))
        if categories not in self._cells:
            self._cells[categories] = _cross(categories)
            if len(self._cells) % 64 == 0:
                check_room(sum(cells.codes.nbytes for cells in self._cells.values()), "The formula's interactions")
        return self._cells[categories]


def _cross(categories: Sequence[CodedFactor]) -> Cells:
    if not categories:
        return Cells(np.zeros(0, np.int8), np.zeros((0, 1), np.intp))
    codes = categories[0].codes
    levels = np.arange(len(categories[0].labels))[None, :]
    lists_all = math.prod(len(category.labels) for category in categories) <= MAX_LISTED_CELLS
    for category in categories[1:]:
        so_far = levels.shape[1]
        codes = category.codes.astype(np.int64) * so_far + codes
        codes, pairs = (codes, np.arange(so_far * len(category.labels))) if lists_all else pd.factorize(codes)
        levels = np.vstack([levels[:, pairs % so_far], pairs // so_far])
    return Cells(codes.astype(np.min_scalar_type(-levels.shape[1] - 1), copy=False), levels)


def _numeric(piece: Piece) -> list[Part]:
    return [part for part in piece if isinstance(part.factor, Numbers)]


def _multiply(factors: Sequence[Any], fields: Sequence[int], scale: float) -> Any:
    """The product of one column of each factor. With no factors it is `scale` itself."""
    with np.errstate(all="ignore"):
        return math.prod((factor.column(j) for factor, j in zip(factors, fields, strict=True)), start=scale)
