"""Columns that repeat others, and regressors that the data cannot tell apart. Columns have mean square 1."""

from functools import cached_property

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.prepare.request import can_keep
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.blocks import Rows, triangular_factor
from hdiv.solve.columns import Columns
from hdiv.solve.projection import Projection

_MOST_SPANNING = 40
_NOTICEABLE = 1e-5
"""A smaller coefficient does not count as helping to span a column."""
_ALIKE_BELOW = 1e-3
_GLIMPSED_PER_COLUMN = 20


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
        coefficients = self._projection.transform @ (self._projection.transform.T @ self._projection.net.cross(column))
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
