"""How categories link rows: the rank of their dummies, singletons, and colours that ignore the rows' order."""

from collections.abc import Sequence

import numpy as np

from hdiv.arrays import Bools, Ints

_MOST_ROUNDS = 8
_SPARE_BITS = np.uint64(40)
"""Dropping them leaves numbers whose sums are exact, in any order."""


def dummy_rank(categories: Sequence[Ints]) -> int:
    """Of the dummies of some categories, each coded from 0 with no gaps, and the intercept.

    Two categories lose one dimension for each connected group of levels. More can lose others, as exporter-year,
    importer-year and pair effects do, and `hdiv.linalg.elimination` finds those.
    """
    rank, kept = 0, list[Ints]()
    for codes in sorted(categories, key=np.max, reverse=True):
        added = int(codes.max()) + 1 - max((_connected_groups(codes, other) for other in kept), default=0)
        if added:
            rank += added
            kept.append(codes)
    if len(kept) <= 2:
        return max(rank, 1)
    from hdiv.linalg.elimination import eliminated_rank

    return eliminated_rank(kept, bound=rank)


def without_singletons(effects: Sequence[Ints], used: Bools) -> Bools:
    """A row that is alone in a level is fitted exactly, and dropping it can leave another alone."""
    rows = np.flatnonzero(used)
    while True:
        shared = np.all([np.bincount(own)[own] > 1 for own in (codes[rows] for codes in effects)], axis=0)
        if shared.all():
            return np.bincount(rows, minlength=len(used)) > 0
        rows = rows[shared]


def degrees_of_freedom(effects: Sequence[Ints], blocks: Sequence[Ints] = (), rank: int | None = None) -> int:
    """The `rank` of the effects and the intercept, which may be known. Effects nested in clusters cost nothing."""
    nested = [codes for codes in effects if any(_is_nested(codes, labels) for labels in blocks)]
    return (dummy_rank(effects) if rank is None else rank) - dummy_rank(nested) + 1


def _is_nested(codes: Ints, labels: Ints) -> bool:
    some_label = np.zeros(codes.max() + 1, labels.dtype)
    some_label[codes] = labels
    return bool((some_label[codes] == labels).all())


def _connected_groups(first: Ints, second: Ints) -> int:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size, width = int(first.max() + second.max() + 2), int(second.max()) + 1
    if (size - width) * width <= len(first):  # few cells, so each is listed once
        first, second = np.divmod(np.flatnonzero(np.bincount(first.astype(np.int64) * width + second)), width)
    links = coo_array((np.ones(len(first)), (first, size - width + second)), shape=(size, size))
    return int(connected_components(links, directed=False)[0])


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
