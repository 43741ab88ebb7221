"""The files of Stata, SPSS and SAS. A numeric column with value labels keeps its numbers."""

from dataclasses import replace
from importlib import import_module
from io import BytesIO
from types import ModuleType

import pandas as pd

from hdiv.errors import InputError, install_command
from hdiv.read import dates
from hdiv.read.encoding import decode
from hdiv.read.file import Cursor, File, check_fits
from hdiv.read.frames import from_frame
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import Table

COPIES = 3
"""These files are read whole, and their libraries hold about this many copies meanwhile."""

_BYTE_FOR_BYTE = "ISO-8859-1"


def open_stata(file: File, options: ReadOptions, memory: float) -> Table:
    check_fits(file.name, COPIES * file.size, memory)
    with file.reading() as handle, pd.read_stata(Cursor(handle, file.size), iterator=True) as reader:
        # All 27 of Stata's missing codes become NaN.
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        formats = reader._fmtlist  # pandas has no public name for them
    return replace(from_frame(frame), calendars=dates.calendars_of(formats, dates.STATA))


def open_readstat(function: str, file: File, options: ReadOptions, memory: float) -> Table:
    """SPSS and SAS, by the function of pyreadstat that is named. Values declared as missing become NaN."""
    pyreadstat = library("pyreadstat", file)
    check_fits(file.name, COPIES * file.size, memory)
    # A transport file declares no encoding, so its text stays bytes, and is decoded like that of a CSV.
    keeps_bytes = function == "read_xport" and not options.encoding
    encoding = _BYTE_FOR_BYTE if keeps_bytes else options.encoding
    given = {"encoding": encoding} if encoding and function != "read_por" else {}
    with file.reading() as handle:
        content = BytesIO(handle.read_at(file.size, 0))
        try:
            frame, about = getattr(pyreadstat, function)(content, disable_datetime_conversion=True, **given)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            raise InputError(
                f"Cannot read {file.name}: {error}. If its text is in another encoding, pass, say, "
                f"{setting('encoding', 'cp1252')}, and if it is damaged, save it again.",
                cells=[str(error)],
            ) from None
    formats = [about.original_variable_types[name] for name in frame]
    calendars = dates.calendars_of(formats, dates.SPSS if function in ("read_sav", "read_por") else dates.SAS)
    return replace(from_frame(_as_bytes(frame) if keeps_bytes else frame), calendars=calendars)


def library(name: str, file: File) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{file.name} is an SPSS, SAS or R file, which needs {name}. Install it with {install_command('formats')}, "
            "or save the data as CSV."
        ) from None


def _as_bytes(frame: pd.DataFrame) -> pd.DataFrame:
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].str.encode(_BYTE_FOR_BYTE)
    return frame.rename(columns=lambda name: decode(name.encode(_BYTE_FOR_BYTE)))
