"""CSV and its relatives. pyarrow parses a block at a time, so only the columns that are used pile up in memory."""

import codecs
import re
from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from hdiv.errors import InputError
from hdiv.memory import available_bytes
from hdiv.read.dialect import Dialect, RowFilter, find_dialect, one_name_short, single_spaced
from hdiv.read.file import WIDE, File, Unpacked, check_fits, encodings_of
from hdiv.read.numbers import MISSING
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import DataTable

LONGEST_ROW = 2**22
"""In bytes. A file with very many columns may have 4 kB for each."""

_BLOCK = 2**23
_THREAD_BLOCK = 2**20
_BYTES_PER_COLUMN = 4096
_BYTES_PER_CELL = 8
_MOST_KEPT = 2**28
"""Bytes of parsed columns, which a file that is held for many fits keeps for the next."""
_TEXT = pa.dictionary(pa.int32(), pa.binary())
_DATE = re.compile(r"\d+-\d")
_MARKUP = re.compile(rb"(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table)\b", re.IGNORECASE)


def open_delimited(file: File, options: ReadOptions) -> DataTable:
    with file.reading() as handle:
        stream = Unpacked(file, handle)
        raw = stream.read(LONGEST_ROW)
        size = stream.measure()
    encoding = options.encoding or _wide_encoding(raw)
    is_whole = len(raw) < LONGEST_ROW
    start = _Transcoder(encoding, file.name).to_utf8(raw, is_whole)
    if _is_binary(start) or _MARKUP.match(start):
        raise InputError(
            f"{file.name} is not CSV, TSV, Parquet, Feather, a workbook, or a file of Stata, SPSS, SAS or R. Save it "
            "as one of those."
        )
    end = len(start) if is_whole else _end_of_lines(start)
    if start and not end:
        raise _too_long(file.name, LONGEST_ROW)
    dialect = find_dialect(start[:end].splitlines(keepends=True), options, file.name, is_whole)
    line_ends = max(start.count(b"\n", dialect.start), start.count(b"\r", dialect.start), 1)
    rows = line_ends * max(size, len(raw)) // len(raw)
    text = _TextFile(file, dialect, encoding)
    return DataTable(dialect.names, rows, text.read, "text", dialect.head, dialect.delimiter)


