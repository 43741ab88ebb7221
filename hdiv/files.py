"""Writing a set of files so that a reader finds all the new ones or all the old ones."""

import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from hdiv.errors import InputError, listing

_LOCK = ".hdiv.lock"
_STAGING = ".hdiv-"
_URL_SCHEME = re.compile(r"[A-Za-z][A-Za-z\d+]+:")


class PartlyReplaced(OSError):
    """Writing failed, and so did putting the old files back."""


def write_files(folder: Path, contents: Mapping[str, str | bytes], remove: Collection[str] = ()) -> None:
    """Write and remove all of these files, which are named relative to `folder`, or on any error none."""
    check_folder("out", folder)
    folder.mkdir(parents=True, exist_ok=True)
    with _alone_in(folder), TemporaryDirectory(".tmp", _STAGING, folder, ignore_cleanup_errors=True) as staging:
        # Removals go first, since on a disk that ignores case one may name a file that is also written.
        wanted = [*((name, None) for name in remove if name not in contents), *contents.items()]
        changes = [_Change(folder / name, new, Path(staging, str(place))) for place, (name, new) in enumerate(wanted)]
        try:
            for change in changes:
                change.apply()
        except BaseException as error:
            if stuck := [str(change.path) for change in reversed(changes) if not change.undo()]:
                raise PartlyReplaced(f"{error}. These files are new, and the others old: {listing(stuck)}.") from error
            raise
        for change in changes:
            _remove_leftovers(change.path)


def check_folder(setting: str, folder: Path) -> None:
    """Fail before the work, and not after it."""
    if any(map(_URL_SCHEME.fullmatch, folder.parts)):  # it would become a folder, named after any password in it
        raise InputError(f"{setting} must be a folder on this machine, and not a URL.")
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{setting} must be a folder, but {str(existing)!r} is a file. Choose another path.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {str(existing)!r}. Choose another {setting} folder.")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """An error names `path`. That of a full disk names no file, and others name a temporary one."""
    try:
        yield
    except OSError as error:
        named = OSError(error.errno, error.strerror or str(error), str(path))
        if isinstance(named, PermissionError):
            named.add_note("If that file is open in another program, such as Excel, close it and run again.")
        raise named from None


class _Change:
    """One file's new content, or None to remove it. All that needs room on the disk is done before `apply`."""

    def __init__(self, path: Path, content: str | bytes | None, staging: Path) -> None:
        self.path = path
        self._new = None if content is None else staging.with_suffix(".new")
        self._old = staging.with_suffix(".old")
        self._is_applied = False
        with naming(path):
            with suppress(FileNotFoundError):
                shutil.copyfile(path, self._old)
            if content is not None:
                _write(staging.with_suffix(".new"), content.encode() if isinstance(content, str) else content)

    def apply(self) -> None:
        with naming(self.path):
            self._put(self._new)
        self._is_applied = True

    def undo(self) -> bool:
        """Whether the file is as it was."""
        with suppress(OSError):
            if self._is_applied:
                self._put(self._old if self._old.exists() else None)
            return True
        return False

    def _put(self, source: Path | None) -> None:
        if source is None:
            self.path.unlink(missing_ok=True)
        else:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            os.replace(source, self.path)


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _remove_leftovers(path: Path) -> None:
    """Releases up to 0.2 wrote beside the file, and a kill left that behind."""
    for left in path.parent.glob(f"{path.name}.{'[0-9a-f]' * 32}.tmp"):
        with suppress(OSError):
            left.unlink()


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Wait for other writers. Any staging folder that is still there then belongs to one that was killed."""
    from filelock import FileLock

    lock = FileLock(folder / _LOCK)
    with suppress(OSError, NotImplementedError):  # some network disks have no locks
        lock.acquire()
        for left in folder.glob(f"{_STAGING}*.tmp"):
            shutil.rmtree(left, ignore_errors=True)
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            (folder / _LOCK).unlink()
