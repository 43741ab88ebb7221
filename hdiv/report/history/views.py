"""A study's runs as `hdiv history` prints them."""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table
from hdiv.report.history.log import FORMAT, Run
from hdiv.report.tables import NOT_IDENTIFIED

_MOST_COEFFICIENTS = 5
_HEADER = ["Run (UTC)", "Data", "Rows", "Method", "Coefficient", "Estimate", "Std. error", "Change"]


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
    failures = [(when(last), _times(streak) + last.error) for streak in streaks if (last := streak[-1]).error]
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


def _times(streak: Sequence[Run]) -> str:
    return f"{len(streak):,} times since {when(streak[0])}: " if len(streak) > 1 else ""


def _streak_key(run: Run) -> tuple[str, str, str]:
    return run.error, run.repeats, "" if run.error or run.repeats else run.id
