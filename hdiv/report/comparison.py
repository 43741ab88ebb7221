"""Several results side by side, as a journal would print them."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hdiv.errors import InputError, listing, suggest
from hdiv.infer.tokens import respelt
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Row, Table, notebook_html
from hdiv.report.escape import for_spreadsheet
from hdiv.report.robust import warning_items
from hdiv.report.rows import ROWS, Wording, default_rows
from hdiv.report.style import TableStyle
from hdiv.report.tables import NOT_IDENTIFIED, STATISTICS, coefficients
from hdiv.result import Result
from hdiv.validation import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Mapping[str, Result]):
    """Results by name. It prints as one table, and `hdiv.compare` builds it."""

    def __init__(self, results: Mapping[str, Result], level: float = 0.95, style: TableStyle | None = None) -> None:
        self._results = dict(results)
        self.wording = Wording(check_level(level), style or TableStyle())
        self.coefficients = _chosen(self._results, self.wording.style.coefficients)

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
        """A row for each result and coefficient, with every digit. It is for programs, so it ignores the style."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["model", "method", "outcome", "coefficient", *STATISTICS, "nobs"])
        for model, result in self.items():
            for name, *values in coefficients(result, self.wording.level).itertuples():
                labels = map(for_spreadsheet, (model, result.method, result.outcome, name))
                writer.writerow([*labels, *("" if math.isnan(value) else value for value in values), result.nobs])
        return text.getvalue()

    def plot(self) -> "Figure":
        """Each coefficient's estimates and intervals across the results."""
        from hdiv.report.forest import forest

        return forest(self)

    def table(self) -> Table:
        """A row in which every cell is empty is left out."""
        header = ["", *map(self.wording.label, self)]
        return Table(header, _filled(self._coefficient_rows()), _filled(self._footer()), self._note())

    def notes(self) -> list[Facts]:
        """Each result's warnings. Results with the very same warnings share one list."""
        sharing: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for name, result in self.items():
            if result.warnings:
                sharing.setdefault(tuple(warning_items(result, self.wording.level)), []).append(
                    self.wording.label(name)
                )
        return [Facts(f"Warnings for {'; '.join(names)}", items, alert=True) for items, names in sharing.items()]

    def _coefficient_rows(self) -> Iterator[Row]:
        tables = [coefficients(result, self.wording.level).to_dict("index") for result in self.values()]
        for name in self.coefficients:
            cells = [self._cells(**table[name]) if name in table else ("", "", "") for table in tables]
            yield from zip((self.wording.label(name), "", ""), *cells, strict=True)

    def _cells(
        self, estimate: float, std_error: float, tstat: float, p_value: float, lower: float, upper: float
    ) -> tuple[str, str, str]:
        if math.isnan(estimate):
            return NOT_IDENTIFIED, "", ""
        style = self.wording.style
        write = numbers.formatter(std_error, style.digits)
        stars = "*" * sum(p_value < cutoff for cutoff in style.stars)
        interval = f"[{write(lower)}, {write(upper)}]" if style.intervals else ""
        return write(estimate) + stars, f"({write(std_error)})", interval

    def _footer(self) -> Iterator[Row]:
        style = self.wording.style
        for key in default_rows(self.values(), self.wording.level) if style.rows is None else dict.fromkeys(style.rows):
            columns = [ROWS[key](result, self.wording) for result in self.values()]
            labels = list(dict.fromkeys(label for column in columns for label in column))
            for label in labels:
                # A key that gives several rows cannot name them all, so those go by their own labels.
                shown = style.labels[key] if key in style.labels and len(labels) == 1 else self.wording.label(label)
                yield [shown, *(column.get(label, "") for column in columns)]

    def _note(self) -> str:
        style = self.wording.style
        intervals = f", {numbers.percent(self.wording.level)} intervals in square ones" if style.intervals else ""
        stars = ", ".join(f"{'*' * count} p < {cutoff:g}" for count, cutoff in enumerate(style.stars, 1))
        return f"Standard errors in round brackets{intervals}." + (f" {stars}." if stars else "")


def compare(
    results: Mapping[str, Result] | Sequence[Result],
    *,
    level: float = 0.95,
    digits: int | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
    rows: Sequence[str] | None = None,
    coefficients: Sequence[str] | None = None,
    intervals: bool = True,
) -> Comparison:
    """A table of results, from a dict that names its columns or from a list.

    Args:
        level: The level of the intervals and of the weak-instrument set.
        digits: Decimals. By default each coefficient has enough to show two digits of its standard error.
        labels: What to print in place of the name of a variable, a column or a row.
        stars: True for one, two and three stars under p = 0.1, 0.05 and 0.01, or your own cutoffs.
        rows: The rows under the coefficients, in order, such as "nobs", "outcome_mean", "first_stage_f",
            "overidentification" and "weak_iv_set". docs/tables.md lists them all.
        coefficients: The coefficients to show, in order. By default every target.
        intervals: Whether each interval stands under its standard error.

    Returns:
        A mapping of the results that prints as the table, with `to_latex()`, `to_markdown()`, `to_csv()` and `plot()`.

    Examples:
        >>> import hdiv
        >>> from hdiv.cars import ROLES, baseline_data
        >>> fits = {name: hdiv.fit(baseline_data(), **ROLES, method=name) for name in ("ols", "2sls")}
        >>> hdiv.compare(fits, labels={"price": "Price"}, digits=3, stars=True, rows=["nobs"], intervals=False)
                            ols       2sls
        ----------------------------------
        Price         -0.089***  -0.136***
                        (0.004)    (0.012)
        ----------------------------------
        Observations      2,217      2,217
        ----------------------------------
        Standard errors in round brackets. * p < 0.1, ** p < 0.05, *** p < 0.01.
    """
    given: dict[str, Any] = locals()
    style = TableStyle.of(**{name: given[name] for name in TableStyle.names()})
    if isinstance(results, Sequence):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results or not all(isinstance(r, Result) for r in results.values()):
        raise InputError("compare takes a list of results of hdiv.fit, or a dict of them by name.")
    return Comparison({str(name): result for name, result in results.items()}, level, style)


def _chosen(results: Mapping[str, Result], asked: Sequence[str] | None) -> list[str]:
    known = dict.fromkeys(name for result in results.values() for name in result.split_estimates.columns)
    chosen = list(known) if asked is None else [name if name in known else respelt(name, known) for name in asked]
    for name in chosen:
        if name not in known:
            hint = suggest(name, known) or f" They have {listing(known)}."
            raise InputError(f"No result has {name!r} among its targets, so the table cannot show it.{hint}")
    return list(dict.fromkeys(chosen))


def _filled(rows: Iterator[Row]) -> list[Row]:
    return [row for row in rows if any(row[1:])]
