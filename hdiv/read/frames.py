"""Tables that come a column at a time: those in memory, Feather files, and Parquet files and folders."""

from base64 import b64decode
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from glob import glob
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hdiv.errors import InputError, listing
from hdiv.read.file import File
from hdiv.read.numbers import as_typed
from hdiv.read.options import ReadOptions
from hdiv.read.table import ColumnError, DataTable, clean_name

_CELLS_AT_ONCE = 2**22
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_OTHER_DATA = {".csv", ".tsv", ".dta", ".feather", ".arrow", ".xlsx", ".xls", ".sav", ".sas7bdat", ".rds", ".gz"}
_LOGS = {
    "_delta_log": "Delta",
    ".hoodie": "Hudi",
    "metadata/*.metadata.json*": "Iceberg",
    "manifest/manifest-list-*": "Paimon",
    "ducklake-*.parquet": "DuckLake",
    "_spark_metadata": "Spark streaming",
}
"""What marks a table whose log says which of its Parquet files count."""

Select = Callable[[list[int], set[int]], Iterable[pd.Series]]
"""Gives the columns at a few positions. Those in the set are labels."""

# Arrow reads pandas' periods as bare counts since 1970, until pandas has once handed it some.
pa.array(pd.PeriodIndex([], freq="M").array)


