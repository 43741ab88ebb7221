"""Bytes into text. charset-normalizer chooses among the encodings that the manual lists."""

import math
from collections.abc import Sequence

from charset_normalizer import from_bytes

# Latin-1 differs from Windows-1252 only in taking every byte.
NARROW = ("utf_8", "cp1252", "latin_1")
WIDE = ("utf_32", "utf_16", "utf_16_le", "utf_16_be")


def encodings_of(content: bytes, candidates: Sequence[str] = NARROW) -> list[str]:
    """The candidates that can have written `content`, in their own order."""
    # A table is no prose, so no reading is rejected for being full of symbols.
    matches = from_bytes(content, cp_isolation=list(candidates), threshold=math.inf, preemptive_behaviour=False)
    possible = {name for match in matches for name in match.could_be_from_charset}
    return [name for name in candidates if name in possible]


def decode(content: bytes) -> str:
    return content.decode("ascii" if content.isascii() else encodings_of(content)[0])


def decode_all(cells: Sequence[bytes]) -> list[str]:
    """A column's distinct cells, judged apart from the other columns."""
    joined = b"\n".join(cells)
    if joined.isascii() or encodings_of(joined)[0] == "utf_8":
        return [cell.decode() for cell in cells]
    # Files that were joined may differ in encoding, and one label must not become two.
    return list(map(decode, cells))
