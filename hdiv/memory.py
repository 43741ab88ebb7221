"""How much memory this process may use. docs/data.md lists the limits."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from hdiv.errors import InputError

LIMIT_VARIABLE = "HDIV_MEMORY_GB"

# For each version of cgroups: the file with the limit, and the line of memory.stat for what cannot be reclaimed.
_CGROUP_FILES = {"cgroup2": ("memory.max", "anon"), "cgroup": ("memory.limit_in_bytes", "total_rss")}


def available_bytes() -> float:
    """What this process may hold, counting what it holds now. It may be infinite."""
    return chosen_bytes() or min(_machine_bytes_in(int(time.monotonic())), process_bytes())


@lru_cache(maxsize=1)
def _machine_bytes_in(second: int) -> float:
    """One reading serves for a second, since a dozen of them would double the time of a small fit."""
    return machine_bytes()


def chosen_bytes() -> float | None:
    """The user's own limit."""
    if not (setting := os.environ.get(LIMIT_VARIABLE, "").strip()):
        return None
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * 1e9
    raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes above 0, or inf, not {setting!r}.")


def machine_bytes(root: Path = Path("/")) -> float:
    """What this process and any that it starts may hold together."""
    import psutil

    held = held_bytes()
    in_groups = (min(limit, limit - used + held) for limit, used in _cgroup_limits(root))
    return max(min([psutil.virtual_memory().available + held, *in_groups]), 0)


def process_bytes() -> float:
    """What `ulimit -d` and `ulimit -v` leave for each process, after what libraries and threads have reserved."""
    if sys.platform == "win32":
        return math.inf
    import resource

    import psutil

    room = math.inf
    for kind, counted in ((resource.RLIMIT_DATA, "data"), (resource.RLIMIT_AS, "vms")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            reserved = getattr(psutil.Process().memory_info(), counted, 0)
            room = min(room, limit - max(reserved - held_bytes(), 0))
    return max(room, 0)


def spare_process_limit() -> None:
    """Under `ulimit`, give Arrow the system's allocator. Its own reserves 1 GiB at once, which the limit counts."""
    if math.isfinite(process_bytes()):
        import pyarrow as pa

        pa.set_memory_pool(pa.system_memory_pool())


def held_bytes() -> int:
    """Without the pages of mapped files, which the system can take back."""
    import psutil

    memory = psutil.Process().memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def _cgroup_limits(root: Path) -> Iterator[tuple[int, int]]:
    """The limit and the use of each control group that holds this process. Slurm and systemd limit a parent."""
    for kind, mount, own in _cgroup_folders(root):
        limit_file, used_key = _CGROUP_FILES[kind]
        for folder in (mount / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no limit is written as "max"
                yield int((folder / limit_file).read_text()), _statistic(folder, used_key)


def _cgroup_folders(root: Path) -> Iterator[tuple[str, Path, Path]]:
    """For each hierarchy that controls memory: its kind, where it is mounted, and this process's group within it."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
        mounts = (root / "proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return
    groups = {}
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for fields in map(str.split, mounts):
        kind, options = fields[-3], fields[-1].split(",")
        if kind in groups and (kind == "cgroup2" or "memory" in options):
            # A container may see only its own part of the hierarchy.
            visible = fields[3]
            own = groups[kind].relative_to(visible) if groups[kind].is_relative_to(visible) else Path()
            yield kind, root / fields[4].lstrip("/"), own


def _statistic(folder: Path, key: str) -> int:
    with suppress(OSError, ValueError):
        lines = (folder / "memory.stat").read_text().splitlines()
        return int(dict(line.split() for line in lines).get(key, 0))
    return 0


def check_room(size: float, what: str) -> None:
    """Refuse one step that would take `size` bytes."""
    if size > (available := available_bytes()):
        raise InputError(
            f"{what} would need about {gigabytes(size)} of memory, and {gigabytes(available)} is available. Use "
            f"fewer rows or terms, or move to a larger machine. {LIMIT_VARIABLE} overrides the limit."
        )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e9:.3f} GB"
