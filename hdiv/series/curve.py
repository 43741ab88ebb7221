"""An estimated curve, with its derivative and their bands."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError, Notice
from hdiv.fitting.result import Result
from hdiv.inference import student
from hdiv.inference.hypotheses import least_dof, pool_combinations
from hdiv.inference.simultaneous import correlation_of_t, critical_value
from hdiv.memory import check_room
from hdiv.report import facts, numbers
from hdiv.report.blocks import Facts, Table
from hdiv.report.summary import Summary
from hdiv.series.bases import Basis
from hdiv.series.model import SeriesModel
from hdiv.series.size import Choice, Rows, Size
from hdiv.series.two_stage import Level
from hdiv.validation import check_level

if TYPE_CHECKING:
    from hdiv.report.figure import Plot

MOST_POINTS = 10_000
"""The uniform band needs the covariance of all the points, and its root."""
_TAIL = 0.05
_EVERY_NTH_SHOWN = 11


class Adaptation(NamedTuple):
    """What the bands need to know about a size that was chosen from the data."""

    choice: Choice | None
    """None if 2SLS could not fit even the smallest size, which was therefore taken unchecked."""
    compared: list[tuple[Size, Level]]
    """The 2SLS fits whose bands the uniform band contains: the chosen size's, and then its guards'."""
    has_unchecked_slope: bool = False

    def doubt(self, terms: int) -> str:
        """Why the bands may be too narrow, or "" if there is no reason to think so."""
        choice = self.choice
        if choice and choice.is_rejected:
            return (
                f"The curve with {terms} terms differs from one with more, which the data cannot support. It may be "
                "biased, and its bands too narrow."
            )
        if self.has_unchecked_slope:
            return (
                f"The data say little about curves with more than {terms} terms. The curve's bands allow for a sharp "
                "bend. The derivative's are widened for one too, but can still miss its slope."
            )
        if len(self.compared) > 1 or (choice and choice.is_saturated and choice.index == len(choice.sizes) - 1):
            return ""
        return (
            f"The data say little about curves with more than {terms} terms, so a sharp bend would go unnoticed. The "
            "bands hold if the true curve is about as smooth as the estimate. Give more terms to see what else fits."
        )


class SeriesResult:
    """A curve g, as `hdiv.fit_series` returns it.

    Attributes:
        result: The fit of the terms' coefficients.
        variable: The name of the endogenous variable.
        terms: How many terms there are, besides the constant.
        steps: For each number of terms tried, the p-value of its largest gap from the curves with more.
        warnings: Those of `result`, and `few_terms`.

    Examples:
        >>> import hdiv, numpy as np, pandas as pd
        >>> z, u = np.random.default_rng(0).standard_normal((2, 2000))
        >>> data = pd.DataFrame({"z": z, "d": z + u / 2, "y": 10 + (z + u / 2) ** 2 + u})
        >>> found = hdiv.fit_series(data, "y ~ [d ~ z]", method="2sls")
        >>> found.curve([0, 1], centered=False).estimate.round().tolist()
        [10.0, 11.0]
        >>> list(found.derivative())
        ['estimate', 'std_error', 'lower', 'upper', 'uniform_lower', 'uniform_upper']
    """

    def __init__(
        self, result: Result, model: SeriesModel, basis: Basis, level: Level, adaptation: Adaptation | None = None
    ) -> None:
        self.result = result
        self.variable = model.endogenous.name
        self.terms = basis.terms
        self.steps = adaptation.choice.p_values if adaptation and adaptation.choice else {}
        self.warnings = list(result.warnings)
        if adaptation and (doubt := adaptation.doubt(self.terms)):
            self.warnings.append(Notice("few_terms", doubt))
        self._basis = basis
        self._kind = "bspline" if adaptation and model.kind == "bspline" else basis.kind  # a cubic is one segment
        self._level = level
        self._adaptation = adaptation
        self._range = (model.x.min(), model.x.max())
        self._grid = model.grid(_TAIL)

    def curve(self, at: Any = None, level: float = 0.95, centered: bool = True) -> pd.DataFrame:
        """The curve g.

        Args:
            at: Up to 10,000 values of the variable. By default 100 points from its 5% to its 95% quantile.
            level: The bands' confidence level.
            centered: Subtract the curve's sample mean. If False it is in levels: the mean outcome if every unit had
                that value of the variable, and kept its own controls.

        Returns:
            A row for each point. `lower` and `upper` hold at each, and `uniform_lower` and `uniform_upper` at all of
            them at once.
        """
        return self._bands(Basis.values, at, level, in_levels=not centered)

    def derivative(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The slope of g.

        Returns:
            A table like that of `curve`.
        """
        return self._bands(Basis.slopes, at, level)

    def plot(self, level: float = 0.95, centered: bool = True) -> "Plot":
        """The curve and its derivative side by side, with their bands.

        Returns:
            A matplotlib figure.
        """
        from hdiv.report.escape import for_matplotlib
        from hdiv.report.figure import DARK, LIGHT, panels

        figure, axes = panels(2, 2, (4.4, 3.6))
        outcome = for_matplotlib(self.result.outcome)
        labels = (f"Effect on {outcome}, less its mean" if centered else f"Mean of {outcome}", "Derivative")
        tables = (self.curve(None, level, centered), self.derivative(None, level))
        for ax, table, label in zip(axes, tables, labels, strict=True):
            ax.fill_between(
                table.index, table.uniform_lower, table.uniform_upper, color=LIGHT, alpha=0.4, label="Uniform band"
            )
            ax.fill_between(table.index, table.lower, table.upper, color=LIGHT, label="Pointwise band")
            ax.plot(table.estimate, color=DARK, label="Estimate")
            ax.set(xlabel=for_matplotlib(self.variable), ylabel=label)
        for ax in axes if centered else axes[1:]:
            ax.axhline(0, color="grey", linewidth=0.6)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        figure.suptitle(
            f"{self.terms} {self._kind} terms, {numbers.percent(level)} bands ({self.result.method})", fontsize=10
        )
        return figure

    def summary(self, level: float = 0.95, centered: bool = True) -> Summary:
        """The model, and the curve and its derivative at ten points.

        Returns:
            Text for a terminal, which a notebook shows as HTML.
        """
        curve = self.curve(None, level, centered).iloc[::_EVERY_NTH_SHOWN]
        slope = self.derivative(None, level).iloc[::_EVERY_NTH_SHOWN]
        rows = [[numbers.short(x), *_cells(curve.iloc[i]), *_cells(slope.iloc[i])] for i, x in enumerate(curve.index)]
        band = f"Uniform {numbers.percent(level)} band"
        how = "chosen from the data" if self._adaptation else "as given"
        meaning = "the curve averages 0 over the sample" if centered else "the curve averages the outcome's mean"
        described = [
            ("Series", f"{self.terms} {self._kind} terms of {self.variable}, {how}"),
            ("Level", meaning),
            *(item for item in facts.model(self.result.record) if item[0] not in ("Endogenous", "Taken as exogenous")),
        ]
        table = Table([self.variable, "Curve", band, "Derivative", band], rows)
        warnings = Facts("Warnings", [(notice.code, notice.message) for notice in self.warnings], alert=True)
        title = f"Series IV (method: {self.result.method})"
        return Summary(title, Facts("", described), [table], [], [warnings] * bool(self.warnings))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _points(self, at: Any) -> Floats:
        if at is None:
            return self._grid
        lowest, highest = self._range
        points = np.atleast_1d(np.asarray(at, float))
        if points.ndim != 1 or not ((lowest <= points) & (points <= highest)).all():
            raise InputError(f"at must list values of {self.variable!r} within its range, {lowest:g} to {highest:g}.")
        if len(points) > MOST_POINTS:
            raise InputError(f"at takes at most {MOST_POINTS:,} points, not {len(points):,}. Interpolate from a grid.")
        check_room(8 * (6 + self.result.splits) * len(points) ** 2, f"A band at {len(points):,} points")
        return points

    def _bands(self, rows: Rows, at: Any, level: float, in_levels: bool = False) -> pd.DataFrame:
        level = check_level(level)
        at = self._points(at)
        R = rows(self._basis, at)
        estimate, cov = pool_combinations(self.result.record, R)
        dof = least_dof(self.result.record, np.ones((1, self.terms)))
        if in_levels:
            dof = min(dof, self._level.dof)
            estimate = estimate + self._level.mean
            cov = pool_combinations(self.result.record, R + self._level.loadings)[1] + self._level.variance
        std_errors = np.sqrt(np.diag(cov))
        critical = student.quantile(level, dof)

        drawn = cov if self.result.record.concentration is None else correlation_of_t(cov, dof)
        normal = critical_value(drawn, level, self.result.record.settings["seed"])
        uniform = student.from_normal(normal, dof) * std_errors
        edges = [estimate - uniform, estimate + uniform]
        ends = [estimate - critical * std_errors, estimate + critical * std_errors]
        if self._adaptation and (choice := self._adaptation.choice):
            z = max(normal, choice.critical_value(rows, at, level))
            for size, its_level in self._adaptation.compared:
                centre, spread = _evaluate(size, its_level if in_levels else None, rows, at)
                its_dof = min(dof, size.dof)
                margin = (student.from_normal(z, its_dof) + choice.allowance(size.basis.terms)) * spread
                edges += [centre - margin, centre + margin]
                if size is not choice.sizes[choice.index]:
                    margin = student.quantile(level, its_dof) * spread
                    ends += [centre - margin, centre + margin]
        columns = {
            "estimate": estimate,
            "std_error": std_errors,
            "lower": np.min(ends, axis=0),
            "upper": np.max(ends, axis=0),
            "uniform_lower": np.min(edges, axis=0),
            "uniform_upper": np.max(edges, axis=0),
        }
        return pd.DataFrame(columns, pd.Index(at, name=self.variable))


def _evaluate(size: Size, level: Level | None, rows: Rows, at: Floats) -> tuple[Floats, Floats]:
    """A 2SLS fit's estimates and standard errors."""
    R = rows(size.basis, at)
    if level is None:
        return R @ size.coefficients, size.std_errors(R)
    return level.mean + R @ size.coefficients, np.sqrt(size.std_errors(R + level.loadings) ** 2 + level.variance)


def _cells(point: pd.Series) -> list[str]:
    """An estimate and its uniform band, to the digits that its standard error supports."""
    write = numbers.formatter(point.std_error)
    return [write(point.estimate), f"[{write(point.uniform_lower)}, {write(point.uniform_upper)}]"]
