"""The layout of a text file: the delimiter and the names, which its first lines give, and which lines are rows.

The others are comments, notes, and those that an unclosed quote would swallow. Every line that could be an observation
is parsed, counted in a warning, or named in an error.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from hdiv.errors import InputError
from hdiv.read.file import decode
from hdiv.read.numbers import MISSING, is_number
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import HEAD_ROWS, DataTable, clean_name, find_header

_HASH = r"#(?!N/A|NA\b|[A-Z/0]+[!?])"
"""A # that may begin a comment, and is not one of Excel's errors, such as #N/A or #DIV/0!."""

_DELIMITERS = ",;\t| "
_MOST_LINES = 2_000
_MOST_CELLS = 20_000
_FOOT_BYTES = 2**14
_QUOTED_OR_GAP = re.compile(rb'("[^"\r\n]*")|[ \t]+')

Rows = list[list[str]]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    is_aligned: bool
    """Whether any run of spaces or tabs divides two cells."""
    names: list[str]
    head: Rows
    """The first rows of data."""
    start: int
    """The byte at which the data begin."""
    ends_in_delimiter: bool
    """Whether the header was matched to the rows by taking their last cells to be empty."""


class _Split(NamedTuple):
    """The first lines, cut at one delimiter."""

    delimiter: str
    is_aligned: bool
    grid: Rows
    ends: list[int]
    """How many lines have been used at the end of each row."""


def find_dialect(lines: list[bytes], options: ReadOptions, source: str, is_whole: bool) -> Dialect:
    """`lines` are the start of the file, and all of it if `is_whole`."""
    header_row = options.header or 0
    delimiters = options.delimiter or _DELIMITERS
    candidates = [(delimiter, False) for delimiter in delimiters]
    if " " in delimiters:
        candidates.append((" ", True))
    splits = [_split(lines[: _MOST_LINES + header_row], *candidate, HEAD_ROWS + header_row) for candidate in candidates]
    split = max(splits, key=_plausibility)
    header = _find_header(_without_titles(split), options, source)
    names = split.grid[header]
    body = _without_comments(split.grid[header + 1 :])
    if is_whole and not body and not any(line.strip(b' \t\r\n",;|') for line in lines[split.ends[-1] :]):
        raise InputError(f"{source} has names but no rows of data.")
    width = _usual_width(body or [names])
    if names[:1] == ["#"] and len(names) == width + 1:  # numpy.savetxt writes "# y d z"
        names = names[1:]
    ends_in_delimiter = False
    if width == len(names) + 1:
        rows = [row for row in body if len(row) == width]
        if not any(row[-1] for row in rows):  # the last column may only start empty
            further = _split(lines, split.delimiter, split.is_aligned, len(lines) + HEAD_ROWS).grid[header + 1 :]
            rows = [row for row in _without_comments(further) if len(row) == width]
        has_row_names = options.row_names == "yes" if options.row_names else _has_row_names(rows, source)
        names = ["", *names] if has_row_names else [*names, ""]
        ends_in_delimiter = not has_row_names and not options.row_names
    if not any(names[width:]):
        names = names[:width]
    head = [row for row in body if len(row) == len(names)]
    start = sum(map(len, lines[: split.ends[header]]))
    return Dialect(split.delimiter, split.is_aligned, list(map(clean_name, names)), head, start, ends_in_delimiter)


def single_spaced(text: bytes) -> bytes:
    """Aligned columns, with one space between cells and none at the ends of a line."""
    if b'"' not in text:
        return b"".join(b" ".join(line.split()) + b"\n" for line in text.splitlines())
    squeezed = _QUOTED_OR_GAP.sub(lambda match: match[1] or b" ", text)
    return b"".join(line.strip() + b"\n" for line in squeezed.splitlines())


def _split(lines: list[bytes], delimiter: str, is_aligned: bool, most_rows: int) -> _Split:
    def feed() -> Iterator[str]:
        for number, line in enumerate(lines):
            text = decode(single_spaced(line) if is_aligned else line).lstrip("\ufeff")
            starts_row = number == (split.ends[-1] if split.ends else 0)
            is_open_comment = starts_row and text.startswith("#") and text.count('"') % 2
            yield text.replace('"', "") if is_open_comment else text

    split = _Split(delimiter, is_aligned, [], [])
    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows = 0
    cells = 0
    try:
        for row in reader:
            split.grid.append([cell.strip() for cell in row])
            split.ends.append(reader.line_num)
            rows += not _is_comment(row)
            cells += len(row)
            if rows >= most_rows or (cells > _MOST_CELLS and len(split.grid) > most_rows - HEAD_ROWS + 12):
                break
    except csv.Error:  # the wrong delimiter, or an unclosed quote, can make one enormous cell
        pass
    return split


def _is_comment(row: list[str]) -> bool:
    return bool(row and re.match(_HASH, row[0]))


def _without_comments(grid: Rows) -> Rows:
    """The rows that hold something. Where most begin with #, that is how the first column's labels look."""
    rows = [row for row in grid if any(row)]
    after_preamble = list(dropwhile(_is_comment, rows))
    plain = [row for row in after_preamble if not _is_comment(row)]
    if len(after_preamble) < 2:
        return rows
    return plain if 2 * len(plain) > len(after_preamble) else after_preamble


def _usual_width(rows: Rows) -> int:
    return Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]


