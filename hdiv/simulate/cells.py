"""A simulation study's settings, and its cells: the paper's tables, the calibration panel and users' designs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, NamedTuple

from hdiv.errors import InputError, suggest
from hdiv.fitting.spec import Spec
from hdiv.methods.registry import method_named
from hdiv.settings import MOST_REPS
from hdiv.simulate import designs
from hdiv.simulate.designs import Design
from hdiv.simulate.panel import PANEL
from hdiv.validation import one_or_many, whole_number

PUBLISHED_REPS = 1000
DEFAULT_METHODS = ("paper", "refit")
ALL_TABLES = "paper"
"""The group of all the paper's cells, and those added to them."""


class Published(NamedTuple):
    """A row of a table in Breunig, Mammen and Simoni, section 4. Biases are absolute."""

    bias: float
    lasso_bias: float
    coverage: float
    coverage_nonzero: float
    coverage_zero: float


@dataclass(frozen=True)
class Cell:
    """A design, and how it is fitted and judged."""

    name: str
    design: Design
    group: str = "own"
    judged: int = 0
    """The position in `beta` of the coefficient whose bias, coverage and interval length are reported."""
    targets: str = "all"
    splits: int = 15
    paper_settings: Mapping[str, Any] = field(default_factory=dict)
    """How `method="paper"` departs from its defaults."""
    follows_paper: bool = False
    """Count as the paper does: `paper`'s number stands even where hdiv would call it not identified, and
    the judged coefficient is among the non-zero ones."""
    published: Published | None = None
    note: str = ""

    def spec(self, method: str, seed: int) -> Spec:
        settings = self.paper_settings if method_named(method).is_published else {}
        return Spec.of(outcome="y", targets="all", method=method, splits=self.splits, seed=seed, **settings)


# By (p, rho, alpha).
_TABLE_1 = {
    (100, 0.7, 0.75): (0.002, 1.750, 0.945, 0.897, 0.978),
    (100, 0.7, 0.5): (0.031, 1.825, 0.961, 0.898, 0.978),
    (100, 0.7, 0.25): (0.189, 1.843, 0.948, 0.886, 0.974),
    (100, 0.5, 0.75): (0.001, 1.757, 0.946, 0.897, 0.978),
    (100, 0.5, 0.5): (0.039, 1.832, 0.958, 0.898, 0.978),
    (100, 0.5, 0.25): (0.220, 1.863, 0.944, 0.884, 0.974),
    (100, 0.3, 0.75): (0.004, 1.758, 0.947, 0.897, 0.978),
    (100, 0.3, 0.5): (0.018, 1.832, 0.958, 0.898, 0.978),
    (100, 0.3, 0.25): (0.205, 1.836, 0.945, 0.883, 0.974),
    (200, 0.7, 0.75): (0.079, 1.910, 0.962, 0.923, 0.984),
    (200, 0.7, 0.5): (0.008, 1.924, 0.969, 0.922, 0.984),
    (200, 0.7, 0.25): (0.301, 1.806, 0.943, 0.896, 0.978),
    (200, 0.5, 0.75): (0.082, 1.913, 0.961, 0.923, 0.984),
    (200, 0.5, 0.5): (0.014, 1.917, 0.970, 0.922, 0.984),
    (200, 0.5, 0.25): (0.346, 1.819, 0.944, 0.896, 0.978),
    (200, 0.3, 0.75): (0.087, 1.913, 0.962, 0.923, 0.984),
    (200, 0.3, 0.5): (0.026, 1.917, 0.969, 0.922, 0.984),
    (200, 0.3, 0.25): (0.437, 1.856, 0.947, 0.897, 0.978),
}
_TABLE_2 = {
    100: (0.489, 1.802, 0.941, 0.7741, 0.9753),
    150: (0.401, 1.869, 0.942, 0.691, 0.979),
    200: (0.505, 1.928, 0.936, 0.603, 0.981),
}
_TABLE_3 = {
    100: (0.326, 1.605, 0.908, 0.880, 0.967),
    150: (0.387, 1.735, 0.908, 0.894, 0.969),
    200: (0.450, 1.820, 0.922, 0.901, 0.969),
}
# By (p, q).
_TABLE_4 = {
    (100, 100): (0.236, 1.734, 0.936, 0.879, 0.966),
    (100, 150): (0.016, 0.665, 0.794, 0.892, 0.966),
    (150, 150): (0.138, 1.800, 0.936, 0.894, 0.969),
    (150, 200): (0.029, 0.653, 0.836, 0.897, 0.965),
    (200, 200): (0.029, 1.885, 0.939, 0.899, 0.968),
}
_TABLE_5 = {
    100: (0.070, 0.890, 0.900, 0.967, 0.966),
    150: (0.033, 0.800, 0.907, 0.955, 0.977),
    200: (0.048, 0.706, 0.883, 0.932, 0.978),
}

