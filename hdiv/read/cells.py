"""What a column holds: numbers, categories or gaps. A mixture is an error that names the cell."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, time
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from hdiv.arrays import Bools, Floats, Ints
from hdiv.read.file import decode_all
from hdiv.read.numbers import DRESSED_NUMBER, MISSING, TRUTH, DecimalEvidence, as_typed, is_number, parse
from hdiv.read.options import setting
from hdiv.read.table import ColumnError, DataTable

Column: TypeAlias = Floats | pd.Categorical
"""NaN marks a missing value."""

# As a spreadsheet or a program prints an identifier that has passed through a float.
_ROUNDED_TEXT = re.compile(r"[1-9](?:[.,][0-9]+)?[eE]\+[1-9][0-9]")
_SHORT_CODE = re.compile("[A-Z]{2,5}")
_WHOLE_NUMBER_WITH_ZEROS = re.compile(r"(-?[0-9]+)[.,]0+")


class Distinct(NamedTuple):
    """A column as its distinct cells, so that each is looked at once."""

    name: str
    cells: list[Any]
    """None where a cell is missing."""
    codes: Ints
    """Each row's place among the cells, or -1."""

    def within(self, rows: Bools) -> "Distinct":
        codes = np.where(rows, self.codes, -1)
        occurs = np.bincount(codes + 1, minlength=len(self.cells) + 1)[1:] > 0
        cells = [cell if is_used else None for cell, is_used in zip(self.cells, occurs, strict=True)]
        return Distinct(self.name, cells, codes)

    def where(self, cell: int) -> str:
        row = int(np.argmax(self.codes == cell)) + 1
        return f"Column {self.name!r} has {self._shown(cell)} in data row {row}"

    def error(self, cell: int, rest: str, *quoted: str) -> ColumnError:
        """`quoted` are the parts of `rest` that give the cell away."""
        return ColumnError(self.where(cell) + rest, cells=[*quoted, self._shown(cell)])

    def _shown(self, cell: int) -> str:
        return f"{str(self.cells[cell])!r:.60}"


def iter_columns(
    table: DataTable, variables: Sequence[str], labelled: Sequence[str] = (), rows: Bools | None = None
) -> Iterator[tuple[str, Column | None, pd.Categorical | None]]:
    """Yields each column's name, its values if it is among `variables`, and its labels if it is among `labelled`.

    Text outside `rows` is taken as missing, so that it has no say in what the column holds. Numbers come in the
    precision that they are stored in.
    """
    wanted = list(dict.fromkeys([*variables, *labelled]))
    position = {name: j for j, name in enumerate(table.names)}
    is_variable = set(variables)
    is_labelled = set(labelled)
    used = {position[name] for name in variables}
    table = replace(table, decimals=DecimalEvidence.of(table.head, used, table.delimiter))
    fetched = table.reader(table, [position[name] for name in wanted], {position[name] for name in labelled})
    for name, series in zip(wanted, fetched, strict=True):
        stored = shown = series
        calendar = table.calendars.get(position[name])
        if calendar and types.is_numeric_dtype(series) and (name in is_labelled or not calendar.is_number):
            counts = without_declared(series.to_numpy(float, na_value=np.nan), table)
            shown = calendar.of(counts, name)
            stored = series if calendar.is_number else shown
        values = interpret(stored, name, table, rows) if name in is_variable else None
        labels = _as_labels(shown, name, table) if name in is_labelled else None
        yield name, values, labels


