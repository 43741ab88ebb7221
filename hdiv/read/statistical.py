"""The files of Stata, SPSS, SAS and R. A numeric column with value labels keeps its numbers.

rdata parses an R file into a tree, of which only the columns that are used are converted.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from io import BytesIO
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdiv.errors import InputError, install_command, listing
from hdiv.read.file import Cursor, File, check_fits, decode
from hdiv.read.frames import from_frame
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import DAY, Calendar, ColumnError, DataTable, Instants, Periods, clean_name

COPIES = 3
"""These files are read whole, and their libraries hold about this many copies meanwhile."""

_BYTE_FOR_BYTE = "ISO-8859-1"

# What each program's display formats begin with. The first that matches counts.
_STATA_DATES: dict[str, Calendar] = {
    "%-?tc": Instants("1960", 1e-3),
    "%-?t?d": Instants("1960", DAY, is_number=True),
    "%-?tw": Periods(52, "{}W{:02}"),
    "%-?tm": Periods(12, "{}-{:02}"),
    "%-?tq": Periods(4, "{}Q{}"),
    "%-?th": Periods(2, "{}H{}"),
}
_SAS_DATES: dict[str, Calendar] = {
    "DATETIME|DATEAMPM|MDYAMPM|DTDATE|(E|B|IS)8601D[NTZ]": Instants("1960", 1),
    "DATE|DDMMYY|MMDDYY|MMYY|MONYY|YYM|YYQ|JULIAN|WEEKDAT|WORDDAT|(E|B|IS)8601DA": Instants("1960", DAY),
    "TIME|HHMM|TOD|(E|B|IS)8601TM": Instants("1960", 1, is_time_of_day=True),
}
_SPSS_DATES: dict[str, Calendar] = {
    "[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": Instants("1582-10-14", 1),
    "D?TIME": Instants("1960", 1, is_time_of_day=True),
}
_Route: TypeAlias = tuple[str, ...]
"""The names that lead to an object, through a workspace and its lists."""


def open_stata(file: File, options: ReadOptions, memory: float) -> DataTable:
    check_fits(file.name, COPIES * file.size, memory)
    with file.reading() as handle, pd.read_stata(Cursor(handle, file.size), iterator=True) as reader:
        # All 27 of Stata's missing codes become NaN.
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        formats = reader._fmtlist  # pandas has no public name for them
    return replace(from_frame(frame), calendars=_calendars(formats, _STATA_DATES))


def open_readstat(function: str, file: File, options: ReadOptions, memory: float) -> DataTable:
    """SPSS and SAS, by the function of pyreadstat that is named. Values declared as missing become NaN."""
    check_fits(file.name, COPIES * file.size, memory)
    # A transport file declares no encoding, so its text stays bytes, and is decoded like that of a CSV.
    keeps_bytes = function == "read_xport" and not options.encoding
    read = partial(_readstat, function, file, _BYTE_FOR_BYTE if keeps_bytes else options.encoding)
    _, about = read(metadataonly=True)
    stored = about.column_names
    # One byte outside the encoding stops the library, so text is read only when it is used.
    numbers, _ = read(usecols=[name for name in stored if about.readstat_variable_types[name] != "string"] or None)
    columns = dict(numbers.items())

    def reader(table: DataTable, positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        if unread := [stored[j] for j in positions if stored[j] not in columns]:
            for name, text in read(usecols=unread)[0].items():
                columns[name] = text.str.encode(_BYTE_FOR_BYTE) if keeps_bytes else text
        return (columns[stored[j]] for j in positions)

    names = [clean_name(decode(name.encode(_BYTE_FOR_BYTE)) if keeps_bytes else name) for name in stored]
    formats = [about.original_variable_types[name] for name in stored]
    calendars = _calendars(formats, _SPSS_DATES if function in ("read_sav", "read_por") else _SAS_DATES)
    return DataTable(names, len(numbers), reader, by_column=True, calendars=calendars)


def _readstat(function: str, file: File, encoding: str | None, **what: Any) -> tuple[pd.DataFrame, Any]:
    pyreadstat = _library("pyreadstat", file)
    if encoding and function != "read_por":
        what["encoding"] = encoding
    with file.reading() as handle:
        content = BytesIO(handle.read_at(file.size, 0))
        try:
            return getattr(pyreadstat, function)(content, disable_datetime_conversion=True, **what)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            raise InputError(
                f"Cannot read {file.name}: {error}. If its text is in another encoding, pass, say, "
                f"{setting('encoding', 'cp1252')}, and if it is damaged, save it again.",
                cells=[str(error)],
            ) from None


def _calendars(formats: list[str | None], known: dict[str, Calendar]) -> dict[int, Calendar]:
    """By position, for the columns whose display format is that of a date."""
    found: dict[int, Calendar] = {}
    for start, calendar in known.items():
        found = {j: calendar for j, shown in enumerate(formats) if re.match(start, shown or "")} | found
    return found


def _library(name: str, file: File) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{file.name} is an SPSS, SAS or R file, which needs {name}. Install it with {install_command('formats')}, "
            "or save the data as CSV."
        ) from None


@dataclass(frozen=True)
class _Object:
    node: Any
    """An RObject of rdata, or None for R's NULL."""
    encoding: str

    @property
    def kind(self) -> str:
        return "NILVALUE" if self.node is None else self.node.info.type.name

    def values(self) -> Any:
        """Those of a vector. Numbers are masked where they are NA."""
        from rdata.conversion import convert_char

        if self.kind != "STR":
            return [] if self.kind == "NILVALUE" else self.node.value
        with warnings.catch_warnings(action="ignore"):  # text that is not in the encoding comes as bytes
            return [convert_char(text, default_encoding=self.encoding) for text in self.node.value]

    def attribute(self, name: str) -> Any:
        attributes = dict(_Object(self.node.attributes, self.encoding).members())
        return attributes[name].values() if name in attributes else []

    def members(self) -> Iterator[tuple[str, "_Object"]]:
        """Those of a list, or of a chain of pairs such as a workspace, with their names."""
        if self.kind == "VEC":
            names = self.attribute("names") or [""] * len(self.node.value)
            for name, node in zip(names, self.node.value, strict=True):
                yield decode(name) if isinstance(name, bytes) else name or "", _Object(node, self.encoding)
        pair = self
        while pair.kind == "LIST":
            symbol = pair.node.tag and (pair.node.tag.referenced_object or pair.node.tag)
            member, pair = (_Object(node, self.encoding) for node in pair.node.value)
            yield decode(symbol.value.value) if symbol else "", member

    def frames(self, path: _Route = ()) -> Iterator[tuple[_Route, "_Object"]]:
        if self.kind == "VEC" and "data.frame" in self.attribute("class"):
            yield path, self
            return
        for number, (name, member) in enumerate(self.members(), 1):
            yield from member.frames((*path, name or str(number)))


