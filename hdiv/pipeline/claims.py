"""Notes that show which runs were killed.

A run writes a note and holds a lock beside it. The system frees the lock however the process ends, so a note whose
lock is free was abandoned.
"""

import json
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from filelock import FileLock

# A claim only improves a later message, so a full disk or a lack of locks must not stop the run.
_TOLERATED = (OSError, NotImplementedError)


class Claim:
    """Holds a note in `folder` until the block ends."""

    def __init__(self, folder: Path, note: dict[str, Any]) -> None:
        self._path = folder / f"{uuid.uuid4().hex}.json"
        self._lock = FileLock(self._path.with_suffix(".lock"))
        self._note = note
        self._is_left = False

    def __enter__(self) -> Self:
        with suppress(*_TOLERATED):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
            self._write(self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._is_left:
            _remove(self._path)
        self._lock.release()

    def leave(self, **more: Any) -> None:
        """Abandon the note on purpose, with more in it for whoever finds it."""
        self._is_left = True
        with suppress(*_TOLERATED):
            self._write(self._note | more)

    def _write(self, note: dict[str, Any]) -> None:
        partial = self._path.with_suffix(".tmp")
        partial.write_text(json.dumps({"format": 1} | note))
        partial.replace(self._path)


@dataclass(frozen=True)
class Abandoned:
    path: Path
    note: dict[str, Any]

    def forget(self) -> None:
        _remove(self.path)


def abandoned(folder: Path) -> Iterator[Abandoned]:
    """The notes in `folder` that no process holds."""
    for path in sorted(folder.glob("*.json")):
        try:
            with FileLock(path.with_suffix(".lock"), timeout=0):
                note = json.loads(path.read_bytes())
        except FileNotFoundError:  # its run has just ended, and our look made a new lock file
            _remove(path)
        except (*_TOLERATED, ValueError):  # a held lock gives a TimeoutError, which is an OSError
            continue
        else:
            yield Abandoned(path, note)


def _remove(path: Path) -> None:
    for file in (path, path.with_suffix(".tmp"), path.with_suffix(".lock")):
        with suppress(OSError):
            file.unlink()