def interpret(series: pd.Series, name: str, table: DataTable, rows: Bools | None = None) -> Column:
    """Numbers if the column holds numbers, however they are written, and else categories."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _as_labels(series, name, table)
    if types.is_complex_dtype(series):
        raise ColumnError(f"Column {name!r} holds {series.dtype} values. Convert them to real numbers.")
    if series.dtype.kind in "mM":
        raise ColumnError(
            f"Column {name!r} holds {series.dtype} values. Convert them to real numbers, or for a dummy for each, "
            f"write C({name}) in a formula or pass {setting('categorical', name)}."
        )
    if types.is_numeric_dtype(series):
        values = series.to_numpy() if series.dtype == np.float64 else _floats(series)
        return without_declared(values, table)
    written = distinct_cells(series, name, table)
    if rows is not None:
        written = written.within(rows)
    cells = [None if isinstance(cell, str) and cell in MISSING else cell for cell in written.cells]
    column = written._replace(cells=cells)
    parsed = _parse(column, table)
    is_word = np.isnan(parsed) & np.array([cell is not None for cell in column.cells], bool)
    if is_word.any():
        _check_is_text(column, is_word, ~np.isnan(parsed))
    elif not np.isnan(parsed).all():
        return without_declared(np.r_[parsed, np.nan][column.codes], table)
    labels = _labels(written, table, is_declared=False)
    return labels if len(labels.categories) else np.full(len(labels), np.nan)


def _is_single(values: pd.Series | pd.Index) -> bool:
    return values.dtype.kind == "f" and values.dtype.itemsize <= 4


def _floats(values: pd.Series | pd.Index) -> Floats:
    return values.to_numpy(f"f{values.dtype.itemsize}" if _is_single(values) else float, na_value=np.nan)


def distinct_cells(series: pd.Series, name: str, table: DataTable) -> Distinct:
    try:
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes, values = series.cat.codes.to_numpy(), series.cat.categories
        else:
            codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise ColumnError(f"Column {name!r} holds lists or other containers. Give one value a cell.") from None
    if _is_single(values):
        values = pd.Index(as_typed(without_declared(_floats(values), table)))
    # pandas would convert Arrow's cells one by one.
    cells = pa.array(values.array).to_pylist() if isinstance(values.dtype, pd.ArrowDtype) else values.tolist()
    texts = iter(decode_all([cell for cell in cells if isinstance(cell, bytes)]))
    cells = [_tidied(next(texts) if isinstance(cell, bytes) else cell) for cell in cells]
    declared = {"", *(" ".join(code.split()) for code in table.options.missing)}
    return Distinct(name, [None if str(cell) in declared else cell for cell in cells], codes)


def _tidied(cell: Any) -> Any:
    """Text with its spaces made plain, and None for a null."""
    if not isinstance(cell, str):
        return None if pd.isna(cell) is True else cell
    text = " ".join(cell.replace("\0", " ").split())  # fixed-width exports pad with zero bytes
    # After a delimiter and a space, quotes are not taken off when the file is read.
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def _as_labels(series: pd.Series, name: str, table: DataTable) -> pd.Categorical:
    """Categories, in their own order if they have one, and else sorted with numbers by value."""
    column = distinct_cells(series, name, table)
    _warn_if_rounded(column, series, table)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _labels(column, table, is_declared=True).set_ordered(series.cat.ordered)
    return _labels(column._replace(cells=_without_midnight(column.cells)), table, is_declared=False)


def _labels(column: Distinct, table: DataTable, is_declared: bool) -> pd.Categorical:
    """The levels of a pandas category or an R factor were declared, so they keep their order, and NA there is real."""
    texts = [None if cell is None else _label(cell) for cell in column.cells]
    levels = list(dict.fromkeys(text for text in texts if text is not None))
    if codes := set(map(_whole, table.options.missing)):
        levels = [level for level in levels if _whole(level) not in codes]
    if not is_declared:
        gaps = _usual_codes(set(levels), column.name, table)
        levels = sorted((level for level in levels if level not in gaps), key=_natural)
    position: dict[str | None, int] = {level: i for i, level in enumerate(levels)}
    recoded = np.array([position.get(text, -1) for text in texts] + [-1], np.int32)
    return pd.Categorical.from_codes(recoded[column.codes], levels)


def _without_midnight(cells: list[Any]) -> list[Any]:
    """Dates as 2020-01-31, unless some cell has a time of day."""
    moments = [cell for cell in cells if isinstance(cell, datetime)]
    if not moments or any(moment.time() != time() or moment.tzinfo for moment in moments):
        return cells
    return [cell.date() if isinstance(cell, datetime) else cell for cell in cells]


def _label(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else normalize("NFC", str(value))


def _natural(label: str) -> tuple[int, float, str]:
    number = _as_float(label)
    return (1, 0.0, label) if number is None else (0, number, label)


def _warn_if_rounded(column: Distinct, series: pd.Series, table: DataTable) -> None:
    """Identifiers that were merged before hdiv saw them cannot be told apart again, but they can be noticed."""
    exact_below = 2**24 if _is_single(series) else 2**53
    for i, cell in enumerate(column.cells):
        is_too_long = isinstance(cell, float) and exact_below <= abs(cell) < np.inf
        if is_too_long or (isinstance(cell, str) and _ROUNDED_TEXT.fullmatch(cell)):
            table.warn(
                "rounded_labels",
                f"{column.where(i)}, a number too long to be stored exactly, so different labels may have become "
                "one. Store them as text or as 64-bit integers.",
            )
            return


def _parse(column: Distinct, table: DataTable) -> Floats:
    """The cells' values, and NaN for a word."""
    text = pa.array([cell if isinstance(cell, str) else None for cell in column.cells], pa.large_string())
    readings = {mark: parse(text, mark) for mark in table.options.decimal or ".,"}
    values = readings[table.options.decimal or _decimal_mark(column, readings["."], readings[","], table)]
    for i in np.flatnonzero(np.isnan(values)).tolist():
        if isinstance(cell := column.cells[i], Real | Decimal | np.bool_):
            values[i] = float(cell)
        elif isinstance(cell, str):
            values[i] = TRUTH.get(cell.lower(), np.nan)
    return values


