"""Several results side by side, as a journal would print them."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence

from hdiv.errors import InputError
from hdiv.report import facts, numbers
from hdiv.report.blocks import Facts, Table, notebook_html
from hdiv.report.escape import for_spreadsheet
from hdiv.report.tables import NOT_IDENTIFIED, STATISTICS, coefficients
from hdiv.result import Result
from hdiv.validation import check_level


class Comparison(Mapping[str, Result]):
    """Results by name. It prints as one table."""

    def __init__(self, results: Mapping[str, Result], level: float = 0.95, digits: int | None = None) -> None:
        self._results, self._level, self._digits = dict(results), check_level(level), digits

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return notebook_html(self.table().html())

    def to_markdown(self) -> str:
        return self.table().markdown()

    def to_latex(self) -> str:
        """A tabular, for the booktabs package."""
        return self.table().latex()

    def to_csv(self) -> str:
        """A row for each result and coefficient, with every digit."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["model", "method", "outcome", "coefficient", *STATISTICS, "nobs"])
        for model, result in self.items():
            for name, *values in coefficients(result, self._level).itertuples():
                labels = map(for_spreadsheet, (model, result.method, result.outcome, name))
                writer.writerow([*labels, *("" if math.isnan(value) else value for value in values), result.nobs])
        return text.getvalue()

    def table(self) -> Table:
        tables = [coefficients(result, self._level) for result in self.values()]
        rows: list[Sequence[str]] = []
        for name in dict.fromkeys(name for table in tables for name in table.index):
            cells = [self._cells(*table.loc[name]) if name in table.index else ("", "", "") for table in tables]
            rows += zip((name, "", ""), *cells, strict=True)
        described = [_description(result) for result in self.values()]
        footer = [[label, *(d[label] for d in described)] for label in described[0] if any(d[label] for d in described)]
        note = f"Standard errors in round brackets, {numbers.percent(self._level)} intervals in square ones."
        return Table(["", *self], rows, footer, note)

    def notes(self) -> list[Facts]:
        """Each result's warnings."""
        return [
            Facts(f"Warnings for {name}", [(notice.code, notice.message) for notice in result.warnings], alert=True)
            for name, result in self.items()
            if result.warnings
        ]

    def _cells(
        self, estimate: float, std_error: float, tstat: float, p_value: float, lower: float, upper: float
    ) -> tuple[str, str, str]:
        if math.isnan(estimate):
            return NOT_IDENTIFIED, "", ""
        write = numbers.formatter(std_error, self._digits)
        return write(estimate), f"({write(std_error)})", f"[{write(lower)}, {write(upper)}]"


def compare(
    results: Mapping[str, Result] | Sequence[Result], *, level: float = 0.95, digits: int | None = None
) -> Comparison:
    """A table of results, from a dict that names its columns or from a list."""
    if isinstance(results, Sequence):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results or not all(isinstance(r, Result) for r in results.values()):
        raise InputError("compare takes a list of results of hdiv.fit, or a dict of them by name.")
    return Comparison({str(name): result for name, result in results.items()}, level, digits)


def _description(result: Result) -> dict[str, str]:
    strength = result.diagnostics.first_stage_f
    weak = " (weak)" * facts.has_weak_instruments(result)
    return {
        "Outcome": result.outcome,
        "Method": result.method,
        "Observations": f"{result.nobs:,}",
        "Controls": f"{len(result.controls):,}",
        "Instruments": f"{len(result.instruments):,}" if facts.is_iv(result) else "",
        "First-stage F": "" if strength is None or strength.empty else numbers.short(strength.min()) + weak,
        "Fixed effects": ", ".join(result.absorbed),
        "Weights": result.provenance["settings"]["weights"] or "",
        "Standard errors": facts.error_kind(result),
        "Clusters": " and ".join(f"{count:,}" for count in result.n_clusters.values()),
        "Splits": f"{result.splits:,}" if result.splits > 1 else "",
    }
