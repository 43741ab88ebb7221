"""Tall matrices: factored and summed a block of rows at a time, and held in a nameless file where memory is short."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import InputError

CELLS_AT_ONCE = 2**20
FOLDER_VARIABLE = "HDIV_SCRATCH"
_NARROW = 16
"""So few columns are summed sooner one by one than by sorting their rows."""

Scores = Callable[[slice], Floats]
"""The scores of a block of rows."""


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


def cross(matrix: Floats, values: Floats) -> Floats:
    """matrixᵀ·values. For two columns BLAS would first repack the matrix, which takes longer than reading it twice."""
    if values.shape[1:] == (2,) and matrix.size > CELLS_AT_ONCE:
        return np.column_stack([matrix.T @ np.ascontiguousarray(column) for column in values.T])
    return matrix.T @ values


def triangular_factor(matrix: Rows) -> Floats:
    """R of the QR decomposition. Unlike a Gram matrix, it keeps every digit."""
    factor = np.empty((0, matrix.shape[1]))
    for block in row_blocks(*matrix.shape):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, matrix[block]]), mode="r"))
    return factor


def unit_scores(scores: Scores, rows: int, width: int, labels: Ints | None) -> Iterator[Floats]:
    """The scores of independent units, which are rows or clusters, some units at a time."""
    if labels is None:
        yield from map(scores, row_blocks(rows, width))
        return
    sums: Floats | None = None
    for block in row_blocks(rows, width):
        part = scores(block)
        if sums is None:
            sums = np.zeros((labels.max() + 1, part.shape[1]))
        if part.shape[1] <= _NARROW and len(sums) <= len(part):
            for total, column in zip(sums.T, part.T, strict=True):
                total += np.bincount(labels[block], column, len(sums))
        else:
            order = np.argsort(labels[block], kind="stable")
            present, starts = np.unique(labels[block][order], return_index=True)
            sums[present] += np.add.reduceat(part[order], starts)
    assert sums is not None
    yield sums


def meat(scores: Scores, rows: int, width: int, labels: Ints | None) -> Floats:
    """Σ s_g·s_gᵀ, for the units' summed scores s_g."""
    return np.asarray(sum(units.T @ units for units in unit_scores(scores, rows, width, labels)))


# Matrices in a file


def mapped_matrix(rows: int, columns: int) -> Floats:
    """Zeros in Fortran order. The disk is checked, and the room reserved, first."""
    folder, size = os.environ.get(FOLDER_VARIABLE) or tempfile.gettempdir(), 8 * rows * columns
    cure = f"Set {FOLDER_VARIABLE} to a folder on a disk with room for it."
    problem = f"The data do not fit in memory, and need a temporary file of {size / 1e9:,.1f} GB in {folder!r}"
    try:
        if (free := shutil.disk_usage(folder).free) < size:
            raise InputError(f"{problem}, which has {free / 1e9:,.1f} GB free. {cure}")
        file = tempfile.TemporaryFile(dir=folder, prefix="hdiv-")  # noqa: SIM115  it lives as long as the matrix
        if hasattr(os, "posix_fallocate"):  # a disk that fills under a mapping would kill the process
            os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        raise InputError(f"{problem}, which cannot be written: {error.strerror}. {cure}") from error
    matrix: Any = np.memmap(file, float, "r+", shape=(rows, columns), order="F")
    matrix.file = file
    return np.asarray(matrix)


def address(matrix: Floats) -> dict[str, Any] | None:
    """How another process on this machine can map some adjacent columns of a mapped matrix. None if it is in memory."""
    owner: Any = matrix
    while isinstance(owner, np.ndarray) and not hasattr(owner, "file"):
        owner = owner.base
    if not hasattr(owner, "file"):
        return None
    descriptor = owner.file.fileno()
    return {
        "path": f"/proc/{os.getpid()}/fd/{descriptor}",
        "inode": os.fstat(descriptor).st_ino,
        "offset": matrix.ctypes.data - owner.ctypes.data,
        "shape": matrix.shape,
    }


def shared_matrix(found: dict[str, Any]) -> Floats:
    """The matrix at an `address`, without a copy."""
    if not os.path.exists(found["path"]) or os.stat(found["path"]).st_ino != found["inode"]:
        raise InputError(
            "The data do not fit in memory, so workers share them through a file, and this worker cannot see it. "
            "Run the workers on the same Linux machine as the flow, or run the flow where the data fit in memory."
        )
    return np.asarray(np.memmap(found["path"], float, "r", found["offset"], tuple(found["shape"]), "F"))
