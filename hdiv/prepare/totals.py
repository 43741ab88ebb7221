"""A spreadsheet's row of totals is not an observation."""

from collections.abc import Sequence

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import InputError

_ROUNDING = 1e-3
"""How far, as a share, a total may be from the sum of cells that were rounded for display."""


def check_no_totals(columns: Sequence[Floats], used: Ints) -> None:
    """Refuse a last used row that sums the rows above it, or a first one that sums those below.

    `columns` have all the rows of the data, because a spreadsheet's total counts incomplete rows too.
    """
    first, last = used[0], used[-1]
    candidates: list[tuple[int, slice | Ints, str]] = [
        (last, slice(0, last), "above"),
        (first, slice(first + 1, None), "below"),
    ]
    if len(used) <= last:
        candidates.append((last, used[:-1], "above"))
    for row, others, side in candidates:
        if _holds_totals(columns, row, others):
            raise InputError(f"Data row {row + 1} holds the totals of the rows {side} it. Delete it.")


def _holds_totals(columns: Sequence[Floats], row: int, others: slice | Ints) -> bool:
    """Some columns, such as a year, may have no total. Two that do are proof if they dwarf the other cells."""
    with np.errstate(all="ignore"):
        sums = [c for c in columns if c[row] and np.isclose(c[row], np.nansum(c[others]), rtol=_ROUNDING, atol=0)]
    large = sum(abs(column[row]) > 2 * np.nanmax(np.abs(column[others])) for column in sums)
    return len(sums) == len(columns) > 1 or large >= 2 or large == len(columns) == 1
