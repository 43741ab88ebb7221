"""A simulation study's settings, checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from hdiv.errors import InputError
from hdiv.simulate.cells import PUBLISHED_REPS, Cell, select_cells
from hdiv.simulate.panel import RECORD_SEED
from hdiv.validation import whole_number

DEFAULT_METHODS = ("paper", "refit")
MOST_REPS = 100_000
"""A coverage is then known to 0.0007."""


@dataclass(frozen=True)
class Plan:
    cells: tuple[Cell, ...]
    methods: tuple[str, ...]
    reps: int
    seed: int

    @classmethod
    def of(
        cls,
        designs: Any = "paper",
        reps: int = PUBLISHED_REPS,
        methods: str | Sequence[str] = DEFAULT_METHODS,
        splits: int | None = None,
        targets: str | None = None,
        seed: int = RECORD_SEED,
    ) -> "Plan":
        """From the arguments of `monte_carlo`."""
        cells = select_cells(designs)
        if splits is not None:
            cells = tuple(replace(cell, splits=whole_number("splits", splits, least=1)) for cell in cells)
        if targets is not None:
            if targets not in ("all", "fifth", "first"):
                raise InputError(f"In a simulation, targets must be 'all', 'fifth' or 'first', not {targets!r}.")
            cells = tuple(replace(cell, targets=targets) for cell in cells)
        methods = tuple(dict.fromkeys([methods] if isinstance(methods, str) else methods))
        if not methods:
            raise InputError("methods is empty. Name at least one, such as 'refit'.")
        for method in methods:
            cells[0].spec(method, 0)
        return cls(cells, methods, whole_number("reps", reps, 1, MOST_REPS), whole_number("seed", seed, least=0))
