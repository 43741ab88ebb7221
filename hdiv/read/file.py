"""One version of a file: its bytes as they were when it was opened, unpacked, and decoded into text."""

import bz2
import io
import lzma
import math
import os
import weakref
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal, cast

import pyarrow as pa
from charset_normalizer import from_bytes

from hdiv.errors import InputError
from hdiv.memory import LIMIT_VARIABLE, available_bytes, gigabytes

Hold = Literal["content", "handle", "name"]
ZIP = b"PK\x03\x04"
_STEP = 2**22
# Decompressors read ahead, so the ratio of the sizes shows only after this much has gone in, or this much come out.
_ENOUGH_PACKED = 2**21
_ENOUGH_UNPACKED = 2**28
# Latin-1 differs from Windows-1252 only in taking every byte.
NARROW = ("utf_8", "cp1252", "latin_1")
WIDE = ("utf_32", "utf_16", "utf_16_le", "utf_16_be")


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

    @property
    def is_in_memory(self) -> bool:
        return self._stamp is None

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


def check_fits(name: str, needed: float, available: float | None = None) -> None:
    """Refuse a file whose reading would take more bytes than are available."""
    available = available_bytes() if available is None else available
    if needed > available:
        raise InputError(
            f"Reading {name} needs about {gigabytes(needed)} of memory, and {gigabytes(available)} is available. "
            f"Save it as Parquet, which is read a column at a time, or move to a larger machine. {LIMIT_VARIABLE} "
            "overrides the limit."
        )


class Unpacked:
    """A file's content from its start, whether it is plain or in gzip, bzip2, xz, zstd or zip."""

    def __init__(self, file: File, handle: pa.NativeFile) -> None:
        magic = handle.read_at(6, 0)
        self._file = file
        self._raw = cast(IO[bytes], Cursor(handle, file.size))
        self._known_size: int | None = None
        self._given = 0
        self._stream: Any
        if magic.startswith(ZIP):
            archive = zipfile.ZipFile(self._raw)
            member = _only_member(archive, file.name)
            self._stream = archive.open(member)
            self._known_size = member.file_size
        elif magic.startswith(b"\xfd7zXZ"):
            self._stream = lzma.open(self._raw)  # noqa: SIM115
        elif magic.startswith(b"BZh") and magic[4:] == b"1A":
            self._stream = bz2.open(self._raw)  # noqa: SIM115
        elif magic.startswith(b"\x1f\x8b"):
            self._stream = pa.CompressedInputStream(self._raw, "gzip")
        elif magic.startswith(b"\x28\xb5\x2f\xfd"):
            self._stream = pa.CompressedInputStream(self._raw, "zstd")
        else:
            self._stream = self._raw
            self._known_size = file.size
        self.is_packed = self._stream is not self._raw

    def read(self, size: int) -> bytes:
        block = self._stream.read(size)
        self._given += len(block)
        return block

    @property
    def share_read(self) -> float:
        if self._known_size is not None:
            return self._given / max(self._known_size, 1)
        return self._raw.tell() / self._file.size

    def measure(self) -> int:
        """The size of the content, estimated if the file is large and does not state it. This uses up the stream."""
        if self._known_size is not None:
            return self._known_size
        while self.read(_STEP):
            if self._raw.tell() > _ENOUGH_PACKED or self._given > _ENOUGH_UNPACKED:
                break
        return round(self._given / self.share_read)


def _only_member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    members = [item for item in archive.infolist() if not item.is_dir() and not item.filename.startswith("__MACOSX")]
    if len(members) != 1:
        raise InputError(f"{name} holds {len(members)} files. Unpack it, and name the one to read.")
    return members[0]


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
