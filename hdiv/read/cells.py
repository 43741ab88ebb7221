"""What a column holds: numbers or categories. A mixture is an error that names the cell."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import InputError
from hdiv.read import numbers
from hdiv.read.delimited import decode
from hdiv.read.options import setting
from hdiv.read.table import Table

Column: TypeAlias = Floats | pd.Categorical
"""NaN marks a missing value."""


def as_labels(series: pd.Series, table: Table) -> pd.Categorical:
    """Categories, in their own order if they have one, and else sorted with numbers by value."""
    codes, values = _distinct(series, table)
    texts = [None if value is None else _label(value) for value in values]
    levels = list(dict.fromkeys(text for text in texts if text is not None))
    if not isinstance(series.dtype, pd.CategoricalDtype):
        levels.sort(key=_natural)
    position = {level: i for i, level in enumerate(levels)}
    return pd.Categorical.from_codes(np.array([position.get(t or "", -1) for t in texts] + [-1])[codes], levels)


def interpret(series: pd.Series, name: str, table: Table) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return as_labels(series, table)
    if types.is_complex_dtype(series) or series.dtype.kind in "mM":
        raise InputError(f"Column {name!r} holds {series.dtype} values. Convert them to real numbers.")
    if types.is_numeric_dtype(series):
        values = series.to_numpy(float, na_value=np.nan)
    else:
        codes, cells = _distinct(series, table)
        parsed = _parse(cells, codes, name, table)
        words = np.isnan(parsed) & np.array([cell is not None for cell in cells], bool)
        if words.any():
            _check_is_text(cells, words, ~np.isnan(parsed), codes, name)
            return as_labels(series, table)
        values = np.r_[parsed, np.nan][codes]
    if codes_for_missing := [float(cell) for cell in table.options.missing if _natural(cell)[0] == 0]:
        values = np.where(np.isin(values, codes_for_missing), np.nan, values)
    return values


def _distinct(series: pd.Series, table: Table) -> tuple[Ints, list[Any]]:
    """Each row's place among the distinct values, with their spaces made plain, and None where they mean missing."""
    try:
        categorical = isinstance(series.dtype, pd.CategoricalDtype)
        codes, values = (series.cat.codes.to_numpy(), series.cat.categories) if categorical else pd.factorize(series)
    except TypeError:
        raise InputError(f"Column {series.name!r} holds lists or other containers. Give one value a cell.") from None
    missing, cells = {*numbers.MISSING, *table.options.missing}, []
    for value in values.tolist():
        if isinstance(value, str | bytes):
            value = " ".join((decode(value) if isinstance(value, bytes) else value).split())
            # After a delimiter and a space, quotes are not taken off when the file is read.
            value = value[1:-1].strip() if len(value) > 1 and value[0] == value[-1] == '"' else value
        cells.append(None if str(value) in missing else value)
    return codes, cells


def _parse(cells: Sequence[Any], codes: Ints, name: str, table: Table) -> Floats:
    text = pa.array([cell if isinstance(cell, str) else None for cell in cells], pa.large_string())
    point, comma = numbers.parse(text, "."), numbers.parse(text, ",")
    read_by_point, read_by_comma = int((~np.isnan(point)).sum()), int((~np.isnan(comma)).sum())
    decimal = table.options.decimal
    if decimal is None and read_by_point != read_by_comma:
        decimal = "." if read_by_point > read_by_comma else ","
    decimal = decimal or table.decimal
    if decimal is None and len(unclear := np.flatnonzero((point != comma) & ~np.isnan(point + comma))):
        if "." in cells[unclear[0]] and not table.has_blank_rows:
            return _with_other_cells(point, cells)  # text in a program's own table is written its way
        raise InputError(
            f"{_cell(name, codes, unclear, cells)}, which could be {point[unclear[0]]:g} or {comma[unclear[0]]:g}. "
            f"Name the decimal mark: {setting('decimal', ',')}, or '.'."
        )
    return _with_other_cells(comma if decimal == "," else point, cells)


def _with_other_cells(values: Floats, cells: Sequence[Any]) -> Floats:
    for i in np.flatnonzero(np.isnan(values)).tolist():
        if isinstance(cell := cells[i], Real | Decimal | np.bool_):
            values[i] = float(cell)
        elif isinstance(cell, str):
            values[i] = numbers.TRUTH.get(cell.lower(), np.nan)
    return values


def _check_is_text(cells: Sequence[Any], words: Bools, parsed: Bools, codes: Ints, name: str) -> None:
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    strays = np.flatnonzero(words).tolist()
    dummies = f"If the column holds categories, pass {setting('categorical', name)}."
    if counts[parsed].sum() >= counts[words].sum() or parsed.sum() > words.sum():
        raise InputError(
            f"{_cell(name, codes, strays, cells)} among numbers. Correct it, or if it marks a missing value, pass "
            f"{setting('missing', str(cells[strays[0]]))}. {dummies}"
        )
    dressed = [i for i in strays if not isinstance(cells[i], str) or numbers.DRESSED_NUMBER.fullmatch(cells[i])]
    if 2 * len(dressed) > len(strays):
        raise InputError(f"{_cell(name, codes, dressed, cells)}. Write it as a plain number. {dummies}")
    if len(strays) > max(20, counts.sum() / 3):
        raise InputError(
            f"{_cell(name, codes, strays, cells)}, and {len(strays):,} different texts in {counts.sum():,} rows. "
            f"Leave it out, or write it as plain numbers. {dummies}"
        )


def _cell(name: str, codes: Ints, which: Any, cells: Sequence[Any]) -> str:
    row = int(np.argmax(codes == which[0])) + 1
    return f"Column {name!r} has {str(cells[which[0]])!r:.60} in data row {row}"


def _label(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else normalize("NFC", str(value))


def _natural(label: str) -> tuple[int, float, str]:
    try:
        return 0, float(label), label
    except ValueError:
        return 1, 0.0, label
