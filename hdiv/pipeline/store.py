"""The content-addressed store: one checksummed file for each stage and split, and how it is listed and pruned."""

import errno
import logging
import os
import re
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from hdiv.errors import InputError, install_command
from hdiv.files import check_folder, naming
from hdiv.pipeline import codec
from hdiv.pipeline.redaction import masked, scrubbed
from hdiv.pipeline.stage import digest

PROBE = "probe"
"""The stage under which we try a store out."""
ABANDONED_AFTER = 3600
"""Seconds. A younger temporary file may belong to a run that is still writing it."""
_SHARED = "shared"
"""A file by which a cache's owner asks that entries be as readable as any other new file."""
_HOW_TO_SHARE = f"Its owner can share it: put a file named {_SHARED!r} in it, and grant access with chmod -R."

T = TypeVar("T")
_STAGE = re.compile(r"\w+")
_ENTRY = re.compile(r"[0-9a-f]{64}\.arrow(\.[0-9a-f]{32}\.tmp)?")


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


class SharedStages:
    """A store for some stages alone. They are held in memory, in front of the user's cache if there is one."""

    def __init__(self, stages: Collection[str], cache: Store | None) -> None:
        self._stages = stages
        self._cache = cache
        self._memory = MemoryStore()

    def has(self, stage: str, key: str) -> bool:
        return self.get(stage, key) is not None

    def get(self, stage: str, key: str) -> codec.Arrays | None:
        if stage not in self._stages:
            return None
        if not self._memory.has(stage, key) and self._cache and (arrays := self._cache.get(stage, key)) is not None:
            self._memory.put(stage, key, arrays)
        return self._memory.get(stage, key)

    def put(self, stage: str, key: str, arrays: codec.Arrays) -> None:
        if stage in self._stages:
            self._memory.put(stage, key, arrays)
            if self._cache:
                self._cache.put(stage, key, arrays)


class FileStore:
    """A folder of entries. One that we may read and not write serves what it has, and keeps nothing new."""

    cure = f"Choose another cache. {_HOW_TO_SHARE}"

    def __init__(self, url: str) -> None:
        self.url = url
        """What `store_at` takes. It may hold a password, so it is only ever handed to workers."""
        self.location = masked(url)
        """What may be printed."""
        self.root = url
        self._is_read_only = False

    def has(self, stage: str, key: str) -> bool:
        return codec.is_intact(key, self._read(self._path(stage, key)))

    def get(self, stage: str, key: str) -> dict[str, np.ndarray] | None:
        return codec.decode(key, self._read(self._path(stage, key)))

    def put(self, stage: str, key: str, arrays: codec.Arrays) -> None:
        if self._is_read_only:
            return
        try:
            self._write(self._path(stage, key), key, arrays)
        except OSError as error:
            if not _is_refusal(error):
                raise
            if not self.has_entries():
                raise InputError(f"Cannot write to the cache {self.location!r}. {self.cure}") from None
            self._is_read_only = True
            logging.getLogger("hdiv").warning(
                f"The cache {self.location!r} is read-only, so what it lacks is computed and not kept."
            )

    def remove(self, paths: Iterable[str]) -> None:
        def remove_each(filesystem: Any) -> None:
            for path in paths:
                with suppress(FileNotFoundError):
                    filesystem.rm_file(path)

        self.call(remove_each)

    @contextmanager
    def probe(self) -> Iterator[str | None]:
        """Yields the key of an entry for the stage `PROBE`, which lasts for the block, or None if we may not write."""
        key = digest(uuid.uuid4().hex)
        self.put(PROBE, key, {"mark": np.zeros(1)})
        if self._is_read_only:
            yield None
            return
        try:
            yield key
        finally:
            self.remove([self._path(PROBE, key)])

    def is_writable(self) -> bool:
        with self.probe() as key:
            return key is not None

    def has_entries(self) -> bool:
        return os.path.isdir(self.entries_folder)

    @property
    def entries_folder(self) -> str:
        return f"{self.root}/v{codec.FORMAT}"

    def call(self, action: Callable[[Any], T]) -> T:
        """Apply `action` to the store's fsspec filesystem."""
        import fsspec

        return action(fsspec.filesystem("file"))

    def _read(self, path: str) -> bytes:
        try:
            entry = Path(path).read_bytes()
        except (FileNotFoundError, PermissionError):  # another user's entry is as good as absent
            return b""
        with suppress(OSError):
            os.utime(path)  # pruning goes by last use
        return entry

    def _write(self, path: str, key: str, arrays: codec.Arrays) -> None:
        """Entries can hold rows of the data, so they are their owner's alone unless the cache is shared."""
        entry = Path(path)
        waiting = Path(self.entries_folder)
        allowed = 0o777 if os.path.exists(f"{self.root}/{_SHARED}") else 0o700
        for folder in (Path(self.root), waiting, entry.parent):
            folder.mkdir(allowed, parents=True, exist_ok=True)
        unfinished = waiting / f"{entry.name}.{uuid.uuid4().hex}.tmp"
        try:
            with naming(entry), open(unfinished, "xb", opener=partial(os.open, mode=allowed & 0o666)) as file:
                codec.write(file, key, arrays)
            unfinished.replace(entry)
        except FileNotFoundError:
            if not entry.exists():  # otherwise another run wrote the same entry first, and cleared ours away
                raise
        finally:
            unfinished.unlink(missing_ok=True)
        _clear_away(waiting, key)

    def _path(self, stage: str, key: str) -> str:
        return f"{self.entries_folder}/{stage}/{key}.arrow"


