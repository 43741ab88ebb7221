"""What a run of a study writes: its results, warnings if they are far from the last, its reports and its history."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hdiv.errors import Notice, listing
from hdiv.files import write_files
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.comparison import Comparison
from hdiv.fitting.result import Result
from hdiv.fitting.saved import SPLITS, SUMMARY
from hdiv.report import numbers
from hdiv.report.document import to_json
from hdiv.study.history import HISTORY, Run, RunLog, Summary, coefficient_in, home_of, last_summaries, summary_of
from hdiv.study.output import BESIDE_A_REPORT, REPORT, Output, figure_files
from hdiv.study.specifications import Specification, folders

_TABLES = {
    "comparison.md": Comparison.to_markdown,
    "comparison.tex": Comparison.to_latex,
    "comparison.csv": Comparison.to_csv,
}
_SHARP_FALL = 0.2
"""The share of the rows that may vanish between two runs without a warning."""
_LARGE_MOVE = 2
"""In the last run's standard errors, since a damaged file inflates the new ones."""


class Recording:
    """Gathers a run's files in memory, to write all of them or none."""

    def __init__(self, log: RunLog, specifications: Mapping[str, Specification]) -> None:
        self.outputs: dict[str, Output] = {}
        self._log = log
        self._past = log.catch_up()
        self._last = last_summaries(self._past)
        self._previous = next((run for run in reversed(self._past) if run.results), None)
        self._folders = {name: Path(folder) for name, folder in folders(specifications, self._past).items()}
        self._lost = _lost_groups(specifications, self._previous.results if self._previous else {})
        self._summaries: dict[str, Summary] = {}
        self._run = Run.now(results=self._summaries)
        self._files: dict[Path, str | bytes] = {}
        """Relative to the study's folder."""

    def add(self, name: str, output: Output, analysis: Analysis, data: Any) -> None:
        """A specification's result, with warnings if it is far from its last, and a dated copy if it differs at all."""
        folder = self._folders[name]
        dated = folder / HISTORY / self._run.id
        summary = _summary(output, dated)
        if notices := self._changes(name, summary):
            record = output.result.record
            output = replace(output, result=Result(replace(record, warnings=[*record.warnings, *notices])))
            summary = _summary(output, dated)
        self.outputs[name] = output
        self._summaries[name] = summary

        files = output.files(analysis, data, self._log.out / folder, lambda: self._history([name]))
        self._files |= {folder / file: content for file, content in files.items()}
        last = self._last.get(name)
        if last and last["fingerprint"] == summary["fingerprint"] and home_of(last) == folder:
            summary["folder"] = last["folder"]
        else:
            self._files |= {dated / file: files[file] for file in (SPLITS, SUMMARY)}

    def write(self, title: str, comparison: Comparison | None) -> None:
        if comparison is not None:
            self._add_comparison(title, comparison)
        outdated = self._retire()
        write_files(self._log.out, {str(path): content for path, content in self._files.items()}, outdated)
        # The results are saved by now, and the next run logs a dated copy that has no line.
        with suppress(OSError):
            self._log.append(replace(self._run, repeats=self._repeated()))

    def _changes(self, name: str, summary: Summary) -> list[Notice]:
        notices = change_notices(self._last[name], summary) if name in self._last else []
        if lost := self._lost.get(name):
            notices.append(_lost_groups_notice(lost))
        return notices

    def _add_comparison(self, title: str, comparison: Comparison) -> None:
        self._files |= {Path(file): write(comparison) for file, write in _TABLES.items()}
        if "" not in self.outputs:  # an only specification has its own report there
            from hdiv.report.page import comparison_page, image
            from hdiv.report.plots import effects, forest

            side_by_side, parts = comparison.side_by_side(), self._history(list(comparison))
            if effects(side_by_side):
                figure = forest(side_by_side)
                parts.insert(0, image(figure, "Estimates and intervals across the specifications"))
                self._files |= {Path(file): content for file, content in figure_files("estimates", figure).items()}
            links = {name: (self._folders[name] / REPORT).as_posix() for name in self.outputs}
            self._files[Path(REPORT)] = comparison_page(title, side_by_side, links, parts)

    def _retire(self) -> list[str]:
        """The files of earlier runs that would pass for this one's. Their results stay in the history."""
        out = self._log.out
        # One or two such files would be the user's own.
        outdated = list(_TABLES) if all((out / file).exists() for file in _TABLES) else []
        redrawn = [path.parent for path in self._files if path.name == REPORT]
        outdated += [str(folder / file) for folder in redrawn for file in BESIDE_A_REPORT]
        for folder, summary in self._log.superseded(self._past, self._run).items():
            outdated += [str(folder / file) for file in (SPLITS, SUMMARY, REPORT, *BESIDE_A_REPORT)]
            for file in (SPLITS, SUMMARY):
                dated = Path(summary["folder"], file)
                if (out / folder / file).exists() and not (out / dated).exists():
                    self._files[dated] = (out / folder / file).read_bytes()
        return outdated

    def _repeated(self) -> str:
        """The id of the run that first gave these results, if they have not changed since."""
        previous = self._previous
        if previous is None or _fingerprints(previous) != _fingerprints(self._run):
            return ""
        return previous.repeats or previous.id

    def _history(self, names: Sequence[str]) -> list[str]:
        from hdiv.study.history_plot import history_parts  # matplotlib, which an unchanged report does not need

        return history_parts([*self._past, self._run], names)


def change_notices(last: Summary, new: Summary) -> list[Notice]:
    if last["settings_hash"] == new["settings_hash"]:
        advice = "Check that the data are complete."
    else:
        advice = "The study's settings changed too."
    notices = []
    if new["nobs"] < (1 - _SHARP_FALL) * last["nobs"]:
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
        more = f" {listing(others)} also moved by more than {_LARGE_MOVE}." if others else ""
        notices.append(Notice("estimate_moved", f"{move}{more} {advice}"))
    return notices


def _large_moves(last: Summary, new: Summary) -> dict[str, float]:
    moves = {}
    for name, now in new["coefficients"].items():
        before = coefficient_in(last, name)
        if before and before["std_error"] and now["estimate"] is not None:
            moves[name] = abs(now["estimate"] - before["estimate"]) / before["std_error"]
    return {name: move for name, move in moves.items() if move > _LARGE_MOVE}


def _lost_groups(
    specifications: Mapping[str, Specification], before: Mapping[str, Summary]
) -> dict[str, dict[str, Summary]]:
    """The groups that were there `before` and are gone, under the name of the first that is left of their family."""
    firsts: dict[str, str] = {}
    for name, asked in specifications.items():
        if asked.family:
            firsts.setdefault(asked.family, name)
    gone = {name: summary for name, summary in before.items() if name not in specifications}
    return {
        first: {name: summary for name, summary in gone.items() if name.startswith(family)}
        for family, first in firsts.items()
    }


def _lost_groups_notice(lost: Mapping[str, Summary]) -> Notice:
    rows = sum(summary["nobs"] for summary in lost.values())
    return Notice(
        "rows_fell",
        f"The last run also had {listing(lost)}, with {rows:,} rows, and this one does not. Check that the data are "
        "complete, unless you changed by or where.",
    )


def _summary(output: Output, dated: Path) -> Summary:
    return summary_of(json.loads(to_json(output.document)), dated.as_posix())


def _fingerprints(run: Run) -> dict[str, tuple[str, str]]:
    return {name: (summary["fingerprint"], summary["folder"]) for name, summary in run.results.items()}
