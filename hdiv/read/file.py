"""One version of a file: whatever is read from it comes from the content that it had when it was opened."""

import io
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import pyarrow as pa

from hdiv.errors import InputError

Hold = Literal["content", "handle", "name"]


class File:
    """`hold` says what is kept between reads.

    With the content, no later change matters. With a handle, the file may be replaced or deleted. With only the name,
    as for the many files of a folder, any change is an error.
    """

    def __init__(self, path: Path, hold: Hold, content: bytes | None = None) -> None:
        self.path = path
        self.name = repr(str(path))
        self._absolute = str(path.absolute())
        self._handle: pa.NativeFile | None = None
        self._watched: str | int = self._absolute
        self._stamp: tuple[int, ...] | None = None
        if content is None:
            with self._errors_named():
                if hold == "handle":
                    self._hold_open()
                self._stamp = self._current_stamp()
            self.size = self._stamp[0]
            if hold == "content":
                with self.reading() as handle:
                    content = handle.read()
        if content is not None:
            self._handle = pa.BufferReader(content)
            self._stamp = None
            self.size = len(content)

    @property
    def is_held(self) -> bool:
        return self._handle is not None

    @contextmanager
    def reading(self) -> Iterator[pa.NativeFile]:
        """The open file. Threads share it, so read at stated places, or through a `Cursor`."""
        try:
            with self._errors_named():
                yield pa.OSFile(self._absolute) if self._handle is None else self._handle
        except InputError:
            self._check_unchanged()  # a file that is half rewritten looks damaged
            raise
        self._check_unchanged()

    def start(self, size: int) -> bytes:
        with self.reading() as handle:
            return handle.read_at(size, 0)

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except PermissionError as error:
            raise InputError(f"Cannot read {self.name}: permission is denied. Make it readable.") from error
        except BaseException as error:
            # Each format's library has its own errors for a damaged file, and Rust's panic is not even an Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            reason = str(error).strip().rstrip(".")[:300] or type(error).__name__
            message = f"Cannot read {self.name}: {reason}. If it is damaged, save it again."
            raise InputError(message, cells=[reason]) from error

    def _hold_open(self) -> None:
        self._handle = pa.OSFile(self._absolute)
        # Older versions of pyarrow do not give out their descriptor.
        self._watched = os.open(self._absolute, os.O_RDONLY)
        weakref.finalize(self, os.close, self._watched)

    def _current_stamp(self) -> tuple[int, ...]:
        status = os.stat(self._watched)
        return status.st_size, status.st_mtime_ns, status.st_ino

    def _check_unchanged(self) -> None:
        if self._stamp is None:
            return
        try:
            is_same = self._current_stamp() == self._stamp
        except OSError:
            is_same = False
        if not is_same:
            raise InputError(f"{self.name} changed while it was being read. Run again when it is fully written.")


class Cursor(io.RawIOBase):
    """A reader with its own place in a shared file."""

    def __init__(self, handle: pa.NativeFile, size: int) -> None:
        self._handle = handle
        self._size = size
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._at, os.SEEK_END: self._size}[whence]
        self._at = min(max(origin + offset, 0), self._size)
        return self._at

    def read(self, size: int | None = -1) -> bytes:
        left = self._size - self._at
        block = self._handle.read_at(left if size is None or size < 0 else min(size, left), self._at)
        self._at += len(block)
        return block


def check_fits(name: str, needed: float, memory: float) -> None:
    """Refuse to read what would not fit in `memory` bytes."""
    if needed > memory:
        raise InputError(
            f"Reading {name} needs about {needed / 1e9:,.1f} GB of memory, and {memory / 1e9:,.1f} GB is available. "
            "Save it as Parquet, which is read a column at a time, or move to a larger machine. HDIV_MEMORY_GB "
            "overrides the limit."
        )
