"""What a result says about its model, its data and its diagnostics, in words."""

import math
from collections.abc import Sequence

import pandas as pd

from hdiv.inference.estimates import Estimates
from hdiv.report.numbers import counted, p_value, percent, short

Items = list[tuple[str, str]]

FIRST_STAGE_F = "First-stage F"
"""The label of the conventional F. The statistic by which a method warns goes by its own name."""
_NAMES_SHOWN = 8


def title(result: Estimates) -> str:
    return f"{result.title} (method: {result.method})"


def error_kind(result: Estimates) -> str:
    if result.n_clusters:
        return "clustered by " + " and ".join(result.n_clusters)
    return str(result.settings["cov"])


def instrument_count(result: Estimates) -> int:
    """By rank, where the result knows it."""
    rank = result.diagnostics.instrument_rank
    return len(result.instruments) if rank is None else rank


def least(by_regressor: pd.Series | None) -> float | None:
    """The weakest regressor's statistic, if any has one."""
    return None if by_regressor is None or by_regressor.isna().all() else float(by_regressor.min())


def model(result: Estimates) -> Items:
    settings = result.settings
    items = [("Outcome", result.outcome)]
    if result.endogenous and not result.is_iv:
        items.append(("Taken as exogenous", _some(result.endogenous)))
    else:
        items.append(("Endogenous", _some(result.endogenous) or "none"))
    kept = f"; never penalised: {_some(settings['keep'])}" if settings.get("keep") else ""
    items.append(("Controls", f"{len(result.controls):,}{kept}"))
    if result.is_iv:
        count = instrument_count(result)
        spanned = f" by rank, of {len(result.instruments):,} columns" if count < len(result.instruments) else ""
        items.append(("Instruments", f"{count:,}{spanned}"))
    if settings.get("where"):
        items.append(("Rows", settings["where"]))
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
    if result.is_random:
        items.append(("Splits", f"{result.splits:,}, pooled by the median (seed {settings['seed']})"))
    elif result.splits > 1:
        items.append(("Splits", f"{result.splits:,}, all alike: nothing is random in this estimate"))
    return items


def diagnostics(result: Estimates) -> Items:
    found = result.diagnostics
    if result.is_iv:
        items = [*_strength(result), ("Overidentification", _overidentification(result))]
        if result.shows_omega and found.omega is not None and not math.isnan(found.omega):
            items.append(("Omega", f"{short(found.omega)} (ill-posedness: larger is more weakly identified)"))
    else:
        reason = "not applicable: " + ("no instrument is used" if result.endogenous else "nothing is endogenous")
        items = [(FIRST_STAGE_F, reason), ("Overidentification", reason)]
    items += findings(result)
    splits = result.splits if result.is_random else 1
    if result.selects and result.controls:
        items.append(("Controls selected", _selection(found.selected_controls, splits)))
    if result.selects and result.is_iv:
        items.append(("Instruments selected", _selection(found.selected_instruments, splits)))
    spread = found.split_spread.dropna()
    if splits > 1 and len(spread):
        whose = f" at most, for {spread.idxmax()}" if len(spread) > 1 else ""
        text = f"the estimates' standard deviation is {spread.max():.2f} standard errors{whose}"
        items.append(("Spread over splits", text))
    return items


def findings(result: Estimates) -> Items:
    """The further checks that gave a statistic."""
    return [
        (finding.title, _statistic(finding.statistic, finding.p_value))
        for finding in result.diagnostics.findings.values()
        if not math.isnan(finding.statistic)
    ]


def _statistic(value: float, p: float) -> str:
    return short(value) if math.isnan(p) else f"{short(value)}, {_p(p)}"


def _strength(result: Estimates) -> Items:
    found = result.diagnostics
    several = len(result.endogenous) > 1
    items = []
    if least(found.conventional_f) is not None:
        items.append(
            (FIRST_STAGE_F, f"{_by_regressor(found.conventional_f, several)} (classical, of all the instruments)")
        )
    if least(found.first_stage_f) is not None:
        how = "each conditional on the others, weakest first; " if several else ""
        text = f"{_by_regressor(found.first_stage_f, several)} ({how}weak below {short(found.weak_below)})"
        items.append((found.strength_name, text))
    return items or [(FIRST_STAGE_F, "not available")]


def _by_regressor(statistics: pd.Series, several: bool) -> str:
    ordered = statistics.dropna().sort_values(kind="stable")
    return _some([f"{name} {short(value)}" if several else short(value) for name, value in ordered.items()])


def _overidentification(result: Estimates) -> str:
    test = result.diagnostics.overidentification
    if test is None:
        exact = instrument_count(result) == len(result.endogenous)
        return "not applicable: exactly identified" if exact else "no valid test for this fit"
    return f"{test.name}: chi2({test.df}) = {short(test.statistic)}, {_p(test.p_value)}"


def _p(value: float) -> str:
    text = p_value(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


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
