"""An order of rows that their values alone decide, so that a random draw does not depend on how the data are arranged.

Rows are sorted into classes, which are split until nothing tells the rows of one class apart (colour refinement). The
keys are made of projections, so the order, signs and units of the columns do not matter. A uniform draw is still
uniform on any such order.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from hdiv.arrays import Floats, Ints, divisor, positive
from hdiv.linalg.columns import Columns, Combination
from hdiv.linalg.dummies import Dummies, DummyProjection

Link: TypeAlias = Callable[[Floats], Floats]
"""Takes a number for each row, and gives each row a summary of the rows that it is linked with."""

_TIED_WITHIN = 1e-8
"""Keys are about 1 in size, and rounding moves them by far less than this."""
_MOST_ROUNDS = 12
_NUDGE = 1e-6


def split(classes: Ints, keys: Floats) -> Ints:
    """Finer classes, by rising key. A class's label is the number of rows before it."""
    order = np.lexsort([keys, classes]) if classes.any() else np.argsort(keys)
    is_first = np.r_[True, (np.diff(classes[order]) > 0) | (np.diff(keys[order]) > _TIED_WITHIN)]
    finer = np.empty(len(order), np.int64)
    finer[order] = np.maximum.accumulate(np.arange(len(order)) * is_first)
    return finer


def refined(classes: Ints, links: Sequence[Link]) -> Ints:
    """Split the classes by those of the linked rows, until that tells no more rows apart."""
    for _ in range(_MOST_ROUNDS):
        if are_distinct(classes):
            break
        colours = colours_of(classes)
        finer = split(classes, np.asarray(sum(link(colours) for link in links)))
        if (finer == classes).all():
            break
        classes = finer
    return classes


def refined_by(classes: Ints, links: Sequence[Link], variables: Floats) -> tuple[Ints, list[Link]]:
    """The classes once a few more columns are read, and the links with theirs."""
    inverse_squares = 1 / positive((variables**2).sum(axis=0))
    links = [*links, by_columns(Columns(variables), inverse_squares)]
    classes = split(classes, squares(variables, inverse_squares))
    if variables.size and not are_distinct(classes):
        # The square of a variable that is ±1 says nothing, but its agreement with the linked rows does.
        scaled = (variables * np.sqrt(len(classes) * inverse_squares)).T
        classes = split(classes, np.asarray(sum(column * link(column) for column in scaled for link in links)))
    return refined(classes, links), links


def are_distinct(classes: Ints) -> bool:
    return np.bincount(classes).max() == 1


def colours_of(classes: Ints) -> Floats:
    """An arbitrary number for each class."""
    return np.random.default_rng(0).standard_normal(len(classes))[classes]


def squares(columns: Floats, inverse_squares: Floats) -> Floats:
    """n times the sum of each row's leverages in single columns, given the reciprocals of their sums of squares."""
    return len(columns) * np.einsum("ij,ij,j->i", columns, columns, inverse_squares)


def by_columns(columns: Columns | Combination, inverse_squares: Floats) -> Link:
    """The sum of the projections on single columns."""
    return lambda colours: columns.times(columns.cross(colours) * inverse_squares)


def by_levels(dummies: Dummies) -> Link:
    """The projection on a category's levels."""
    projection = DummyProjection([dummies])
    return lambda colours: colours - projection.residuals(colours[:, None])[:, 0]


def row_marks(columns: Columns) -> Floats:
    """Two numbers for each row, which only equal rows share. Unlike the keys, they depend on the columns' order."""
    sizes = np.ones(columns.shape[1])
    sizes[columns.is_dense] = np.sqrt(np.einsum("ij,ij->j", columns.dense, columns.dense) / len(columns))
    directions = np.random.default_rng(0).standard_normal((len(sizes), 2))
    return columns.times(directions / divisor(sizes)[:, None]).T


def ranked_groups(classes: Ints, groups: Ints) -> Ints:
    """Each row's group, numbered from 0 by the first class that it has. Groups that tie get one number."""
    first = np.full(int(groups.max()) + 1, len(classes))
    np.minimum.at(first, groups, classes)
    return np.unique(first[groups], return_inverse=True)[1]


def ranks(keys: Floats) -> Ints:
    return np.argsort(np.argsort(keys, kind="stable"))


def nudges(column_ranks: Ints) -> Floats:
    """Factors just above 1 for a Lasso's penalty weights.

    Columns can be copies in a training set and differ outside it. These choose among them, where rounding would.
    """
    return 1 + _NUDGE * column_ranks / len(column_ranks)
