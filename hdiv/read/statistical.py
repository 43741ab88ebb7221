"""The files of Stata, SPSS, SAS and R. A numeric column with value labels keeps its numbers."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from io import BytesIO
from types import ModuleType
from typing import Any

import pandas as pd

from hdiv.errors import InputError, install_command
from hdiv.read.file import Cursor, File, check_fits, decode
from hdiv.read.frames import from_frame
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import DAY, Calendar, DataTable, Instants, Periods, clean_name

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


def open_stata(file: File, options: ReadOptions) -> DataTable:
    check_fits(file.name, COPIES * file.size)
    with file.reading() as handle, pd.read_stata(Cursor(handle, file.size), iterator=True) as reader:
        # All 27 of Stata's missing codes become NaN.
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        formats = reader._fmtlist  # pandas has no public name for them
    return replace(from_frame(frame), calendars=_calendars(formats, _STATA_DATES))


def open_readstat(function: str, file: File, options: ReadOptions) -> DataTable:
    """SPSS and SAS, by the function of pyreadstat that is named. Values declared as missing become NaN."""
    check_fits(file.name, COPIES * file.size)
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
        for j, shown in enumerate(formats):
            if re.match(start, shown or ""):
                found.setdefault(j, calendar)
    return found


def open_r(file: File, options: ReadOptions) -> DataTable:
    _library("rdata", file)
    from hdiv.read.r_data import read_r  # which imports rdata

    check_fits(file.name, COPIES * file.size)
    return read_r(file, options)


def _library(name: str, file: File) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{file.name} is an SPSS, SAS or R file, which needs {name}. Install it with {install_command('formats')}, "
            "or save the data as CSV."
        ) from None
