"""CSV and its relatives. The first lines settle the dialect, and pyarrow reads the rest."""

import bz2
import codecs
import csv
import lzma
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from hdiv.errors import InputError
from hdiv.read.numbers import MISSING, decimal_mark, is_number
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import Table, clean_name, find_header

_HEAD_BYTES, _HEAD_ROWS, _HEAD_CELLS = 2**22, 100, 20_000
Opener = Callable[[], IO[bytes]]


class _Head(NamedTuple):
    delimiter: str
    grid: list[list[str]]
    ends: list[int]
    """The byte at which each row ends."""


def decode(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("cp1252", "replace")


def open_delimited(path: Path, options: ReadOptions) -> Table:
    source, opener = repr(str(path)), _as_bytes(_decompressed(path), options.encoding)
    with opener() as stream:
        start = stream.read(_HEAD_BYTES)
    if b"\0" in start:
        raise InputError(f"{source} is not CSV, TSV, Parquet, Feather, Stata or Excel. Save it as one of those.")
    lines = start.splitlines(keepends=True)[: -1 if len(start) == _HEAD_BYTES else None]
    head = max((_split(lines, d) for d in options.delimiter or ",;\t| "), key=_plausibility)
    header = find_header(head.grid, options, source)
    names, body = head.grid[header], [row for row in head.grid[header + 1 :] if any(row)]
    if not body:
        raise InputError(f"{source} has names but no rows of data.")
    width = _usual_width(body)
    if width == len(names) + 1:
        names = _with_unnamed_column(names, [row for row in body if len(row) == width], source)
    names = names[:width] if not any(names[width:]) else names
    decimal = options.decimal or decimal_mark(cell for row in body for cell in row)
    # Where semicolons divide the cells, 1.234 may well be a thousand and more.
    native = decimal or ("." if head.delimiter != ";" else None)

    def fetch(positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        as_text = labels if native else set(positions)
        with opener() as stream:
            stream.read(head.ends[header])
            columns = _read(stream, len(names), positions, as_text, head, native or ".", source)
        while columns:
            yield columns.pop(0).to_pandas(types_mapper=_exact_text)

    rows = path.stat().st_size * len(head.grid) // head.ends[-1]
    return Table(list(map(clean_name, names)), rows, fetch, options, decimal, has_blank_rows=True)


def _exact_text(kind: pa.DataType) -> pd.ArrowDtype | None:
    return pd.ArrowDtype(kind) if pa.types.is_string(kind) or pa.types.is_binary(kind) else None


def _read(
    stream: IO[bytes], width: int, positions: Sequence[int], as_text: set[int], head: _Head, decimal: str, source: str
) -> list[pa.ChunkedArray]:
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        text = row.text.strip(f' \t"\x1a{head.delimiter}')
        is_note = row.actual_columns == 1 and text[:1].isalpha() and " " in text and ";" not in text
        if not text or text.startswith("#") or is_note:
            return "skip"
        ragged.append(row)
        return "error"

    try:
        return pyarrow.csv.read_csv(
            stream,
            pyarrow.csv.ReadOptions(column_names=list(map(str, range(width))), block_size=max(2**22, 4096 * width)),
            pyarrow.csv.ParseOptions(delimiter=head.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged),
            pyarrow.csv.ConvertOptions(
                include_columns=list(map(str, positions)),
                column_types={str(position): pa.binary() for position in as_text},
                null_values=list(MISSING),
                decimal_point=decimal,
            ),
        ).columns
    except pa.ArrowInvalid as error:
        if not ragged:
            raise InputError(f"Cannot read {source}: {error}. Check its quotes, or save it again.") from None
        raise InputError(
            f"In {source}, the row that starts {ragged[0].text[:60]!r} has {ragged[0].actual_columns} cells, and "
            f"the header {width}. Mend that row, or if {head.delimiter!r} is not the delimiter, pass it as "
            f"{setting('delimiter', ';')}."
        ) from None


def _split(lines: list[bytes], delimiter: str) -> _Head:
    consumed, grid, ends, cells = 0, [], [], 0

    def feed() -> Iterator[str]:
        nonlocal consumed
        for line in lines:
            consumed += len(line)
            yield decode(line).lstrip("\ufeff")

    try:
        for row in islice(csv.reader(feed(), delimiter=delimiter, skipinitialspace=delimiter != " "), _HEAD_ROWS):
            grid.append([cell.strip() for cell in row])
            ends.append(consumed)
            if (cells := cells + len(row)) > _HEAD_CELLS and len(grid) > 12:
                break
    except csv.Error:  # the wrong delimiter can make one enormous cell
        pass
    return _Head(delimiter, grid, ends)


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]


def _plausibility(head: _Head) -> tuple[bool, float]:
    """The right delimiter gives rows of one width, with many cells that are numbers."""
    rows = [row for row in head.grid if any(row)][-20:]
    if not rows or (width := _usual_width(rows)) < 2:
        return False, 0.0
    regular = [row[:200] for row in rows if len(row) == width]
    share = sum(is_number(cell) or cell in MISSING for row in regular for cell in row) / min(width, 200) / len(rows)
    has_names = any(len(row) >= width - 1 and any(cell[:1].isalpha() for cell in row) for row in head.grid)
    return has_names and head.delimiter != " ", share + 1e-3 * len(regular)


def _with_unnamed_column(names: list[str], body: list[list[str]], source: str) -> list[str]:
    if not any(row[-1] for row in body):
        return [*names, ""]
    first = [row[0] for row in body]
    # R's write.table gives its row names, which are distinct, no header.
    if len(set(first)) == len(first) and all(cell.isdigit() or not is_number(cell) for cell in first):
        return ["", *names]
    raise InputError(f"{source} has {len(names)} names for {len(names) + 1} columns. Name each column.")


def _decompressed(path: Path) -> Opener:
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            files = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
        if len(files) != 1:
            raise InputError(f"{str(path)!r} holds {len(files)} files. Unpack it, and name the one to read.")
        return lambda: zipfile.ZipFile(path).open(files[0])
    if magic.startswith(b"\xfd7zXZ"):
        return lambda: lzma.open(path)
    if magic.startswith(b"BZh") and magic[4:] == b"1A":
        return lambda: bz2.open(path)
    codec = "gzip" if magic.startswith(b"\x1f\x8b") else "zstd" if magic.startswith(b"\x28\xb5\x2f\xfd") else None
    return lambda: pa.input_stream(str(path), compression=codec)


def _as_bytes(opener: Opener, encoding: str | None) -> Opener:
    """Text in UTF-8 or Windows-1252, in which delimiters are single bytes."""
    with opener() as stream:
        start = stream.read(4)
    if encoding is None:
        if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
            encoding = "utf-32"
        elif start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            encoding = "utf-16"
        elif start.count(0) == 2 and start[0::2].count(0) != 1:
            encoding = "utf-16-le" if start[0] else "utf-16-be"
        else:
            return opener
    with opener() as stream:
        try:
            content = stream.read().decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"The file is not in {encoding}. Pass, say, {setting('encoding', 'cp1252')}.") from None
    return lambda: BytesIO(content)
