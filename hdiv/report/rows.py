"""The rows that a table can show under its coefficients, in our own tables and in those of maketables.

Each is a function of a result and the table's `Wording`, and gives cells by their labels. A row that does not
apply to a result gives none.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from hdiv.checks.question import Question
from hdiv.checks.registry import CHECKS, QUESTIONS
from hdiv.checks.robust_f import fitting_f
from hdiv.checks.weak_sets import notable_sets
from hdiv.inference.diagnostics import Statistic
from hdiv.inference.estimates import Estimates
from hdiv.report import facts, numbers
from hdiv.report.tables import other_coefficients, title_of

Cells = dict[str, str]
_ROW_KEYS = {"weak_iv_test": "weak_iv_set"}
"""Where a row's key is not that of its question."""
INTERCEPT = "intercept"
"""This row stands among the coefficients."""


@dataclass(frozen=True)
class Wording:
    level: float
    labels: Mapping[str, str]
    digits: int | None

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def labelled(self, names: Iterable[str]) -> str:
        return ", ".join(map(self.label, names))

    def number(self, value: float) -> str:
        """A statistic in the outcome's units."""
        return numbers.Number(numbers.formatter(abs(value) / 100, self.digits)(value))


def _outcome_mean(result: Estimates, wording: Wording) -> Cells:
    return {} if result.outcome_mean is None else {"Mean of the outcome": wording.number(result.outcome_mean)}


def _method(result: Estimates, wording: Wording) -> Cells:
    return {"Method": wording.labels.get(result.method, result.label)}


def _instruments(result: Estimates, wording: Wording) -> Cells:
    return {"Instruments": numbers.whole(facts.instrument_count(result))} if result.is_iv else {}


def _by_key(key: str, result: Estimates, wording: Wording) -> Cells:
    return _statistic(result.diagnostics.statistics.get(key), wording)


def _statistic(found: Statistic | None, wording: Wording) -> Cells:
    if found is None or not found.is_shown:
        return {}
    label = found.test or found.label
    if found.value is None or not found.has_value:
        by_name = {} if found.by_name is None else found.by_name.dropna()
        return {f"{label}, {wording.label(name)}": numbers.short(value) for name, value in by_name.items()}
    cell = numbers.short(found.value, found.decimals)
    cells = {label: f"{cell} (weak)" if found.weak_below and found.value < found.weak_below else cell}
    return cells if found.p_value is None else cells | {f"{label}, p-value": numbers.p_value(found.p_value)}


def _answer(question: Question, result: Estimates, wording: Wording) -> Cells:
    if question.in_table is None or not question.suits(result):
        return {}
    found = question.in_table(result, wording.level)
    title = title_of(found, wording.level)
    cells = {}
    for name, value in found.items:
        label = title if len(found.items) == 1 else f"{title}, {wording.label(name)}"
        cells[label] = numbers.pieces(value, wording.digits) if isinstance(value, list) else numbers.text(name, value)
    return cells


def _balanced(result: Estimates, wording: Wording) -> Cells:
    return _intervals(f"Balanced {numbers.percent(wording.level)} interval", result.diagnostics.balanced, wording)


def _selected(result: Estimates, wording: Wording) -> Cells:
    title = f"{numbers.percent(wording.level)} interval if few controls matter"
    return _intervals(title, result.diagnostics.selected, wording)


def _intervals(title: str, table: pd.DataFrame | None, wording: Wording) -> Cells:
    cells: Cells = {}
    for row in other_coefficients(table, wording.level).itertuples():
        if not math.isnan(row.std_error):
            write = numbers.formatter(row.std_error, wording.digits)
            cells[f"{title}, {wording.label(row.Index)}"] = numbers.interval(row.lower, row.upper, write)
    return cells


def _errors(result: Estimates, wording: Wording) -> Cells:
    return {"Standard errors": result.errors.text(wording.label)}


def _clusters(result: Estimates, wording: Wording) -> Cells:
    counts = [numbers.whole(count) for count in result.n_clusters.values()]
    return {"Clusters": counts[0] if len(counts) == 1 else " and ".join(counts)}


