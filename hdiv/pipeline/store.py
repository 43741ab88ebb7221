"""The content-addressed store: one checksummed file for each stage and split."""

import os
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from hdiv.errors import InputError
from hdiv.files import check_folder, replacing
from hdiv.pipeline import codec


class Store(Protocol):
    """Where a job keeps records. A damaged entry counts as absent."""

    def has(self, stage: str, key: str) -> bool: ...

    def get(self, stage: str, key: str) -> codec.Arrays | None: ...

    def put(self, stage: str, key: str, arrays: codec.Arrays) -> None: ...


class MemoryStore:
    """Shares stages between the jobs of one process."""

    def __init__(self) -> None:
        self._entries: dict[str, codec.Arrays] = {}

    def has(self, stage: str, key: str) -> bool:
        return key in self._entries

    def get(self, stage: str, key: str) -> codec.Arrays | None:
        return self._entries.get(key)

    def put(self, stage: str, key: str, arrays: codec.Arrays) -> None:
        self._entries[key] = arrays


class FileStore:
    """A folder of entries."""

    def __init__(self, location: str) -> None:
        self.location = self.root = location

    def has(self, stage: str, key: str) -> bool:
        return codec.is_intact(key, self._read(self._path(stage, key)))

    def get(self, stage: str, key: str) -> dict[str, np.ndarray] | None:
        return codec.decode(key, self._read(self._path(stage, key)))

    def put(self, stage: str, key: str, arrays: codec.Arrays) -> None:
        with replacing(Path(self._path(stage, key))) as (partial,), partial.open("wb") as file:
            codec.write(file, key, arrays)

    def remove(self, stage: str, key: str) -> None:
        with suppress(FileNotFoundError):
            self.filesystem.rm_file(self._path(stage, key))

    @property
    def filesystem(self) -> Any:
        import fsspec

        return fsspec.url_to_fs(self.location)[0]

    def _read(self, path: str) -> bytes:
        try:
            entry = Path(path).read_bytes()
        except FileNotFoundError:
            return b""
        with suppress(OSError):
            os.utime(path)  # pruning goes by last use
        return entry

    def _path(self, stage: str, key: str) -> str:
        return f"{self.root}/v{codec.FORMAT}/{stage}/{key}.arrow"


class RemoteStore(FileStore):
    """Entries at an fsspec URL. An object store shows an upload whole or not at all, and checksums guard the rest."""

    def __init__(self, location: str) -> None:
        import fsspec

        self.location = location
        try:
            filesystem, root = fsspec.url_to_fs(location)
            self.root = root.rstrip("/")
            filesystem.makedirs(self.root, exist_ok=True)
            self._read(self._path("probe", "0" * 64))
        except Exception as error:  # each backend has its own exceptions
            extra = " Install hdiv[s3]." if isinstance(error, ImportError) and location.startswith("s3") else ""
            raise InputError(
                f"Cannot use the cache {location!r}: {error}.{extra} Check its URL and credentials."
            ) from error

    def put(self, stage: str, key: str, arrays: codec.Arrays) -> None:
        entry, path, filesystem = BytesIO(), self._path(stage, key), self.filesystem
        codec.write(entry, key, arrays)
        try:
            filesystem.pipe_file(path, entry.getvalue())
        except FileNotFoundError:  # this kind of store has real folders
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            filesystem.pipe_file(path, entry.getvalue())

    def _read(self, path: str) -> bytes:
        with suppress(FileNotFoundError):
            return self.filesystem.cat_file(path)
        return b""


def is_url(cache: str | os.PathLike[str]) -> bool:
    return "://" in str(cache)


def store_at(cache: str | os.PathLike[str]) -> FileStore:
    if not isinstance(cache, str | os.PathLike):
        raise InputError(f"cache must be a folder or an fsspec URL, not {cache!r}.")
    location = os.fspath(cache).removeprefix("file://")
    if is_url(location):
        return RemoteStore(location)
    check_folder("cache", folder := Path(location).expanduser().absolute())
    return FileStore(str(folder))


def open_store(cache: str | os.PathLike[str] | None) -> FileStore | None:
    """The store that a `cache` argument names."""
    return None if cache is None else store_at(cache)
