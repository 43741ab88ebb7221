"""Numbers for rows that depend only on how categories link them, so that a random draw ignores order and names."""

from collections.abc import Sequence

import numpy as np

from hdiv.arrays import Ints

_MOST_ROUNDS = 8
_SPARE_BITS = np.uint64(40)
"""Dropping them leaves numbers whose sums are exact, in any order."""


def row_colours(categories: Sequence[Ints]) -> Ints:
    """Each level takes a hash of its rows' colours, and each row a hash of its levels', until no more rows differ.

    Rows that end with one colour share a cell, or have places in the design that look alike.
    """
    from pandas import unique

    colours, distinct = _hashed(np.ones(len(categories[0]), np.uint64)), 1
    for _ in range(_MOST_ROUNDS):
        short = (colours >> _SPARE_BITS).astype(float)
        for codes in categories:
            colours = colours + _hashed(np.bincount(codes, short).astype(np.uint64))[codes]
        colours = _hashed(colours)
        before, distinct = distinct, len(unique(colours))
        if distinct == before:
            break
    return colours.view(np.int64)


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """The mixing step of SplitMix64 (Steele, Lea and Flood 2014)."""
    numbers = (numbers ^ (numbers >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ (numbers >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return numbers ^ (numbers >> np.uint64(31))
