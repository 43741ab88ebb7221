"""Matrices too large for memory, held in a file that has no name, so that nothing is left however a run ends."""

import os
import shutil
import tempfile
from typing import Any

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError

FOLDER_VARIABLE = "HDIV_SCRATCH"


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
