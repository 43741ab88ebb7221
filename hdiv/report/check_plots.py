"""Plots of a result's checks: the first stage, the leniency, the sensitivity, and each unit's influence."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hdiv.checks.first_stage import brief_table
from hdiv.checks.influence import influence, largest, target_of
from hdiv.checks.leniency import Bins, binned, leniency
from hdiv.checks.sensitivity import Confounding, sensitivity
from hdiv.inference.estimates import Estimates
from hdiv.report.figure import ACCENT, DARK, LIGHT, Plot, panels, tick_label
from hdiv.report.numbers import percent, short

_MOST_REGRESSORS_PLOTTED = 4
_BARS = 40
_TRIMMED = 0.01
"""The share of the rows that a histogram leaves out at each end."""
_GRID = 121
_MOST_UNITS_NAMED = 60
_MOVERS_NAMED = 20


def first_stage(result: Estimates, level: float) -> Plot:
    """Each regressor and the outcome against the only instrument or the fitted one, with least-squares lines."""
    bins, kind = binned(result)
    names = sorted(bins, key=lambda name: name not in result.targets)[:_MOST_REGRESSORS_PLOTTED]
    figure, axes = panels(2 * len(names), 2, (3.6, 3.0))
    for name, pair in zip(names, zip(axes[::2], axes[1::2], strict=True), strict=True):
        sides = [("regressor", name, "First stage"), ("outcome", result.outcome, "Reduced form")]
        instrument = (
            tick_label(result.instruments[0]) if kind == "given" else f"Fitted instrument for {tick_label(name)}"
        )
        for ax, (column, label, title) in zip(pair, sides, strict=True):
            slope = _means_and_line(ax, result, bins[name], column, DARK)
            ax.set(xlabel=instrument, ylabel=tick_label(label))
            ax.set_title(f"{title}: slope {short(slope)}", fontsize=10)
            ax.locator_params(nbins=5)
    which = "the instrument" if kind == "given" else f"the {kind} instrument"
    figure.suptitle(f"Means in bins of {which}, net of the controls ({result.method})", fontsize=10)
    return figure


def _means_and_line(ax: Axes, result: Estimates, bins: Bins, column: str, colour: str) -> float:
    """Returns the slope. With one instrument it is the table's, which may have balanced the controls."""
    slope = bins.slopes[column]
    if len(result.instruments) == len(result.endogenous) == 1:
        slope = brief_table(result, int(column == "regressor"), 0.95).estimate.iloc[0]
    ends = np.array([bins.table.instrument.min(), bins.table.instrument.max()])
    ax.plot(ends, bins.means[column] + slope * ends, color=ACCENT, linewidth=1.2)
    ax.plot(bins.table.instrument, bins.table[column], "o", color=colour, markersize=4)
    return float(slope)


def leniency_histogram(result: Estimates, level: float) -> Plot:
    """The leave-out instrument, or the only one, with the regressor's means in bins of it."""
    bins, (name,) = leniency(result), result.endogenous
    figure, (ax,) = panels(1, 1, (6.5, 3.6))
    ends = np.quantile(bins.instrument, [_TRIMMED, 1 - _TRIMMED], weights=bins.weights, method="inverted_cdf")
    ax.hist(bins.instrument, _BARS, range=tuple(ends), weights=bins.weights / bins.weights.sum(), color=LIGHT)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    which = tick_label(result.instruments[0]) if len(result.instruments) == 1 else "Leave-out instrument"
    ax.set(xlabel=f"{which}, net of the controls (the middle {percent(1 - 2 * _TRIMMED)})", ylabel="Share of the rows")
    right = ax.twinx()
    slope = _means_and_line(right, result, bins, "regressor", DARK)
    right.set_ylabel(f"Mean of {tick_label(name)}")
    right.spines["top"].set_visible(False)
    ax.set_title(f"The instrument, and the first stage on it: slope {short(slope)}", fontsize=10)
    return figure


def sensitivity_contours(
    result: Estimates, level: float, benchmarks: str | Sequence[str] | None = None, times: float = 1.0
) -> Plot:
    return contours(sensitivity(result, benchmarks, times, level))


