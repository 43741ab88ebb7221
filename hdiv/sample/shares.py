"""A shift-share design's columns of shares as one matrix, joined to what `sectors` says of each."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats, Ints
from hdiv.dependence.sectors import Sectors
from hdiv.errors import InputError, listing
from hdiv.read.names import Names
from hdiv.read.sector_table import SectorTable
from hdiv.read.used import UsedColumns
from hdiv.sample.needs import check_shares_fit


def sectors_of(columns: UsedColumns, names: Sequence[str], table: SectorTable | None, rows: Ints) -> Sectors:
    """On these rows, and without the sectors in which none of them has a share."""
    if text := [name for name in names if columns.is_categorical(name)]:
        raise InputError(f"The shares {listing(text)} hold text. They must be numbers of at least 0.")
    live, by_row = [], np.zeros(len(rows), np.int64)
    for name, shares in zip(names, _each(columns, names, rows), strict=True):
        _check(name, shares, rows)
        if (is_filled := shares != 0).any():
            live.append(name)
            by_row += is_filled
    if len(live) < 2:
        found = f"only in {listing(live)}" if live else "in no sector"
        raise InputError(
            f"shares needs at least two sectors, and the rows that are used have a share {found}. Give it a column "
            "for each sector, such as 's_*'."
        )
    known = _known(live, table) if table else {}
    clusters = pd.factorize(np.array(known.get("cluster", live), object))[0].astype(np.int64)
    shocks = np.array(known.get("shock", ()), float)
    return Sectors(_matrix(columns, live, rows, by_row), tuple(live), clusters, shocks)


def _each(columns: UsedColumns, names: Sequence[str], rows: Ints) -> Iterator[Floats]:
    for whole in columns.each_whole(names):
        shares = whole[rows] if len(rows) < len(whole) else whole
        sizes = np.abs(shares)
        # What is only rounding beside the largest would take room, and its products would underflow, which is slow.
        yield np.where(sizes < np.spacing(sizes.max()), 0.0, shares)


def _check(name: str, shares: Floats, rows: Ints) -> None:
    if (bad := (shares < 0) | np.isinf(shares)).any():
        share = f"{shares[bad][0]:g}"
        raise InputError(
            f"The shares {name!r} have {share} in data row {rows[bad.argmax()] + 1}. They must be finite and at least "
            "0. If that column is no share, leave it out of shares=.",
            cells=[share],
        )


def _matrix(columns: UsedColumns, names: Sequence[str], rows: Ints, by_row: Ints) -> Any:
    """Formed in place, from the number of filled cells in each row. Those take 12 bytes if sparse, and else 8."""
    from scipy.sparse import csr_array

    shape, total = (len(rows), len(names)), int(by_row.sum())
    check_shares_fit(len(names), min(12 * total, 8 * shape[0] * shape[1]))
    if 12 * total >= 8 * shape[0] * shape[1]:
        plain = np.empty(shape, order="F")
        for sector, shares in enumerate(_each(columns, names, rows)):
            plain[:, sector] = shares
        return plain
    index = np.int32 if total < 2**31 else np.int64
    starts = np.r_[0, np.cumsum(by_row)].astype(index)
    values, sectors, free = np.empty(total), np.empty(total, index), starts[:-1].copy()
    for sector, shares in enumerate(_each(columns, names, rows)):
        filled = np.flatnonzero(shares != 0)
        values[free[filled]], sectors[free[filled]] = shares[filled], sector
        free[filled] += 1
    return csr_array((values, sectors, starts), shape=shape)


def _known(shares: Sequence[str], table: SectorTable) -> SectorTable:
    """The table's rows for these shares, in their order."""
    counts = Counter(table["sector"])
    listed = Names(list(counts))
    sectors = [listed.exact(share) for share in shares]
    if lacking := [share for share, sector in zip(shares, sectors, strict=True) if sector is None]:
        raise InputError(
            f"sectors has no row for {listing(lacking)}. Its column 'sector' must hold the name of each column of "
            "shares, as the data spell it."
        )
    if repeated := [share for share, sector in zip(shares, sectors, strict=True) if counts[sector] > 1]:
        raise InputError(
            f"sectors has several rows for {listing(repeated)}. Keep one for each. If shocks differ by period, give "
            "each sector and period its own column of shares."
        )
    row_of = {sector: row for row, sector in enumerate(table["sector"])}
    known = {key: [values[row_of[sector]] for sector in sectors] for key, values in table.items()}
    for key, values in known.items():
        if lacking := [share for share, value in zip(shares, values, strict=True) if value is None]:
            raise InputError(
                f"In sectors, the {key} of {listing(lacking)} is missing or infinite. Fill it in, or remove the "
                f"column {key!r}."
            )
    return known
