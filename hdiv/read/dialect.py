"""What the first lines of a text file say about its layout: the delimiter, the names, and where the rows begin."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile
from typing import NamedTuple

from hdiv.errors import InputError
from hdiv.read.file import decode
from hdiv.read.numbers import MISSING, is_number
from hdiv.read.options import ReadOptions, setting
from hdiv.read.table import HEAD_ROWS, clean_name, find_header

HASH = r"#(?!N/A|NA\b|[A-Z/0]+[!?])"
"""A # that may begin a comment, and is not one of Excel's errors, such as #N/A or #DIV/0!."""

_DELIMITERS = ",;\t| "
_MOST_LINES = 2_000
_MOST_CELLS = 20_000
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
    candidates = [(delimiter, False) for delimiter in delimiters] + [(" ", True)] * (" " in delimiters)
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
    return bool(row and re.match(HASH, row[0]))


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
    gaps = set(MISSING) - ({""} if split.delimiter == " " else set())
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
