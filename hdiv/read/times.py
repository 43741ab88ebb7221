"""A column of times, however it is stored or written, as numbers or as moments."""

import re
from dataclasses import replace
from datetime import date, timedelta
from itertools import product
from numbers import Number
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from hdiv.arrays import Bools, Floats
from hdiv.read.cells import Distinct, distinct_cells, interpret, without_declared
from hdiv.read.labels import first_days
from hdiv.read.numbers import MISSING, DecimalEvidence, is_number
from hdiv.read.options import setting
from hdiv.read.table import HEAD_ROWS, ColumnError, DataTable

_PERIOD = re.compile(r"(?i)(\d{4})[-: ]?([hqmw])(\d\d?)")
_MONTHS_IN = {"h": 6, "q": 3, "m": 1}
_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"
_DAYS = ("%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d%b%Y")
_MONTHS = ("%m %Y", "%b %Y", "%B %Y", "%b%Y", "%Y %b")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_FORMATS = ("%Y %m %d", *_MONTHS, *map("".join, product(_DAYS, _CLOCKS)))
"""Beside ISO 8601, with a space for any separator. Years have four digits, since two leave the century open."""


class Datetimes(NamedTuple):
    local: np.ndarray
    """As the calendar and the clock on the wall show them."""
    universal: np.ndarray
    """On a clock that knows no daylight saving."""

    @classmethod
    def of(cls, moments: pd.Series | pd.Index) -> "Datetimes":
        index = pd.DatetimeIndex(moments).as_unit("us")
        return cls(index.tz_localize(None).to_numpy(), (index.tz_convert(None) if index.tz else index).to_numpy())


class TimeColumn:
    """Its gaps are found in all rows. What the other cells mean is decided later, on the rows that are used."""

    def __init__(self, table: DataTable, name: str) -> None:
        position = table.names.index(name)
        self.name = name
        self._table = replace(table, decimals=DecimalEvidence.of(table.head, {position}, table.delimiter))
        self._calendar = table.calendars.get(position)
        [series] = table.reader(self._table, [position], set())
        self._series = _plain(series, table)
        self._written: Distinct | None = None
        self.is_missing: Bools = self._series.isna().to_numpy()
        if self._series.dtype.kind not in "fM":
            self._written = distinct_cells(self._series, name, table)
            is_gap = [cell is None or (isinstance(cell, str) and cell in MISSING) for cell in self._written.cells]
            self.is_missing = np.array([*is_gap, True])[self._written.codes]

    def on(self, rows: Bools) -> Floats | Datetimes:
        if self._written is not None:
            return self._from_cells(self._written.within(rows), rows)
        if self._series.dtype.kind == "M":
            return Datetimes.of(self._series[rows])
        numbers = self._finite(self._series.to_numpy(), rows)
        if self._calendar is None:
            return numbers[rows]
        shown = self._calendar.of(numbers, self.name)
        if shown.dtype.kind == "M":
            return Datetimes.of(shown[rows])
        is_time_of_day = not self._calendar.is_number
        return numbers[rows] if is_time_of_day else _parsed(distinct_cells(shown, self.name, self._table), rows)

    def _from_cells(self, written: Distinct, rows: Bools) -> Floats | Datetimes:
        some = [written.cells[code] for code in written.codes[rows][:HEAD_ROWS]]
        if 2 * sum(isinstance(cell, Number) or is_number(str(cell)) for cell in some) > len(some):
            numbers = interpret(self._series, self.name, self._table, rows)
            if isinstance(numbers, np.ndarray):
                return self._finite(numbers, rows)[rows]
        return _parsed(written, rows)

    def _finite(self, numbers: Floats, rows: Bools) -> Floats:
        """With NaN in the other rows."""
        if (bad := rows & ~np.isfinite(numbers)).any():
            raise ColumnError(
                f"The times {self.name!r} have an infinite value in data row {bad.argmax() + 1}. Correct it, or leave "
                "out that row with where=."
            )
        return np.where(rows, numbers, np.nan)