def open_r(file: File, options: ReadOptions, memory: float) -> DataTable:
    _library("rdata", file)
    from hdiv.read.r_tree import parse  # which imports rdata

    check_fits(file.name, COPIES * file.size, memory)
    with file.reading() as handle, warnings.catch_warnings(action="ignore"):
        parsed = parse(handle.read_at(file.size, 0))
        content = _Object(parsed.object, options.encoding or parsed.extra.encoding or "utf-8")
        frame = _choose_frame(dict(content.frames()), options.sheet, file.name)
        columns = list(frame.members())
        row_names = frame.attribute("row.names")
        # R writes the row names 1 to n as NA and -n.
        rows = abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)
        calendars = {j: calendar for j, (_, column) in enumerate(columns) if (calendar := _calendar(column))}

    def reader(table: DataTable, positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        return (_series(*columns[j], rows) for j in positions)

    return DataTable([clean_name(name) for name, _ in columns], rows, reader, by_column=True, calendars=calendars)


def _choose_frame(frames: dict[_Route, _Object], sheet: str | None, source: str) -> _Object:
    if not frames:
        raise InputError(f"{source} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    if () in frames:
        return frames[()]
    named = {"$".join(path): frame for path, frame in frames.items()}
    if sheet is None:
        # A fitted model that was saved beside the data holds a frame of its own.
        outermost: list[_Route] = [path for path in frames if len(path) == 1] or list(frames)
        sheet = "$".join(outermost[0])
        if len(outermost) > 1:
            raise InputError(f"{source} holds the data frames {listing(named)}. Choose one: {setting('sheet', sheet)}.")
    if sheet not in named:
        raise InputError(f"There is no data frame {sheet!r} in {source}, only {listing(named)}.")
    return named[sheet]


def _calendar(column: _Object) -> Calendar | None:
    classes = column.attribute("class")
    if "POSIXct" in classes:
        # R shows a time that names no zone on the machine's clock.
        zone = next(iter(column.attribute("tzone")), "") or "tzlocal()"
        return Instants("1970", 1, None if zone in ("UTC", "GMT") else zone)
    return Instants("1970", DAY) if "Date" in classes else None


def _series(name: str, column: _Object, rows: int) -> pd.Series:
    """A time series, or a matrix of one column as from scale(), is its values."""
    if column.kind not in ("LGL", "INT", "REAL", "CPLX", "STR") or len(column.node.value) != rows:
        raise ColumnError(
            f"Column {name!r} holds a list, bytes or a matrix of several columns. In R, make plain columns of it, as "
            "do.call(data.frame, x) does for a matrix."
        )
    values = column.values()
    classes = column.attribute("class")
    if "factor" in classes:
        return pd.Series(_factor(values, column.attribute("levels"), "ordered" in classes))
    if "integer64" in classes:  # bit64, which data.table uses for long identifiers, keeps them in a double's bits
        integers = np.asarray(values, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    series = pd.Series(values, dtype={"LGL": "boolean", "INT": "Int32", "STR": object}.get(column.kind))
    # haven keeps the values that SPSS declares missing, and R's is.na() is true for them.
    if len(codes := column.attribute("na_values")):
        series = series.mask(series.isin(codes))
    if len(bounds := column.attribute("na_range")):
        series = series.mask(series.between(*bounds))
    return series


def _factor(codes: Any, levels: list[Any], is_ordered: bool) -> pd.Categorical:
    """The level that addNA() gives to missing values is a real one, as it is in R's models."""
    labels = ["<NA>" if level is None else level for level in levels]
    by_code = pd.Categorical(labels, list(dict.fromkeys(labels)), is_ordered)
    return by_code.take(np.ma.filled(codes, 0) - 1, allow_fill=True)
