"""What the command line and the flows print and write for one result."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hdiv.checks.question import Answer, Question
from hdiv.checks.registry import QUESTIONS
from hdiv.errors import InputError
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.result import Result
from hdiv.fitting.saved import result_files
from hdiv.fitting.spec import Tuning
from hdiv.inference.estimates import Estimates
from hdiv.methods.registry import method_named
from hdiv.pipeline.stage import digest
from hdiv.report.blocks import Facts, Table
from hdiv.report.document import document, plain, steady_part
from hdiv.report.tables import answer_blocks
from hdiv.settings import Requests

if TYPE_CHECKING:
    from hdiv.report.figure import Plot

REPORT = "report.html"
_CHECKS_IN_LATEX = "report-checks.tex"
_FIGURE_FORMATS = ("pdf", "png")
_FIGURES = ("estimates", "first_stage", "leniency", "sensitivity", "influence")
BESIDE_A_REPORT = (_CHECKS_IN_LATEX, *(f"report-{name}.{kind}" for name in _FIGURES for kind in _FIGURE_FORMATS))
"""A report's parts, for a paper. Those that a new report lacks are removed with the old one."""
_BASELINES = ("ols", "2sls")
"""The methods that a report shows beside its own."""


@dataclass(frozen=True, eq=False)
class Output:
    result: Result
    requests: Requests

    @cached_property
    def _answers(self) -> list[Answer]:
        record, level = self.result.record, self.requests.level
        return [
            question.answer(record, asked, level) for question, asked in _asked(self.requests) if question.suits(record)
        ]

    @cached_property
    def document(self) -> dict[str, Any]:
        answers = {key: plain(part) for answer in self._answers for key, part in answer.document.items()}
        return document(self.result.record, self.requests.level) | answers

    def blocks(self) -> list[Table | Facts]:
        """Those of the answers."""
        return answer_blocks((part for answer in self._answers for part in answer.shown), self.requests.level)

    def text(self) -> str:
        return "\n\n".join([str(self.result.summary(self.requests.level)), *(block.text() for block in self.blocks())])

    def files(
        self, analysis: Analysis, data: Any, folder: Path, more: Callable[[], list[str]] | None = None
    ) -> dict[str, str | bytes]:
        """The saved result and its report. A report in `folder` on the very same numbers is left as it is.

        `more` gives further HTML for the report, and is called only if the report is drawn.
        """
        files = result_files(self.result.record, self.document)

        @cache
        def baselines() -> dict[str, Estimates | str]:
            return {method: _other_fit(analysis, data, method) for method in _compared_with(self.result)}

        steady = steady_part(self.document)
        if _baselines_read_more(self.result):
            steady["baselines"] = [
                other.traced["data_hash"] if isinstance(other, Estimates) else other for other in baselines().values()
            ]
        mark = f"<!-- {digest(steady)} -->\n"
        with suppress(OSError, ValueError):
            if (folder / REPORT).read_text(encoding="utf-8").endswith(mark):
                return files
        from hdiv.report.page import image, report
        from hdiv.report.plots import plot

        record, level = self.result.record, self.requests.level
        figures = []
        for drawing in (drawing for answer in self._answers for drawing in answer.plots):
            figure = plot(record, drawing.kind, level, **drawing.options)
            figures += [f"<h2>{drawing.heading}</h2>", image(figure, drawing.description)]
            files |= figure_files(drawing.kind, figure)
        if tables := [block.latex() for block in self.blocks() if isinstance(block, Table)]:
            files[_CHECKS_IN_LATEX] = "\n".join(tables)
        page = report(record, baselines(), level, self.blocks(), figures, more() if more else [])
        return files | {REPORT: page + mark}


def figure_files(name: str, figure: "Plot") -> dict[str, str | bytes]:
    return {f"report-{name}.png": figure.png, f"report-{name}.pdf": figure.as_file("pdf")}


def check_requests(requests: Requests, names: Collection[str]) -> None:
    """Refuse, before anything is fitted, text that cannot be read or that names none of these regressors."""
    for question, asked in _asked(requests):
        question.check(asked, names)


def _asked(requests: Requests) -> list[tuple[Question, Any]]:
    """The questions whose flags were given, each with the flag's value."""
    return [(question, asked) for key, question in QUESTIONS.items() if (asked := getattr(requests, key))]


def _compared_with(result: Result) -> list[str]:
    others = [name for name in _BASELINES if name != result.method]
    return [name for name in others if result.endogenous or not method_named(name).uses_instruments]


def _baselines_read_more(result: Result) -> bool:
    """Whether they may use data that the result's hash leaves out: instruments, or rows that lack an instrument."""
    return bool(result.endogenous) and (result.n_missing > 0 or not result.instruments)


def _other_fit(analysis: Analysis, data: Any, method: str) -> Estimates | str:
    spec = replace(analysis.spec, method=method, learner=None, tuning=Tuning())
    sample = analysis.sample
    if len(sample.regressors) > sample.nobs:
        return "the model has more regressors than rows."
    try:
        return Analysis.from_data(data, spec, analysis.store).run(n_jobs=1).record
    except InputError as error:
        return str(error)
