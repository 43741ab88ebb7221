"""What preparing a sample is told. It learns what a method needs, and never which method that is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol


class Shape(NamedTuple):
    """The size of a model, known before its columns are formed."""

    rows: int
    endogenous: int
    controls: int
    instruments: int
    targets: int = 1
    coded: int = 0
    """How many of the controls and instruments are dummies held as codes, which take no room by row."""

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


class Request(Protocol):
    """The settings that decide a sample. `hdiv.spec.Spec` is one."""

    @property
    def formula(self) -> str | None: ...
    @property
    def outcome(self) -> str | None: ...
    @property
    def endogenous(self) -> tuple[str, ...]: ...
    @property
    def controls(self) -> tuple[str, ...]: ...
    @property
    def instruments(self) -> tuple[str, ...]: ...
    @property
    def targets(self) -> tuple[str, ...] | Literal["all"] | None: ...
    @property
    def standardize(self) -> bool: ...
    @property
    def cluster(self) -> tuple[str, ...]: ...
    @property
    def absorb(self) -> tuple[str, ...]: ...
    @property
    def weights(self) -> str | None: ...
    @property
    def keep(self) -> tuple[str, ...]: ...
    @property
    def read(self) -> Mapping[str, Any]: ...
    @property
    def where(self) -> str | None: ...
    @property
    def needs(self) -> Needs: ...
