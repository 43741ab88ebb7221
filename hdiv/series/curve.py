"""An estimated curve, with its derivative and their bands."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hdiv.arrays import Floats
from hdiv.errors import InputError, Notice
from hdiv.infer.linear import pool_combinations
from hdiv.infer.simultaneous import critical_value
from hdiv.report import facts, numbers
from hdiv.report.blocks import Facts, Table
from hdiv.report.summary import Summary
from hdiv.result import Result
from hdiv.series.bases import Basis
from hdiv.validation import check_level

if TYPE_CHECKING:
    from hdiv.report.plots import Plot


class SeriesResult:
    """`result` is the fit of the terms' coefficients, and `steps` the p-value at each number of terms tried."""

    def __init__(
        self, result: Result, basis: Basis, variable: str, x: Floats, steps: dict[int, float], is_settled: bool = True
    ) -> None:
        self.result, self.variable, self.terms, self.steps = result, variable, basis.terms, steps
        self._basis, self._range = basis, (x.min(), x.max())
        self._grid = np.linspace(np.quantile(x, 0.05), np.quantile(x, 0.95), 100)
        self.warnings = list(result.warnings)
        if not is_settled:
            message = f"The last terms that the data allow still matter, so {self.terms} may leave bias in the bands."
            self.warnings.append(Notice("few_terms", message))

    def curve(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """g less its sample mean, by default at 100 points between the 5% and 95% quantiles.

        `lower` and `upper` hold at each point, and `uniform_lower` and `uniform_upper` at all of them at once.
        """
        return self._bands(self._basis.values, at, level)

    def derivative(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The slope of g, in the form of `curve`."""
        return self._bands(self._basis.slopes, at, level)

    def plot(self, level: float = 0.95) -> "Plot":
        from hdiv.report.escape import for_matplotlib
        from hdiv.report.plots import DARK, LIGHT, panels

        figure, axes = panels(2, 2, (4.4, 3.6))
        labels = (f"Effect on {for_matplotlib(self.result.outcome)}, less its mean", "Derivative")
        for ax, table, label in zip(axes, (self.curve(None, level), self.derivative(None, level)), labels, strict=True):
            ax.fill_between(
                table.index, table.uniform_lower, table.uniform_upper, color=LIGHT, alpha=0.4, label="Uniform band"
            )
            ax.fill_between(table.index, table.lower, table.upper, color=LIGHT, label="Pointwise band")
            ax.plot(table.estimate, color=DARK, label="Estimate")
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.set(xlabel=for_matplotlib(self.variable), ylabel=label)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        figure.suptitle(
            f"{self.terms} {self._basis.kind} terms, {numbers.percent(level)} bands ({self.result.method})", fontsize=10
        )
        return figure

    def summary(self, level: float = 0.95) -> Summary:
        rows = []
        for (x, g), (_, slope) in zip(
            *(t(None, level).iloc[::11].iterrows() for t in (self.curve, self.derivative)), strict=True
        ):
            rows.append([numbers.short(x)])
            for point in (g, slope):
                write = numbers.formatter(point.std_error)
                rows[-1] += [write(point.estimate), f"[{write(point.uniform_lower)}, {write(point.uniform_upper)}]"]
        band = f"Uniform {numbers.percent(level)} band"
        how = "chosen from the data" if self.steps else "as given"
        described = [
            ("Series", f"{self.terms} {self._basis.kind} terms of {self.variable}, {how}"),
            ("Level", "the curve averages 0 over the sample"),
            *(item for item in facts.model(self.result) if item[0] not in ("Endogenous", "Taken as exogenous")),
        ]
        blocks: list[Table | Facts] = [
            Facts("", described),
            Table([self.variable, "Curve", band, "Derivative", band], rows),
        ]
        if self.warnings:
            blocks.append(Facts("Warnings", [(notice.code, notice.message) for notice in self.warnings], alert=True))
        return Summary(f"Series IV (method: {self.result.method})", blocks)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _bands(self, terms: Callable[[Floats], Floats], at: Any, level: float) -> pd.DataFrame:
        level, (lowest, highest) = check_level(level), self._range
        at = self._grid if at is None else np.atleast_1d(np.asarray(at, float))
        if at.ndim != 1 or not ((lowest <= at) & (at <= highest)).all():
            raise InputError(f"at must list values of {self.variable!r} within its range, {lowest:g} to {highest:g}.")
        estimate, cov = pool_combinations(self.result, terms(at))
        table = pd.DataFrame(
            {"estimate": estimate, "std_error": np.sqrt(np.diag(cov))}, pd.Index(at, name=self.variable)
        )
        uniform = critical_value(cov, level, self.result.provenance["settings"]["seed"])
        for prefix, critical in (("", ndtri((1 + level) / 2)), ("uniform_", uniform)):
            table[f"{prefix}lower"] = table.estimate - critical * table.std_error
            table[f"{prefix}upper"] = table.estimate + critical * table.std_error
        return table