def _plain(series: pd.Series, table: DataTable) -> pd.Series:
    """Floats or NumPy's dates, where the type says which. A period is its start, and a duration its seconds."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = _plain(pd.Series(series.cat.categories), table)
        return levels.reindex(series.cat.codes.to_numpy())
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind in "mM":
        series = pa.array(series.array).to_pandas(date_as_object=False)
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.start_time
    if series.dtype.kind == "m":
        return series.dt.total_seconds()
    if types.is_numeric_dtype(series) and not types.is_complex_dtype(series):
        return pd.Series(without_declared(series.to_numpy(float, na_value=np.nan), table))
    return series


def _parsed(written: Distinct, rows: Bools) -> Datetimes:
    """Each distinct cell is read once. All must be written in one way."""
    cells, cell_of_row = np.unique(written.codes[rows], return_inverse=True)
    texts = pd.Series(first_days([str(written.cells[cell]) for cell in cells]), dtype=object)
    readings = [_iso(texts)]
    if readings[0].isna().any():
        spaced = texts.str.replace(r"[-/., ]+", " ", regex=True)
        suiting = [form for form in _FORMATS if _by_format(spaced[:HEAD_ROWS], form).notna().any()]
        readings += [_periods(texts), *(_by_format(spaced, form) for form in suiting)]
    best, *others = sorted(readings, key=lambda reading: reading.isna().sum())
    if best.isna().any():
        cell = cells[best.isna().argmax()]
        code = str(written.cells[cell])[:60]
        raise written.error(
            cell,
            ", which cannot be read as a time. Write all times in one way: as numbers, or like 2001-03-04, 2001-03 or "
            f"2001Q1. If it marks a missing value, pass {setting('missing', code)}.",
            repr(code),
        )
    for other in others:
        if other.notna().all() and (differs := other != best).any():
            raise written.error(
                cells[differs.argmax()],
                ", and no date in it shows whether the day or the month comes first. Write the dates like 2001-03-04, "
                "or convert them with pandas.to_datetime and its dayfirst=.",
            )
    has_offsets = best is readings[0] and any(map(re.compile(_OFFSET).search, texts[:HEAD_ROWS]))
    local = _iso(texts.str.replace(_OFFSET, r"\1", regex=True)) if has_offsets else best
    return Datetimes(Datetimes.of(local).local[cell_of_row], Datetimes.of(best).local[cell_of_row])


def _iso(texts: pd.Series) -> pd.Series:
    # pandas would take "now" and "today" for dates.
    dated = texts.where([text[:4].isdigit() for text in texts])
    return pd.to_datetime(dated, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)


def _by_format(texts: pd.Series, form: str) -> pd.Series:
    return pd.to_datetime(texts.mask(texts.str.isalpha()), format=form, errors="coerce")


def _periods(texts: pd.Series) -> pd.Series:
    """The starts of periods such as 2001Q1, Q1 2001, 2001m3, 2001H2 and 2001W05."""
    found = [_PERIOD.fullmatch(re.sub(r"(?i)^([hq]\d)\W?(\d{4})$", r"\2\1", text)) for text in texts]
    has_week_53 = any(match and match[3] == "53" for match in found)

    def start(year: int, letter: str, number: int) -> date | None:
        try:
            if letter != "w":
                return date(year, (number - 1) * _MONTHS_IN[letter] + 1, 1)
            monday = date.fromisocalendar(year, number, 1)
        except ValueError:
            return None
        # Stata's years all have 52 weeks, so ISO's calendar would leave gaps in them.
        return monday if has_week_53 else date(2001, 1, 1) + timedelta(weeks=52 * (year - 2001) + number - 1)

    starts = [match and start(int(match[1]), match[2].lower(), int(match[3])) for match in found]
    return pd.Series(np.array(starts, "datetime64[s]"))
