"""How a table of several results looks: the options of `hdiv.compare`, `hdiv compare` and a study's [table]."""

# ruff: noqa: RUF009  `setting` returns a field

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from annotated_types import Ge, Gt, Le, Lt

from hdiv.errors import InputError, listing
from hdiv.validation import Declared, Names, Rule, check_keys, one_of, one_or_many, setting

USUAL_STARS = (0.1, 0.05, 0.01)
MAIN_PANEL = "iv"
PANELS = (MAIN_PANEL, "ols", "first_stage", "reduced_form")


def _cutoffs(value: Any) -> tuple[Any, ...]:
    return (USUAL_STARS if value else ()) if isinstance(value, bool) else one_or_many(value)


Labels = Annotated[
    Mapping[str, str], Rule("{name} must map names to text, as in {{'educ': 'Schooling'}}, not {value!r:.80}.")
]
Stars = Annotated[
    tuple[Annotated[float, Gt(0), Lt(1)], ...],
    Rule("{name} must be true, false or p-values such as [0.1, 0.05, 0.01], not {value!r:.80}.", _cutoffs),
]
Rows = Annotated[
    tuple[str, ...], Rule("{name} takes the names of rows, such as 'nobs', not {value!r:.80}.", one_or_many)
]
Panels = Annotated[
    tuple[str, ...], Rule("{name} takes the names of panels, such as 'first_stage', not {value!r:.80}.", one_or_many)
]
Extra = Annotated[
    Mapping[str, Any],
    Rule(
        "{name} must map each row's label to its cells, as in {{'Region effects': ['No', 'Yes']}}, not {value!r:.80}."
    ),
]


@dataclass(frozen=True, kw_only=True)
class TableStyle(Declared):
    labels: Labels = setting(
        {}, "What to print for a variable, a column or a row, such as educ=Schooling.", "KEY=VALUE"
    )
    digits: Annotated[int, Ge(0), Le(30)] | None = setting(None, "Decimals. By default they suit each standard error.")
    stars: Stars = setting((), "The p-values that earn stars, such as 0.1,0.05,0.01.", "LEVELS")
    rows: Rows | None = setting(
        None, "The rows under the coefficients, such as nobs,outcome_mean,weak_iv_set.", "NAMES"
    )
    coefficients: Names | None = setting(None, "The coefficients to show, in order. By default all.", "NAMES")
    intervals: bool = setting(True, "Show each interval under its standard error.")
    panels: Panels = setting(
        (), "Panels to add: ols, first_stage, reduced_form. List iv to place the main one.", "NAMES"
    )
    extra: Extra = setting({}, "A row of your own, such as 'Region effects=No,Yes'.", "LABEL=CELLS")

    def __post_init__(self) -> None:
        from hdiv.report.rows import every_row  # too heavy for `hdiv --help`

        super().__post_init__()
        self._set("stars", tuple(sorted(set(self.stars), reverse=True)))
        self._set("panels", tuple(dict.fromkeys(one_of("panels", name, PANELS) for name in self.panels)))
        try:
            check_keys("row", self.rows or (), every_row())
        except InputError as error:
            raise InputError(f"{error} The rows are {', '.join(every_row())}.") from None

    def extra_rows(self, columns: Sequence[str]) -> dict[str, list[Any]]:
        """Each row's value in each of these columns, or None."""
        return {label: _by_column(label, cells, columns) for label, cells in self.extra.items()}


def _by_column(label: str, cells: Any, columns: Sequence[str]) -> list[Any]:
    """From a list in the order of the columns, a dict by their names, or one value for all."""
    if isinstance(cells, Mapping) or hasattr(cells, "to_dict"):
        given = {str(column): cell for column, cell in cells.items()}
        check_keys(f"column in the extra row {label!r}:", given, columns)
        values = [given.get(column) for column in columns]
    elif isinstance(cells, Iterable) and not isinstance(cells, str):
        values = list(cells)
    else:
        values = [cells] * len(columns)
    if len(values) != len(columns):
        raise InputError(
            f"The extra row {label!r} has {len(values)} cells, and the table {len(columns)} columns: "
            f"{listing(columns)}. Give a cell for each, or a dict by column."
        )
    if nested := [value for value in values if isinstance(value, Iterable) and not isinstance(value, str)]:
        raise InputError(f"A cell of the extra row {label!r} must be text or a number, not {nested[0]!r:.80}.")
    return values
