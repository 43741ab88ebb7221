"""What a method needs of a sample, and the memory that its job will take. docs/data.md explains the figures."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from hdiv.dependence.kinds import kind_for
from hdiv.dependence.sectors import Sectors
from hdiv.errors import InputError
from hdiv.memory import LIMIT_VARIABLE, available_bytes, chosen_bytes, gigabytes, held_bytes, machine_bytes
from hdiv.read.table import DataTable
from hdiv.settings import Settings

MOST_SECTORS = 10_000
"""Time grows with their cube."""
_SHARED_BY_SECTOR, _OWN_BY_SECTOR = 2, 4
"""How many matrices of sectors by sectors all threads share, and how many each adds."""
_READER_BUFFERS = 0.15e9
_BUFFER_A_COLUMN = 40_000
_COLUMNS_IN_HAND = 4
"""How many columns are held at once, while a source is read a column at a time."""
_WORKER_LIBRARIES = 0.35e9
"""The bytes that a worker process takes before it holds any data."""
_ANY_NUMBER = 2**20
"""How many threads or workers fit where memory is no limit."""


class Shape(NamedTuple):
    """The size of a model, known before its columns are formed."""

    rows: int
    endogenous: int
    controls: int
    instruments: int
    targets: int = 1
    coded: int = 0
    """How many of the controls and instruments are dummies held as codes, which take no room by row."""
    sectors: Sectors | None = None

    @property
    def width(self) -> int:
        """All columns, with the outcome."""
        return 1 + self.endogenous + self.controls + self.instruments


def can_keep(controls: int, rows: int) -> bool:
    """Keeping p controls lengthens an interval by 1/√(1 − p/n), which is at most 41% up to half of the rows.

    `rows` are those that the absorbed effects leave. The intercept's one is given back.
    """
    return 2 * controls <= rows + 1


class Memory(NamedTuple):
    """The numbers, of 8 bytes each, that a method holds at once beside the data."""

    shared: int
    each_thread: int


class RawKind(Enum):
    FEATURES = auto()
    """The controls, but for the dummies of categories with many levels."""
    EVERYTHING = auto()
    """Every variable and control, and the absorbed effects as dummies."""


@dataclass(frozen=True, kw_only=True)
class Needs:
    label: str
    """How messages name the method, such as "method='2sls'"."""
    least_rows: int
    uses_instruments: bool
    full_rank: bool
    """Columns that earlier ones span must be dropped, and the rest must be fewer than the rows."""
    drops_exact_rows: bool
    memory: Callable[[Shape], Memory]
    roomier: str
    """How messages name a method that takes more columns in less memory, or "" if there is none."""
    raw: RawKind | None = None
    """What learners need of the columns as they were given."""


class Request(Settings):
    """Settings, with what their method needs. `Spec` is one."""

    @property
    def needs(self) -> Needs:
        raise NotImplementedError


def on_disk(shape: Shape, spec: Request) -> bool:
    """Whether the dense columns go to a mapped file, because they do not fit beside one thread's work."""
    return _matrix_bytes(shape) + sum(_working_bytes(shape, spec)) > available_bytes()


def affordable_threads(shape: Shape, spec: Request) -> int:
    """How many threads fit in memory. If not even one does, the job is refused."""
    shared, own = _needed_bytes(shape, spec)
    available = available_bytes()
    if shared + own <= available:
        return int(min((available - shared) / own, _ANY_NUMBER))
    cures = ["use fewer rows or columns", "absorb= categories in place of dummies"]
    if shape.targets > 100:
        cures.append("name fewer targets")
    if shape.sectors:
        cures.append("merge small sectors")
    if spec.needs.roomier:
        cures.append(f"use {spec.needs.roomier}")
    raise InputError(
        f"This fit needs about {gigabytes(shared + own)} of memory for {shape.rows:,} rows and "
        f"{shape.width - 1:,} columns, and {gigabytes(available)} is available. You could {', '.join(cures)}, or "
        f"move to a larger machine. {LIMIT_VARIABLE} overrides the limit."
    )


def affordable_workers(shape: Shape, spec: Request, wanted: int = _ANY_NUMBER) -> int:
    """How many worker processes of one thread, up to `wanted`, fit on this machine beside the present process."""
    shared, own = _needed_bytes(shape, spec)
    each = shared + own + _WORKER_LIBRARIES
    spare = max((chosen_bytes() or machine_bytes()) - held_bytes(), 0)
    if each > spare:
        raise InputError(
            f"A worker process needs about {gigabytes(each)} of memory, and {gigabytes(spare)} is left. Run "
            f"without local Dask workers, since threads share one copy of the data. {LIMIT_VARIABLE} overrides "
            "the limit."
        )
    return int(min(spare / each, wanted))


def check_readable(table: DataTable, columns: int) -> None:
    """A text file or a workbook gives all of its used columns at once, and other sources give one at a time."""
    cells = 8 * table.rows * (min(columns, _COLUMNS_IN_HAND) if table.by_column else columns)
    buffers = min(cells, max(_READER_BUFFERS, _BUFFER_A_COLUMN * columns))
    if (size := cells + buffers) > (available := available_bytes()):
        cure = "Use fewer rows" if table.by_column else "Save the data as Parquet, which is read a column at a time"
        raise InputError(
            f"Reading {columns:,} columns of {table.rows:,} rows needs about {gigabytes(size)} of memory, and "
            f"{gigabytes(available)} is available. {cure}, or move to a larger machine. {LIMIT_VARIABLE} overrides "
            "the limit."
        )


def check_sector_count(count: int) -> None:
    """Before any share is read."""
    if count > MOST_SECTORS:
        raise InputError(f"shares names {count:,} sectors, and may name {MOST_SECTORS:,}. Merge the small ones.")
    check_shares_fit(count, 0)


def check_shares_fit(sectors: int, share_bytes: int) -> None:
    size = share_bytes + 8 * (_SHARED_BY_SECTOR + _OWN_BY_SECTOR) * sectors**2
    if size and size > (available := available_bytes()):
        raise InputError(
            f"The shares of {sectors:,} sectors need about {gigabytes(size)} of memory, and {gigabytes(available)} is "
            f"available. Merge small sectors, or move to a larger machine. {LIMIT_VARIABLE} overrides the limit."
        )


def _needed_bytes(shape: Shape, spec: Request) -> tuple[int, int]:
    """What all threads share, and what each adds. A mapped file takes none."""
    shared, own = _working_bytes(shape, spec)
    return shared + (0 if on_disk(shape, spec) else _matrix_bytes(shape)), own


def _matrix_bytes(shape: Shape) -> int:
    """The dense columns, once as they are read and once as they are prepared."""
    return 2 * 8 * shape.rows * (shape.width - shape.coded)


def _working_bytes(shape: Shape, spec: Request) -> tuple[int, int]:
    method = spec.needs.memory(shape)
    kind = kind_for(spec)
    forms_scores = bool(kind.reads or kind.label_columns(spec))
    by_target = shape.rows * shape.targets * forms_scores + 3 * shape.targets * shape.width
    shared, own = 8 * method.shared, 8 * (by_target + method.each_thread)
    if shape.sectors is None:
        return shared, own
    square = 8 * len(shape.sectors.names) ** 2
    held = sum(array.nbytes for array in shape.sectors.arrays().values())
    return shared + held + _SHARED_BY_SECTOR * square, own + _OWN_BY_SECTOR * square
