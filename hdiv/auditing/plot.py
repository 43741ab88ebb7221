"""An audit's figure: each method's coverage, beside its intervals around the truth."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hdiv.auditing.findings import FAILS, HOLDS, REFUSED, Findings
from hdiv.auditing.plan import REBUILT
from hdiv.report.figure import ACCENT, DARK, LIGHT, Plot, tick_label
from hdiv.report.numbers import percent

_MOST_INTERVALS = 40
_BAND = 0.8
"""The share of a method's line that its intervals fill."""


def plot(audit: Findings) -> Plot:
    labels = list(audit.table.index)
    figure = Plot(figsize=(8, 1.4 + 0.85 * len(labels)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[2, 3])
    _coverage(left, audit)
    _intervals(right, audit)
    left.set_yticks(range(len(labels)), [tick_label(label) for label in labels])
    left.set_ylim(len(labels) - 0.5, -0.5)
    right.tick_params(left=False)
    left.spines[["top", "right"]].set_visible(False)
    right.spines[["top", "right", "left"]].set_visible(False)
    keys = [
        Line2D([], [], color="black", linestyle="--", linewidth=0.8, label=f"{percent(audit.plan.level)} level"),
        Line2D([], [], color="black", linewidth=0.8, label="Truth"),
        Line2D([], [], color=LIGHT, label="Interval that covers it"),
        Line2D([], [], color=ACCENT, label="Interval that misses it"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _coverage(ax: Axes, audit: Findings) -> None:
    ax.axvspan(audit.bar, 1, color=LIGHT, alpha=0.3, linewidth=0)
    ax.axvline(audit.plan.level, color="black", linestyle="--", linewidth=0.8)
    lowest = min((audit.table.coverage - 2 * audit.table.coverage_error).min(), audit.bar - 0.1)
    ax.set_xlim(max(lowest, 0) - 0.03, 1.01)
    for line, (_, row) in enumerate(audit.table.iterrows()):
        if row.verdict == REFUSED:
            ax.text(0.04, line, "refuses the data", transform=ax.get_yaxis_transform(), va="center", color="grey")
            continue
        color = {HOLDS: DARK, FAILS: ACCENT}.get(row.verdict, "grey")
        margins = np.minimum(2 * row.coverage_error, [[row.coverage], [1 - row.coverage]])
        ax.errorbar(row.coverage, line, xerr=margins, fmt="o", color=color, capsize=3, markersize=5)
        label = f"{row.coverage:.3f} {row.verdict}"
        ax.text(0.04, line - 0.22, label, transform=ax.get_yaxis_transform(), va="center", color=color, fontsize=9)
    ax.set_title(f"Coverage in {audit.plan.reps:,} rebuilt samples", fontsize=10)
    ax.set_xlabel("Share, ± 2 Monte Carlo errors")


def _intervals(ax: Axes, audit: Findings) -> None:
    truth = audit.truth[audit.target]
    ends = [truth]
    for line, label in enumerate(audit.table.index):
        fits = audit.fitted(label, REBUILT).dropna(subset=["lower", "upper"])
        if fits.empty:
            continue
        shown = _evenly_spaced(fits)
        heights = line + _BAND * ((np.arange(len(shown)) + 0.5) / len(shown) - 0.5)
        colors = np.where((shown.lower < truth) & (truth < shown.upper), LIGHT, ACCENT)
        ax.hlines(heights, shown.lower, shown.upper, colors=list(colors), linewidth=1)
        # Weak instruments give a few vast intervals, which would flatten the rest.
        reach = 2 * (fits.upper - fits.lower).median()
        ends += [
            max(shown.lower.min(), fits.lower.median() - reach),
            min(shown.upper.max(), fits.upper.median() + reach),
        ]
    ax.axvline(truth, color="black", linewidth=0.8)
    if margin := 0.03 * np.ptp(ends):
        ax.set_xlim(min(ends) - margin, max(ends) + margin)
    ax.set_title("Their intervals, in order of the estimate", fontsize=10)
    ax.set_xlabel(f"Effect of {tick_label(audit.target)} on {tick_label(audit.outcome)}")
    ax.locator_params(axis="x", nbins=6)


def _evenly_spaced(fits: pd.DataFrame) -> pd.DataFrame:
    count = min(len(fits), _MOST_INTERVALS)
    return fits.sort_values("estimate").iloc[((np.arange(count) + 0.5) * len(fits) / count).astype(int)]
