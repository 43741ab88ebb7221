"""Estimates across specifications: a panel for each coefficient and outcome, and a line for each specification."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hdiv.checks.weak_sets import notable_sets
from hdiv.errors import InputError
from hdiv.inference.weak_iv import Pieces
from hdiv.report.comparison import SideBySide
from hdiv.report.numbers import percent
from hdiv.report.plots import ACCENT, DARK, Plot, tick_label

_MOST_PANELS = 8
_SET_OFFSET = 0.3
"""How far under its interval a weak-instrument set is drawn, in lines."""


def forest(comparison: SideBySide) -> Plot:
    every = panels(comparison)
    if not every:
        raise InputError("No result identifies any of these coefficients, so there is nothing to plot.")
    shown = sorted(every, key=lambda key: -len(every[key]))[:_MOST_PANELS]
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


def panels(comparison: SideBySide) -> dict[tuple[str, str], dict[str, str]]:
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
