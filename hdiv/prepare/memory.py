"""How much memory a job needs, worked out before it starts. docs/memory.md explains the figures."""

from hdiv.errors import InputError
from hdiv.prepare.available import LIMIT_VARIABLE, available_bytes, chosen_bytes, held_bytes, machine_bytes
from hdiv.prepare.request import Request, Shape

_WORKER_LIBRARIES = 0.35e9
"""The bytes that a worker process takes before it holds any data."""
_ANY_NUMBER = 2**20
"""How many threads or workers fit where memory is no limit."""


def needed_bytes(shape: Shape, spec: Request) -> tuple[int, int]:
    """What all threads share, and what each adds."""
    method = spec.needs.memory(shape)
    data = 2 * shape.rows * (shape.width - shape.coded)
    by_target = shape.rows * shape.targets * bool(spec.cluster) + 3 * shape.targets * shape.width
    return 8 * (data + method.shared), 8 * (by_target + method.each_thread)


def affordable_threads(shape: Shape, spec: Request) -> int:
    """How many threads fit in memory. If not even one does, the job is refused."""
    shared, own = needed_bytes(shape, spec)
    available = available_bytes()
    if shared + own <= available:
        return int(min((available - shared) / own, _ANY_NUMBER))
    cures = ["use fewer rows or columns", "absorb= categories in place of dummies"]
    cures += ["name fewer targets"] * (shape.targets > 100)
    cures += [f"use {spec.needs.roomier}"] * bool(spec.needs.roomier)
    raise InputError(
        f"This fit needs about {_gigabytes(shared + own)} of memory for {shape.rows:,} rows and "
        f"{shape.width - 1:,} columns, and {_gigabytes(available)} is available. You could {', '.join(cures)}, or "
        f"move to a larger machine. {LIMIT_VARIABLE} overrides the limit."
    )


def affordable_workers(shape: Shape, spec: Request, wanted: int = _ANY_NUMBER) -> int:
    """How many worker processes of one thread, up to `wanted`, fit on this machine beside the present process."""
    shared, own = needed_bytes(shape, spec)
    each = shared + own + _WORKER_LIBRARIES
    spare = max((chosen_bytes() or machine_bytes()) - held_bytes(), 0)
    if each > spare:
        raise InputError(
            f"A worker process needs about {_gigabytes(each)} of memory, and {_gigabytes(spare)} is left. Run "
            f"without local Dask workers, since threads share one copy of the data. {LIMIT_VARIABLE} overrides "
            "the limit."
        )
    return int(min(spare / each, wanted))


def check_room(size: float, what: str) -> None:
    """Refuse one step that would take `size` bytes."""
    if size > (available := available_bytes()):
        raise InputError(
            f"{what} would need about {_gigabytes(size)} of memory, and {_gigabytes(available)} is available. Use "
            f"fewer rows or terms, or move to a larger machine. {LIMIT_VARIABLE} overrides the limit."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e9:.3f} GB"
