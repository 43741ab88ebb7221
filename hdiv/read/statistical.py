"""The files of Stata, SPSS, SAS and R. A numeric column with value labels keeps its numbers."""

import warnings
from collections.abc import Mapping
from importlib import import_module
from io import BytesIO
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hdiv.errors import InputError, listing
from hdiv.read.file import Cursor, File, check_fits
from hdiv.read.frames import from_frame
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import Table

COPIES = 3
"""These files are read whole, and their libraries hold about this many copies meanwhile."""


def open_stata(file: File, options: ReadOptions, memory: float) -> Table:
    check_fits(file.name, COPIES * file.size, memory)
    with file.reading() as handle:
        # All 27 of Stata's missing codes become NaN.
        return from_frame(pd.read_stata(Cursor(handle, file.size), convert_categoricals=False, convert_dates=False))


def open_readstat(function: str, file: File, options: ReadOptions, memory: float) -> Table:
    """SPSS and SAS, by the function of pyreadstat that is named. Values declared as missing become NaN."""
    read = getattr(_library("pyreadstat", file), function)
    check_fits(file.name, COPIES * file.size, memory)
    encoding = {"encoding": options.encoding} if options.encoding and function != "read_por" else {}
    with file.reading() as handle:
        frame, _ = read(BytesIO(handle.read_at(file.size, 0)), **encoding)
    return from_frame(frame)


def open_r(file: File, options: ReadOptions, memory: float) -> Table:
    rdata = _library("rdata", file)
    check_fits(file.name, COPIES * file.size, memory)
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP, integer64=_integer64, Date=_dates, factor=_factor)
    with file.reading() as handle, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as a tibble's, that only dress plain values
        parsed = rdata.parser.parse_data(handle.read_at(file.size, 0))
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        content = rdata.conversion.convert(parsed, classes, default_encoding=encoding)
    objects = content if isinstance(content, Mapping) else {"": content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{file.name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    if options.sheet is None and len(frames) > 1:
        raise InputError(
            f"{file.name} holds the data frames {listing(frames)}. Choose one: {setting('sheet', next(iter(frames)))}."
        )
    if options.sheet is not None and options.sheet not in frames and "" not in frames:
        raise InputError(f"There is no data frame {options.sheet!r} in {file.name}, only {listing(frames)}.")
    return from_frame(frames.get(options.sheet or "", next(iter(frames.values()))))


def _integer64(values: Any, attributes: Any) -> pd.arrays.IntegerArray:
    """bit64, which data.table uses for long identifiers, keeps an integer in the bits of a double."""
    integers = np.asarray(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """rdata's own goes through the rows in Python."""
    return pd.Categorical(attributes["levels"], attributes["levels"]).take(np.ma.filled(codes, 0) - 1, allow_fill=True)


def _dates(days: Any, attributes: Any) -> Any:
    """R counts days from 1970. In seconds, placeholders such as the year 9999 are within range."""
    seconds = np.ma.filled(days.astype(float), np.nan) * 86_400
    return pd.array(seconds.astype("datetime64[s]"))


def _library(name: str, file: File) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{file.name} is an SPSS, SAS or R file, which needs {name}. Install it with pip install 'hdiv[formats]', "
            "or save the data as CSV."
        ) from None