class RemoteStore(FileStore):
    """Entries at an fsspec URL. An object store shows an upload whole or not at all, and checksums guard the rest.

    We may have rights to our own prefix alone, so nothing above it is looked at unless a write finds it missing.
    """

    cure = "Check its URL and credentials."

    def __init__(self, url: str, create: bool = True) -> None:
        super().__init__(url)
        try:
            self.call(lambda filesystem: self._open(filesystem, create))
        except OSError as error:
            needs_extra = url.startswith("s3") and find_spec("s3fs") is None
            cure = f"Run {install_command('s3')}" if needs_extra else self.cure
            raise InputError(f"{error} {cure}") from None

    def has_entries(self) -> bool:
        with suppress(FileNotFoundError, PermissionError):
            return bool(self.call(lambda filesystem: filesystem.ls(self.entries_folder)))
        return False

    def call(self, action: Callable[[Any], T]) -> T:
        """Each backend has exceptions of its own, and may quote the URL. They become `OSError`s with no password."""
        import fsspec

        try:
            return action(fsspec.url_to_fs(self.url)[0])
        except Exception as error:
            kind: type[OSError] = OSError
            if isinstance(error, FileNotFoundError):
                kind = FileNotFoundError
            elif _is_refusal(error):
                kind = PermissionError
            said = scrubbed(str(error) or type(error).__name__, self.url).splitlines()[0].rstrip(".")
        # Outside the handler, so that the backend's exception is not chained to ours.
        raise kind(f"Cannot use the cache {self.location!r}: {said}.")

    def _open(self, filesystem: Any, create: bool) -> None:
        import fsspec

        self.root = fsspec.url_to_fs(self.url)[1].rstrip("/")
        if create:
            self._read_from(filesystem, self._path(PROBE, "0" * 64))
            return
        with suppress(FileNotFoundError):
            filesystem.ls(self.root)
            return
        # An object store has no empty folders, so only a missing bucket shows that the URL is wrong.
        bucket = self.root[0] + self.root[1:].partition("/")[0]
        try:
            filesystem.info(bucket)
        except FileNotFoundError:
            raise FileNotFoundError(f"there is no bucket or folder {bucket!r}") from None
        except PermissionError:  # it is there, and not ours to look at
            return

    def _read(self, path: str) -> bytes:
        return self.call(lambda filesystem: self._read_from(filesystem, path))

    @staticmethod
    def _read_from(filesystem: Any, path: str) -> bytes:
        # To those who may not list the whole bucket, S3 reports a missing object as forbidden.
        with suppress(FileNotFoundError, PermissionError):
            return filesystem.cat_file(path)
        return b""

    def _write(self, path: str, key: str, arrays: codec.Arrays) -> None:
        entry = BytesIO()
        codec.write(entry, key, arrays)

        def upload(filesystem: Any) -> None:
            try:
                filesystem.pipe_file(path, entry.getvalue())
            except FileNotFoundError:  # the bucket is missing, or this kind of store has real folders
                filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
                filesystem.pipe_file(path, entry.getvalue())

        self.call(upload)


def is_url(cache: str | os.PathLike[str]) -> bool:
    return "://" in str(cache)


def store_at(cache: str | os.PathLike[str], create: bool = True) -> FileStore:
    """The store in a folder or at an fsspec URL. With `create=False` it is only looked at, and no bucket is made."""
    if not isinstance(cache, str | os.PathLike):
        raise InputError(f"cache must be a folder or an fsspec URL, not {masked(repr(cache))}.")
    location = os.fspath(cache).removeprefix("file://")
    if is_url(location):
        return RemoteStore(location, create)
    folder = Path(location).expanduser().absolute()
    store = FileStore(str(folder))
    if os.path.isdir(folder) and not os.access(folder, os.X_OK):
        raise InputError(f"The cache {store.location!r} is another user's. {store.cure}")
    if not store.has_entries():
        check_folder("cache", folder)
    return store


def open_store(cache: str | os.PathLike[str] | None) -> FileStore | None:
    """The store that a `cache` argument names."""
    return None if cache is None else store_at(cache)


def why_unseen(cache: str, key: str | None) -> str:
    """Why this process cannot use the store in which another has put the probe `key`, or ""."""
    try:
        store = store_at(cache, create=False)
        return "" if key is None or store.has(PROBE, key) else "what we wrote is not there"
    except (InputError, OSError) as error:
        return str(error)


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


def stale_entries(store: FileStore, older_than: float, max_size: float) -> list[Entry]:
    """Those older than so many seconds, the least recently used beyond so many bytes, and abandoned partial ones."""
    stale = []
    kept = 0
    for entry in sorted(entries(store), key=lambda entry: entry.age):
        if entry.is_partial:
            is_stale = entry.age > ABANDONED_AFTER
        else:
            kept += entry.size
            is_stale = entry.age > older_than or kept > max_size
        if is_stale:
            stale.append(entry)
    return stale


def _name(info: dict[str, Any]) -> str:
    return info["name"].rstrip("/").rpartition("/")[2]


def _clear_away(waiting: Path, written: str) -> None:
    """Remove what killed runs left: other attempts at the entry just written, and anything old."""
    for file in waiting.glob("*.arrow.*.tmp"):
        with suppress(OSError):
            if file.name.startswith(written) or time.time() - file.stat().st_mtime > ABANDONED_AFTER:
                file.unlink()


def _is_refusal(error: Exception) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "errno", None) == errno.EROFS
