"""Writing files so that no reader sees half of one."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from hdiv.errors import InputError


@contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Yields a temporary path for each. Only when all are written do they take the places of the old files."""
    partials = [path.with_name(f"{path.name}.{uuid.uuid4().hex}.tmp") for path in paths]
    for folder in {path.parent for path in paths}:
        folder.mkdir(parents=True, exist_ok=True)
    try:
        yield partials
        for partial, path in zip(partials, paths, strict=True):
            partial.replace(path)
    except BaseException:
        for partial in partials:
            partial.unlink(missing_ok=True)
        raise


def write_files(folder: Path, contents: Mapping[str, str | bytes]) -> None:
    """All of them, or on a full disk none."""
    check_folder("out", folder)
    with replacing(*(folder / name for name in contents)) as partials:
        for partial, content in zip(partials, contents.values(), strict=True):
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())


def check_folder(setting: str, folder: Path) -> None:
    """Fail before the work, and not after it."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{setting} must be a folder, but {str(existing)!r} is a file. Choose another path.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {str(existing)!r}. Choose another {setting} folder.")
