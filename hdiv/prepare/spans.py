"""Exact linear identities between a few variables and the exogenous columns. All have mean square 1."""

from typing import NamedTuple

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.prepare.redundancy import ControlSpan
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.blocks import take_rows
from hdiv.solve.columns import Columns
from hdiv.solve.dummies import Dummies, DummyProjection
from hdiv.solve.projection import Projection

_NOTICEABLE = 1e-5
"""A smaller coefficient does not count as helping to span a variable."""
_SPARE_ROWS = 500
_ROWS_PER_COLUMN = 4
"""With fewer free rows for each, selected columns could fit a variable by chance."""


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
    coefficients = projection.transform @ projection.basis.cross(variables[:, j])
    return Identity(j, np.flatnonzero(columns.is_dense)[np.abs(coefficients) > _NOTICEABLE])


def _by_selection(variables: Floats, columns: Columns, held: Bools) -> Identity | None:
    """Forward selection, net of the held columns. Schooling may say little of experience until age is held fixed."""
    net, others = Projection(columns.select(np.flatnonzero(held))), np.flatnonzero(~held)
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
