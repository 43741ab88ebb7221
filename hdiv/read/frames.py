"""Tables in memory, and Feather files."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from hdiv.errors import InputError
from hdiv.read.file import File
from hdiv.read.options import ReadOptions
from hdiv.read.table import Table, clean_name

_CELLS_AT_ONCE = 2**22

# Arrow reads pandas' periods as bare counts since 1970, until pandas has once handed it some.
pa.array(pd.PeriodIndex([], freq="M").array)

Select = Callable[[list[int], set[int]], Iterable[pd.Series]]
"""Gives the columns at a few positions. Those in the set are labels."""


def from_frame(frame: pd.DataFrame) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]

    def reader(table: Table, positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        for j in positions:
            in_index = j - frame.shape[1]
            yield frame.iloc[:, j] if in_index < 0 else pd.Series(frame.index.get_level_values(levels[in_index]))

    names = [clean_name(name) for name in [*frame.columns, *levels]]
    return Table(names, len(frame), reader, index_levels=len(levels), by_column=True)


def from_arrow(data: pa.Table) -> Table:
    def select(batch: list[int], labels: set[int]) -> Iterator[pd.Series]:
        return (to_series(data.column(j), j in labels) for j in batch)

    return in_batches(data.column_names, len(data), select)


def from_polars(columns: Sequence[Any]) -> Table:
    """Only the columns that are used go to Arrow, which lacks some of polars' types."""

    def converted(j: int, is_label: bool) -> pd.Series:
        try:
            return to_series(pa.chunked_array([columns[j].to_arrow()]), is_label)
        except pa.ArrowException:
            name, kind = columns[j].name, columns[j].dtype
            raise InputError(f"Column {name!r} is of type {kind}. Cast it to Float64, Int64 or String.") from None

    def select(batch: list[int], labels: set[int]) -> Iterator[pd.Series]:
        return (converted(j, j in labels) for j in batch)

    return in_batches([column.name for column in columns], len(columns[0]) if columns else 0, select)


def open_feather(file: File, options: ReadOptions, memory: float) -> Table:
    from pyarrow import feather

    with file.reading() as handle:
        if file.start(4) == b"FEA1":
            return from_arrow(feather.read_table(handle))
        names = pa.ipc.open_file(handle).schema.names
        rows = len(_fields(handle, [0]))

    def read(batch: list[int]) -> pa.Table:
        with file.reading() as handle:
            columns = _fields(handle, batch)
            columns.validate(full=True)  # Arrow trusts the offsets in this format, and would crash on damaged ones
            return columns

    def select(batch: list[int], labels: set[int]) -> Iterator[pd.Series]:
        in_order = sorted(set(batch))
        columns = dict(zip(in_order, read(in_order).columns, strict=True))
        return (to_series(columns[j], j in labels) for j in batch)

    return in_batches(names, rows, select)


def _fields(handle: pa.NativeFile, positions: list[int]) -> pa.Table:
    return pa.ipc.open_file(handle, options=pa.ipc.IpcReadOptions(included_fields=positions)).read_all()


def in_batches(names: list[str], rows: int, select: Select) -> Table:
    """A table whose short columns are read several at a time, and its long ones singly."""
    step = max(_CELLS_AT_ONCE // max(rows, 1), 1)

    def reader(table: Table, positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        for first in range(0, len(positions), step):
            yield from select(list(positions[first : first + step]), labels)
        if len(positions) > 1:  # a caller that goes column by column will want the same pages again
            pa.default_memory_pool().release_unused()

    return Table(list(map(clean_name, names)), rows, reader, by_column=True)


def to_series(column: pa.ChunkedArray, is_label: bool) -> pd.Series:
    if pa.types.is_float64(column.type):
        return pd.Series(column.to_numpy(), copy=False)
    # Floats would merge long identifiers where some are missing, and Python's strings are large.
    is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    if is_text or (is_label and pa.types.is_integer(column.type)):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    return column.to_pandas()