def _plausibility(split: _Split) -> tuple[bool, bool, float]:
    """The right delimiter gives names and rows of one width, with many cells that are numbers."""
    rows = _without_comments(split.grid)
    last = rows[-20:]
    if not rows or (width := _usual_width(last)) < 2:
        return False, False, 0.0
    regular = [row[:200] for row in last if len(row) == width]
    # Runs of spaces make empty cells when they are cut at each space.
    gaps = MISSING - {""} if split.delimiter == " " else MISSING
    numbers = sum(is_number(cell) or cell in gaps for row in regular for cell in row)
    share = numbers / min(width, 200) / len(last)
    has_names = any(len(row) >= width - 1 and any(cell[:1].isalpha() for cell in row) for row in split.grid)
    is_rectangle = all(len(row) == width for row in dropwhile(_is_comment, filter(any, split.grid)))
    # Labels and titles hold spaces too, so those divide cells only if no other mark does.
    is_marked = has_names and split.delimiter != " " and not (split.delimiter == "\t" and _is_padded(rows))
    return is_marked, is_rectangle and has_names, share + 1e-3 * len(regular)


def _is_padded(rows: Rows) -> bool:
    """Whether tabs are repeated to line the columns up, so that rows differ only in their empty cells."""
    last_filled = {max(j for j, cell in enumerate(row) if cell) for row in rows}
    return len({sum(map(bool, row)) for row in rows}) == 1 and len(last_filled) > 1


def _without_titles(split: _Split) -> Rows:
    """Between spaces each word of a title is a cell, so a title can be fuller than the names."""
    rows = _without_comments(split.grid)
    if split.delimiter != " " or not rows:
        return split.grid
    width = _usual_width(rows)
    fitting = next((i for i, row in enumerate(split.grid) if len(row) in (width - 1, width) and any(row)), 0)
    if any(map(is_number, split.grid[fitting])):  # so these are not the names
        return split.grid
    return [[] if i < fitting and len(row) > width else row for i, row in enumerate(split.grid)]


def _find_header(grid: Rows, options: ReadOptions, source: str) -> int:
    """A line that begins with # may hold the names, as in "# of children", but only if no other line does."""
    rows = _without_comments(grid)
    if options.header is not None or not rows:
        return find_header(grid, options, source)
    width = _usual_width(rows)
    plain = [[] if _is_comment(row) else row for row in grid]
    first = next((i for i, row in enumerate(plain) if sum(map(bool, row)) >= max(width - 1, 2)), None)
    if first is not None and _could_be_names(grid[first], grid[first + 1 :]):
        grid = plain[:first] + grid[first:]
    return find_header([[] if _is_comment(row) and abs(len(row) - width) > 1 else row for row in grid], options, source)


def _could_be_names(row: list[str], below: Rows) -> bool:
    cells = set(filter(None, row))
    return not any(is_number(cell) or cell in MISSING for cell in cells) and all(map(cells.isdisjoint, below))


def _has_row_names(rows: Rows, source: str) -> bool:
    """For rows with one cell more than the header. If they have no names, they end in a delimiter."""
    first = [row[0] for row in rows]
    # R's write.table gives its row names, which are distinct, no header.
    could_be_named = len(set(first)) == len(first) and all(cell.isdigit() or not is_number(cell) for cell in first)
    could_end_in_delimiter = not any(row[-1] for row in rows)
    if could_be_named == could_end_in_delimiter:
        raise one_name_short(source, len(rows[0]))
    return could_be_named


def one_name_short(source: str, width: int) -> InputError:
    return InputError(
        f"{source} has {width - 1} names for {width} columns. If the first column holds row names, pass "
        f"{setting('row_names', 'yes')}, and if the last is the one without a name, 'no'."
    )


@dataclass
class _Tally:
    """A warning is saved with the result, so it says where a line is and does not quote it."""

    count: int = 0
    first: str = ""

    def add(self, rows_above: int) -> None:
        self.first = self.first or (f"after data row {rows_above:,}" if rows_above else "under the header")
        self.count += 1


class RowFilter:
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
        """How many rows of data have gone by. Whoever takes plain text past the filter adds its rows."""
        # A quote opens a cell only at the cell's start.
        opening = rb'"(?<![^%b\r\n]")' % re.escape(self._delimiter)
        self._open_at_line_end = rf'(?:^|[\x{self._delimiter[0]:02x}\r\n])"(?:[^"\r\n]|"")*[\r\n]'
        self._quoted = re.compile(opening + rb'[^"]*(?:""[^"]*)*(?P<closing>"?)')
        self._row = re.compile(rb'(?:%b|[^"\r\n]+|")*' % self._quoted.pattern)
        self._hashed_line = re.compile(_HASH.encode() + rb"(?<![^\r\n]#)[^\r\n]*")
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
        lines = text[-_FOOT_BYTES:].splitlines(keepends=True)
        if len(text) > _FOOT_BYTES:
            del lines[0]  # which may have lost its start
        end = len(text)
        for line in reversed(lines):
            ends_quoted_cell = line.count(b'"') % 2
            if ends_quoted_cell or not (self._is_blank(line) or self._is_footnote(line)):
                break
            end -= len(line)
        return text[:end]

    def report(self, table: DataTable) -> None:
        if self._commented.count and self._comment is None:
            table.warn(
                "skipped_rows",
                f"{self._commented.count:,} rows of {self._source} begin with # and were skipped as comments, the "
                f"first {self._commented.first}. If that is right, pass {setting('comment', '#')}, and if not, 'none'.",
            )
        if 0 < self._hashed.count < self.rows:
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
