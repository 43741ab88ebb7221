"""A study's runs as `hdiv history` prints them, and as its report plots them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import MaxNLocator

from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table
from hdiv.report.escape import for_matplotlib
from hdiv.report.page import image
from hdiv.report.plots import ACCENT, DARK, LIGHT, Plot, panels
from hdiv.report.tables import NOT_IDENTIFIED
from hdiv.study.history import FORMAT, Run, coefficient_in, last_summaries

_MOST_COEFFICIENTS = 5
_HEADER = ["Run (UTC)", "Data", "Rows", "Method", "Coefficient", "Estimate", "Std. error", "Change"]
_MOST_PANELS = 4
_MOST_WARNINGS = 10
_MOST_MARKERS = 60


def history_document(runs: Sequence[Run], out: Path) -> dict[str, Any]:
    """`runs` has an item for each specification of each completed run."""
    completed = [
        {
            "specification": name,
            "folder": f"{out}/{summary['folder']}",
            "created": run.created,
            **{key: summary[key] for key in ("data_hash", "method", "nobs", "coefficients")},
            "warnings": [] if run.repeats else summary["warnings"],
        }
        for run in runs
        for name, summary in run.results.items()
    ]
    failed = [{"created": run.created, "status": "failed", "error": run.error} for run in runs if run.error]
    return {"format": FORMAT, "runs": completed, "failures": failed}


def history_blocks(runs: Sequence[Run]) -> list[Table | Facts]:
    """Runs in a row with the same results, or the same failure, share one line."""
    streaks = [list(streak) for _, streak in groupby(runs, _streak_key)]
    failures = [(when(last), _how_often(streak) + last.error) for streak in streaks if (last := streak[-1]).error]
    lists = [change_warnings(runs), Facts("Failed runs", failures, alert=True)]
    return [_table(streaks), *(facts for facts in lists if facts.items)]


def change_warnings(runs: Sequence[Run]) -> Facts:
    items = [
        (when(run), ": ".join(filter(None, [name, notice["code"], notice["message"]])))
        for run in runs
        if not run.repeats
        for name, summary in run.results.items()
        for notice in summary["warnings"]
    ]
    return Facts("Warnings", items, alert=True)


def when(run: Run) -> str:
    return run.created[:19].replace("T", " ")


def _table(streaks: Sequence[Sequence[Run]]) -> Table:
    rows: list[list[str]] = []
    last_estimates: dict[tuple[str, str], float] = {}
    is_cut = False
    for streak in streaks:
        run = streak[-1]
        if run.error or run.repeats:
            count = f" ({len(streak):,} runs)" if len(streak) > 1 else ""
            rows.append([when(run), "", "", "", "", "", "", ("failed" if run.error else "unchanged") + count])
        else:
            rows += _rows(run, last_estimates)
            is_cut |= any(len(summary["coefficients"]) > _MOST_COEFFICIENTS for summary in run.results.values())
    note = f"The first {_MOST_COEFFICIENTS} coefficients of each run. --json gives all." if is_cut else ""
    return Table(_HEADER, rows, note=note)


def _rows(run: Run, last_estimates: dict[tuple[str, str], float]) -> Iterator[list[str]]:
    for specification, summary in run.results.items():
        described = [when(run), summary["data_hash"][:8], f"{summary['nobs']:,}", summary["method"]]
        for name, found in islice(summary["coefficients"].items(), _MOST_COEFFICIENTS):
            key = (specification, name)
            figures = [NOT_IDENTIFIED, "", ""]
            if (estimate := found["estimate"]) is not None:
                write = numbers.formatter(found["std_error"])
                change = write(estimate - last_estimates[key]) if key in last_estimates else ""
                figures = [write(estimate), write(found["std_error"]), change]
                last_estimates[key] = estimate
            yield [*described, ": ".join(filter(None, key)), *figures]


def _how_often(streak: Sequence[Run]) -> str:
    return f"{len(streak):,} times since {when(streak[0])}: " if len(streak) > 1 else ""


def _streak_key(run: Run) -> tuple[str, str, str]:
    return run.error, run.repeats, "" if run.error or run.repeats else run.id


def history_parts(runs: Sequence[Run], names: Sequence[str]) -> list[str]:
    """HTML for these specifications of the last of `runs`, or none if their results have never changed."""
    changes = _changes(runs, names)
    if not any(sum(name in run.results for run in changes) > 1 for name in names):
        return []
    figure = history_plot(changes, names)
    parts = ["<h2>History</h2>", image(figure, "Estimates and rows over the study's runs")]
    warnings = change_warnings(changes)
    if warnings.items:
        parts.append(replace(warnings, items=warnings.items[-_MOST_WARNINGS:]).html())
    note = "Each point is a run whose result differed from the one before. hdiv history lists every run."
    return [*parts, f'<p class="note">{note}</p>']


def history_plot(runs: Sequence[Run], names: Sequence[str]) -> Plot:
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
