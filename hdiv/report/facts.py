"""What a result says about its model, its data, its diagnostics and its warnings, in words."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import pandas as pd

from hdiv.checks.weak_sets import default_sets
from hdiv.dependence.base import Description
from hdiv.inference.diagnostics import Statistic
from hdiv.inference.estimates import Estimates
from hdiv.report.numbers import counted, p_value, percent, short, union

Items = list[tuple[str, str]]

_NAMES_SHOWN = 8


def title(result: Estimates) -> str:
    return f"{result.title} (method: {result.method})"


def instrument_count(result: Estimates) -> int:
    """By rank, where the result knows it."""
    rank = result.diagnostics.instrument_rank
    return len(result.instruments) if rank is None else rank


def model(result: Estimates) -> Items:
    settings = result.settings
    items = [("Outcome", result.outcome)]
    if result.endogenous and not result.is_iv:
        items.append(("Taken as exogenous", _some(result.endogenous)))
    else:
        items.append(("Endogenous", _some(result.endogenous) or "none"))
    kept = f"; never penalised: {_some(settings['keep'])}" if settings.get("keep") else ""
    items.append(("Controls", f"{len(result.controls):,}{kept}"))
    if learner := settings.get("learner"):
        items.append(("Learner", learner if isinstance(learner, str) else learner["regressor"]))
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
    items.append(("Standard errors", _errors(result.errors)))
    if result.is_random:
        items.append(("Splits", f"{result.splits:,}, pooled by the median (seed {settings['seed']})"))
    elif result.splits > 1:
        items.append(("Splits", f"{result.splits:,}, all alike: nothing is random in this estimate"))
    return items


def _errors(description: Description) -> str:
    counts = {name: f"{name} ({counted(count, 'cluster')})" for name, count in description.clusters.items()}
    return description.text(lambda name: counts.get(name, name), with_detail=True)


def diagnostics(result: Estimates) -> Items:
    found = result.diagnostics
    items = statistics(result, found.statistics)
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


def statistics(result: Estimates, keys: Iterable[str]) -> Items:
    """A line for each of these that has a number, or a reason for having none."""
    shown = [each for key in keys if (each := result.diagnostics.statistics[key]).is_shown and not each.is_minor]
    # A method's strength can be one of the F statistics before it, and then says more.
    return list({each.label: text for each in shown if (text := _statistic(result, each))}.items())


def dropped(result: Estimates) -> Items:
    """Each column with the reason. Many dummies of one category share a line."""
    by_source: dict[str, list[str]] = {}
    for name in result.dropped:
        by_source.setdefault(re.sub(r"\[[^]]*\]", "", name), []).append(name)
    items = []
    for source, names in by_source.items():
        if len(names) <= _NAMES_SHOWN:
            items += [(name, result.dropped[name]) for name in names]
            continue
        reasons = Counter(re.sub(r"'.*", "another column", result.dropped[name]) for name in names)
        items.append(
            (source, f"{len(names):,} dummies: " + "; ".join(f"{n:,} {why}" for why, n in reasons.most_common()))
        )
    return items


def _statistic(result: Estimates, statistic: Statistic) -> str:
    """Such as "Sargan: chi2(2) = 3.04, p = 0.2186", or "d 8.1, e 112 (weak below 10)"."""
    text = _values(result, statistic)
    if not text:
        return statistic.absent
    if statistic.df:
        distribution = "chi2" if len(statistic.df) == 1 else "F"
        text = f"{distribution}({', '.join(map(short, statistic.df))}) = {text}"
    if statistic.test:
        text = f"{statistic.test}: {text}"
    if statistic.p_value is not None and not math.isnan(statistic.p_value):
        text += f", {_p(statistic.p_value)}"
    return f"{text} ({statistic.remark})" if statistic.remark else text


def _values(result: Estimates, statistic: Statistic) -> str:
    """From the least. A model's only endogenous regressor needs no name."""
    if statistic.by_name is None:
        return short(statistic.value or 0, statistic.decimals) if statistic.has_value else ""
    ordered = statistic.by_name.dropna().sort_values(kind="stable")
    is_alone = len(ordered) == 1 and tuple(ordered.index) == result.endogenous
    return _some([short(value) if is_alone else f"{name} {short(value)}" for name, value in ordered.items()])


def warning_items(result: Estimates, level: float, shows_sets: bool = False) -> Items:
    """Codes and messages. A reader of a page cannot call `weak_iv_set()`, so advice to do so gives way to the set.

    With `shows_sets`, the caller prints the notable sets above the warnings, which then only point there.
    """
    items = []
    for notice in result.warnings:
        sets = default_sets(result, level) if notice.code == "weak_instruments" and notice.cure else {}
        found = [f"The robust {percent(level)} set for {name!r} is {union(pieces)}." for name, pieces in sets.items()]
        if found and shows_sets:
            found = ["Use the robust set above."]
        items.append((notice.code, " ".join([notice.problem, *found]) if found else notice.message))
    return items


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
