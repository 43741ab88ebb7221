"""How much memory a job needs, worked out before it starts. docs/data.md explains the figures."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hdiv.errors import InputError
from hdiv.methods.paper.theta import NODES_IN_A_PIECE
from hdiv.spec import Spec

LIMIT_VARIABLE = "HDIV_MEMORY_GB"


class Shape(NamedTuple):
    rows: int
    endogenous: int
    controls: int
    instruments: int
    targets: int = 1


def needed_bytes(shape: Shape, spec: Spec) -> tuple[int, int]:
    """What all threads share, and what each adds."""
    n, m, p, e, t = shape
    width = 1 + m + p + e
    by_target = n * t * bool(spec.cluster) + 3 * t * width
    shared = 2 * n * width + 3 * width**2 + 3 * (1 if spec.method in ("ols", "2sls") else spec.splits) * t**2
    own = 8 * n * (1 + m) + by_target + (m + p) ** 2
    if spec.method == "paper":
        folds = (spec.tuning.folds or 10) + 1
        own += (folds + 2) * max(p + e, p + m) ** 2
        if p + e >= 2 * NODES_IN_A_PIECE:  # threads then share one split
            shared, own = shared + own, folds * 200 * width
    elif spec.method == "refit" and e > m + 2:
        own += (2 * (spec.tuning.folds or 5) + 2) * (m + e) ** 2
    return 8 * shared, 8 * own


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


def affordable_threads(shape: Shape, spec: Spec) -> int:
    """How many threads fit in memory. If not even one does, the job is refused."""
    (shared, own), available = needed_bytes(shape, spec), available_bytes()
    if shared + own <= available:
        return int((available - shared) // own)
    cures = ["use fewer rows or columns", "absorb= categories in place of dummies"]
    cures += ["name fewer targets"] * (shape.targets > 100) + ["use method='refit'"] * (spec.method == "paper")
    raise InputError(
        f"This fit needs about {(shared + own) / 1e9:,.1f} GB of memory for {shape.rows:,} rows and "
        f"{sum(shape[1:4]):,} columns, and {available / 1e9:,.1f} GB is available. You could {', '.join(cures)}, or "
        f"move to a larger machine. {LIMIT_VARIABLE} overrides the limit."
    )
