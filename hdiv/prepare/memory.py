"""How much memory a job needs, worked out before it starts. docs/data.md explains the figures."""

import os
from contextlib import suppress
from pathlib import Path

from hdiv.errors import InputError
from hdiv.prepare.request import Request, Shape

LIMIT_VARIABLE = "HDIV_MEMORY_GB"


def needed_bytes(shape: Shape, spec: Request) -> tuple[int, int]:
    """What all threads share, and what each adds."""
    method = spec.needs.memory(shape)
    data = 2 * shape.rows * (shape.width - shape.coded)
    by_target = shape.rows * shape.targets * bool(spec.cluster) + 3 * shape.targets * shape.width
    return 8 * (data + method.shared), 8 * (by_target + method.each_thread)


def available_bytes() -> float:
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes, not {setting!r}.") from None
    import psutil

    limit = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path(container_limit).read_text()))
    return limit


def affordable_threads(shape: Shape, spec: Request) -> int:
    """How many threads fit in memory. If not even one does, the job is refused."""
    (shared, own), available = needed_bytes(shape, spec), available_bytes()
    if shared + own <= available:
        return int((available - shared) // own)
    cures = ["use fewer rows or columns", "absorb= categories in place of dummies"]
    cures += ["name fewer targets"] * (shape.targets > 100) + [f"use {spec.needs.roomier}"] * bool(spec.needs.roomier)
    raise InputError(
        f"This fit needs about {(shared + own) / 1e9:,.1f} GB of memory for {shape.rows:,} rows and "
        f"{sum(shape[1:4]):,} columns, and {available / 1e9:,.1f} GB is available. You could {', '.join(cures)}, or "
        f"move to a larger machine. {LIMIT_VARIABLE} overrides the limit."
    )