def from_frame(frame: pd.DataFrame) -> DataTable:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]

    def reader(table: DataTable, positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        for j in positions:
            in_index = j - frame.shape[1]
            column = frame.iloc[:, j] if in_index < 0 else pd.Series(frame.index.get_level_values(levels[in_index]))
            yield column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column

    names = [clean_name(name) for name in [*frame.columns, *levels]]
    kinds = [*frame.dtypes, *(frame.index.get_level_values(level).dtype for level in levels)]
    dated = [j for j, kind in enumerate(kinds) if kind.kind == "M" or isinstance(kind, pd.PeriodDtype)]
    return DataTable(names, len(frame), reader, index_levels=len(levels), by_column=True, dated=dated)


def from_arrow(data: pa.Table) -> DataTable:
    def select(batch: list[int], labels: set[int]) -> Iterator[pd.Series]:
        return (_to_series(data.column(j), j in labels) for j in batch)

    return replace(_in_batches(data.column_names, len(data), select), dated=_dated(data.schema))


def from_polars(columns: Sequence[Any]) -> DataTable:
    """Only the columns that are used go to Arrow, which lacks some of polars' types."""

    def converted(j: int, is_label: bool) -> pd.Series:
        try:
            return _to_series(pa.chunked_array([columns[j].to_arrow()]), is_label)
        except pa.ArrowException:
            name, kind = columns[j].name, columns[j].dtype
            raise ColumnError(f"Column {name!r} is of type {kind}. Cast it to Float64, Int64 or String.") from None

    def select(batch: list[int], labels: set[int]) -> Iterator[pd.Series]:
        return (converted(j, j in labels) for j in batch)

    return _in_batches([column.name for column in columns], len(columns[0]) if columns else 0, select)


def open_feather(file: File, options: ReadOptions) -> DataTable:
    from pyarrow import feather

    with file.reading() as handle:
        if file.start(4) == b"FEA1":
            return from_arrow(feather.read_table(handle))
        names = pa.ipc.open_file(handle).schema.names
        rows = len(_fields(handle, [0]))

    def select(batch: list[int], labels: set[int]) -> Iterator[pd.Series]:
        in_order = sorted(set(batch))
        with file.reading() as handle:
            fields = _fields(handle, in_order)
            fields.validate(full=True)  # Arrow trusts the offsets in this format, and would crash on damaged ones
        columns = dict(zip(in_order, fields.columns, strict=True))
        return (_to_series(columns[j], j in labels) for j in batch)

    return _in_batches(names, rows, select)


def _fields(handle: pa.NativeFile, positions: list[int]) -> pa.Table:
    return pa.ipc.open_file(handle, options=pa.ipc.IpcReadOptions(included_fields=positions)).read_all()


def _in_batches(names: list[str], rows: int, select: Select) -> DataTable:
    """A table whose short columns are read several at a time, and its long ones singly."""
    step = max(_CELLS_AT_ONCE // max(rows, 1), 1)

    def reader(table: DataTable, positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        for first in range(0, len(positions), step):
            yield from select(list(positions[first : first + step]), labels)
        if len(positions) > 1:  # a caller that goes column by column will want the same pages again
            pa.default_memory_pool().release_unused()

    return DataTable(list(map(clean_name, names)), rows, reader, by_column=True)


def _dated(schema: pa.Schema) -> list[int]:
    return [j for j, kind in enumerate(schema.types) if pa.types.is_date(kind) or pa.types.is_timestamp(kind)]


def _to_series(column: pa.ChunkedArray, is_label: bool) -> pd.Series:
    if pa.types.is_float64(column.type):
        return pd.Series(column.to_numpy(), copy=False)
    # Floats would merge long identifiers where some are missing, and Python's strings are large.
    is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    if is_text or (is_label and pa.types.is_integer(column.type)):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    return column.to_pandas()


class _ParquetPart:
    """One file of a data set."""

    def __init__(self, file: File, partition: dict[str, str]) -> None:
        self.file = file
        self.partition = partition
        with file.reading() as handle:
            reader = _reader(handle)
            self.metadata = reader.metadata
            self.names: list[str] = reader.schema_arrow.names
            self.dated = _dated(reader.schema_arrow)
            self.categories = _declared_categories(reader)
        self._positions = {name: j for j, name in enumerate(self.names)}
        self._held = reader if file.is_held else None

    def read(self, names: Sequence[str]) -> list[pa.ChunkedArray]:
        with self.file.reading() as handle:
            reader = self._held or _reader(handle, self.metadata)
            return [
                reader.read_column(self._positions[name]) if name in self._positions else self._constant(name)
                for name in names
            ]

    def _constant(self, name: str) -> pa.ChunkedArray:
        """The value in the file's path, as in year=2020/, or nulls for a column that this file lacks."""
        value = self.partition.get(name, _HIVE_NULL)
        return pa.chunked_array([pa.repeat(None if value == _HIVE_NULL else value, self.metadata.num_rows)])


def open_parquet(file: File, options: ReadOptions) -> DataTable:
    part = _ParquetPart(file, {})
    return replace(_table([part], part.names), dated=part.dated)


def folder_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's Parquet files, in the order of their rows, and its files that look like other data."""
    parquet = []
    others = []
    for path in sorted(folder.rglob("*"), key=str):
        # Writers begin their logs, checksums and unfinished files with . or _.
        if not path.is_file() or any(part.startswith((".", "_")) for part in path.relative_to(folder).parts):
            continue
        if path.suffix.lower() == ".parquet" or File(path, "name").start(4) == b"PAR1":
            parquet.append(path)
        elif path.suffix.lower() in _OTHER_DATA:
            others.append(path)
    if not parquet:
        raise InputError(f"{str(folder)!r} is a folder with no Parquet files. Name a data file.")
    _check_no_log(folder, parquet)
    return parquet, others


def open_folder(folder: Path, files: Sequence[File], others: Sequence[Path]) -> DataTable:
    parts = [_ParquetPart(file, _partition(file.path.relative_to(folder))) for file in files]
    stored = [name for part in parts for name in part.names]
    in_paths = [name for part in parts for name in part.partition]
    table = _table(parts, list(dict.fromkeys(stored + in_paths)))
    if others:
        names = listing(str(path.relative_to(folder)) for path in others)
        table.warn("skipped_rows", f"Only the Parquet files in {str(folder)!r} were read, and not {names}.")
    return table


def _check_no_log(folder: Path, files: Sequence[Path]) -> None:
    """The log may lie above the folder, if that is one partition of a table."""
    top = folder.resolve()
    for parent in sorted({parent for path in files for parent in (top / path.relative_to(folder)).parents}):
        for pattern, kind in _LOGS.items():
            if glob(pattern, root_dir=parent):
                raise InputError(
                    f"{str(parent)!r} is a table of {kind}, whose Parquet files may hold rows that were replaced or "
                    "deleted. Read it with its own library and pass that table, or export it to plain Parquet."
                )


def _declared_categories(reader: pq.ParquetReader) -> set[str]:
    """Arrow restores only categories of text. Those of numbers and dates are known from the writer's own schema."""
    stored = (reader.metadata.metadata or {}).get(b"ARROW:schema")
    schema = pa.ipc.read_schema(pa.py_buffer(b64decode(stored))) if stored else reader.schema_arrow
    in_pandas = (schema.pandas_metadata or {}).get("columns", ())
    categories = {column["name"] for column in in_pandas if column["pandas_type"] == "categorical"}
    return categories | {field.name for field in schema if pa.types.is_dictionary(field.type)}


def _table(parts: Sequence[_ParquetPart], names: list[str]) -> DataTable:
    categories = {name for part in parts for name in part.categories}

    def select(batch: list[int], labels: set[int]) -> Iterator[pd.Series]:
        by_part = [part.read([names[j] for j in batch]) for part in parts]
        for j in batch:
            is_category = names[j] in categories
            series = _joined([columns.pop(0) for columns in by_part], is_category or j in labels)
            yield series.astype("category") if is_category else series

    return _in_batches(names, sum(part.metadata.num_rows for part in parts), select)


def _reader(handle: pa.NativeFile, metadata: pq.FileMetaData | None = None) -> pq.ParquetReader:
    # Unlike a dataset's scanner, this starts no threads and reads nothing ahead.
    reader = pq.ParquetReader()
    reader.open(handle, metadata=metadata, pre_buffer=False)
    return reader


def _partition(path: Path) -> dict[str, str]:
    pairs = (segment.partition("=") for segment in path.parent.parts)
    return {unquote(key): unquote(value) for key, equals, value in pairs if equals}


def _joined(pieces: list[pa.ChunkedArray], is_label: bool) -> pd.Series:
    """One column from those of the files, which may differ in type."""
    kinds = {piece.type for piece in pieces if piece.null_count < len(piece)} or {pieces[0].type}
    if len(kinds) > 1:
        pieces = [pa.chunked_array([_widened(piece)]) if piece.type == pa.float32() else piece for piece in pieces]
    kind = _common_type(kinds, is_label)
    if kind is None:
        return pd.concat([_to_series(piece, is_label=True).astype(object) for piece in pieces], ignore_index=True)
    chunks = []
    for piece in pieces:
        if piece.null_count == len(piece):
            chunks.append(pa.nulls(len(piece), kind))
        else:
            chunks += (piece if piece.type == kind else piece.cast(kind, safe=False)).chunks
    return _to_series(pa.chunked_array(chunks, kind), is_label)


def _widened(single: pa.ChunkedArray) -> pa.Array:
    return pa.array(as_typed(single.to_numpy()), from_pandas=True)


def _common_type(kinds: set[pa.DataType], is_label: bool) -> pa.DataType | None:
    """A type that loses nothing of any of these, if there is one."""
    if len(kinds) == 1:
        return next(iter(kinds))
    are_numbers = [pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds]
    if any(are_numbers):
        return pa.float64() if all(are_numbers) and not is_label else None
    try:
        return pa.unify_schemas([pa.schema({"": kind}) for kind in kinds], promote_options="permissive").types[0]
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return None