_NOTES = {
    "table2": "As printed, α₁ = 0.05: the instrument is all but irrelevant.",
    "table3": "As printed, α₁ = 1: nothing is endogenous.",
    "table4": "As printed, α₁ = 1: nothing is endogenous.",
    "table5": "As printed, the instruments are uncorrelated with X₁², so its coefficient is not identified.",
}


def _paper_cell(group: str, label: str, design: partial, row: tuple[float, ...] | None = None) -> Cell:
    cov = "robust" if design.func is designs.heteroskedastic else "classical"
    return Cell(
        f"{group}/{label}",
        design,
        group,
        judged=int(design.func is designs.series),
        splits=1,
        paper_settings={"standardize": False, "cov": cov},
        follows_paper=True,
        published=Published(*row) if row else None,
        note=_NOTES.get(group, ""),
    )


def _paper_cells() -> Iterable[Cell]:
    for (p, rho, alpha), row in _TABLE_1.items():
        design = partial(designs.linear, p=p, rho=rho, alpha=alpha)
        yield _paper_cell("table1", f"p{p}-rho{rho}-alpha{alpha}", design, row)
    for p, row in _TABLE_2.items():
        yield _paper_cell("table2", f"p{p}", partial(designs.random_support, p=p, alpha=0.05), row)
    for p, row in _TABLE_3.items():
        yield _paper_cell("table3", f"p{p}", partial(designs.heteroskedastic, p=p, q=p, blocks=False), row)
    for (p, q), row in _TABLE_4.items():
        design = partial(designs.heteroskedastic, p=p, q=q, blocks=True)
        yield _paper_cell("table4", f"p{p}-q{q}", design, row)
    for p, row in _TABLE_5.items():
        yield _paper_cell("table5", f"p{p}", partial(designs.series, p=p), row)
    yield _paper_cell("added", "table2-p100-alpha0.5", partial(designs.random_support, p=100, alpha=0.5))
    design = partial(designs.heteroskedastic, p=100, q=100, blocks=False, alpha=0.75)
    yield _paper_cell("added", "table3-p100-alpha0.75", design)
    for p in _TABLE_5:
        design = partial(designs.series, p=p, polynomial_instruments=True)
        yield _paper_cell("added", f"table5-p{p}-polynomial", design)


PAPER_CELLS = tuple(_paper_cells())
PANEL_CELLS = tuple(Cell(name, design, "calibration", targets="first") for name, design in PANEL.items())


def _select_cells(wanted: Any) -> tuple[Cell, ...]:
    """Cells from names, groups and globs, from design functions, or from a dict of functions by name."""
    if isinstance(wanted, Mapping):
        found = [Cell(str(name), _checked(design)) for name, design in wanted.items()]
    else:
        found = [cell for item in one_or_many(wanted) for cell in _cells_of(item)]
    by_name: dict[str, Cell] = {}
    for cell in found:
        if by_name.setdefault(cell.name, cell) != cell:
            raise InputError(f"Two designs are named {cell.name!r}. Pass a dict of them, to name each.")
    if not by_name:
        raise InputError("There is no design to simulate. Name one, such as 'table1', or pass a function.")
    return tuple(by_name.values())


def _cells_of(item: Any) -> list[Cell]:
    if not isinstance(item, str):
        return [Cell(getattr(item, "__name__", "design"), _checked(item))]
    known = PAPER_CELLS + PANEL_CELLS
    groups = {ALL_TABLES: list(PAPER_CELLS)}
    for cell in known:
        groups.setdefault(cell.group, []).append(cell)
    if found := groups.get(item) or [cell for cell in known if fnmatchcase(cell.name, item)]:
        return found
    raise InputError(
        f"No design is named {item!r}.{suggest(item, [*groups, *(cell.name for cell in known)])} "
        f"The groups are {', '.join(groups)}."
    )


def _checked(design: Any) -> Design:
    if not callable(design):
        raise InputError(f"A design is a name, or a function of a random Generator, not {design!r:.80}.")
    return design


@dataclass(frozen=True)
class Plan:
    cells: tuple[Cell, ...]
    methods: tuple[str, ...]
    reps: int
    seed: int

    @classmethod
    def of(
        cls, designs: Any, reps: int, methods: str | Sequence[str], splits: int | None, targets: str | None, seed: int
    ) -> "Plan":
        """From the arguments of `monte_carlo`."""
        cells = _select_cells(designs)
        if splits is not None:
            cells = tuple(replace(cell, splits=whole_number("splits", splits, least=1)) for cell in cells)
        if targets is not None:
            if targets not in ("all", "fifth", "first"):
                raise InputError(f"In a simulation, targets must be 'all', 'fifth' or 'first', not {targets!r}.")
            cells = tuple(replace(cell, targets=targets) for cell in cells)
        methods = tuple(dict.fromkeys(one_or_many(methods)))
        if not methods:
            raise InputError("methods is empty. Name at least one, such as 'refit'.")
        for method in methods:
            cells[0].spec(method, 0)
        return cls(cells, methods, whole_number("reps", reps, 1, MOST_REPS), whole_number("seed", seed, least=0))
