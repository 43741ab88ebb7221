"""What a run of a study writes: its results, its reports and its line in the history."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hdiv.errors import InputError
from hdiv.files import write_files
from hdiv.flows.study_file import out_folder
from hdiv.output import REPORT, Output
from hdiv.report.document import to_json
from hdiv.report.history import Run, RunLog
from hdiv.report.history.changes import change_notices, last_summaries
from hdiv.report.history.log import FOLDER, Summary, summary_of
from hdiv.report.saved import SPLITS, SUMMARY

if TYPE_CHECKING:
    from hdiv.analysis import Analysis
    from hdiv.report.comparison import Comparison


class Record:
    """Gathers a run's files in memory, to write all of them or none."""

    def __init__(self, log: RunLog) -> None:
        self.outputs: dict[str, Output] = {}
        self._log = log
        self._past = log.catch_up()
        self._last = last_summaries(self._past)
        self._summaries: dict[str, Summary] = {}
        self._run = Run.now(results=self._summaries)
        self._files: dict[str, str | bytes] = {}
        self._links: dict[str, str] = {}

    def add(self, name: str, folder: Path, output: Output, analysis: "Analysis", data: Any) -> None:
        """`folder` is the specification's, within the study's."""
        dated = folder / FOLDER / self._run.id
        summary = _summary(output, dated)
        last = self._last.get(name)
        is_new = last is None or last["fingerprint"] != summary["fingerprint"]
        if last and not is_new:
            summary["folder"] = last["folder"]
        elif last and (notices := change_notices(last, summary)):
            warnings = [*output.result.warnings, *notices]
            output = replace(output, result=replace(output.result, warnings=warnings))
            summary = _summary(output, dated)
        self.outputs[name] = output
        self._summaries[name] = summary
        self._links[name] = (folder / REPORT).as_posix()
        own = output.files(analysis, data, self._log.out / folder, lambda: self._history([name]))
        self._files |= {str(folder / file): content for file, content in own.items()}
        if is_new:
            self._files |= {str(dated / file): own[file] for file in (SPLITS, SUMMARY)}

    def write(self, title: str, comparison: "Comparison | None") -> None:
        if comparison is not None:
            self._files |= {
                "comparison.md": comparison.to_markdown(),
                "comparison.tex": comparison.to_latex(),
                "comparison.csv": comparison.to_csv(),
            }
        if comparison is not None and "" not in self.outputs:
            from hdiv.report.page import comparison_page

            self._files[REPORT] = comparison_page(title, comparison, self._links, self._history(list(comparison)))
        write_files(self._log.out, self._files)
        # The results are saved by now, and the next run logs a dated copy that has no line.
        with suppress(OSError):
            self._log.append(replace(self._run, repeats=self._repeated()))

    def _repeated(self) -> str:
        """The id of the run that first gave these results, if they have not changed since."""
        previous = next((run for run in reversed(self._past) if run.results), None)
        if previous is None or _fingerprints(previous) != _fingerprints(self._run):
            return ""
        return previous.repeats or previous.id

    def _history(self, names: Sequence[str]) -> list[str]:
        from hdiv.report.history.plot import history_parts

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


def _fingerprints(run: Run) -> dict[str, str]:
    return {name: summary["fingerprint"] for name, summary in run.results.items()}
