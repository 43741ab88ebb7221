"""Several results side by side, as a journal would print them."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from string import ascii_uppercase
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hdiv.checks.question import NoData
from hdiv.errors import InputError, listing, suggest
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.expressions import respelt
from hdiv.interactions import factors
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Panel, Row, Table
from hdiv.report.escape import spreadsheet_csv
from hdiv.report.facts import warning_items
from hdiv.report.panels import BESIDE_THE_MAIN, Regression, intercept_row
from hdiv.report.rows import INTERCEPT, Wording, default_rows, every_row
from hdiv.report.style import MAIN_PANEL, TableStyle
from hdiv.report.tables import NOT_IDENTIFIED

_Found = TypeVar("_Found")
_Lines = tuple[str, str, str]
"""A coefficient's estimate, standard error and interval."""
_BLANK: _Lines = ("", "", "")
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
        self._extra = style.extra_rows(list(results))
        self._refusals: dict[str, dict[str, None]] = {}
        """Why cells are blank, each with its columns."""

    def csv(self) -> str:
        """With panels or extra rows it gains the columns `panel` and `value`, and has the footer's cells as printed."""
        level, is_plain = self.wording.level, not (self._style.panels or self._extra)
        main = {
            model: [Regression(result.outcome, result.coefficients(level).rename(index=self._spellings), {})]
            for model, result in self.results.items()
        }
        for model, row in self._intercepts.items():
            main[model].append(Regression(self.results[model].outcome, row, {}))
        rows = [
            [model, self.results[model].method, each.outcome, name, *values, self.results[model].nobs, panel]
            for panel, by_model in ({MAIN_PANEL: main} | self._regressions).items()
            for model, regressions in by_model.items()
            for each in regressions
            for name, *values in each.table.itertuples()
        ]
        columns = ["model", "method", "outcome", "coefficient", *student.COLUMNS, "nobs", "panel"]
        estimates = pd.DataFrame(rows, columns=columns)
        if is_plain:
            return spreadsheet_csv(estimates.drop(columns="panel"))
        cells = [
            {"model": model, "coefficient": label, "panel": "footer", "value": cell}
            for label, *row in self._footer()
            for model, cell in zip(self.results, row, strict=True)
            if cell
        ]
        whole = pd.concat(
            [estimates, pd.DataFrame(cells, columns=["model", "coefficient", "panel", "value"], dtype=object)]
        )
        return spreadsheet_csv(whole.astype({"nobs": "Int64"}))

    def table(self) -> Table:
        """A row in which every cell is empty is left out."""
        header = ["", *map(self.wording.label, self.results)]
        main, footer = _filled(self._main_rows()), _filled(self._footer())
        if not self._style.panels:
            return Table(header, main, footer, self._note())
        is_iv = all(result.is_iv for result in self.results.values())
        by_key = {MAIN_PANEL: Panel("IV" if is_iv else "Estimates", main)}
        by_key |= {key: Panel(BESIDE_THE_MAIN[key].title, _filled(self._panel_rows(key))) for key in self._regressions}
        order = self._style.panels if MAIN_PANEL in self._style.panels else (MAIN_PANEL, *self._style.panels)
        titles = {key: self.wording.labels.get(f"{key}_panel", by_key[key].title) for key in order if by_key[key].rows}
        panels = [
            Panel(f"Panel {letter}: {title}", by_key[key].rows)
            for letter, (key, title) in zip(ascii_uppercase, titles.items(), strict=False)
        ]
        return Table(header, [], footer, self._note(), panels)

    def notes(self) -> list[Facts]:
        """Each result's warnings. Results with the very same warnings share one list."""
        sharing: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for name, result in self.results.items():
            if result.warnings:
                items = tuple(warning_items(result, self.wording.level))
                sharing.setdefault(items, []).append(self.wording.label(name))
        return [Facts(f"Warnings for {'; '.join(names)}", items, alert=True) for items, names in sharing.items()]

    @cached_property
    def _weak(self) -> list[str]:
        return [model for model, result in self.results.items() if result.has_warning("weak_instruments")]

    @cached_property
    def _keys(self) -> list[str]:
        """Of the footer. Whatever was asked for, weak instruments need their set."""
        style = self._style
        if style.rows is None:
            return default_rows(self.results.values(), self.wording.level, bool(style.panels))
        lacks_the_set = self._weak and "weak_iv_set" not in style.rows
        return ["weak_iv_set", *style.rows] if lacks_the_set else list(style.rows)

    @cached_property
    def _regressions(self) -> dict[str, dict[str, list[Regression]]]:
        """By panel and column."""
        with_instruments = [model for model, result in self.results.items() if result.is_iv]
        return {
            key: self._answers(BESIDE_THE_MAIN[key].regressions, self.wording.level, with_instruments)
            for key in self._style.panels
            if key != MAIN_PANEL
        }

    @cached_property
    def _intercepts(self) -> dict[str, pd.DataFrame]:
        is_asked = INTERCEPT in (self._style.rows or ())
        return self._answers(intercept_row, self.wording.level, self.results if is_asked else ())

    def _answers(self, ask: Callable[[Estimates, Any], _Found], how: Any, models: Iterable[str]) -> dict[str, _Found]:
        """A column that has no answer stays blank, and the note says why. One that only lacks its data is an error."""
        found = {}
        for model in models:
            try:
                found[model] = ask(self.results[model], how)
            except NoData:
                raise
            except InputError as error:
                self._refusals.setdefault(str(error), {})[self.wording.label(model)] = None
        return found

    def _main_rows(self) -> Iterator[Row]:
        tables = {model: result.coefficients(self.wording.level) for model, result in self.results.items()}
        yield from self._target_rows(tables, unstarred=self._weak)
        yield from self._rows(
            {model: self._lines(row, model not in self._weak) for model, row in self._intercepts.items()}
        )

    def _target_rows(self, tables: Mapping[str, pd.DataFrame], unstarred: Sequence[str] = ()) -> Iterator[Row]:
        lines = {model: self._lines(table, model not in unstarred) for model, table in tables.items()}
        for name, own in self.coefficients.items():
            cells = [lines.get(model, {}).get(own.get(model, ""), _BLANK) for model in self.results]
            yield from zip((self.wording.label(name), "", ""), *cells, strict=True)

    def _panel_rows(self, key: str) -> Iterator[Row]:
        by_model = self._regressions[key]
        if BESIDE_THE_MAIN[key].has_the_targets:
            yield from self._target_rows({model: only.table for model, (only,) in by_model.items()})
            if "r_squared" in self._keys:
                yield from self._statistic_rows({model: only.statistics for model, (only,) in by_model.items()})
            return
        if all(len(regressions) == 1 for regressions in by_model.values()):
            yield from self._rows({model: self._lines(only.table) for model, (only,) in by_model.items()})
            return
        for outcome in dict.fromkeys(each.outcome for regressions in by_model.values() for each in regressions):
            own = {model: each for model in by_model for each in by_model[model] if each.outcome == outcome}
            prefix = f"{self.wording.label(outcome)}: "
            yield from self._rows({model: self._lines(each.table) for model, each in own.items()}, prefix)
            yield from self._statistic_rows({model: each.statistics for model, each in own.items()}, prefix)

    def _rows(self, lines: Mapping[str, Mapping[str, _Lines]], prefix: str = "") -> Iterator[Row]:
        """Coefficients of different columns share a row if they share a label."""
        apart: Coefficients = {}
        for model, by_name in lines.items():
            for name in by_name:
                apart.setdefault(name, {})[model] = name
        for name, own in _merged(apart, self.wording.label).items():
            cells = [lines[model][own[model]] if model in own else _BLANK for model in self.results]
            yield from zip((prefix + self.wording.label(name), "", ""), *cells, strict=True)

    def _statistic_rows(self, cells: Mapping[str, Mapping[str, str]], prefix: str = "") -> Iterator[Row]:
        for label in dict.fromkeys(label for own in cells.values() for label in own):
            yield [prefix + self.wording.label(label), *(cells.get(model, {}).get(label, "") for model in self.results)]

    def _lines(self, table: pd.DataFrame, has_stars: bool = True) -> dict[str, _Lines]:
        style, lines = self._style, {}
        for row in table.itertuples():
            if math.isnan(row.estimate):
                lines[row.Index] = (NOT_IDENTIFIED, "", "")
                continue
            write = numbers.formatter(row.std_error, style.digits)
            stars = "*" * sum(has_stars and row.p_value < cutoff for cutoff in style.stars)
            std_error = numbers.Number(f"({write(row.std_error)})")
            interval = numbers.interval(row.lower, row.upper, write) if style.intervals else ""
            rest = ("", "") if math.isnan(row.std_error) else (std_error, interval)
            lines[row.Index] = (numbers.Number(write(row.estimate) + stars), *rest)
        return lines

    def _footer(self) -> Iterator[Row]:
        wording, rows = self.wording, every_row()
        cells: dict[str, dict[str, str]] = {}
        for key in self._keys:
            columns = self._answers(rows[key], wording, self.results)
            labels = list(dict.fromkeys(label for column in columns.values() for label in column))
            # A key that gives several rows cannot name them all, so those go by their own labels.
            is_renamed = key in wording.labels and len(labels) == 1
            for label in labels:
                own = {model: column[label] for model, column in columns.items() if label in column}
                cells.setdefault(key if is_renamed else label, {}).update(own)
        for label, values in self._extra.items():
            yield [label, *map(_extra_cell, values)]
        for label, own in cells.items():
            yield [wording.label(label), *(own.get(model, "") for model in self.results)]

    def _note(self) -> str:
        style = self._style
        intervals = f", {numbers.percent(self.wording.level)} intervals in square ones" if style.intervals else ""
        sentences = [f"Standard errors in round brackets{intervals}."]
        if style.stars:
            sentences.append(", ".join(f"{'*' * n} p < {cutoff:g}" for n, cutoff in enumerate(style.stars, 1)) + ".")
        if self._weak:
            weak = "; ".join(map(self.wording.label, self._weak))
            sentences.append(f"The instruments are weak in {weak}: read the weak-IV set.")
        sentences += [f"Blank in {'; '.join(models)}: {why}" for why, models in self._refusals.items()]
        return " ".join(sentences)


def _extra_cell(value: Any) -> str:
    """As it was typed."""
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if pd.isna(value):
        return ""
    if isinstance(value, Real):
        return numbers.Number(value if isinstance(value, Integral) else f"{float(value):.12g}")
    return str(value)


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


def _filled(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if any(row[1:])]