def contours(found: Confounding) -> Plot:
    """The bound nearer to 0, by an omitted variable's partial R² with the instrument and with the outcome."""
    marks = found.bounds[["r2_instrument", "r2_outcome"]]
    reach = [
        min(max(2 * found.robustness_value, 1.25 * marks[axis].to_numpy().max(initial=0)) or 0.05, 0.99)
        for axis in marks
    ]
    # The bias grows with the roots of the two, so the grid is finer near 0.
    x, y = np.meshgrid(*(end * np.linspace(0, 1, _GRID) ** 2 for end in reach))
    side = "lower" if found.forms.estimate > 0 else "upper"
    bound = found.forms.bounds(x, y)[side == "upper"]
    figure, (ax,) = panels(1, 1, (6.5, 4.6))
    keys: list[Line2D | Patch] = []
    is_finite = np.isfinite(bound)
    if is_finite.any():
        known = np.ma.masked_invalid(bound)
        levels = MaxNLocator(8).tick_values(*np.quantile(bound[is_finite], [0.08, 0.92]))
        ax.clabel(
            ax.contour(x, y, known, levels[levels != 0], colors="grey", linewidths=0.8, linestyles="-"), fontsize=8
        )
        if known.min() < 0 < known.max():
            ax.contour(x, y, known, [0], colors=ACCENT, linestyles="--")
            keys.append(Line2D([], [], color=ACCENT, linestyle="--", label="The bound reaches 0"))
    if not is_finite.all():
        ax.contourf(x, y, ~is_finite, [0.5, 1.5], colors=[LIGHT], alpha=0.5)
        keys.append(Patch(color=LIGHT, alpha=0.5, label="No bound: the first stage could be 0"))
    multiple = "" if found.times == 1 else f"{found.times:g} × "
    points = {"Nothing omitted": (0.0, 0.0)} | {multiple + name: tuple(mark) for name, mark in marks.iterrows()}
    for (name, point), marker in zip(points.items(), "oD^sv<>pPX" * len(points), strict=False):
        value = found.forms.bounds(*map(np.array, point))[side == "upper"]
        label = f"{tick_label(name)}: {short(float(value))}"
        keys += ax.plot(*point, marker, color=DARK, markersize=5, clip_on=False, zorder=3, label=label)
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    ax.set(xlim=(0, reach[0]), ylim=(0, reach[1]))
    ax.set(xlabel="The omitted variable's partial R² with the instrument", ylabel="Its partial R² with the outcome")
    ax.set_title(f"The {side} {percent(found.level)} bound on {tick_label(found.target)}", fontsize=10)
    return figure


def without_each(result: Estimates, level: float, target: str | None = None, by: str | None = None) -> Plot:
    """The estimate without each unit, or without each of those that move it most, against the fit's own interval."""
    name, table = target_of(result, target), influence(result, target, by)
    shown = table if len(table) <= _MOST_UNITS_NAMED else largest(table, _MOVERS_NAMED)
    shown = shown.sort_values("estimate")
    whole = result.with_targets([name]).coefficients(level).loc[name]
    figure, (ax,) = panels(1, 1, (6.5, 1.6 + 0.14 * len(shown)))
    ax.axvspan(whole.lower, whole.upper, color=LIGHT, alpha=0.3, label=f"{percent(level)} interval with all")
    ax.axvline(whole.estimate, color=ACCENT, label="Estimate with all")
    ax.plot(shown.estimate, range(len(shown)), "o", color=DARK, markersize=4)
    for line in np.flatnonzero(shown.estimate.isna()):
        ax.text(whole.estimate, float(line), " not identified", color=ACCENT, fontsize=8, va="center")
    ax.set_yticks(range(len(shown)), [tick_label(str(unit)) for unit in shown.index], fontsize=8)
    ax.set(ylim=(len(shown) - 0.2, -0.8), xlabel=tick_label(name))
    unit = tick_label(str(table.index.name)) if by or result.n_clusters else "row"
    some = f": the {len(shown)} of {len(table):,} that move it most" if len(shown) < len(table) else ""
    rough = "" if table.is_exact.all() else ", to first order"
    ax.set_title(f"The estimate without each {unit}{rough}{some}", fontsize=10)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
