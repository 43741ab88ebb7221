"""The rows that a table can show under its coefficients.

Each is a function of a result and the table's `Wording`, and gives cells by their labels. A row that does not
apply to a result gives none.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from hdiv.inference.estimates import Estimates
from hdiv.report import facts, numbers, robust
from hdiv.report.tables import other_coefficients

Cells = dict[str, str]


@dataclass(frozen=True)
class Wording:
    level: float
    labels: Mapping[str, str]
    digits: int | None

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def labelled(self, names: Iterable[str], separator: str = ", ") -> str:
        return separator.join(map(self.label, names))

    def number(self, value: float) -> str:
        """A statistic in the outcome's units."""
        return numbers.Number(numbers.formatter(abs(value) / 100, self.digits)(value))


def _outcome_mean(result: Estimates, wording: Wording) -> Cells:
    return {} if result.outcome_mean is None else {"Mean of the outcome": wording.number(result.outcome_mean)}


def _method(result: Estimates, wording: Wording) -> Cells:
    return {"Method": wording.labels.get(result.method, result.label)}


def _instruments(result: Estimates, wording: Wording) -> Cells:
    return {"Instruments": numbers.whole(facts.instrument_count(result))} if result.is_iv else {}


def _first_stage_f(result: Estimates, wording: Wording) -> Cells:
    least = facts.least(result.diagnostics.conventional_f)
    return {} if least is None else {facts.FIRST_STAGE_F: numbers.short(least)}


def _strength(result: Estimates, wording: Wording) -> Cells:
    least = facts.least(result.diagnostics.first_stage_f)
    if least is None:
        return {}
    strength = numbers.short(least)
    return {result.diagnostics.strength_name: f"{strength} (weak)" if robust.has_weak_instruments(result) else strength}


def _overidentification(result: Estimates, wording: Wording) -> Cells:
    test = result.diagnostics.overidentification
    if test is None:
        return {}
    return {test.name: numbers.short(test.statistic), f"{test.name}, p-value": numbers.p_value(test.p_value)}


def _weak_iv_set(result: Estimates, wording: Wording) -> Cells:
    label = f"Weak-IV {numbers.percent(wording.level)} set"
    sets = robust.weak_sets(result, wording.level)
    return {
        label if len(sets) == 1 else f"{label}, {wording.label(name)}": numbers.pieces(pieces, wording.digits)
        for name, pieces in sets.items()
    }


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
    clusters = wording.labelled(result.n_clusters, " and ")
    return {"Standard errors": f"clustered by {clusters}" if clusters else facts.error_kind(result)}


def _clusters(result: Estimates, wording: Wording) -> Cells:
    counts = [numbers.whole(count) for count in result.n_clusters.values()]
    return {"Clusters": counts[0] if len(counts) == 1 else " and ".join(counts)}


def _dof(result: Estimates, wording: Wording) -> Cells:
    least = result.dof.min()
    return {"Degrees of freedom": numbers.short(least)} if least < math.inf else {}


def _findings(result: Estimates, wording: Wording) -> Cells:
    return dict(facts.findings(result))


def _setting(result: Estimates, name: str) -> str:
    return result.settings.get(name) or ""


ROWS: dict[str, Callable[[Estimates, Wording], Cells]] = {
    "outcome": lambda result, wording: {"Outcome": wording.label(result.outcome)},
    "outcome_mean": _outcome_mean,
    "method": _method,
    "where": lambda result, wording: {"Rows": wording.label(_setting(result, "where"))},
    "nobs": lambda result, wording: {"Observations": numbers.whole(result.nobs)},
    "controls": lambda result, wording: {"Controls": numbers.whole(len(result.controls))},
    "instruments": _instruments,
    "first_stage_f": _first_stage_f,
    "strength": _strength,
    "weak_iv_set": _weak_iv_set,
    "overidentification": _overidentification,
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
_ON_REQUEST = ("outcome_mean", "overidentification", "balanced", "selected", "findings", "dof")


def default_rows(results: Iterable[Estimates], level: float) -> list[str]:
    """The rows that describe the models, with the weak-instrument set if any result's reader needs it."""
    needs_set = any(robust.notable_sets(result, level) for result in results)
    return [key for key in ROWS if key not in _ON_REQUEST and (needs_set or key != "weak_iv_set")]
