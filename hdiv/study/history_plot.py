"""A study's runs as its report plots them."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import MaxNLocator

from hdiv.report.escape import for_matplotlib
from hdiv.report.figure import ACCENT, DARK, LIGHT, Plot, panels
from hdiv.report.page import image
from hdiv.study.history import Run, change_warnings, coefficient_in, last_summaries

_MOST_PANELS = 4
_MOST_WARNINGS = 10
_MOST_MARKERS = 60


def history_parts(runs: Sequence[Run], names: Sequence[str]) -> list[str]:
    """HTML for these specifications of the last of `runs`, or none if their results have never changed."""
    changes = _changes(runs, names)
    if not any(sum(name in run.results for run in changes) > 1 for name in names):
        return []
    figure = _figure(changes, names)
    parts = ["<h2>History</h2>", image(figure, "Estimates and rows over the study's runs")]
    warnings = change_warnings(changes)
    if warnings.items:
        parts.append(replace(warnings, items=warnings.items[-_MOST_WARNINGS:]).html())
    note = "Each point is a run whose result differed from the one before. hdiv history lists every run."
    return [*parts, f'<p class="note">{note}</p>']


def _figure(runs: Sequence[Run], names: Sequence[str]) -> Plot:
    latest = last_summaries(runs)
    # Each specification's first coefficient comes before any second one.
    ranked = [(rank, name, target) for name in names for rank, target in enumerate(latest[name]["coefficients"])]
    shown = [(name, target) for _, name, target in sorted(ranked, key=lambda item: item[0])[:_MOST_PANELS]]
    figure, (*estimate_axes, rows_ax) = panels(len(shown) + 1, 1, (6.5, 1.7))
    for ax, (name, target) in zip(estimate_axes, shown, strict=True):
        _draw_estimates(ax, [run for run in runs if name in run.results], name, target)
        ax.sharex(rows_ax)
        ax.tick_params(labelbottom=False)
    _draw_rows(rows_ax, runs, list(dict.fromkeys(name for name, _ in shown)))
    cut = f": {len(shown)} of {len(ranked):,}" if len(shown) < len(ranked) else ""
    figure.suptitle(f"Estimates and intervals by run, in orange if it warned{cut}", fontsize=10)
    return figure


def _changes(runs: Sequence[Run], names: Sequence[str]) -> list[Run]:
    """The runs, each with only those of the specifications whose result it changed."""
    fingerprints: dict[str, str] = {}
    changes = []
    for run in runs:
        own = {name: run.results[name] for name in names if name in run.results}
        new = {name: summary for name, summary in own.items() if fingerprints.get(name) != summary["fingerprint"]}
        fingerprints |= {name: summary["fingerprint"] for name, summary in new.items()}
        if new:
            changes.append(replace(run, results=new))
    return changes


def _draw_estimates(ax: Axes, runs: Sequence[Run], name: str, target: str) -> None:
    times = _times(runs)
    found = [coefficient_in(run.results[name], target) or {} for run in runs]
    estimate, lower, upper = (np.array([f.get(key) for f in found], float) for key in ("estimate", "lower", "upper"))
    ax.vlines(times, lower, upper, color=LIGHT, linewidth=3)
    ax.plot(times, estimate, color=DARK, linewidth=1, marker="o" if len(runs) <= _MOST_MARKERS else None, markersize=4)
    warned = np.array([bool(run.results[name]["warnings"]) for run in runs])
    ax.plot(times[warned], estimate[warned], "o", color=ACCENT, markersize=5)
    ax.set_title(for_matplotlib(": ".join(filter(None, [name, target]))[:70]), loc="left", fontsize=9)


def _draw_rows(ax: Axes, runs: Sequence[Run], names: Sequence[str]) -> None:
    for name, style in zip(names, ("-", "--", ":", "-."), strict=False):
        own = [run for run in runs if name in run.results]
        rows = [run.results[name]["nobs"] for run in own]
        marker = "." if len(own) <= _MOST_MARKERS else None
        ax.plot(_times(own), rows, color=DARK, linestyle=style, linewidth=1, marker=marker, label=for_matplotlib(name))
    if len(names) > 1:
        ax.legend(fontsize=7, frameon=False, ncols=len(names), loc="lower left")
    locator = AutoDateLocator(minticks=3)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.set_title("Rows", loc="left", fontsize=9)
    ax.set_xlabel("Time of the run (UTC)")


def _times(runs: Sequence[Run]) -> np.ndarray:
    return date2num([datetime.fromisoformat(run.created) for run in runs])
