"""What the command line and the flows print and write for one result."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from hdiv.errors import InputError
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Tuning
from hdiv.inference.estimates import Estimates
from hdiv.inference.expressions import Expression, parse
from hdiv.methods.registry import method_named
from hdiv.pipeline.stage import digest
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table
from hdiv.report.document import document
from hdiv.report.instruments import InstrumentAnswers
from hdiv.report.plain import plain
from hdiv.settings import Requests

REPORT = "report.html"
_BASELINES = ("ols", "2sls")
"""The methods that a report shows beside its own."""


@dataclass(frozen=True, eq=False)
class Output:
    result: Result
    requests: Requests

    @cached_property
    def _answers(self) -> dict[str, Any]:
        result, asked = self.result, self.requests
        answers: dict[str, Any] = {
            "lincom": [result.lincom(text, asked.level) for text in asked.lincom],
            "nlcom": [result.nlcom(text, asked.level) for text in asked.nlcom],
            "wald": [result.wald_test(text) for text in asked.wald],
        }
        if asked.simultaneous:
            answers["simultaneous"] = result.conf_int(asked.level, True).assign(p_value=result.romano_wolf())
        return answers

    @cached_property
    def _on_instruments(self) -> InstrumentAnswers:
        return InstrumentAnswers(self.result.record, self.requests)

    @cached_property
    def document(self) -> dict[str, Any]:
        extras = {
            name: plain(found) if isinstance(found, list) else found.to_dict("index")
            for name, found in self._answers.items()
            if len(found)
        }
        return document(self.result.record, self.requests.level) | extras | self._on_instruments.document()

    def text(self) -> str:
        return "\n\n".join([str(self.result.summary(self.requests.level)), *(block.text() for block in self.blocks())])

    def files(
        self, analysis: Analysis, data: Any, folder: Path, more: Callable[[], list[str]] | None = None
    ) -> dict[str, str | bytes]:
        """The saved result and its report. A report in `folder` on the very same numbers is left as it is.

        `more` gives further HTML for the report, and is called only if the report is drawn.
        """
        from hdiv.fitting.saved import result_files

        files = result_files(self.result.record, self.document)

        @cache
        def baselines() -> dict[str, Estimates | str]:
            return {method: _other_fit(analysis, data, method) for method in _compared_with(self.result)}

        steady = {name: value for name, value in self.document.items() if not name.endswith("stages")}
        steady["provenance"] = self.result.provenance | {"created": None}
        if _baselines_read_more(self.result):
            steady["baselines"] = [
                other.provenance["data_hash"] if isinstance(other, Estimates) else other
                for other in baselines().values()
            ]
        mark = f"<!-- {digest(steady)} -->\n"
        with suppress(OSError, ValueError):
            if (folder / REPORT).read_text(encoding="utf-8").endswith(mark):
                return files
        from hdiv.report.page import image, report
        from hdiv.report.plots import plot

        further = more() if more else []
        if self._on_instruments.first_stage:
            figure = image(plot(self.result.record, "first_stage"), "The first stage and the reduced form, in bins")
            further = ["<h2>First stage</h2>", figure, *further]
        page = report(self.result.record, baselines(), self.requests.level, self.blocks(), further)
        return files | {REPORT: page + mark}

    def blocks(self) -> list[Table | Facts]:
        tests = [(kind, str(found)) for kind in ("lincom", "nlcom", "wald") for found in self._answers[kind]]
        blocks: list[Table | Facts] = (
            [Facts("Tests", [(k, " ".join(t.split("\n"))) for k, t in tests])] if tests else []
        )
        if (table := self._answers.get("simultaneous")) is not None:
            rows = []
            for name, lower, upper, p_value in table.dropna().itertuples():
                write = numbers.formatter((upper - lower) / 6)
                rows.append([name, write(lower), write(upper), numbers.p_value(p_value)])
            header = [f"Simultaneous {numbers.percent(self.requests.level)}", "Lower", "Upper", "Romano-Wolf p"]
            blocks.append(Table(header, rows))
        return blocks + self._on_instruments.blocks()


def check_requests(asked: Requests, names: Collection[str]) -> None:
    """Refuse, before anything is fitted, text that cannot be read or that names none of these regressors."""
    for text in (*asked.lincom, *asked.wald):
        parse(text, names)
    for text in asked.nlcom:
        Expression(text, names)


def _compared_with(result: Result) -> list[str]:
    others = [method for method in map(method_named, _BASELINES) if method is not method_named(result.method)]
    return [method.name for method in others if result.endogenous or not method.uses_instruments]


def _baselines_read_more(result: Result) -> bool:
    """Whether they may use data that the result's hash leaves out: instruments, or rows that lack an instrument."""
    return bool(result.endogenous) and (result.n_missing > 0 or not method_named(result.method).uses_instruments)


def _other_fit(analysis: Analysis, data: Any, method: str) -> Estimates | str:
    spec = replace(analysis.spec, method=method, tuning=Tuning())
    sample = analysis.sample
    if len(sample.regressors) > sample.nobs:
        return "the model has more regressors than rows."
    try:
        return Analysis.from_data(data, spec, analysis.store).run(n_jobs=1).record
    except InputError as error:
        return str(error)
