"""Plots of the estimates of one result or of several."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hdiv.checks.weak_sets import notable_sets
from hdiv.errors import InputError
from hdiv.inference.estimates import Estimates
from hdiv.inference.weak_iv import Pieces
from hdiv.report import check_plots
from hdiv.report.comparison import SideBySide
from hdiv.report.escape import for_matplotlib
from hdiv.report.figure import ACCENT, DARK, LIGHT, Plot, panels, tick_label
from hdiv.report.numbers import percent
from hdiv.validation import check_keys, one_of

_MOST_COEFFICIENTS = 40
_MOST_PANELS = 6
_MOST_EFFECTS = 8
_SET_OFFSET = 0.3
"""How far under its interval a weak-instrument set is drawn, in lines."""


def plot(result: Estimates, kind: str, level: float = 0.95, **options: Any) -> Plot:
    draw = KINDS[one_of("kind", kind, KINDS)]
    check_keys(f"option of plot({kind!r})", options, list(signature(draw).parameters)[2:])
    return draw(result, level, **options)


def _coefficients(result: Estimates, level: float) -> Plot:
    known = result.coefficients().tstat.dropna().abs()
    names = known.index[known.index.isin(known.nlargest(_MOST_COEFFICIENTS).index)]
    estimates = result.params[names]
    bounds = result.coefficients(level, ["lower", "upper"]).loc[names]
    figure, (ax,) = panels(1, 1, (6.5, 1.3 + 0.25 * len(names)))
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.errorbar(estimates, range(len(names)), xerr=bounds.upper - estimates, fmt="o", color=DARK, capsize=3)
    ax.set_yticks(range(len(names)), [tick_label(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)
    shown = f": the {len(names)} largest |t| of {len(known):,}" if len(names) < len(known) else ""
    ax.set_title(f"Estimates and {percent(level)} intervals ({result.method}){shown}", fontsize=10)
    ax.set_xlabel(f"Effect on {for_matplotlib(result.outcome)}")
    return figure


def _splits(result: Estimates, level: float) -> Plot:
    spread = result.diagnostics.split_spread.dropna()
    bounds = result.coefficients(level, ["lower", "upper"])
    names = spread.nlargest(_MOST_PANELS).index if len(spread) > _MOST_PANELS else spread.index
    figure, axes = panels(len(names), 3, (6.5, 3.3) if len(names) == 1 else (3.3, 2.6))
    for ax, name in zip(axes, names, strict=True):
        estimates = result.split_estimates[name].dropna()
        lower, upper = bounds.loc[name]
        edges = np.linspace(min(lower, estimates.min()), max(upper, estimates.max()), 41)
        ax.axvspan(lower, upper, color=LIGHT, alpha=0.3, label=f"Pooled {percent(level)} interval")
        ax.hist(estimates, list(edges), color=DARK)
        ax.axvline(result.params[name], color=ACCENT, label="Median")
        ax.set(xlabel=tick_label(name), ylabel="Splits")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    shown = f": the {len(names)} that vary most" if len(names) < len(spread) else ""
    figure.suptitle(f"Estimates over {result.splits} splits ({result.method}){shown}", fontsize=10)
    return figure


def _cv(result: Estimates, level: float) -> Plot:
    curves = result.diagnostics.cv_curves
    if not curves and result.selects:
        # Whether such a method cross-validates depends on the data, and a script should not fail on that.
        figure, (ax,) = panels(1, 1, (6.5, 1))
        ax.text(0.5, 0.5, f"This {result.method} fit needed no cross-validation.", ha="center", va="center")
        ax.set_axis_off()
        return figure
    if not curves:
        raise InputError(f"This {result.method} fit cross-validated nothing, so it has no curves to plot.")
    figure, axes = panels(len(curves), 2, (6.5, 3.3) if len(curves) == 1 else (3.6, 2.6))
    for ax, (name, curve) in zip(axes, curves.items(), strict=True):
        ax.plot(curve["value"], curve["loss"], color=DARK, marker="." if len(curve) < 20 else None)
        ax.axvline(curve["value"][curve["loss"].idxmin()], color=ACCENT)
        ax.set(xlabel=name, ylabel="Held-out loss", xscale="log" if curve["value"].min() > 0 else "linear")
    figure.suptitle(f"Cross-validation in the first split, with each minimum ({result.method})", fontsize=10)
    return figure


KINDS: dict[str, Callable[..., Plot]] = {
    "coefficients": _coefficients,
    "splits": _splits,
    "cv": _cv,
    "first_stage": check_plots.first_stage,
    "leniency": check_plots.leniency_histogram,
    "sensitivity": check_plots.sensitivity_contours,
    "influence": check_plots.without_each,
}


# Several results


def forest(comparison: SideBySide) -> Plot:
    """A panel for each coefficient and outcome, and a line for each specification."""
    every = effects(comparison)
    if not every:
        raise InputError("No result identifies any of these coefficients, so there is nothing to plot.")
    shown = sorted(every, key=lambda key: -len(every[key]))[:_MOST_EFFECTS]
    shown = [key for key in every if key in shown]
    heights = [0.3 * len(every[key]) + 0.1 for key in shown]
    figure = Plot(figsize=(7, 0.5 + sum(heights) + 0.6 * len(shown)), layout="constrained")
    axes = figure.subplots(len(shown), squeeze=False, height_ratios=heights)[:, 0]
    level = comparison.wording.level
    sets = {name: notable_sets(result, level) for name, result in comparison.results.items()}
    for ax, (coefficient, outcome) in zip(axes, shown, strict=True):
        _draw(ax, comparison, every[coefficient, outcome], sets)
        names = (tick_label(comparison.wording.label(name)) for name in (coefficient, outcome))
        ax.set_title(" on ".join(names), fontsize=10, loc="left")
    keys = [Line2D([], [], color=DARK, marker="o", label=f"Estimate and {percent(level)} interval")]
    if any(own in sets[name] for key in shown for name, own in every[key].items()):
        keys.append(Line2D([], [], color=ACCENT, label="Weak-IV set, where it matters"))
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    if len(shown) < len(every):
        figure.suptitle(f"The {len(shown)} most common of {len(every):,} effects", fontsize=10)
    return figure


def effects(comparison: SideBySide) -> dict[tuple[str, str], dict[str, str]]:
    """For each coefficient and outcome, its name in each specification that estimates it. Outcomes differ in units."""
    identified = {name: set(result.params.dropna().index) for name, result in comparison.results.items()}
    found: dict[tuple[str, str], dict[str, str]] = {}
    for coefficient, own in comparison.coefficients.items():
        for name, result in comparison.results.items():
            if own.get(name) in identified[name]:
                found.setdefault((coefficient, result.outcome), {})[name] = own[name]
    return found


def _draw(ax: Axes, comparison: SideBySide, own: dict[str, str], sets: dict[str, dict[str, Pieces]]) -> None:
    names = list(own)
    estimates = np.array([comparison.results[name].params[own[name]] for name in names])
    uppers = np.array(
        [comparison.results[name].coefficients(comparison.wording.level).upper[own[name]] for name in names]
    )
    ax.errorbar(estimates, range(len(names)), xerr=uppers - estimates, fmt="o", color=DARK, capsize=3)
    pieces = [(line, piece) for line, name in enumerate(names) for piece in sets[name].get(own[name], [])]
    left, right = _view(ax, [end for _, piece in pieces for end in piece])
    for line, (start, end) in pieces:
        if end < left or start > right:
            continue
        height = line + _SET_OFFSET
        ax.plot([max(start, left), min(end, right)], [height, height], color=ACCENT)
        for edge, arrow, runs_on in ((left, "<", start < left), (right, ">", end > right)):
            if runs_on:
                ax.plot(edge, height, marker=arrow, markersize=5, color=ACCENT, clip_on=False)
    for line, name in enumerate(names):
        if sets[name].get(own[name]) == []:
            ax.text(right, line, "empty set", color=ACCENT, fontsize=8, ha="right", va="center")
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_xlim(left, right)
    ax.set_yticks(range(len(names)), [tick_label(comparison.wording.label(name)) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.spines[["top", "right"]].set_visible(False)


def _view(ax: Axes, ends: list[float]) -> tuple[float, float]:
    """The intervals' range, widened to take in the sets' ends that lie near enough not to flatten the intervals."""
    left, right = ax.get_xlim()
    reach = (right - left) / 2
    near = [end for end in ends if left - reach <= end <= right + reach]
    return min([left, *(end - reach / 10 for end in near)]), max([right, *(end + reach / 10 for end in near)])
