"""The rank of three or more categories' dummies, by sparse elimination in whole numbers.

A combination of the dummies is 0 if each row's levels have coefficients that add up to 0. So a row with one unknown
coefficient gives that one. Where no row has just one, a level is made free. The rows that gave nothing are then
equations in the free levels, and the rank is that of those equations plus the number of levels that rows gave.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hdiv.arrays import Ints
from hdiv.linalg.compiled import kernel

_PRIME = 2**24 - 3
"""Arithmetic modulo a prime has no rounding. A random choice in it loses rank about once in so many times."""
_FEWEST_EQUATIONS = 16
_MOST_EQUATIONS = 1024
_MOST_WORK = 2**26
"""Rows times equations: a few seconds."""
_COPIES = 3


def eliminated_rank(categories: Sequence[Ints], bound: int) -> int:
    """`bound` is at least the rank. It is returned if the free levels have too many independent equations to count.

    That takes thousands of levels that are linked as if at random.
    """
    starts = np.cumsum([0, *(int(codes.max()) + 1 for codes in categories)])
    levels = np.column_stack(categories).astype(np.int64) + starts[:-1]
    n, sets = levels.shape
    dummies = sparse.csr_array((np.ones(n * sets, np.int64), levels.ravel(), np.arange(0, n * sets + 1, sets)))
    by_level = dummies.tocsc()
    first_rows, rows = by_level.indptr.astype(np.int64), by_level.indices.astype(np.int64)
    order, given_by = np.empty(starts[-1], np.int64), np.full(starts[-1], -2, np.int64)
    largest_first = np.argsort(-np.diff(first_rows), kind="stable")
    unknowns, waiting = np.full(n, sets), np.empty((2, n), np.int64)
    _order_levels(levels, first_rows, rows, largest_first, unknowns, waiting, order, given_by)
    given = int((given_by >= 0).sum())

    rng, count = np.random.default_rng(0), _FEWEST_EQUATIONS
    while given < bound and count <= min(_MOST_EQUATIONS, max(_MOST_WORK // n, 4 * _FEWEST_EQUATIONS)):
        coefficients = rng.integers(_PRIME, size=(len(order), count))
        _fill_in(levels, order, given_by, coefficients)
        found = _modular_rank(_mixing(rng, 2 * count, n) @ dummies @ coefficients % _PRIME)
        if found < count:
            return given + found
        count *= 2
    return bound


def _mixing(rng: np.random.Generator, count: int, n: int) -> sparse.csr_array:
    """Adds random multiples of each of n equations to a few of `count`, which keeps a rank of up to half of that."""
    width = count // _COPIES
    places = rng.integers(width, size=(n, _COPIES)) + width * np.arange(_COPIES)
    multiples = rng.integers(1, 2**10, size=places.size)
    return sparse.csc_array((multiples, places.ravel(), np.arange(0, places.size + 1, _COPIES)), (count, n)).tocsr()


def _modular_rank(matrix: Ints) -> int:
    rank = 0
    while matrix.any():
        row, column = np.unravel_index(matrix.argmax(), matrix.shape)
        pivot_row = matrix[row] * pow(int(matrix[row, column]), -1, _PRIME) % _PRIME
        matrix = np.delete(matrix - np.outer(matrix[:, column], pivot_row), column, axis=1) % _PRIME
        rank += 1
    return rank


@kernel(allocates=False)
def _order_levels(
    levels: Ints,
    first_rows: Ints,
    rows: Ints,
    largest_first: Ints,
    unknowns: Ints,
    waiting: Ints,
    order: Ints,
    given_by: Ints,
) -> None:
    """Fill in the order in which levels become known, and the row that gives each. That is −1 for a free level.

    `waiting` holds two queues, of the rows that came down to one unknown level and to two. A level is made free in a
    row with two if there is one, since that row then gives another.
    """
    next_single = singles = next_pair = pairs = next_largest = 0
    for place in range(len(order)):
        while next_single < singles and unknowns[waiting[0, next_single]] != 1:
            next_single += 1
        while next_pair < pairs and unknowns[waiting[1, next_pair]] != 2:
            next_pair += 1
        while given_by[largest_first[next_largest]] != -2:
            next_largest += 1
        level, source = largest_first[next_largest], -1
        if next_single < singles or next_pair < pairs:
            source = waiting[0, next_single] if next_single < singles else -1
            row, most = source if source >= 0 else waiting[1, next_pair], 0
            for j in range(levels.shape[1]):
                candidate = levels[row, j]
                size = first_rows[candidate + 1] - first_rows[candidate]
                if given_by[candidate] == -2 and size > most:
                    level, most = candidate, size
        order[place], given_by[level] = level, source
        for entry in range(first_rows[level], first_rows[level + 1]):
            row = rows[entry]
            unknowns[row] -= 1
            if unknowns[row] == 1:
                waiting[0, singles] = row
                singles += 1
            elif unknowns[row] == 2:
                waiting[1, pairs] = row
                pairs += 1


@kernel(allocates=False)
def _fill_in(levels: Ints, order: Ints, given_by: Ints, coefficients: Ints) -> None:
    """Replace the coefficients of the levels that rows give, so that those rows add up to 0."""
    for level in order:
        row = given_by[level]
        for column in range(coefficients.shape[1] if row >= 0 else 0):
            total = -coefficients[level, column]
            for j in range(levels.shape[1]):
                total += coefficients[levels[row, j], column]
            coefficients[level, column] = -total % _PRIME
