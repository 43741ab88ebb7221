"""Listing and pruning a store. Only files with the store's own names, in its own places, are ever touched."""

import re
import time
from contextlib import suppress
from typing import Any, NamedTuple

from hdiv.pipeline import codec
from hdiv.pipeline.store import ABANDONED_AFTER, FileStore

_STAGE = re.compile(r"\w+")
_ENTRY = re.compile(r"[0-9a-f]{64}\.arrow(\.[0-9a-f]{32}\.tmp)?")


class Entry(NamedTuple):
    path: str
    stage: str
    size: int
    age: float
    """Seconds since its last use, or on an object store since it was written."""

    @property
    def is_partial(self) -> bool:
        return self.path.endswith(".tmp")


def entries(store: FileStore) -> list[Entry]:
    return store.call(lambda filesystem: _entries(filesystem, store.root))


def _entries(filesystem: Any, root: str) -> list[Entry]:
    now = time.time()
    filesystem.invalidate_cache()

    def children(path: str, kind: str, pattern: re.Pattern[str]) -> list[dict[str, Any]]:
        with suppress(FileNotFoundError):
            listed = filesystem.ls(path, detail=True)
            return [c for c in listed if c["type"] == kind and not c.get("islink") and pattern.fullmatch(_name(c))]
        return []

    def modified(file: dict[str, Any]) -> float:
        when = file.get("mtime") or file.get("LastModified") or filesystem.modified(file["name"])
        return when if isinstance(when, int | float) else when.timestamp()

    return [
        Entry(file["name"], _name(stage), file["size"], now - modified(file))
        for version in children(root, "directory", re.compile(f"v{codec.FORMAT}"))
        # Unfinished entries wait beside the stages' folders.
        for stage in [version, *children(version["name"], "directory", _STAGE)]
        for file in children(stage["name"], "file", _ENTRY)
    ]


def prune(
    store: FileStore, older_than: float | None = None, max_size: float | None = None, dry_run: bool = False
) -> list[Entry]:
    """Remove what is older than so many seconds, then the least recently used until so many bytes remain."""
    removed = []
    kept = 0
    for entry in sorted(entries(store), key=lambda entry: entry.age):
        kept += 0 if entry.is_partial else entry.size
        is_stale = (older_than is not None and entry.age > older_than) or (max_size is not None and kept > max_size)
        if entry.age > ABANDONED_AFTER if entry.is_partial else is_stale:
            removed.append(entry)
    if not dry_run:
        store.call(lambda filesystem: _remove(filesystem, removed))
    return removed


def _remove(filesystem: Any, doomed: list[Entry]) -> None:
    for entry in doomed:
        with suppress(FileNotFoundError):
            filesystem.rm_file(entry.path)


def _name(info: dict[str, Any]) -> str:
    return info["name"].rstrip("/").rpartition("/")[2]
