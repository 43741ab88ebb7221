"""`hdiv.compare`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hdiv.errors import InputError
from hdiv.fitting.result import Result
from hdiv.report.blocks import Facts, Table, notebook_html
from hdiv.report.comparison import SideBySide
from hdiv.report.style import TableStyle
from hdiv.validation import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Mapping[str, Result]):
    """Results by name. It prints as one table, and `hdiv.compare` builds it."""

    def __init__(self, results: Mapping[str, Result], level: float = 0.95, style: TableStyle | None = None) -> None:
        self._results = dict(results)
        self._level = check_level(level)
        self._style = style or TableStyle()
        self.side_by_side()  # refuses a coefficient that no result has

    def side_by_side(self) -> SideBySide:
        """Made anew each time, so that a pickled comparison holds only results, which leave their data behind."""
        return SideBySide({name: result.record for name, result in self.items()}, self._level, self._style)

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def table(self) -> Table:
        return self.side_by_side().table()

    def notes(self) -> list[Facts]:
        """The results' warnings."""
        return self.side_by_side().notes()

    def to_markdown(self) -> str:
        return self.table().markdown()

    def to_latex(self) -> str:
        """A tabular, for the booktabs package."""
        return self.table().latex()

    def to_html(self) -> str:
        """A table with its style, to put into a page or to paste into a word processor."""
        return notebook_html(self.table().html())

    def to_csv(self) -> str:
        """A row for each result, panel and coefficient, with every digit."""
        return self.side_by_side().csv()

    def plot(self) -> "Figure":
        """Each coefficient's estimates and intervals across the results."""
        from hdiv.report.plots import forest

        return forest(self.side_by_side())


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
    panels: Sequence[str] | None = None,
    extra: Mapping[str, Any] | None = None,
) -> Comparison:
    """A table of results, from a dict that names its columns or from a list.

    Args:
        level: The level of the intervals and of the weak-instrument set.
        digits: Decimals. By default each coefficient has enough to show two digits of its standard error.
        labels: What to print in place of the name of a variable, a column or a row. Coefficients with one label
            share a row, unless a result has both.
        stars: True for one, two and three stars under p = 0.1, 0.05 and 0.01, or your own cutoffs.
        rows: The rows under the coefficients, in order, such as "nobs", "outcome_mean", "first_stage_f",
            "overidentification" and "weak_iv_set". docs/tables.md lists them all.
        coefficients: The coefficients to show, in order. By default every target.
        intervals: Whether each interval stands under its standard error.
        panels: Any of "ols", "first_stage" and "reduced_form", on each result's own rows and errors. The main
            estimates come first, unless "iv" places them.
        extra: Rows of your own by their labels, each with a cell for each column, as in {"Regions": ["No", "Yes"]}.

    Returns:
        A mapping of the results that prints as the table, with `to_latex()`, `to_markdown()`, `to_html()`, `to_csv()`
        and `plot()`.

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
