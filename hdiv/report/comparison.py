"""Several results side by side, as a journal would print them."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdiv.errors import InputError, listing, suggest
from hdiv.fitting.result import Result
from hdiv.inference.expressions import respelt
from hdiv.interactions import factors
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Row, Table, notebook_html
from hdiv.report.escape import spreadsheet_csv
from hdiv.report.robust import warning_items
from hdiv.report.rows import ROWS, Wording, default_rows
from hdiv.report.style import TableStyle
from hdiv.report.tables import NOT_IDENTIFIED, STATISTICS, coefficients
from hdiv.validation import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Coefficients = dict[str, dict[str, str]]
"""For each coefficient of a table, the results that have it, and its name in each."""


class Comparison(Mapping[str, Result]):
    """Results by name. It prints as one table, and `hdiv.compare` builds it."""

    def __init__(self, results: Mapping[str, Result], level: float = 0.95, style: TableStyle | None = None) -> None:
        self._results = dict(results)
        style = style or TableStyle()
        every = _every_coefficient(self._results)
        self._spellings = {own: name for name, names in every.items() for own in names.values()}
        self.wording = Wording(check_level(level), replace(style, labels=_labels(style.labels, self._spellings)))
        chosen = every if style.coefficients is None else _chosen(every, style.coefficients, self._spellings)
        self.coefficients = _merged(chosen, self.wording.label)

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return notebook_html(self.table().html())

    def to_markdown(self) -> str:
        return self.table().markdown()

    def to_latex(self) -> str:
        """A tabular, for the booktabs package."""
        return self.table().latex()

    def to_csv(self) -> str:
        """A row for each result and coefficient, with every digit. It is for programs, so it ignores the style."""
        rows = [
            [model, result.method, result.outcome, self._spellings[name], *values, result.nobs]
            for model, result in self.items()
            for name, *values in coefficients(result, self.wording.level).itertuples()
        ]
        columns = ["model", "method", "outcome", "coefficient", *STATISTICS, "nobs"]
        return spreadsheet_csv(pd.DataFrame(rows, columns=columns))

    def plot(self) -> "Figure":
        """Each coefficient's estimates and intervals across the results."""
        from hdiv.report.forest import forest

        return forest(self)

    def table(self) -> Table:
        """A row in which every cell is empty is left out."""
        header = ["", *map(self.wording.label, self)]
        return Table(header, _filled(self._coefficient_rows()), _filled(self._footer()), self._note())

    def notes(self) -> list[Facts]:
        """Each result's warnings. Results with the very same warnings share one list."""
        sharing: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for name, result in self.items():
            if result.warnings:
                sharing.setdefault(tuple(warning_items(result, self.wording.level)), []).append(
                    self.wording.label(name)
                )
        return [Facts(f"Warnings for {'; '.join(names)}", items, alert=True) for items, names in sharing.items()]

    def _coefficient_rows(self) -> Iterator[Row]:
        tables = {model: coefficients(result, self.wording.level).to_dict("index") for model, result in self.items()}
        for name, own in self.coefficients.items():
            cells = [self._cells(**tables[model][own[model]]) if model in own else ("", "", "") for model in self]
            yield from zip((self.wording.label(name), "", ""), *cells, strict=True)

    def _cells(
        self, estimate: float, std_error: float, tstat: float, p_value: float, lower: float, upper: float
    ) -> tuple[str, str, str]:
        if math.isnan(estimate):
            return NOT_IDENTIFIED, "", ""
        style = self.wording.style
        write = numbers.formatter(std_error, style.digits)
        stars = "*" * sum(p_value < cutoff for cutoff in style.stars)
        interval = numbers.interval(lower, upper, write) if style.intervals else ""
        return numbers.Number(write(estimate) + stars), numbers.Number(f"({write(std_error)})"), interval

    def _footer(self) -> Iterator[Row]:
        style = self.wording.style
        for key in default_rows(self.values(), self.wording.level) if style.rows is None else dict.fromkeys(style.rows):
            columns = [ROWS[key](result, self.wording) for result in self.values()]
            labels = list(dict.fromkeys(label for column in columns for label in column))
            for label in labels:
                # A key that gives several rows cannot name them all, so those go by their own labels.
                shown = style.labels[key] if key in style.labels and len(labels) == 1 else self.wording.label(label)
                yield [shown, *(column.get(label, "") for column in columns)]

    def _note(self) -> str:
        style = self.wording.style
        intervals = f", {numbers.percent(self.wording.level)} intervals in square ones" if style.intervals else ""
        stars = ", ".join(f"{'*' * count} p < {cutoff:g}" for count, cutoff in enumerate(style.stars, 1))
        return f"Standard errors in round brackets{intervals}." + (f" {stars}." if stars else "")


