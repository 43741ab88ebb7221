"""Numbers and missing values as people write them, and what settles whether 1,234 has a decimal comma."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdiv.arrays import Floats

MISSING = frozenset(
    {"", ".", "..", "NA", "N/A", "n/a", "na", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "-nan"}
    | {"NULL", "null", "\\N", *(f".{letter}" for letter in ascii_lowercase)}
)
TRUTH = {"true": 1.0, "false": 0.0}

_GAPS = " '’\xa0\u202f\u2009"
_LEAST_MEASUREMENTS = 10


def _pattern(decimal: str) -> str:
    mark, other = re.escape(decimal), re.escape("," if decimal == "." else ".")
    # Groups of three, or India's twos before the last three.
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+|[1-9][0-9]?(?:{other}[0-9]{{2}})+{other}[0-9]{{3}}"
    )
    return rf"^[-+−]?(?:(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+−]?[0-9]+)?|(?i:inf|infinity))$"


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_COMPILED = {decimal: re.compile(pattern) for decimal, pattern in _PATTERNS.items()}
DRESSED_NUMBER = re.compile(
    r"[-+−]?[(<>≤≥$€£¥]?\s*[-+−]?\d[\d.,' \xa0]*(?:[eE][-+]?\d+)?\s*[-)%$€£¥*]*"
    r"|\d+([-/])\d+\1\d+.*|\d\d:\d\d(?::\d\d)?"
)
"""A number with a currency, a percent sign or brackets, or a date or time."""


def is_number(cell: str) -> bool:
    return any(pattern.match(cell) for pattern in _COMPILED.values())


def _needed_mark(cell: str) -> str | None:
    """The decimal mark without which the cell is no number. "1,234" could have either."""
    if "." not in cell and "," not in cell:
        return None
    readings = [decimal for decimal, pattern in _COMPILED.items() if pattern.match(cell)]
    return readings[0] if len(readings) == 1 else None


@lru_cache(maxsize=1024)
def _evidence_in(column: tuple[str, ...]) -> tuple[tuple[str, ...], float]:
    """The marks that its distinct cells need, and the share that are numbers. Each fit of a file asks again."""
    cells = set(column) - MISSING
    return tuple(filter(None, map(_needed_mark, cells))), sum(map(is_number, cells)) / max(len(cells), 1)


def as_typed(values: Floats) -> Floats:
    """Single precision as the shortest decimals that give it, so that 0.3 is not 0.30000001. Whole numbers stay."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.where(distinct == np.round(distinct), distinct, distinct.astype(str).astype(float))[places]


def parse(cells: pa.Array, decimal: str) -> Floats:
    """The cells' values, and NaN where one is not a number."""
    text = pc.if_else(pc.match_substring_regex(cells, _PATTERNS[decimal]), cells, None)
    text = pc.replace_substring_regex(text, f"[{',' if decimal == '.' else '.'}{_GAPS}]|^\\+", "")
    text = pc.replace_substring(pc.replace_substring(text, "−", "-"), ",", ".")
    return np.array(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))


@dataclass(frozen=True)
class DecimalEvidence:
    """The mark that each part of a file needs, or None where it needs neither or both."""

    used: str | None = None
    """The columns that the model reads as numbers."""
    measured: str | None = None
    """Unused columns that are plainly measurements."""
    unused: str | None = None
    """All unused columns. "1,3" there may as well be two answers to one question."""
    delimiter: str | None = None

    @classmethod
    def of(cls, head: Sequence[Sequence[str]], used: Collection[int], delimiter: str | None) -> "DecimalEvidence":
        in_used: set[str] = set()
        in_measured: set[str] = set()
        in_unused: set[str] = set()
        for j, column in enumerate(zip_longest(*head, fillvalue="")):
            marks, share_of_numbers = _evidence_in(column)
            # A column of labels is no evidence for the model's numbers, even when the model uses it.
            if j in used and share_of_numbers > 0.5:
                in_used.update(marks)
                continue
            in_unused.update(marks)
            if len(marks) >= _LEAST_MEASUREMENTS and share_of_numbers == 1:
                in_measured.update(marks)
        if len(in_used) > 1:
            return cls(delimiter=delimiter)
        return cls(_only(in_used), _only(in_measured), _only(in_unused), delimiter)

    def mark_for(self, written: str) -> str | None:
        """The decimal mark, where the unclear cells are `written` with "." or ",". None if the user must say."""
        if self.used:
            return self.used
        if written == "." and self.delimiter not in (";", None):
            # Alone, this column has decimal points. Unused ones can raise a doubt, but never overrule that.
            return None if self.measured == "," and self.delimiter != "," else "."
        if self.measured:
            return self.measured
        if self.delimiter in (";", None):
            return written if self.unused == written else None
        return "." if self.unused == "." else None


def _only(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None
