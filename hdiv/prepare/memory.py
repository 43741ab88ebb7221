"""How much memory a job needs, worked out before it starts. docs/memory.md explains the figures."""

from hdiv.errors import InputError
from hdiv.prepare.available import LIMIT_VARIABLE, available_bytes, chosen_bytes, held_bytes, machine_bytes
from hdiv.prepare.request import Request, Shape
from hdiv.read.table import Table

_READER_BUFFERS = 0.15e9
_BUFFER_A_COLUMN = 40_000
_COLUMNS_IN_HAND = 4
"""How many columns are held at once, while a source is read a column at a time."""
_WORKER_LIBRARIES = 0.35e9
"""The bytes that a worker process takes before it holds any data."""
_ANY_NUMBER = 2**20
"""How many threads or workers fit where memory is no limit."""


def on_disk(shape: Shape, spec: Request) -> bool:
    """Whether the dense columns go to a mapped file, because they do not fit beside one thread's work."""
    return _matrix_bytes(shape) + sum(_working_bytes(shape, spec)) > available_bytes()


def needed_bytes(shape: Shape, spec: Request) -> tuple[int, int]:
    """What all threads share, and what each adds. A mapped file takes none."""
    shared, own = _working_bytes(shape, spec)
    return shared + (0 if on_disk(shape, spec) else _matrix_bytes(shape)), own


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


def check_readable(table: Table, columns: int) -> None:
    """A text file or a workbook gives all of its used columns at once, and other sources give one at a time."""
    cells = 8 * table.rows * (min(columns, _COLUMNS_IN_HAND) if table.by_column else columns)
    buffers = min(cells, max(_READER_BUFFERS, _BUFFER_A_COLUMN * columns))
    if (size := cells + buffers) > (available := available_bytes()):
        cure = "Use fewer rows" if table.by_column else "Save the data as Parquet, which is read a column at a time"
        raise InputError(
            f"Reading {columns:,} columns of {table.rows:,} rows needs about {_gigabytes(size)} of memory, and "
            f"{_gigabytes(available)} is available. {cure}, or move to a larger machine. {LIMIT_VARIABLE} overrides "
            "the limit."
        )


def _matrix_bytes(shape: Shape) -> int:
    """The dense columns, once as they are read and once as they are prepared."""
    return 2 * 8 * shape.rows * (shape.width - shape.coded)


def _working_bytes(shape: Shape, spec: Request) -> tuple[int, int]:
    method = spec.needs.memory(shape)
    by_target = shape.rows * shape.targets * bool(spec.cluster) + 3 * shape.targets * shape.width
    return 8 * method.shared, 8 * (by_target + method.each_thread)


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e9:.3f} GB"
