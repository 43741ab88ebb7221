"""Categories that the data hold as columns of dummies. They are found by their rows, whatever their names and order."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.formula.terms import Coding, Dummy
from hdiv.linalg.tall import row_blocks

_GLIMPSED = 16
_NEVER = 1e30


class Support(NamedTuple):
    """The rows that a column marks, eight to a byte."""

    bits: bytes
    is_indicator: bool
    """It has two values. Otherwise it may be a dummy times a number."""

    def rows(self, count: int) -> Bools:
        return np.unpackbits(np.frombuffer(self.bits, np.uint8), count=count).view(bool)


def support(column: Floats, may_be_product: bool) -> Support | None:
    """Where a raw column is not 0, or has the rarer of two values that are not 0. None if it cannot be a dummy."""
    if len(set(column[:_GLIMPSED].tolist())) <= 2:
        low, high = column.min(), column.max()
        is_high = column == high
        if low < high and (is_high | (column == low)).all():
            marks_high = low == 0 or (high != 0 and is_high.mean() <= 0.5)
            return Support(np.packbits(is_high == marks_high).tobytes(), True)
    if may_be_product and 0 < np.count_nonzero(column) < len(column):
        return Support(np.packbits(column != 0).tobytes(), False)
    return None


def stored_dummies(supports: Mapping[int, Support], known: Sequence[Coding], rows: int) -> dict[int, Dummy | None]:
    """The columns that belong to a category, each as a level of it, or as None if it is that times a number.

    A column that repeats a level of a `known` category is that level.
    """
    supports = _without_complements(supports, rows)
    distinct = list(dict.fromkeys(supports.values()))
    found: dict[Support, Dummy | None] = dict(_known_levels(distinct, known, rows))
    for members in _exclusive_sets([marked for marked in distinct if marked not in found], rows):
        coding = Coding(np.zeros(rows, np.min_scalar_type(-len(members) - 1)))
        are_indicators = all(marked.is_indicator for marked in members)
        for level, marked in enumerate(members, start=1):
            coding.codes[marked.rows(rows)] = level
            found[marked] = Dummy(coding, level) if are_indicators else None
    return {place: found[marked] for place, marked in supports.items() if marked in found}


def _without_complements(supports: Mapping[int, Support], rows: int) -> dict[int, Support]:
    """An indicator and 1 less it are copies, and no category. Both get the rarer one's rows."""
    present = set(supports.values())

    def rarer(marked: Support) -> Support:
        other = Support(np.packbits(~marked.rows(rows)).tobytes(), True)
        if not marked.is_indicator or other not in present:
            return marked
        return min(marked, other, key=lambda side: (side.rows(rows).sum(), side.bits))

    return {place: rarer(marked) for place, marked in supports.items()}


def _known_levels(supports: Sequence[Support], known: Sequence[Coding], rows: int) -> Iterator[tuple[Support, Dummy]]:
    plain = [coding for coding in known if coding.values is None]
    indicators = [marked for marked in supports if marked.is_indicator]
    if not plain or not indicators:
        return
    level_sizes = [np.bincount(coding.codes) for coding in plain]
    for marked in indicators:
        own = np.flatnonzero(marked.rows(rows))
        for coding, sizes in zip(plain, level_sizes, strict=True):
            level = int(coding.codes[own[0]])
            if sizes[level] == len(own) and (coding.codes[own] == level).all():
                yield marked, Dummy(coding, level)
                break


def _exclusive_sets(supports: Sequence[Support], rows: int) -> Iterator[list[Support]]:
    """Sets of columns that never share a row, unless chance alone would give such a set among so many columns.

    Independent columns with nᵢ rows each are apart with a probability of about exp(−Σ nᵢnⱼ/n), summed over pairs.
    """
    if len(supports) < 2:
        return
    shared = _shared_rows(supports)
    sizes, labels = shared.diagonal(), _clustered(shared, rows)
    surprise = (np.bincount(labels, sizes) ** 2 - np.bincount(labels, sizes**2)) / 2 / rows
    left = len(supports)
    for label in np.argsort(-surprise):
        members = np.flatnonzero(labels == label)
        if surprise[label] > math.log(math.comb(left, len(members))):
            left -= len(members)
            yield [supports[j] for j in members.tolist()]


def _shared_rows(supports: Sequence[Support]) -> Floats:
    bits = np.array([np.frombuffer(marked.bits, np.uint8) for marked in supports])
    shared = np.zeros((len(bits), len(bits)))
    for block in row_blocks(bits.shape[1], 8 * len(bits)):
        marks = np.unpackbits(bits[:, block], axis=1).astype(np.float32)
        shared += marks @ marks.T
    return shared


def _clustered(shared: Floats, rows: int) -> Ints:
    """A label for each column, such that those of one label share no row.

    Rare levels of different categories are often apart too. But a category's dummies nearly sum to 1, so their partial
    correlation given all other columns is about −½, and that of strangers about 0. The most negative are joined first.
    """
    is_apart = shared == 0
    labels = np.arange(len(shared))
    linked = np.flatnonzero(is_apart.any(axis=0))
    if is_apart.sum() == len(linked) * (len(linked) - 1):
        labels[linked] = linked[:1]
        return labels
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    pairs, sizes = np.ix_(linked, linked), shared.diagonal()[linked]
    precision = np.linalg.inv(shared[pairs] - np.outer(sizes, sizes) / rows + np.eye(len(linked)))
    scale = np.sqrt(precision.diagonal())
    distances = np.where(is_apart[pairs], 1 - precision / scale / scale[:, None], _NEVER)
    labels[linked] = len(shared) + fcluster(linkage(squareform(distances, checks=False), "average"), 2, "distance")
    # A level that chance joined to a stranger goes back to its category, which covers far more rows.
    for j in linked[np.argsort(-sizes)]:
        covered = np.bincount(labels, shared.diagonal())
        open_to_it = np.where(np.bincount(labels, ~is_apart[j]) == 0, covered, 0)
        if open_to_it.max() > 2 * covered[labels[j]]:
            labels[j] = open_to_it.argmax()
    return labels
