"""A shift-share design's columns of shares as one matrix, joined to what `sectors` says of each."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats, Ints
from hdiv.dependence.sectors import Sectors
from hdiv.errors import InputError, listing
from hdiv.read.names import Names
from hdiv.read.sector_table import SectorTable
from hdiv.read.used import UsedColumns


def sectors_of(columns: UsedColumns, names: Sequence[str], table: SectorTable | None, rows: Ints) -> Sectors:
    """On these rows, and without the sectors in which none of them has a share."""
    filled = {name: count for name in names if (count := np.count_nonzero(_checked(columns, name, rows)))}
    if len(filled) < 2:
        found = f"only in {listing(filled)}" if filled else "in no sector"
        raise InputError(
            f"shares needs at least two sectors, and the rows that are used have a share {found}. Give it a column "
            "for each sector, such as 's_*'."
        )
    known = _known(list(filled), table) if table else {}
    clusters = pd.factorize(np.array(known.get("cluster", list(filled)), object))[0].astype(np.int64)
    return Sectors(_matrix(columns, filled, rows), tuple(filled), clusters, np.array(known.get("shock", ()), float))


def _checked(columns: UsedColumns, name: str, rows: Ints) -> Floats:
    if columns.is_categorical(name):
        raise InputError(f"The shares {name!r} hold text. They must be numbers of at least 0.")
    shares = columns.whole(name)[rows]
    if (bad := (shares < 0) | np.isinf(shares)).any():
        share = f"{shares[bad][0]:g}"
        raise InputError(
            f"The shares {name!r} have {share} in data row {rows[bad.argmax()] + 1}. They must be finite and at least "
            "0. If that column is no share, leave it out of shares=.",
            cells=[share],
        )
    return shares


def _matrix(columns: UsedColumns, filled: dict[str, int], rows: Ints) -> Any:
    """Formed in place a column at a time. A filled cell of a sparse matrix takes 12 bytes, and a plain one takes 8."""
    from scipy.sparse import csc_array

    shape, total = (len(rows), len(filled)), sum(filled.values())
    if 12 * total >= 8 * shape[0] * shape[1]:
        plain = np.empty(shape, order="F")
        for j, name in enumerate(filled):
            plain[:, j] = columns.whole(name)[rows]
        return plain
    index = np.int32 if max(total, len(rows)) < 2**31 else np.int64
    starts = np.cumsum([0, *filled.values()], dtype=index)
    values, places = np.empty(total), np.empty(total, index)
    for name, start, end in zip(filled, starts, starts[1:], strict=False):
        shares = columns.whole(name)[rows]
        places[start:end] = np.flatnonzero(shares != 0)
        values[start:end] = shares[places[start:end]]
    return csc_array((values, places, starts), shape=shape).tocsr()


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
