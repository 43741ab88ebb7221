"""Several results side by side, as a journal would print them."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import pandas as pd

from hdiv.errors import InputError, listing, suggest
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.expressions import respelt
from hdiv.interactions import factors
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Row, Table
from hdiv.report.escape import spreadsheet_csv
from hdiv.report.facts import warning_items
from hdiv.report.rows import Wording, default_rows, every_row
from hdiv.report.style import TableStyle
from hdiv.report.tables import NOT_IDENTIFIED

Coefficients = dict[str, dict[str, str]]
"""For each coefficient of a table, the results that have it, and its name in each."""


class SideBySide:
    """The columns of a table by their names, with its coefficients and its wording."""

    def __init__(self, results: Mapping[str, Estimates], level: float, style: TableStyle) -> None:
        self.results = results
        self._style = style
        every = _every_coefficient(results)
        self._spellings = {own: name for name, names in every.items() for own in names.values()}
        self.wording = Wording(level, _labels(style.labels, self._spellings), style.digits)
        chosen = every if style.coefficients is None else _chosen(every, style.coefficients, self._spellings)
        self.coefficients = _merged(chosen, self.wording.label)

    def csv(self) -> str:
        rows = [
            [model, result.method, result.outcome, self._spellings[name], *values, result.nobs]
            for model, result in self.results.items()
            for name, *values in result.coefficients(self.wording.level).itertuples()
        ]
        columns = ["model", "method", "outcome", "coefficient", *student.COLUMNS, "nobs"]
        return spreadsheet_csv(pd.DataFrame(rows, columns=columns))

    def table(self) -> Table:
        """A row in which every cell is empty is left out."""
        header = ["", *map(self.wording.label, self.results)]
        return Table(header, _filled(self._coefficient_rows()), _filled(self._footer()), self._note())

    def notes(self) -> list[Facts]:
        """Each result's warnings. Results with the very same warnings share one list."""
        sharing: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for name, result in self.results.items():
            if result.warnings:
                items = tuple(warning_items(result, self.wording.level))
                sharing.setdefault(items, []).append(self.wording.label(name))
        return [Facts(f"Warnings for {'; '.join(names)}", items, alert=True) for items, names in sharing.items()]

    def _coefficient_rows(self) -> Iterator[Row]:
        level = self.wording.level
        tables = {model: result.coefficients(level).to_dict("index") for model, result in self.results.items()}
        for name, own in self.coefficients.items():
            cells = [self._cells(**tables[model][own[model]]) if model in own else ("", "", "") for model in tables]
            yield from zip((self.wording.label(name), "", ""), *cells, strict=True)

    def _cells(
        self, estimate: float, std_error: float, tstat: float, p_value: float, lower: float, upper: float
    ) -> tuple[str, str, str]:
        if math.isnan(estimate):
            return NOT_IDENTIFIED, "", ""
        style = self._style
        write = numbers.formatter(std_error, style.digits)
        stars = "*" * sum(p_value < cutoff for cutoff in style.stars)
        interval = numbers.interval(lower, upper, write) if style.intervals else ""
        return numbers.Number(write(estimate) + stars), numbers.Number(f"({write(std_error)})"), interval

    def _footer(self) -> Iterator[Row]:
        wording = self.wording
        results = self.results.values()
        keys = default_rows(results, wording.level) if self._style.rows is None else self._style.rows
        rows = every_row()
        for key in dict.fromkeys(keys):
            columns = [rows[key](result, wording) for result in results]
            labels = list(dict.fromkeys(label for column in columns for label in column))
            # A key that gives several rows cannot name them all, so those go by their own labels.
            is_renamed = key in wording.labels and len(labels) == 1
            for label in labels:
                yield [wording.label(key if is_renamed else label), *(column.get(label, "") for column in columns)]

    def _note(self) -> str:
        style = self._style
        intervals = f", {numbers.percent(self.wording.level)} intervals in square ones" if style.intervals else ""
        stars = ", ".join(f"{'*' * count} p < {cutoff:g}" for count, cutoff in enumerate(style.stars, 1))
        return f"Standard errors in round brackets{intervals}." + (f" {stars}." if stars else "")


def _every_coefficient(results: Mapping[str, Estimates]) -> Coefficients:
    """An interaction goes by the first of its spellings."""
    by_name: Coefficients = {}
    for model, result in results.items():
        for name in result.targets:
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
