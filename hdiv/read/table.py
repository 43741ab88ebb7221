"""A source of data, whatever its format: names first, and then only the columns that are used."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import pandas as pd

from hdiv.errors import InputError, Notice
from hdiv.read.numbers import MISSING, is_number
from hdiv.read.options import ReadOptions, setting

Fetch = Callable[[Sequence[int], set[int]], Iterator[pd.Series]]
"""Yields the columns at some positions. Those in the set are labels, whose text must survive as written."""


@dataclass(frozen=True)
class Table:
    names: list[str]
    """An unnamed column, such as R's index, has the name ""."""
    rows: int
    """An estimate, for a text file."""
    fetch: Fetch
    options: ReadOptions
    decimal: str | None = None
    """The decimal mark that the file as a whole suggests."""
    has_blank_rows: bool = False
    """Whether a row with no value in it is layout, and not an observation."""
    index_levels: int = 0
    """How many of the last names are levels of a pandas index, which globs pass over."""
    notices: list[Notice] = field(default_factory=list)
    """Warnings about the file and the columns that have been read so far."""


def clean_name(name: object) -> str:
    text = "" if name is None else str(name).strip().strip("\ufeff\u200b")
    return "" if text.startswith(("Unnamed: ", "__index_level_")) else text


def folded(name: str) -> str:
    """The form in which two spellings of a name compare equal."""
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def find_header(grid: Sequence[Sequence[str]], options: ReadOptions, source: str) -> int:
    """The fullest row above the first row of data. Titles and notes are sparser than the names."""
    if options.header is not None:
        if options.header > len(grid):
            raise InputError(f"read.header is {options.header}, but {source} has only {len(grid)} rows.")
        return options.header - 1
    filled = [sum(map(bool, row)) for row in grid]
    if not any(filled):
        raise InputError(f"{source} is empty. It needs a row of names and then rows of data.")
    numeric = [sum(is_number(cell) for cell in row) for row in grid]
    later = sorted(count for count in filled[len(filled) // 2 :] if count) or [max(filled)]
    full = 0.7 * later[len(later) // 2]
    data = next((i for i, count in enumerate(filled) if count >= full and numeric[i]), len(grid))
    above = max(range(data), key=filled.__getitem__, default=None)
    if above is not None and filled[above] >= min(full, max(filled)):
        return above
    if all(is_number(cell) or cell in MISSING for cell in grid[data]):
        raise InputError(
            f"{source} has no row of names: row {data + 1} holds numbers. Add one, or if those are the names, "
            f"pass {setting('header', str(data + 1))}."
        )
    return data