def compare(
    results: Mapping[str, Result] | Sequence[Result],
    *,
    level: float = 0.95,
    digits: int | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
    rows: Sequence[str] | None = None,
    coefficients: Sequence[str] | None = None,
    intervals: bool = True,
) -> Comparison:
    """A table of results, from a dict that names its columns or from a list.

    Args:
        level: The level of the intervals and of the weak-instrument set.
        digits: Decimals. By default each coefficient has enough to show two digits of its standard error.
        labels: What to print in place of the name of a variable, a column or a row. Coefficients with one label
            share a row, unless a result has both.
        stars: True for one, two and three stars under p = 0.1, 0.05 and 0.01, or your own cutoffs.
        rows: The rows under the coefficients, in order, such as "nobs", "outcome_mean", "first_stage_f",
            "overidentification" and "weak_iv_set". docs/tables.md lists them all.
        coefficients: The coefficients to show, in order. By default every target.
        intervals: Whether each interval stands under its standard error.

    Returns:
        A mapping of the results that prints as the table, with `to_latex()`, `to_markdown()`, `to_csv()` and `plot()`.

    Examples:
        >>> import hdiv
        >>> from hdiv.cars import ROLES, baseline_data
        >>> fits = {name: hdiv.fit(baseline_data(), **ROLES, method=name) for name in ("ols", "2sls")}
        >>> hdiv.compare(fits, labels={"price": "Price"}, digits=3, stars=True, rows=["nobs"], intervals=False)
                            ols       2sls
        ----------------------------------
        Price         -0.089***  -0.136***
                        (0.004)    (0.012)
        ----------------------------------
        Observations      2,217      2,217
        ----------------------------------
        Standard errors in round brackets. * p < 0.1, ** p < 0.05, *** p < 0.01.
    """
    given: dict[str, Any] = locals()
    style = TableStyle.of(**{name: given[name] for name in TableStyle.names()})
    if isinstance(results, Sequence):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results or not all(isinstance(r, Result) for r in results.values()):
        raise InputError("compare takes a list of results of hdiv.fit, or a dict of them by name.")
    return Comparison({str(name): result for name, result in results.items()}, level, style)


def _every_coefficient(results: Mapping[str, Result]) -> Coefficients:
    """An interaction goes by the first of its spellings."""
    by_name: Coefficients = {}
    for model, result in results.items():
        for name in result.split_estimates.columns:
            by_name.setdefault(name, {})[model] = name
    return _merged(by_name, factors)


def _merged(apart: Coefficients, key: Callable[[str], Hashable]) -> Coefficients:
    """Each coefficient joins the first that has the same key, unless a result has both."""
    merged: Coefficients = {}
    by_key: dict[Hashable, list[str]] = {}
    for name, own in apart.items():
        alike = by_key.setdefault(key(name), [])
        first = next((other for other in alike if merged[other].keys().isdisjoint(own)), name)
        merged[first] = merged.get(first, {}) | own
        alike.append(first)
    return merged


def _labels(given: Mapping[str, str], spellings: Mapping[str, str]) -> dict[str, str]:
    """With one label for all the spellings of a coefficient, whichever of them was given one."""
    by_coefficient = {_in_table(typed, spellings): label for typed, label in given.items()}
    shown = {own: by_coefficient.get(name, name) for own, name in spellings.items()}
    return dict(given) | {own: label for own, label in shown.items() if label != own}


def _chosen(every: Coefficients, asked: Sequence[str], spellings: Mapping[str, str]) -> Coefficients:
    chosen = [_in_table(typed, spellings) for typed in asked]
    for name in chosen:
        if name not in every:
            hint = suggest(name, every) or f" They have {listing(every)}."
            raise InputError(f"No result has {name!r} among its targets, so the table cannot show it.{hint}")
    return {name: every[name] for name in chosen}


def _in_table(typed: str, spellings: Mapping[str, str]) -> str:
    """The table's spelling of a coefficient. `spellings` has it for each result's own."""
    return spellings.get(typed) or respelt(typed, set(spellings.values()))


def _filled(rows: Iterator[Row]) -> list[Row]:
    return [row for row in rows if any(row[1:])]