def _decimal_mark(column: Distinct, point: Floats, comma: Floats, table: DataTable) -> str:
    """The mark that makes numbers of more of the column's cells. Other columns are asked only at a tie."""
    by_point = np.count_nonzero(~np.isnan(point))
    by_comma = np.count_nonzero(~np.isnan(comma))
    if by_point != by_comma:
        return "." if by_point > by_comma else ","
    unclear = np.flatnonzero((point != comma) & ~np.isnan(point) & ~np.isnan(comma))
    if not len(unclear):
        return table.decimals.used or "."
    first = unclear[0]
    written = "." if "." in column.cells[first] else ","
    if written == "." and table.kind == "typed":
        return "."  # text in a program's own table is written its way
    mark = table.decimals.mark_for(written)
    if mark is None:
        either = f"{point[first]:g} or {comma[first]:g}"
        raise column.error(
            first, f", which could be {either}. Name the decimal mark: {setting('decimal', ',')}, or '.'.", either
        )
    if written == "." and mark == "," and (not table.decimals.used or table.delimiter == ","):
        table.warn(
            "ambiguous_decimal",
            f"{column.where(first)}, which was read as {comma[first]:g} because other columns have decimal commas. "
            f"If that is right, pass {setting('decimal', ',')}, and if not, '.'.",
        )
    return mark


def _check_is_text(column: Distinct, is_word: Bools, is_value: Bools) -> None:
    """Refuse a column with words in it that is more likely numbers gone wrong than categories."""
    cells = column.cells
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(cells))
    words: Sequence[int] = np.flatnonzero(is_word).tolist()
    dummies = f"If the column holds categories, pass {setting('categorical', column.name)}."
    if counts[is_value].sum() >= counts[is_word].sum() or is_value.sum() > is_word.sum():
        code = str(cells[words[0]])[:60]
        cure = f"Correct it, or if it marks a missing value, pass {setting('missing', code)}."
        raise column.error(words[0], f" among numbers. {cure} {dummies}", repr(code))
    dressed = [i for i in words if not isinstance(cells[i], str) or DRESSED_NUMBER.fullmatch(cells[i])]
    if 2 * len(dressed) > len(words):
        raise column.error(dressed[0], f". Write it as a plain number. {dummies}")
    if len(words) > max(20, counts.sum() / 3):
        raise column.error(
            words[0],
            f", and {len(words):,} different texts in {counts.sum():,} rows. "
            f"Leave it out, or write it as plain numbers. {dummies}",
        )


def without_declared(values: Floats, table: DataTable) -> Floats:
    """NaN for those in `read.missing`, in the column's own type: -99.9 in single precision is not that in double."""
    codes = [code.replace(",", ".") if table.options.decimal == "," else code for code in table.options.missing]
    numbers = [number for code in codes if (number := _as_float(code)) is not None]
    if not numbers:
        return values
    with np.errstate(over="ignore"):
        return np.where(np.isin(values, np.array(numbers, values.dtype)), np.nan, values)


def _usual_codes(labels: set[str], name: str, table: DataTable) -> set[str]:
    """Those of the labels that are usual codes for a missing value, and mean that here."""
    codes = (labels & MISSING) - set(table.options.not_missing)
    if not codes:
        return set()
    others = labels - MISSING
    if others and all(is_number(label) or label.lower() in TRUTH for label in others):
        return codes
    fitting = {"NA"} & codes if others and all(map(_SHORT_CODE.fullmatch, others)) else set()
    if table.kind == "workbook":
        return codes - fitting
    if table.kind == "text":
        if fitting:
            table.warn(
                "ambiguous_label",
                f"'NA' in {name!r} was taken as missing, though it looks like the other labels, such as "
                f"{min(others)!r}. If it is real, pass {setting('not_missing', 'NA')}, and if not, name it in "
                "read.missing.",
            )
        return codes
    if doubtful := codes - fitting:
        table.warn(
            "ambiguous_label",
            f"{min(doubtful)!r} in {name!r} was kept as a label, since this source has its own mark for a missing "
            f"value. If it means missing, pass {setting('missing', min(doubtful))}, and if not, name it in "
            "read.not_missing.",
        )
    return set()


def _as_float(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return None if number != number else number


def _whole(text: str) -> str:
    """-99.0 as -99."""
    match = _WHOLE_NUMBER_WITH_ZEROS.fullmatch(text)
    return match[1] if match else text
