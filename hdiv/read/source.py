"""Any supported source of data as a `DataTable`. A file's content decides its format, and not its name."""

import os
import re
import threading
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from hdiv.errors import InputError, suggest
from hdiv.memory import spare_process_limit
from hdiv.read import statistical
from hdiv.read.delimited import open_delimited
from hdiv.read.file import ZIP, Cursor, File, Unpacked, check_fits
from hdiv.read.frames import folder_files, from_arrow, from_frame, from_polars, open_feather, open_folder, open_parquet
from hdiv.read.options import ReadOptions, read_options
from hdiv.read.table import DataTable

KEPT_BYTES = 2**28
"""`open_source` keeps a file or folder up to this size in memory."""

_MAGIC_BYTES = 1024
_STEP = 2**24

Opener = Callable[[File, ReadOptions], DataTable]


class Source:
    """One version of some data. Any number of fits can take it as their `data`, each with its own read options."""

    def __init__(self, data: Any, kept_bytes: int) -> None:
        self._lock = threading.Lock()
        self._tables: dict[ReadOptions, DataTable] = {}
        self._open: Callable[[ReadOptions], DataTable]
        if isinstance(data, str | os.PathLike):
            self._open = _hold(Path(data).expanduser(), kept_bytes)
        else:
            table = _in_memory(data)
            self._open = lambda options: table

    def table(self, options: ReadOptions) -> DataTable:
        layout = replace(options, decimal=None, missing=(), not_missing=(), categorical=())
        with self._lock:
            if layout not in self._tables:
                self._tables[layout] = self._open(layout)
        table = self._tables[layout]
        return replace(table, options=options, notices=list(table.notices), fetched_labels={}, glanced={})


def open_source(data: Any) -> Source:
    """Open data once for many fits, so that all of them see the same version.

    A file or folder of up to `KEPT_BYTES` is kept in memory, and no later change has any effect. A larger file is held
    open, so it may be replaced or deleted. Rewriting it in place, or changing a larger folder's files, is an
    `InputError` in the fits that follow.
    """
    return data if isinstance(data, Source) else Source(data, KEPT_BYTES)


def open_table(data: Any, read: Mapping[str, Any] | None = None) -> DataTable:
    """The names in `data`, and a way to fetch its columns."""
    spare_process_limit()
    options = read_options(read)
    source = data if isinstance(data, Source) else Source(data, kept_bytes=0)
    return source.table(options)


def _in_memory(data: Any) -> DataTable:
    if isinstance(data, pd.DataFrame):
        return from_frame(data.copy(deep=False))
    if hasattr(data, "get_columns"):
        return from_polars(data.get_columns())
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return from_arrow(pa.table(data.to_arrow() if hasattr(data, "to_arrow") else data))
    raise InputError(f"data must be a pandas, Arrow or polars table, or a file's path, not {type(data).__name__}.")


def _hold(path: Path, kept_bytes: int) -> Callable[[ReadOptions], DataTable]:
    if not os.path.exists(path):
        nearby = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        raise InputError(f"There is no file {str(path)!r}.{suggest(path.name, nearby)}")
    if path.is_file():
        return partial(_open_file, File(path, "content" if path.stat().st_size <= kept_bytes else "handle"))
    if not path.is_dir():
        raise InputError(f"{str(path)!r} is a pipe or a device. Save the data as a file, and name that.")
    paths, others = folder_files(path)
    is_small = sum(member.stat().st_size for member in paths) <= kept_bytes
    files = [File(member, "content" if is_small else "name") for member in paths]
    return lambda options: open_folder(path, files, others)


def _open_file(file: File, options: ReadOptions) -> DataTable:
    opener = _binary_format(file.start(_MAGIC_BYTES), file.path) or _zipped_workbook(file)
    if opener is not None:
        return opener(file, options)
    with file.reading() as handle:
        stream = Unpacked(file, handle)
        opener = _binary_format(stream.read(_MAGIC_BYTES), file.path) if stream.is_packed else None
    if opener is not None:
        return opener(_unpacked(file), options)
    return open_delimited(file, options)


def _binary_format(start: bytes, path: Path) -> Opener | None:
    if start.startswith(b"PAR1\x15"):
        return open_parquet
    if start.startswith((b"ARROW1", b"FEA1")):
        return open_feather
    if start.startswith(b"<stata_dta>") or _is_old_stata(start, path):
        return statistical.open_stata
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return _open_workbook
    if start.startswith((b"$FL2@(#)", b"$FL3@(#)")):
        return partial(statistical.open_readstat, "read_sav")
    if b"SPSS PORT FILE" in start[:200] and b"SPSSPORT" in start:
        return partial(statistical.open_readstat, "read_por")
    if start.startswith(bytes(12) + b"\xc2\xea\x81\x60"):
        return partial(statistical.open_readstat, "read_sas7bdat")
    if start.startswith(b"HEADER RECORD*******LIB"):
        return partial(statistical.open_readstat, "read_xport")
    if re.match(rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n", start):
        return statistical.open_r
    return None


def _is_old_stata(start: bytes, path: Path) -> bool:
    """Before Stata 13, a file began with no more than the number of its format and its byte order."""
    return ".dta" in map(str.lower, path.suffixes) and re.match(rb"[\x66-\x73][\0-\2]", start) is not None


def _zipped_workbook(file: File) -> Opener | None:
    if file.start(len(ZIP)) != ZIP:
        return None
    with file.reading() as handle:
        members = zipfile.ZipFile(Cursor(handle, file.size)).namelist()
    return _open_workbook if {"[Content_Types].xml", "mimetype"} & set(members) else None


def _open_workbook(file: File, options: ReadOptions) -> DataTable:
    from hdiv.read.workbook import open_workbook  # which imports calamine

    return open_workbook(file, options)


def _unpacked(file: File) -> File:
    """A compressed file of a binary format, as R's usually are, unpacked in memory."""
    with file.reading() as handle:
        check_fits(file.name, statistical.COPIES * Unpacked(file, handle).measure())
        stream = Unpacked(file, handle)
        blocks: list[bytes] = []
        while block := stream.read(_STEP):
            check_fits(file.name, statistical.COPIES * len(blocks) * _STEP / stream.share_read)
            blocks.append(block)
    return File(file.path, "content", b"".join(blocks))