def _dof(result: Estimates, wording: Wording) -> Cells:
    least = result.dof.min()
    return {"Degrees of freedom": numbers.short(least)} if least < math.inf else {}


def _findings(result: Estimates, wording: Wording) -> Cells:
    return dict(facts.statistics(result, result.diagnostics.findings))


def _setting(result: Estimates, name: str) -> str:
    return result.settings.get(name) or ""


RowsByKey = dict[str, Callable[[Estimates, Wording], Cells]]

_MODEL: RowsByKey = {
    "outcome": lambda result, wording: {"Outcome": wording.label(result.outcome)},
    "outcome_mean": _outcome_mean,
    "method": _method,
    "where": lambda result, wording: {"Rows": wording.label(_setting(result, "where"))},
    "nobs": lambda result, wording: {"Observations": numbers.whole(result.nobs)},
    "controls": lambda result, wording: {"Controls": numbers.whole(len(result.controls))},
    "instruments": _instruments,
    "first_stage_f": lambda result, wording: _statistic(fitting_f(result), wording),
    INTERCEPT: lambda result, wording: {},
}
_DETAILS: RowsByKey = {
    "balanced": _balanced,
    "selected": _selected,
    "findings": _findings,
    "absorb": lambda result, wording: {"Fixed effects": wording.labelled(result.absorbed)},
    "weights": lambda result, wording: {"Weights": wording.label(_setting(result, "weights"))},
    "errors": _errors,
    "clusters": _clusters,
    "dof": _dof,
    "splits": lambda result, wording: {"Splits": numbers.whole(result.splits) if result.is_random else ""},
}
_ON_REQUEST = (INTERCEPT, "outcome_mean", "balanced", "selected", "findings", "dof")
_WITH_PANELS = ("outcome_mean", "r_squared")


def every_row() -> RowsByKey:
    checks = {key: partial(_by_key, key) for key in CHECKS}
    questions = {key: partial(_answer, question) for key, question in QUESTIONS.items() if question.in_table}
    return _MODEL | {_ROW_KEYS.get(key, key): row for key, row in (checks | questions).items()} | _DETAILS


def default_rows(results: Iterable[Estimates], level: float, has_panels: bool) -> list[str]:
    """The rows that describe the models, with the weak-instrument set if any result's reader needs it."""
    wanted = {*_MODEL, *_DETAILS, *(key for key, check in CHECKS.items() if check.is_in_every_table)} - {*_ON_REQUEST}
    wanted.update(_WITH_PANELS if has_panels else ())
    wanted.update(["weak_iv_set"] if any(notable_sets(result, level) for result in results) else ())
    return [key for key in every_row() if key in wanted]


MAKETABLES_LABELS = {
    "method": "Method",
    "splits": "Splits",
    "n_controls": "Controls",
    "n_instruments": "Instruments",
    "outcome_mean": "Mean of the outcome",
    "first_stage_f": "First-stage F",
    "strength": "Strength",
}


def maketables_values(result: Estimates) -> dict[str, Any]:
    """A statistic goes by its row's key, and by its label."""
    values = {
        "N": result.nobs,
        "method": result.label,
        "splits": result.splits,
        "outcome_mean": result.outcome_mean,
        "n_controls": len(result.controls),
        "n_instruments": facts.instrument_count(result) if result.is_iv else None,
        "n_clusters": min(result.n_clusters.values(), default=None),
    }
    for key, found in (result.diagnostics.statistics | {"first_stage_f": fitting_f(result)}).items():
        if found and found.has_value:
            values[key] = values[found.label] = found.value
    return values


def maketables_keys(result: Estimates) -> list[str]:
    """maketables has one label for a key, so a statistic whose label can vary, as the strength's does, goes by it."""
    keys = {label: key for key, label in MAKETABLES_LABELS.items()}
    found = result.diagnostics.statistics
    usual = [fitting_f(result), *(found.get(key) for key, check in CHECKS.items() if check.is_in_every_table)]
    labels = dict.fromkeys(each.label for each in usual if each and each.has_value)
    return ["method", "N", "se_type", *(keys.get(label, label) for label in labels)]
