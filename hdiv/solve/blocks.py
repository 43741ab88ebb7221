"""Work on tall data a block of rows at a time, so that no step copies the whole."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from hdiv.arrays import Floats, Ints

CELLS_AT_ONCE = 2**20


class Rows(Protocol):
    """An array, or something that forms a slice of rows on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, block: slice, /) -> Floats: ...


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    step = max(CELLS_AT_ONCE // max(columns, 1), 2048)
    return (slice(first, first + step) for first in range(0, rows, step))


def take_rows(data: Floats, rows: Ints | slice) -> Floats:
    """data[rows], read along the columns, as the sample is laid out."""
    if isinstance(rows, slice) or not data.flags.f_contiguous:
        return data[rows]
    return data.T.take(rows, axis=1).T


def triangular_factor(matrix: Rows) -> Floats:
    """R of the QR decomposition. Unlike a Gram matrix, it keeps every digit."""
    factor = np.empty((0, matrix.shape[1]))
    for block in row_blocks(*matrix.shape):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, matrix[block]]), mode="r"))
    return factor
