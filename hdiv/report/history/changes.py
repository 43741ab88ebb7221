"""Warnings that a result is suspiciously far from the last run's, as when a file was read half-written."""

from collections.abc import Mapping, Sequence

from hdiv.errors import Notice, listing
from hdiv.report import numbers
from hdiv.report.history.log import Run, Summary, coefficient_in

SHARP_FALL = 0.2
"""The share of the rows that may vanish between two runs without a warning."""
LARGE_MOVE = 2
"""In the last run's standard errors, since a damaged file inflates the new ones."""


def last_summaries(runs: Sequence[Run]) -> dict[str, Summary]:
    """Each specification's latest result."""
    return {name: summary for run in runs for name, summary in run.results.items()}


def change_notices(last: Summary, new: Summary) -> list[Notice]:
    if last["settings_hash"] == new["settings_hash"]:
        advice = "Check that the data are complete."
    else:
        advice = "The study's settings changed too."
    notices = []
    if new["nobs"] < (1 - SHARP_FALL) * last["nobs"]:
        fall = f"The rows fell from {last['nobs']:,} in the last run to {new['nobs']:,}."
        notices.append(Notice("rows_fell", f"{fall} {advice}"))
    if moves := _large_moves(last, new):
        name, *others = sorted(moves, key=moves.__getitem__, reverse=True)
        before = coefficient_in(last, name) or {}
        write = numbers.formatter(before["std_error"])
        move = (
            f"The estimate of {name!r} moved from {write(before['estimate'])} in the last run to "
            f"{write(new['coefficients'][name]['estimate'])}, which is {moves[name]:,.1f} standard errors."
        )
        more = f" {listing(others)} also moved by more than {LARGE_MOVE}." if others else ""
        notices.append(Notice("estimate_moved", f"{move}{more} {advice}"))
    return notices


def lost_groups_notice(lost: Mapping[str, Summary]) -> Notice:
    rows = sum(summary["nobs"] for summary in lost.values())
    return Notice(
        "rows_fell",
        f"The last run also had {listing(lost)}, with {rows:,} rows, and this one does not. Check that the data are "
        "complete, unless you changed by or where.",
    )


def _large_moves(last: Summary, new: Summary) -> dict[str, float]:
    moves = {}
    for name, now in new["coefficients"].items():
        before = coefficient_in(last, name)
        if before and before["std_error"] and now["estimate"] is not None:
            moves[name] = abs(now["estimate"] - before["estimate"]) / before["std_error"]
    return {name: move for name, move in moves.items() if move > LARGE_MOVE}
