"""How a table of several results looks: the options of `hdiv.compare`, `hdiv compare` and a study's [table]."""

# ruff: noqa: RUF009  `setting` returns a field

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from annotated_types import Ge, Gt, Le, Lt

from hdiv.errors import InputError
from hdiv.validation import Declared, Names, Rule, check_keys, one_or_many, setting

USUAL_STARS = (0.1, 0.05, 0.01)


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

    def __post_init__(self) -> None:
        from hdiv.report.rows import every_row  # too heavy for `hdiv --help`

        super().__post_init__()
        self._set("stars", tuple(sorted(set(self.stars), reverse=True)))
        try:
            check_keys("row", self.rows or (), every_row())
        except InputError as error:
            raise InputError(f"{error} The rows are {', '.join(every_row())}.") from None
