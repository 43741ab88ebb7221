"""What a run of a study writes: its results, its reports and its line in the history."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hdiv.errors import InputError
from hdiv.files import write_files
from hdiv.fitting.result import Result
from hdiv.fitting.saved import SPLITS, SUMMARY
from hdiv.report.document import to_json
from hdiv.study.history import (
    FOLDER,
    Run,
    RunLog,
    Summary,
    change_notices,
    home_of,
    last_summaries,
    lost_groups_notice,
    summary_of,
)
from hdiv.study.output import REPORT, Output
from hdiv.study.specifications import Specification, folders, lost_groups
from hdiv.study.study_file import out_folder

if TYPE_CHECKING:
    from hdiv.fitting.analysis import Analysis
    from hdiv.fitting.comparison import Comparison

_TABLES = {"comparison.md": "to_markdown", "comparison.tex": "to_latex", "comparison.csv": "to_csv"}


class Recording:
    """Gathers a run's files in memory, to write all of them or none."""

    def __init__(self, log: RunLog, specifications: Mapping[str, Specification]) -> None:
        self.outputs: dict[str, Output] = {}
        self._log = log
        self._past = log.catch_up()
        self._last = last_summaries(self._past)
        self._previous = next((run for run in reversed(self._past) if run.results), None)
        self._folders = folders(specifications, self._past)
        self._lost = lost_groups(specifications, self._previous.results if self._previous else {})
        self._summaries: dict[str, Summary] = {}
        self._run = Run.now(results=self._summaries)
        self._files: dict[str, str | bytes] = {}
        self._links: dict[str, str] = {}

    def add(self, name: str, output: Output, analysis: "Analysis", data: Any) -> None:
        folder = Path(self._folders[name])
        dated = folder / FOLDER / self._run.id
        summary = _summary(output, dated)
        last = self._last.get(name)
        notices = change_notices(last, summary) if last else []
        if lost := self._lost.get(name):
            notices.append(lost_groups_notice(lost))
        if notices:
            warnings = [*output.result.warnings, *notices]
            output = replace(output, result=Result(replace(output.result.record, warnings=warnings)))
            summary = _summary(output, dated)
        is_new = last is None or last["fingerprint"] != summary["fingerprint"] or home_of(last) != folder
        if last and not is_new:
            summary["folder"] = last["folder"]
        self.outputs[name] = output
        self._summaries[name] = summary
        self._links[name] = (folder / REPORT).as_posix()
        own = output.files(analysis, data, self._log.out / folder, lambda: self._history([name]))
        self._files |= {str(folder / file): content for file, content in own.items()}
        if is_new:
            self._files |= {str(dated / file): own[file] for file in (SPLITS, SUMMARY)}

    def write(self, title: str, comparison: "Comparison | None") -> None:
        if comparison is not None:
            self._files |= {file: getattr(comparison, writer)() for file, writer in _TABLES.items()}
        if comparison is not None and "" not in self.outputs:
            from hdiv.report.page import comparison_page

            self._files[REPORT] = comparison_page(
                title, comparison.side_by_side(), self._links, self._history(list(comparison))
            )
        outdated = self._retire()
        write_files(self._log.out, self._files, outdated)
        # The results are saved by now, and the next run logs a dated copy that has no line.
        with suppress(OSError):
            self._log.append(replace(self._run, repeats=self._repeated()))

    def _retire(self) -> list[str]:
        """The files of earlier runs that would pass for this one's. Their results stay in the history."""
        # One or two such files would be the user's own.
        outdated = list(_TABLES) if all((self._log.out / file).exists() for file in _TABLES) else []
        for folder, summary in self._log.superseded(self._past, self._run).items():
            outdated += [str(folder / file) for file in (SPLITS, SUMMARY, REPORT)]
            for file in (SPLITS, SUMMARY):
                current, dated = self._log.out / folder / file, Path(summary["folder"], file)
                if current.exists() and not (self._log.out / dated).exists():
                    self._files[str(dated)] = current.read_bytes()
        return outdated

    def _repeated(self) -> str:
        """The id of the run that first gave these results, if they have not changed since."""
        previous = self._previous
        if previous is None or _fingerprints(previous) != _fingerprints(self._run):
            return ""
        return previous.repeats or previous.id

    def _history(self, names: Sequence[str]) -> list[str]:
        from hdiv.study.history_views import history_parts

        return history_parts([*self._past, self._run], names)


@contextmanager
def failures_logged(study: str | Path, overrides: Mapping[str, Any] | None) -> Iterator[None]:
    """For failures before a run begins. A study that has never run gets no folder for them."""
    try:
        yield
    except Exception as error:
        with suppress(InputError):
            if (log := RunLog(out_folder(study, overrides))).exists():
                log.record_failure(error)
        raise


def _summary(output: Output, dated: Path) -> Summary:
    return summary_of(json.loads(to_json(output.document)), dated.as_posix())


def _fingerprints(run: Run) -> dict[str, tuple[str, str]]:
    return {name: (summary["fingerprint"], summary["folder"]) for name, summary in run.results.items()}
