"""The content-addressed store: one checksummed file for each stage and split."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import numpy as np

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

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.location = str(Path(location).expanduser().absolute())

    def has(self, stage: str, key: str) -> bool:
        return codec.is_intact(key, self._read(stage, key))

    def get(self, stage: str, key: str) -> dict[str, np.ndarray] | None:
        return codec.decode(key, self._read(stage, key))

    def put(self, stage: str, key: str, arrays: codec.Arrays) -> None:
        path = self._path(stage, key)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            partial.write_bytes(codec.encode(key, arrays))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _read(self, stage: str, key: str) -> bytes:
        with suppress(FileNotFoundError):
            return self._path(stage, key).read_bytes()
        return b""

    def _path(self, stage: str, key: str) -> Path:
        return Path(self.location, f"v{codec.FORMAT}", stage, f"{key}.arrow")


def open_store(cache: str | os.PathLike[str] | None) -> FileStore | None:
    """The store that a `cache` argument names."""
    return None if cache is None else FileStore(cache)
