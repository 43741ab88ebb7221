"""Compressed files, as streams whose size can be told before they are unpacked."""

import bz2
import lzma
import zipfile
from typing import IO, Any, cast

import pyarrow as pa

from hdiv.errors import InputError
from hdiv.read.file import Cursor, File

ZIP = b"PK\x03\x04"
_STEP = 2**22
# Decompressors read ahead, so the ratio of the sizes shows only after this much has gone in, or this much come out.
_ENOUGH_PACKED = 2**21
_ENOUGH_UNPACKED = 2**28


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
