"""Numbers and missing values, as people write them."""

import re
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdiv.arrays import Floats

MISSING = (
    *("", ".", "..", "NA", "N/A", "n/a", "na", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "-nan"),
    *("NULL", "null", "\\N", *(f".{letter}" for letter in ascii_lowercase)),
)
TRUTH = {"true": 1.0, "false": 0.0}

_GAPS = " '’\xa0\u202f\u2009"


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


def needed_mark(cell: str) -> str | None:
    """The decimal mark without which the cell is no number. "1,234" could have either."""
    if "." not in cell and "," not in cell:
        return None
    readings = [decimal for decimal, pattern in _COMPILED.items() if pattern.match(cell)]
    return readings[0] if len(readings) == 1 else None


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
