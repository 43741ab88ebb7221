"""The `sectors` setting: a table of what is known of each sector of a shift-share design."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdiv.errors import InputError, listing
from hdiv.read.names import table_names
from hdiv.read.source import open_table
from hdiv.read.table import DataTable
from hdiv.read.used import read_columns

SectorTable = dict[str, list[Any]]
"""`sector`, with `cluster`, `shock` or both. None marks a missing value, so JSON can hold it."""

_FORM = "It needs a column 'sector' with the names of the shares' columns, and 'cluster', 'shock' or both."


def read_sectors(given: Any) -> SectorTable:
    """From a table, a dict of lists or a file's path. Other columns are left behind."""
    try:
        return _lists(_opened(given))
    except InputError as error:
        raise InputError(f"In sectors: {error}", error.cells) from None


def _opened(given: Any) -> DataTable:
    if isinstance(given, Mapping):
        try:
            given = pd.DataFrame(dict(given))
        except (TypeError, ValueError):
            raise InputError(f"A dict must hold lists of one length. {_FORM}") from None
    is_table = isinstance(given, pd.DataFrame) or hasattr(given, "__arrow_c_stream__") or hasattr(given, "get_columns")
    if isinstance(given, pd.Series) or not (is_table or isinstance(given, str | os.PathLike)):
        raise InputError(f"Give a table, a dict of lists or a file's path, not {type(given).__name__}. {_FORM}")
    return open_table(given)


def _lists(table: DataTable) -> SectorTable:
    names = table_names(table)
    found = {key: name for key in ("sector", "cluster", "shock") if (name := names.exact(key))}
    if "sector" not in found or len(found) == 1:
        columns = listing(names.counts) or "none"
        raise InputError(f"The table's columns are {columns}. {_FORM}", cells=[columns])
    shock = found.pop("shock", None)
    values, labels = read_columns(table, [shock] if shock else [], list(found.values()))
    lists = {key: [None if pd.isna(label) else label for label in labels[name]] for key, name in found.items()}
    if shock:
        if not isinstance(values[shock], np.ndarray):
            raise InputError(f"Column {shock!r} holds text. It needs a number for each sector.")
        lists["shock"] = [value if math.isfinite(value) else None for value in values[shock].tolist()]
    return lists