def _is_binary(start: bytes) -> bool:
    """Fixed-width exports pad their text with zero bytes, but have no other control bytes, and none in the names."""
    return b"\0" in start and re.search(rb"\A[^\r\n]*[\r\n]?\0|[\x01-\x08]", start) is not None


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, in which a line end holds a zero byte. Other text is decoded after it is cut into cells."""
    if not _is_binary(start):
        return None
    sample = start[: 2**16]
    # In the wrong byte order, a line end is some other character.
    return next((name for name in encodings_of(sample, WIDE) if re.search("[\r\n]", sample.decode(name))), None)


class _Transcoder:
    def __init__(self, encoding: str | None, source: str) -> None:
        self._decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        self._complaint = f"{source} is not in {encoding}. Pass, say, {setting('encoding', 'cp1252')}."

    def to_utf8(self, block: bytes, is_last: bool) -> bytes:
        try:
            return self._decoder.decode(block, is_last).encode() if self._decoder else block
        except UnicodeError:
            raise InputError(self._complaint) from None


class _Numbers:
    """A column that grows in one allocation. Joining pieces at the end would hold it twice."""

    def __init__(self, expected: int) -> None:
        self.values = np.empty(expected + expected // 16)

    def put(self, at: int, piece: pa.ChunkedArray) -> None:
        if at + len(piece) > len(self.values):
            self.values.resize((at + len(piece)) * 9 // 8, refcheck=False)
        for chunk in piece.chunks:
            floats = chunk if chunk.type == pa.float64() else chunk.cast(pa.float64(), safe=False)
            self.values[at : at + len(chunk)] = floats.to_numpy(zero_copy_only=False)
            at += len(chunk)

    def finish(self, rows: int) -> pd.Series:
        self.values.resize(rows, refcheck=False)
        return pd.Series(self.values, copy=False)


class _TextFile:
    def __init__(self, file: File, dialect: Dialect, encoding: str | None) -> None:
        self._file = file
        self._dialect = dialect
        self._encoding = encoding
        self._longest = max(LONGEST_ROW, _BYTES_PER_COLUMN * len(dialect.names))
        self._block = max(_BLOCK, self._longest)
        self._kept: dict[Hashable, tuple[pd.Series | None, RowFilter]] = {}

    def read(self, table: DataTable, positions: Sequence[int], labels: set[int]) -> Iterator[pd.Series]:
        wanted = set(positions) - table.fetched_labels.keys()
        has_points = table.decimals.mark_for(".") == "."
        decimal = table.options.decimal or table.decimals.used or ("." if has_points else None)
        passing = {j for j, column in table.glanced.items() if column is None}
        as_text = {j for j in wanted | passing if j in labels or not self._looks_plain(j, table, decimal)}
        columns = self._read_columns(table, wanted | passing, as_text, decimal) if wanted else {}
        # A word far down turns a column into text, and what was already parsed as numbers has lost its spelling.
        if late := wanted - columns.keys():
            columns |= self._read_columns(table, late, late, decimal)
        pa.default_memory_pool().release_unused()
        table.fetched_labels.update((j, columns[j]) for j in wanted & labels)
        columns |= table.fetched_labels
        table.glanced.update((j, columns.get(j)) for j in passing)
        last_use = {j: i for i, j in enumerate(positions)}
        for i, j in enumerate(positions):
            yield columns.pop(j) if i == last_use[j] else columns[j]

    def _looks_plain(self, j: int, table: DataTable, decimal: str | None) -> bool:
        """Whether pyarrow is likely to parse the column as numbers. A wrong guess costs only time."""
        cells = {row[j] for row in table.head[:10]}.difference(MISSING, table.options.missing)
        return not any(cell.strip(f"0123456789+-eE{decimal or ''}") or _DATE.match(cell) for cell in cells)

    def _read_columns(
        self, table: DataTable, wanted: set[int], as_text: set[int], decimal: str | None
    ) -> dict[int, pd.Series]:
        """It leaves out the columns that are not `as_text` and turn out to hold more than plain numbers."""
        keeps = self._file.is_in_memory and _BYTES_PER_CELL * table.rows * len(table.names) <= _MOST_KEPT
        known = self._kept if keeps else {}
        keys = {j: (j, j in as_text, decimal, table.options) for j in wanted}
        if new := {j for j in wanted if keys[j] not in known}:
            parsed, row_filter = self._one_pass(table, new, as_text & new, decimal)
            known.update((keys[j], (parsed.get(j), row_filter)) for j in new)
        columns = {}
        for j, key in keys.items():
            column, row_filter = known[key]
            if column is not None:
                columns[j] = column.copy(deep=keeps)
        row_filter.report(table)
        return columns

    def _one_pass(
        self, table: DataTable, wanted: set[int], as_text: set[int], decimal: str | None
    ) -> tuple[dict[int, pd.Series], RowFilter]:
        available = available_bytes()  # taken once, since under `ulimit` the room reserved below would count against it
        check_fits(self._file.name, _BYTES_PER_CELL * table.rows * len(wanted), available)
        texts: dict[int, list[pa.Array]] = {j: [] for j in as_text}
        numbers = {j: _Numbers(table.rows) for j in wanted - as_text}
        # With the decimal mark in doubt, only whole numbers can be taken as parsed.
        parsed_types = {pa.null(), pa.bool_(), pa.int64(), *([pa.float64()] if decimal else [])}
        width = len(self._dialect.names)
        spare = [width - 1] if self._dialect.ends_in_delimiter else []
        conversion = pyarrow.csv.ConvertOptions(
            include_columns=list(map(str, [*wanted, *spare])),
            column_types={str(j): _TEXT for j in [*as_text, *spare]},
            null_values=[*MISSING, *table.options.missing],
            decimal_point=decimal or ".",
        )
        row_filter = RowFilter(self._dialect, table.options.comment, self._file.name)
        rows = 0
        text_bytes = 0
        for block, share_read in self._parsed_blocks(row_filter, conversion):
            if spare and any(cell.strip() for cell in block.columns[-1].unique().dictionary.to_pylist()):
                raise one_name_short(self._file.name, width)
            for j, piece in zip(wanted, block.columns, strict=False):
                if j in texts:
                    texts[j] += piece.chunks
                    text_bytes += piece.nbytes
                elif j in numbers and piece.type in parsed_types:
                    numbers[j].put(rows, piece)
                else:
                    numbers.pop(j, None)
            rows += len(block)
            # The start of a file may be unlike the rest, so the estimate is renewed as the rows come in.
            check_fits(self._file.name, (_BYTES_PER_CELL * rows * len(wanted) + text_bytes) / share_read, available)
        columns = {j: column.finish(rows) for j, column in numbers.items()}
        for j, chunks in texts.items():
            columns[j] = pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(chunks, _TEXT)))
        return columns, row_filter

    def _parsed_blocks(
        self, row_filter: RowFilter, conversion: pyarrow.csv.ConvertOptions
    ) -> Iterator[tuple[pa.Table, float]]:
        """Yields rows, and the share of the file that has been read."""
        parse = partial(self._parse, conversion)
        open_row = b""
        with self._file.reading() as handle:
            stream = Unpacked(self._file, handle)
            for lines, is_last in self._whole_lines(stream):
                text = open_row + (row_filter.without_foot(lines) if is_last else lines)
                if row_filter.is_plain(text):
                    try:
                        block = parse(text, has_line_breaks=False)
                        row_filter.rows += len(block)
                        yield block, stream.share_read
                        continue
                    except pa.ArrowInvalid:
                        pass  # the filter skips or names the line at fault, and a long line gets a larger block
                if max(map(len, text.splitlines()), default=0) > self._longest:
                    raise _too_long(self._file.name, self._longest)
                rows, open_row = row_filter.sift(text, is_last)
                if len(open_row) > self._longest:
                    raise row_filter.unclosed(open_row)
                if rows:
                    yield parse(rows, has_line_breaks=True), stream.share_read

    def _whole_lines(self, stream: Unpacked) -> Iterator[tuple[bytes, bool]]:
        """Yields the text under the header in blocks that end where a line does, and whether each is the last."""
        transcoder = _Transcoder(self._encoding, self._file.name)
        to_skip = self._dialect.start
        rest = b""
        ahead = stream.read(self._block)
        while block := ahead:
            ahead = stream.read(self._block)
            text = rest + transcoder.to_utf8(block, not ahead)[to_skip:]
            to_skip = 0
            end = _end_of_lines(text) if ahead else len(text)
            rest = text[end:]
            if len(rest) > self._longest:
                raise _too_long(self._file.name, self._longest)
            yield single_spaced(text[:end]) if self._dialect.is_aligned else text[:end], not ahead

    def _parse(self, conversion: pyarrow.csv.ConvertOptions, text: bytes, has_line_breaks: bool) -> pa.Table:
        names = list(map(str, range(len(self._dialect.names))))
        shared_out = max(_THREAD_BLOCK, _BYTES_PER_COLUMN * len(names))
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=names, block_size=self._longest if has_line_breaks else shared_out),
            pyarrow.csv.ParseOptions(delimiter=self._dialect.delimiter, newlines_in_values=has_line_breaks),
            conversion,
        )


def _end_of_lines(text: bytes) -> int:
    return (text.rfind(b"\n") + 1) or (text.rfind(b"\r") + 1)


def _too_long(source: str, limit: int) -> InputError:
    return InputError(f"{source} has a line of over {limit // 2**20} MB. Check its line ends, or save it as Parquet.")
