"""A source of data, whatever its format: names first, and then only the columns that are used.

Dates that a file stores as counts from an origin come with a `Calendar`, and are worked out only when they are used.
"""

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError, Notice
from hdiv.read.numbers import MISSING, DecimalEvidence, is_number
from hdiv.read.options import ReadOptions, setting

DAY = 86_400
_FIRST, _LAST = np.array(["0001-01-02", "9999-12-31T23:59:59"], "datetime64[s]").astype(float)
HEAD_ROWS = 100
"""How many rows are looked at to find the names and the way that numbers are written."""

Reader = Callable[["DataTable", Sequence[int], set[int]], Iterator[pd.Series]]
"""Yields the columns at some positions. Those in the set are labels, whose text must survive as written."""
Grid = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Instants:
    origin: str
    seconds: float
    """In one count."""
    zone: str | None = None
    is_time_of_day: bool = False
    is_number: bool = False
    """Whether the count itself is the column's value, and the date only its label."""

    def of(self, counts: Floats, name: str) -> pd.Series:
        seconds = counts * self.seconds + np.datetime64(self.origin, "s").astype(float)
        if (is_no_date := (seconds < _FIRST) | (seconds > _LAST)).any():
            count = f"{counts[is_no_date][0]:.17g}"
            raise InputError(
                f"The dates {name!r} have {count} in data row {is_no_date.argmax() + 1}, which is outside the years 1 "
                f"to 9999. Correct it, or if it marks a missing value, pass {setting('missing', count)}.",
                cells=[count],
            )
        moments = pd.Series(np.round(seconds * 1e6).astype("datetime64[us]"))
        if self.zone:
            return moments.dt.tz_localize("UTC").dt.tz_convert(self.zone)
        return moments.dt.time if self.is_time_of_day else moments


@dataclass(frozen=True)
class Periods:
    """Stata's weeks, months, quarters and half-years since 1960."""

    per_year: int
    style: str
    is_number: bool = True

    def of(self, counts: Floats, name: str) -> pd.Series:
        def label(count: float) -> str:
            years, period = divmod(int(count // 1), self.per_year)
            return self.style.format(1960 + years, period + 1)

        return pd.Series(counts).map(label, na_action="ignore")


Calendar = Instants | Periods


class ColumnError(InputError):
    """A column holds something that cannot be read in the form that was asked for."""


@dataclass(frozen=True)
class DataTable:
    """One fit's view of a source. `open_table` makes it, and `iter_columns` reads it."""

    names: list[str]
    """An unnamed column, such as R's index, has the name ""."""
    rows: int
    """An estimate, for a text file."""
    reader: Reader
    kind: Literal["typed", "workbook", "text"] = "typed"
    head: Grid = ()
    """The text in the first rows of a workbook or text file."""
    delimiter: str | None = None
    index_levels: int = 0
    """How many of the last names are levels of a pandas index, which globs pass over."""
    by_column: bool = False
    """Whether reading holds one column at a time, and reading a column again is cheap."""
    calendars: Mapping[int, Calendar] = field(default_factory=dict)
    """By position, what the numbers count in the columns that the file declares to be dates."""
    dated: Sequence[int] = ()
    """The positions of the columns whose own type is a date or a period."""
    notices: list[Notice] = field(default_factory=list)
    """Warnings about the file and the columns that have been read so far."""
    options: ReadOptions = field(default_factory=ReadOptions)
    decimals: DecimalEvidence = field(default_factory=DecimalEvidence)
    """What the columns that are being read, and the others, say about the decimal mark."""
    fetched_labels: dict[int, pd.Series] = field(default_factory=dict)
    """A text file's columns of labels, which are small, so that asking again costs no second pass."""
    glanced: dict[int, pd.Series | None] = field(default_factory=dict)
    """Columns that a text file's reader fills in as it reads others. They are not worth a pass of their own."""

    @property
    def has_blank_rows(self) -> bool:
        """Whether a row with no value in it is layout, and not an observation."""
        return self.kind != "typed"

    def warn(self, code: str, message: str) -> None:
        if (notice := Notice(code, message)) not in self.notices:
            self.notices.append(notice)


def clean_name(name: object) -> str:
    text = "" if name is None else str(name).strip().strip("\ufeff\u200b")
    return "" if text.startswith(("Unnamed: ", "__index_level_")) else text


def folded(name: str) -> str:
    """The form in which two spellings of a name compare equal."""
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def find_header(grid: Grid, options: ReadOptions, source: str) -> int:
    """The fullest row above the first row of data. Titles and notes are sparser than the names."""
    if options.header is not None:
        if options.header > len(grid):
            raise InputError(f"read.header is {options.header}, but {source} has only {len(grid)} rows.")
        return options.header - 1
    filled = [sum(map(bool, row)) for row in grid]
    if not any(filled):
        raise InputError(f"{source} is empty. It needs a row of names and then rows of data.")
    later = sorted(count for count in filled[len(filled) // 2 :] if count) or [max(filled)]
    full = 0.7 * later[len(later) // 2]
    with_numbers = (i for i, row in enumerate(grid) if filled[i] >= full and any(map(is_number, row)))
    first_data = next(with_numbers, len(grid))
    above = max(range(first_data), key=filled.__getitem__, default=None)
    if above is not None and filled[above] >= min(full, max(filled)):
        last = first_data - 1
        # An empty row ends a title, which in a narrow table can be as full as the names.
        is_title = filled[last] == filled[above] and 0 in filled[above:last]
        return last if is_title and MISSING.isdisjoint(filter(None, grid[last])) else above
    is_all_numbers = all(is_number(cell) or cell in MISSING for cell in grid[first_data])
    # In a narrow table, one unnamed index column is a large share of the names.
    lacks_one_name = above is not None and filled[above] == filled[first_data] - 1 > 0
    if above is not None and lacks_one_name and (not grid[above][0] or (is_all_numbers and filled[above] > 1)):
        return above
    if is_all_numbers:
        raise InputError(
            f"{source} has no row of names: row {first_data + 1} holds numbers. Add one, or if those are the names, "
            f"pass {setting('header', str(first_data + 1))}."
        )
    return first_data
