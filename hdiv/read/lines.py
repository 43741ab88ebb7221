"""The lines of a text file that are not rows: comments, notes, and those that an unclosed quote would swallow.

Every line that could be an observation is parsed, counted in a warning, or named in an error.
"""

import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from hdiv.errors import InputError
from hdiv.read.dialect import HASH, Dialect
from hdiv.read.file import decode
from hdiv.read.numbers import MISSING, is_number
from hdiv.read.options import setting
from hdiv.read.table import DataTable

_FOOT_BYTES = 2**14


@dataclass
class _Tally:
    """A warning is saved with the result, so it says where a line is and does not quote it."""

    count: int = 0
    first: str = ""

    def add(self, rows_above: int) -> None:
        self.first = self.first or (f"after data row {rows_above:,}" if rows_above else "under the header")
        self.count += 1


class Sieve:
    """Takes whole lines, and gives whole rows. Most text needs only `is_plain`, and the rest is gone through slowly."""

    def __init__(self, dialect: Dialect, comment: str | None, source: str) -> None:
        self._delimiter = dialect.delimiter.encode()
        self._width = len(dialect.names)
        self._comment = comment
        self._source = source
        self._first_cells = {row[0] for row in dialect.head if not row[0].startswith("#")}
        self._begins_with_number = 2 * sum(map(is_number, self._first_cells)) > len(self._first_cells)
        self._commented = _Tally()
        self._hashed = _Tally()
        self._notes = _Tally()
        self.rows = 0
        """How many rows of data have gone by. Whoever takes plain text past the sieve adds its rows."""
        # A quote opens a cell only at the cell's start.
        opening = rb'"(?<![^%b\r\n]")' % re.escape(self._delimiter)
        self._open_at_line_end = rf'(?:^|[\x{self._delimiter[0]:02x}\r\n])"(?:[^"\r\n]|"")*[\r\n]'
        self._quoted = re.compile(opening + rb'[^"]*(?:""[^"]*)*(?P<closing>"?)')
        self._row = re.compile(rb'(?:%b|[^"\r\n]+|")*' % self._quoted.pattern)
        self._hashed_line = re.compile(HASH.encode() + rb"(?<![^\r\n]#)[^\r\n]*")
        self._line_ends = re.compile(rb"[\r\n]*")

    def is_plain(self, text: bytes) -> bool:
        """Whether no line is a comment, and no quoted cell runs past its line."""
        if b"#" in text and self._hashed_line.search(text):
            return False
        if b'"' not in text:
            return True
        # Python's own search is ten times slower where every cell is quoted.
        return not pc.match_substring_regex(pa.scalar(text, pa.large_binary()), self._open_at_line_end).as_py()

    def sift(self, text: bytes, is_last: bool) -> tuple[bytes, bytes]:
        """The rows of data in `text`, and the start of a row whose quoted cell goes on beyond it."""
        rows: list[bytes] = []
        at = 0
        while (at := _end(self._line_ends, text, at)) < len(text):
            if (hashed := self._hashed_line.match(text, at)) and self._is_comment(hashed[0]):
                at = hashed.end()
                continue
            end = _end(self._row, text, at)
            row = text[at:end]
            if end == len(text) and not is_last:  # the text ends in a line end, so this one lies inside a quote
                self._check_quotes(row, may_go_on=True)
                return b"\n".join(rows), row
            if b"\n" in row or b"\r" in row:
                self._check_quotes(row, may_go_on=False)
            if self._is_data(row):
                rows.append(row)
                self.rows += 1
            at = end
        return b"\n".join(rows), b""

    def without_foot(self, text: bytes) -> bytes:
        """The end of a file without the notes under the table, such as "Source: Eurostat, 2024"."""
        end = len(text)
        for line in reversed(text[-_FOOT_BYTES:].splitlines(keepends=True)[len(text) > _FOOT_BYTES :]):
            ends_quoted_cell = line.count(b'"') % 2
            if ends_quoted_cell or not (self._is_blank(line) or self._is_footnote(line)):
                break
            end -= len(line)
        return text[:end]

    def report(self, table: DataTable, rows: int) -> None:
        if self._commented.count and self._comment is None:
            table.warn(
                "skipped_rows",
                f"{self._commented.count:,} rows of {self._source} begin with # and were skipped as comments, the "
                f"first {self._commented.first}. If that is right, pass {setting('comment', '#')}, and if not, 'none'.",
            )
        if 0 < self._hashed.count < rows:
            table.warn(
                "ambiguous_label",
                f"{self._hashed.count:,} rows of {self._source} begin with # and were read as data, the first "
                f"{self._hashed.first}. If that is right, pass {setting('comment', 'none')}, and if not, '#'.",
            )
        if self._notes.count:
            table.warn(
                "skipped_rows",
                f"{self._notes.count:,} lines of {self._source} hold one cell of text and were skipped as notes, "
                f"the first {self._notes.first}. If they are rows, mend them, and if not, begin them with #.",
            )

    def unclosed(self, row: bytes) -> InputError:
        return InputError(
            f"In {self._source}, the row that starts {_shown(row)} opens a quote and does not close it, which would "
            'hide the rows below. Close or remove the quote. Within a quoted cell, write a quote as "".',
            cells=[_shown(row)],
        )

    def _cells(self, row: bytes) -> int:
        return (self._quoted.sub(b"", row) if b'"' in row else row).count(self._delimiter) + 1

    def _is_blank(self, line: bytes) -> bool:
        return not line.strip(b' \t\r\n"\x1a' + self._delimiter)

    def _is_comment(self, line: bytes) -> bool:
        """For a line that begins with #. "#1 Motors" is a firm, but "#north" among "north" is commented out."""
        if self._comment is not None:
            return self._comment == "#"
        cells = decode(line[1:]).split(self._delimiter.decode())
        after_hash = cells[0]
        # Between spaces, the # of "# 1.5 2.5" counts as a cell.
        if self._cells(line) - (line.startswith(b"# ") and self._delimiter == b" ") != self._width:
            if 2 * sum(map(is_number, cells)) >= max(self._width, len(cells)):
                self._commented.add(self.rows)
            return True
        first = after_hash.strip('" ')
        is_number_or_gap = is_number(first) or first in MISSING
        if after_hash[:1] in " #" or first in self._first_cells or (self._begins_with_number and is_number_or_gap):
            if any(is_number(cell.strip('" ')) for cell in cells):
                self._commented.add(self.rows)
            return True
        self._hashed.add(self.rows)
        return False

    def _is_data(self, row: bytes) -> bool:
        cells = self._cells(row)
        if cells == self._width:
            return True
        text = decode(row).strip(' \t"\x1a' + self._delimiter.decode())
        if not text or (text.startswith("#") and self._comment != "none"):
            return False
        if cells == 1 and text[0].isalpha() and " " in text and ";" not in text:
            self._notes.add(self.rows)
            return False
        raise InputError(
            f"In {self._source}, the row that starts {_shown(row)} has {cells} cells, and the header {self._width}. "
            f"Mend that row, or if {self._delimiter.decode()!r} is not the delimiter, pass it as "
            f"{setting('delimiter', ';')}.",
            cells=[_shown(row)],
        )

    def _is_footnote(self, line: bytes) -> bool:
        if line.startswith(b"#"):  # it may be a row, to be counted
            return False
        filled = line.rstrip(b" \t\r\n" + self._delimiter)
        text = decode(filled).strip('" ')
        words = re.split(r"[\s,;|]+", text)
        if re.fullmatch(r"\(\d+ rows?\)|```", text):  # as psql and Markdown end a table
            return True
        if len(words) < 2 or 2 * sum(map(is_number, words)) > len(words):
            return False
        is_captioned = re.match(r"[^\W\d_][\w ]*: |\*+ ?[^\W\d_]", text) is not None
        if self._cells(line) == self._width:  # a spreadsheet pads its notes with empty cells
            return is_captioned and self._cells(filled) == 1 < self._width
        return is_captioned or (self._cells(line) == 1 and len(words) > 2)

    def _check_quotes(self, row: bytes, may_go_on: bool) -> None:
        """A quoted cell may hold line breaks, but not the rest of the file, or what look like rows of data."""
        for cell in self._quoted.finditer(row):
            inner_lines = [line for line in cell[0].splitlines()[1:] if line.strip()]
            if not inner_lines or (may_go_on and not cell["closing"]):
                continue
            pieces = cell[0].split(self._delimiter)
            has_rows_of_cells = len(pieces) > len(inner_lines) * (self._width - 1) > 0
            numbers = sum(is_number(decode(piece).strip()) for piece in pieces[:1000])
            if not cell["closing"] or (has_rows_of_cells and 4 * numbers >= len(pieces[:1000])):
                raise self.unclosed(row)


def _end(pattern: re.Pattern[bytes], text: bytes, at: int) -> int:
    match = pattern.match(text, at)
    return match.end() if match else at


def _shown(row: bytes) -> str:
    return repr(decode(row.splitlines()[0])[:60])
