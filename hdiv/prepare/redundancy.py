"""Columns that repeat others, and regressors that the data cannot tell apart. Columns have mean square 1."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.blocks import triangular_factor
from hdiv.solve.rank import whitener

_MOST_SPANNING = 40


def copies(matrix: Floats, order: list[int], tolerances: Floats) -> dict[int, int]:
    """For each column that is a multiple of one earlier in `order`, the first such column."""
    n = len(matrix)
    # Copies project alike on any direction, so only neighbours along one need comparing.
    directions = np.random.default_rng(0).standard_normal((2, n))
    marks = np.abs(directions @ matrix / n)
    rank, found = {j: i for i, j in enumerate(order)}, dict[int, int]()
    ascending = sorted(order, key=marks[0].__getitem__)
    reach = 10 * (tolerances + tolerances[order].max(initial=0)) / np.sqrt(n)
    ends = np.searchsorted(marks[0, ascending], (marks[0] + reach)[ascending], side="right")
    for i, j in enumerate(ascending):
        for k in ascending[i + 1 : ends[i]] if j not in found else ():
            if k not in found and j not in found and abs(marks[1, j] - marks[1, k]) <= reach[j]:
                gap = matrix[:, j] - np.sign(matrix[:, j] @ matrix[:, k]) * matrix[:, k]
                if np.sqrt(gap @ gap / n) <= tolerances[j] + tolerances[k]:
                    first, second = sorted((j, k), key=rank.__getitem__)
                    found[second] = first
    for j in found:
        while found[j] in found:
            found[j] = found[found[j]]
    return found


def spanned_by_earlier(matrix: Floats, order: list[int], tolerances: Floats) -> Iterator[int]:
    factor = triangular_factor(matrix) / np.sqrt(len(matrix))
    basis, rank = np.empty((min(len(order), len(factor)), len(factor))), 0
    for j in order:
        rest = factor[:, j]
        for _ in range(2):
            rest = rest - (basis[:rank] @ rest) @ basis[:rank]
        if (norm := np.linalg.norm(rest)) <= tolerances[j] or rank == len(basis):
            yield j
        else:
            basis[rank], rank = rest / norm, rank + 1


class ControlSpan:
    """Finds the controls that span a column: among all where they are few, and else among the best few."""

    def __init__(self, W: Floats) -> None:
        self.W = W

    def spanning(self, column: Floats) -> Ints | None:
        n, p = self.W.shape
        if p == 0:
            return None
        if 2 * p > n:
            return self._greedy(column)
        coefficients = self._transform @ (self._transform.T @ (column @ self.W))
        rest = column - self.W @ coefficients
        return np.flatnonzero(np.abs(coefficients) > 1e-5) if rest @ rest <= SPANNED_BELOW * n else None

    @cached_property
    def _transform(self) -> Floats:
        return whitener(self.W.T @ self.W)

    def _greedy(self, column: Floats) -> Ints | None:
        """Forward selection. Enough columns span anything, so only a few may be used."""
        n, p = self.W.shape
        basis, chosen = np.empty((min(n // 4, _MOST_SPANNING, p), n)), list[int]()
        rest, cross, left = column.copy(), column @ self.W, np.full(p, float(n))
        for k in range(len(basis)):
            gains = cross**2 / np.where(left > SPANNED_BELOW * n, left, np.inf)
            # Part of an exact fit by a few columns explains far more than chance does.
            if gains.max() <= (rest @ rest) / len(basis) / 2:
                return None
            chosen.append(int(gains.argmax()))
            direction = self.W[:, chosen[-1]] - (basis[:k] @ self.W[:, chosen[-1]]) @ basis[:k]
            basis[k] = direction / np.linalg.norm(direction)
            overlaps, along = basis[k] @ self.W, basis[k] @ rest
            rest, cross, left = rest - along * basis[k], cross - along * overlaps, left - overlaps**2
            if rest @ rest <= SPANNED_BELOW * n:
                return np.array(chosen)[np.abs(np.linalg.lstsq(self.W[:, chosen], column)[0]) > 1e-5]
        return None
