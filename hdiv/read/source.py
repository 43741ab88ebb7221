"""Any supported source of data as a `Table`. A file's content decides its format, and not its name."""

import os
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from lzma import LZMAError
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from hdiv.errors import InputError, listing, suggest
from hdiv.read.numbers import decimal_mark, is_number
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import Table, clean_name, find_header

_CELLS_AT_ONCE = 2**23


class Source:
    """Data that were opened once, for many fits."""

    def __init__(self, data: Any) -> None:
        self.data = data


def open_source(data: Any) -> Source:
    return data if isinstance(data, Source) else Source(data)


def open_table(data: Any, read: Mapping[str, Any] | None = None, memory: float = float("inf")) -> Table:
    data = open_source(data).data
    options = ReadOptions.of(read)
    if isinstance(data, str | os.PathLike):
        return _open_file(Path(data).expanduser(), options)
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, options)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        table = pa.table(data.to_arrow() if hasattr(data, "to_arrow") else data)
        return _from_arrow(table.column_names, len(table), table.select, options)
    raise InputError(f"data must be a pandas, Arrow or polars table, or a file's path, not {type(data).__name__}.")


def _open_file(path: Path, options: ReadOptions) -> Table:
    if not path.exists():
        nearby = os.listdir(path.parent) if path.parent.is_dir() else []
        raise InputError(f"There is no file {str(path)!r}.{suggest(path.name, nearby)}")
    with _reading(path):
        table = _reader(path)(path, options)

    def fetch(positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        with _reading(path):
            yield from table.fetch(positions, labels)

    return replace(table, fetch=fetch)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error} Or save it as .xlsx or CSV.") from error
    except (OSError, ValueError, EOFError, KeyError, struct.error, zipfile.BadZipFile, LZMAError) as error:
        raise InputError(f"Cannot read {str(path)!r}: {error}. If it is damaged, save it again.") from error


def _reader(path: Path) -> Callable[[Path, ReadOptions], Table]:
    if path.is_dir():
        if not any(path.rglob("*.parquet")):
            raise InputError(f"{str(path)!r} is a folder with no Parquet files. Name a data file.")
        return _open_parquet
    with path.open("rb") as file:
        magic = file.read(16)
    if magic.startswith(b"PAR1\x15"):
        return _open_parquet
    if magic.startswith((b"ARROW1", b"FEA1")):
        return _open_feather
    if magic.startswith(b"<stata_dta>") or (path.suffix.lower() == ".dta" and b"\0" in magic):
        return _open_stata
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        return _open_excel
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                return _open_excel
    from hdiv.read.delimited import open_delimited

    return open_delimited


def _from_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]

    def fetch(positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        for j in positions:
            in_index = j - frame.shape[1]
            yield (frame.iloc[:, j] if in_index < 0 else pd.Series(frame.index.get_level_values(levels[in_index])))

    names = [clean_name(name) for name in [*frame.columns, *levels]]
    return Table(names, len(frame), fetch, options, options.decimal, index_levels=len(levels))


def _from_arrow(names: list[str], rows: int, select: Callable[[list[int]], pa.Table], options: ReadOptions) -> Table:
    def fetch(positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        step = max(_CELLS_AT_ONCE // max(rows, 1), 1)
        for first in range(0, len(positions), step):
            batch = list(positions[first : first + step])
            for j, column in zip(batch, select(batch).columns, strict=True):
                # Floats would merge long identifiers, where some are missing.
                yield column.to_pandas(integer_object_nulls=j in labels)
        pa.default_memory_pool().release_unused()

    return Table(list(map(clean_name, names)), rows, fetch, options, options.decimal)


def _open_parquet(path: Path, options: ReadOptions) -> Table:
    from pyarrow import dataset

    files = dataset.dataset(path, format="parquet", partitioning="hive")
    names = files.schema.names
    return _from_arrow(names, files.count_rows(), lambda batch: files.to_table([names[j] for j in batch]), options)


def _open_feather(path: Path, options: ReadOptions) -> Table:
    from pyarrow import feather

    table = feather.read_table(path, memory_map=True)
    return _from_arrow(table.column_names, len(table), table.select, options)


def _open_stata(path: Path, options: ReadOptions) -> Table:
    # A labelled column keeps its numbers, and all 27 missing codes become NaN.
    return _from_frame(pd.read_stata(path, convert_categoricals=False, convert_dates=False), options)


def _open_excel(path: Path, options: ReadOptions) -> Table:
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles that openpyxl lacks
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    grids = {name: sheet.head(100).map(lambda c: str(c).strip()).to_numpy().tolist() for name, sheet in sheets.items()}
    tables = [name for name, grid in grids.items() if sum(sum(map(is_number, row)) >= 2 for row in grid) >= 5]
    if options.sheet is not None and options.sheet not in sheets:
        raise InputError(f"There is no sheet {options.sheet!r}. The sheets are {listing(sheets)}.")
    if options.sheet is None and len(tables) > 1:
        raise InputError(f"The sheets {listing(tables)} all hold data. Choose one: {setting('sheet', tables[0])}.")
    name = options.sheet or (tables or list(sheets))[0]
    header = find_header(grids[name], options, f"Sheet {name!r} of {str(path)!r}")
    body = sheets[name].iloc[header + 1 :].set_axis(grids[name][header], axis=1)
    decimal = options.decimal or decimal_mark(c for c in body.head(100).to_numpy().ravel() if isinstance(c, str))
    return replace(_from_frame(body, options), decimal=decimal, has_blank_rows=True)
