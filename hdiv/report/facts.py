"""What a result says about its model, its data and its diagnostics, in words."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from hdiv.errors import InputError
from hdiv.report.numbers import counted, p_value, percent, short, union

if TYPE_CHECKING:
    from hdiv.result import Result

Items = list[tuple[str, str]]

_TITLES = {
    "refit": "Desparsified IV Lasso with refitting",
    "paper": "Desparsified IV Lasso as published",
    "2sls": "Two-stage least squares",
    "ols": "Ordinary least squares",
}
_NAMES_SHOWN = 8


def title(result: "Result") -> str:
    name = _TITLES[result.method]
    return f"{name if result.endogenous else name.replace(' IV ', ' ')} (method: {result.method})"


def error_kind(result: "Result") -> str:
    if result.n_clusters:
        return "clustered by " + " and ".join(result.n_clusters)
    return str(result.provenance["settings"]["cov"])


def is_iv(result: "Result") -> bool:
    return bool(result.endogenous) and result.method != "ols"


def has_weak_instruments(result: "Result") -> bool:
    return any(notice.code == "weak_instruments" for notice in result.warnings)


def model(result: "Result") -> Items:
    settings = result.provenance["settings"]
    items = [("Outcome", result.outcome)]
    if result.method == "ols" and result.endogenous:
        items.append(("Taken as exogenous", _some(result.endogenous)))
    else:
        items.append(("Endogenous", _some(result.endogenous) or "none"))
    kept = f"; never penalised: {_some(settings['keep'])}" if settings.get("keep") else ""
    items.append(("Controls", f"{len(result.controls):,}{kept}"))
    if is_iv(result):
        items.append(("Instruments", f"{len(result.instruments):,}"))
    items.append(("Observations", f"{result.nobs:,}"))
    if result.n_missing:
        by_column = _some([f"{name} {count:,}" for name, count in result.missing.items() if count])
        items.append(("Missing", f"{counted(result.n_missing, 'row')} dropped; by column: {by_column}"))
    if settings.get("weights"):
        items.append(("Weights", settings["weights"]))
    if result.absorbed:
        effects = [f"{name} ({counted(levels, 'level')})" for name, levels in result.absorbed.items()]
        items.append(("Fixed effects", ", ".join(effects)))
    clusters = " and ".join(f"{name} ({counted(n, 'cluster')})" for name, n in result.n_clusters.items())
    items.append(("Standard errors", f"clustered by {clusters}" if clusters else error_kind(result)))
    if result.splits > 1:
        items.append(("Splits", f"{result.splits:,}, pooled by the median (seed {settings['seed']})"))
    return items


def weak_set(result: "Result", level: float) -> Items:
    """The set that stays valid, for a result whose instruments are weak."""
    if not has_weak_instruments(result):
        return []
    try:
        pieces = result.weak_iv_set(level)
    except InputError:  # several endogenous regressors: the warning stands alone
        return []
    return [(result.endogenous[0], union(pieces))]


def diagnostics(result: "Result") -> Items:
    found = result.diagnostics
    if is_iv(result):
        items = [("First-stage F", _strength(result)), ("Overidentification", _overidentification(result))]
        if found.omega is not None and not math.isnan(found.omega):
            items.append(("Omega", f"{short(found.omega)} (ill-posedness: larger is more weakly identified)"))
    else:
        reason = "not applicable" + (" to OLS" if result.endogenous else ": nothing is endogenous")
        items = [("First-stage F", reason), ("Overidentification", reason)]
    if selects(result) and result.controls:
        items.append(("Controls selected", _selection(found.selected_controls, result.splits)))
    if selects(result) and is_iv(result):
        items.append(("Instruments selected", _selection(found.selected_instruments, result.splits)))
    spread = found.split_spread.dropna()
    if result.splits > 1 and len(spread):
        whose = f" at most, for {spread.idxmax()}" if len(spread) > 1 else ""
        text = f"the estimates' standard deviation is {spread.max():.2f} standard errors{whose}"
        items.append(("Spread over splits", text))
    return items


def selects(result: "Result") -> bool:
    return result.method not in ("ols", "2sls")


def _strength(result: "Result") -> str:
    strength = result.diagnostics.first_stage_f
    if strength is None or strength.isna().all():
        return "not available"
    ordered = strength.dropna().sort_values(kind="stable")
    limit = f"weak below {short(result.diagnostics.weak_below)}"
    if len(result.endogenous) == 1:
        return f"{short(ordered.iloc[0])} ({limit})"
    listed = _some([f"{name} {short(value)}" for name, value in ordered.items()])
    return f"{listed} (each conditional on the others, weakest first; {limit})"


def _overidentification(result: "Result") -> str:
    test = result.diagnostics.overidentification
    if test is None:
        exact = len(result.instruments) == len(result.endogenous)
        return "not applicable: exactly identified" if exact else "no valid test for this fit"
    p = p_value(test.p_value)
    p = f"< {p[1:]}" if p.startswith("<") else f"= {p}"
    return f"{test.name}: chi2({test.df}) = {short(test.statistic)}, p {p}"


def _selection(shares: pd.Series, splits: int) -> str:
    used = shares[shares > 0].sort_values(ascending=False, kind="stable")
    always = int((used == 1).sum())
    if len(used) == 0:
        return f"none of {len(shares):,}"
    if always == len(shares):
        return f"all {always:,}" + (", in every split" if splits > 1 else "")
    if splits == 1:
        return f"{len(used):,} of {len(shares):,}: {_some(list(used.index))}"
    listed = _some([f"{name} {percent(round(share, 3))}" for name, share in used.items()])
    return f"{len(used):,} of {len(shares):,} in some split, {always:,} in all: {listed}"


def _some(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + rest
