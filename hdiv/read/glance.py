"""Columns that look like times or coordinates, for a fit that was told of none. Reading them never fails or warns."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from hdiv.arrays import Floats, Ints
from hdiv.read.frames import from_frame
from hdiv.read.table import DataTable
from hdiv.read.times import Datetimes, TimeColumn
from hdiv.read.used import can_hold

_TIME = re.compile(
    r"(?i)t|time|day|ym|yq|(?:.*[\W_])?(?:date|datetime|timestamp|year|yr|quarter|qtr|month|week|period|wave)(?:_?id)?"
)
_DATE = re.compile(r"\d{4}(?:-\d\d\b|[-:]?[QqMm]\d)")
_LATITUDE = re.compile(r"(?i)(?:.*[\W_])?lat(?:itude)?(?:[\W_].*)?")
_LONGITUDE = re.compile(r"(?i)(?:.*[\W_])?(?:lon|lng|long|longitude)(?:[\W_].*)?")
_MOST_TIME_COLUMNS = 3
_MOST_TEXTS = 20_000
"""Distinct cells that are not plain numbers. More would take long to interpret."""


class Glance:
    """Make it before the table is read, so that a text file gives these columns in the same pass."""

    def __init__(self, table: DataTable, width: int) -> None:
        """The fit reads `width` columns. Where memory is short for those, no other is looked at."""
        has_room = table.by_column or can_hold(table.rows, width + _MOST_TIME_COLUMNS + 2)
        names = {j: name for j, name in enumerate(table.names) if name and has_room}
        first_row = table.head[0] if table.head else ()
        dated = {*table.dated, *table.calendars, *(j for j, cell in enumerate(first_row) if _DATE.match(cell))}
        self.times = [name for j, name in names.items() if j in dated or _TIME.fullmatch(name)][:_MOST_TIME_COLUMNS]
        found = [next(filter(mark.fullmatch, names.values()), "") for mark in (_LATITUDE, _LONGITUDE)]
        self.coordinates = tuple(found) if all(found) else ()
        self._table = table
        table.glanced.update(dict.fromkeys(map(table.names.index, (*self.times, *self.coordinates))))

    def numbers(self, name: str, rows: Ints) -> Floats:
        """Numbers as they are and dates as counts, with NaN for a gap. All are NaN if it holds anything else."""
        table, position = replace(self._table, notices=[]), self._table.names.index(name)
        with suppress(Exception):  # the fit does not use the column, so no fault in it may stop the fit
            [series] = [table.glanced[position]] if table.kind == "text" else table.reader(table, [position], set())
            if series is not None:
                return _as_numbers(series.iloc[rows] if len(rows) < len(series) else series, table)
        return np.full(len(rows), np.nan)


def _as_numbers(series: pd.Series, table: DataTable) -> Floats:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf" and not table.options.missing:
        return series.to_numpy(float)
    if series.dtype.kind in "iufM":
        return _counts(series, table)
    codes, cells = pd.factorize(series)
    if len(cells) > _MOST_TEXTS:
        return np.full(len(series), np.nan)
    return np.r_[_counts(pd.Series(cells), table), np.nan][codes]


def _counts(series: pd.Series, table: DataTable) -> Floats:
    column = TimeColumn(replace(from_frame(series.to_frame("time")), options=table.options), "time")
    counts = np.full(len(series), np.nan)
    if (is_known := ~column.is_missing).any():
        found = column.on(is_known)
        counts[is_known] = found.universal.astype(np.int64) if isinstance(found, Datetimes) else found
    return counts
