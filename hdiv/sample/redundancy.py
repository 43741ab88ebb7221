"""Columns that repeat or span others, and regressors that the data cannot tell apart. All have mean square 1."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.columns import Columns
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import Rows, take_rows, triangular_factor
from hdiv.sample.needs import can_keep

_MOST_SPANNING = 40
_NOTICEABLE = 1e-5
"""A smaller coefficient does not count as helping to span a column."""
_ALIKE_BELOW = 1e-3
_GLIMPSED_PER_COLUMN = 20
_SPARE_ROWS = 500
_ROWS_PER_COLUMN = 4
"""With fewer free rows for each, selected columns could fit a variable by chance."""


def copies(columns: Columns, order: list[int], tolerances: Floats) -> dict[int, int]:
    """For each column that is a multiple of one earlier in `order`, the first such column."""
    n = len(columns)
    # Copies project alike on any direction, so only neighbours along one need comparing.
    directions = np.random.default_rng(0).standard_normal((3 if columns.sets else 2, n))
    marks = np.abs(columns.cross(directions.T).T / n)
    reach = 10 * (tolerances + tolerances[order].max(initial=0)) / np.sqrt(n)
    place = np.cumsum(columns.is_dense) - 1

    def are_copies(j: int, k: int) -> bool:
        if (np.abs(marks[:, j] - marks[:, k]) > reach[j]).any():
            return False
        if not (columns.is_dense[j] and columns.is_dense[k]):
            return True  # three directions agree by chance once in 10¹⁶ pairs
        first, second = columns.dense[:, place[j]], columns.dense[:, place[k]]
        gap = first - np.sign(first @ second) * second
        return np.sqrt(gap @ gap / n) <= tolerances[j] + tolerances[k]

    rank = {j: i for i, j in enumerate(order)}
    found: dict[int, int] = {}
    ascending = sorted(order, key=marks[0].__getitem__)
    ends = np.searchsorted(marks[0, ascending], (marks[0] + reach)[ascending], side="right")
    for i, j in enumerate(ascending):
        for k in ascending[i + 1 : ends[i]]:
            if k not in found and j not in found and are_copies(j, k):
                original, copy = sorted((j, k), key=rank.__getitem__)
                found[copy] = original
    for j in found:
        while found[j] in found:
            found[j] = found[found[j]]
    return found


def _glimpse(matrix: Rows) -> slice | None:
    """Evenly spread rows of tall data. What does not span a column on these does not span it on all."""
    step = matrix.shape[0] // (_GLIMPSED_PER_COLUMN * (matrix.shape[1] + 10))
    return slice(None, None, step) if step > 4 else None


def spanned_by_earlier(matrix: Rows, order: list[int], tolerances: Floats) -> list[int]:
    """The columns in `order` that lie within their tolerance of the span of those before them."""
    root_rows, rows = np.sqrt(matrix.shape[0]), _glimpse(matrix)
    if not order or (rows and not _spanned(triangular_factor(matrix[rows]) / root_rows, order, tolerances)):
        return []
    return _spanned(triangular_factor(matrix) / root_rows, order, tolerances)


def _spanned(factor: Floats, order: list[int], tolerances: Floats) -> list[int]:
    basis = np.empty((min(len(order), len(factor)), len(factor)))
    rank, found = 0, []
    for j in order:
        rest = factor[:, j]
        for _ in range(2):  # the second pass takes out what rounding left
            rest = rest - (basis[:rank] @ rest) @ basis[:rank]
        if (norm := np.linalg.norm(rest)) <= tolerances[j] or rank == len(basis):
            found.append(j)
        else:
            basis[rank] = rest / norm
            rank += 1
    return found


def separated(matrix: Floats, places: Ints, tolerances: Floats) -> Ints:
    """Replace each of these columns that earlier ones nearly span by what they leave of it, which keeps their span.

    Returns which of them then have other coefficients.
    """
    changed = np.zeros(len(places), bool)
    if 1 < len(places) < len(matrix):
        own = np.abs(triangular_factor(matrix[:, places]).diagonal()) / np.sqrt(len(matrix))
        for k in np.flatnonzero((own > tolerances) & (own < _ALIKE_BELOW)):
            earlier, column = matrix[:, places[:k]], matrix[:, places[k]]
            coefficients = np.linalg.lstsq(earlier, column)[0]
            column -= earlier @ coefficients
            column /= np.sqrt((column**2).mean())
            changed[: k + 1] |= np.append(np.abs(coefficients) > _NOTICEABLE, True)
    return np.flatnonzero(changed)


class ControlSpan:
    """Finds the controls that span a column: among all where they are few, and else among the best few."""

    def __init__(self, controls: Columns) -> None:
        self.controls = controls

    def spanning(self, column: Floats, without: int | None = None) -> Ints | None:
        """None if they do not span it. Coded controls are not listed. `without` is the column's own place, if any."""
        (n, p), W = self.controls.shape, self.controls.dense
        if p == 0:
            return None
        if not self.controls.sets and (without is not None or not can_keep(p, n)):
            return self._greedy(column, without)
        if not self.controls.sets and (rows := _glimpse(W)):
            rest = column[rows] - W[rows] @ np.linalg.lstsq(W[rows], column[rows])[0]
            if rest @ rest > SPANNED_BELOW * n:
                return None
        rest = self._projection.residuals(column, is_net=True)
        if rest @ rest > SPANNED_BELOW * n:
            return None
        coefficients = self._projection.coefficients(column)
        return np.flatnonzero(self.controls.is_dense)[np.abs(coefficients) > _NOTICEABLE]

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.controls)

    def _greedy(self, column: Floats, without: int | None) -> Ints | None:
        """Forward selection. Enough columns span anything, so only a few may be used."""
        W = self.controls.dense
        n, p = W.shape
        basis = np.empty((min(n // 4, _MOST_SPANNING, p), n))
        chosen: list[int] = []
        rest, cross = column.copy(), column @ W
        left = np.where(np.arange(p) == without, 0.0, n)
        for k in range(len(basis)):
            gains = cross**2 / np.where(left > SPANNED_BELOW * n, left, np.inf)
            # Part of an exact fit by a few columns explains far more than chance does.
            if gains.max() <= (rest @ rest) / len(basis) / 2:
                return None
            chosen.append(int(gains.argmax()))
            direction = W[:, chosen[-1]] - (basis[:k] @ W[:, chosen[-1]]) @ basis[:k]
            basis[k] = direction / np.linalg.norm(direction)
            overlaps, along = basis[k] @ W, basis[k] @ rest
            rest -= along * basis[k]
            cross -= along * overlaps
            left -= overlaps**2
            if rest @ rest <= SPANNED_BELOW * n:
                return np.array(chosen)[np.abs(np.linalg.lstsq(W[:, chosen], column)[0]) > _NOTICEABLE]
        return None


class Identity(NamedTuple):
    variable: int
    columns: Ints
    """The dense columns that take part."""


def first_spanned(variables: Floats, columns: Columns, are_few: bool, held: Bools | None = None) -> Identity | None:
    """The first variable that the columns and their absorbed effects span.

    `are_few` says that the columns leave some rows free. Otherwise they may span anything, so an identity counts only
    if it needs just a few of them beyond those that are `held` or coded.
    """
    if not are_few and not (columns.sets and Projection(columns).rank < len(columns)):
        return _by_selection(variables, columns, ~columns.is_dense if held is None else held | ~columns.is_dense)
    least = SPANNED_BELOW * len(columns)
    # What the columns do not span on some rows they do not span on all, and that settles nearly every model.
    rows = _telling_rows(columns)
    if 2 * len(rows) < len(columns) and not _fits(Projection(_on_rows(columns, rows)), variables[rows], least).any():
        return None
    projection = Projection(columns)
    if not (are_spanned := _fits(projection, variables, least)).any():
        return None
    j = int(are_spanned.argmax())
    coefficients = projection.coefficients(variables[:, j])
    return Identity(j, np.flatnonzero(columns.is_dense)[np.abs(coefficients) > _NOTICEABLE])


def _by_selection(variables: Floats, columns: Columns, held: Bools) -> Identity | None:
    """Forward selection, net of the held columns. Schooling may say little of experience until age is held fixed."""
    net = Projection(columns.select(np.flatnonzero(held)))
    others = np.flatnonzero(~held)
    search = ControlSpan(Columns(_rescaled(net.residuals(columns.select(others).dense))))
    most = (len(columns) - net.rank) // _ROWS_PER_COLUMN
    for j, left in enumerate(_rescaled(net.residuals(variables)).T if most else ()):
        found = search.spanning(left) if left.any() else np.empty(0, int)
        if found is not None and len(found) <= most:
            chosen = np.union1d(np.flatnonzero(held), others[found])
            if identity := first_spanned(variables[:, [j]], columns.select(chosen), are_few=True):
                return Identity(j, chosen[identity.columns])
    return None


def _rescaled(residuals: Floats) -> Floats:
    """To mean square 1, in place, and to 0 where only rounding is left."""
    squares = np.einsum("ij,ij->j", residuals, residuals) / len(residuals)
    residuals /= np.sqrt(np.where(squares > SPANNED_BELOW, squares, np.inf))
    return residuals


def _fits(projection: Projection, variables: Floats, least: float) -> Bools:
    return (projection.residuals(variables) ** 2).sum(axis=0) <= least


def _telling_rows(columns: Columns) -> Ints:
    """Rows that outnumber the columns which they meet: a few whole levels of the largest set of dummies, if any."""
    count = 2 * columns.dense.shape[1] + _SPARE_ROWS
    largest = max([*columns.effects.sets, *columns.sets], key=lambda dummies: dummies.levels)
    sizes = np.bincount(largest.codes)
    by_size = np.argsort(-sizes)
    enough = by_size[: np.searchsorted(sizes[by_size].cumsum(), count) + 1]
    rows = np.flatnonzero(np.isin(largest.codes, enough))
    return rows[:: max(len(rows) // count, 1)]


def _on_rows(columns: Columns, rows: Ints) -> Columns:
    """Columns with the same span on these rows. Coded ones join the effects."""
    sets = []
    for dummies in (*columns.effects.sets, *columns.sets):
        levels, codes = np.unique(dummies.codes[rows], return_inverse=True)
        sets.append(Dummies(codes, dummies.values[rows], len(levels)))
    effects = DummyProjection(sets)
    return Columns(effects.residuals(take_rows(columns.dense, rows)), effects)
