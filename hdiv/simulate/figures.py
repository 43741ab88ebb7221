"""Histograms of a simulation's estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hdiv.report.escape import for_matplotlib
from hdiv.report.figure import LIGHT, Plot
from hdiv.simulate.cells import Cell

_FIGURE_1 = {f"table1/p100-rho0.5-alpha{alpha}": f"ρ = 0.5, α₁ = {alpha}" for alpha in (0.25, 0.5, 0.75)}
_FIGURE_2 = {f"table4/p{p}-q{p}": f"p = q = {p}" for p in (100, 150, 200)}
_BINS = 24


def histograms(replications: pd.DataFrame, cells: Sequence[Cell]) -> dict[str, Plot]:
    """The paper's Figure 1 shows t statistics, and its Figure 2 estimates. Own designs follow the first."""
    names = {cell.name for cell in cells}
    own = {cell.name: cell.name for cell in cells if cell.group == "own"}
    figures = {}
    for name, titles in (("figure1", _FIGURE_1), ("figure2", _FIGURE_2), ("histograms", own)):
        if titles := {design: title for design, title in titles.items() if design in names}:
            figures[name] = _grid(replications, titles, studentised=name != "figure2")
    return figures


def _grid(replications: pd.DataFrame, titles: dict[str, str], studentised: bool) -> Plot:
    methods = replications.method.unique()
    figure = Plot(figsize=(0.6 + 3 * len(titles), 0.4 + 2.3 * len(methods)), dpi=110, layout="constrained")
    grid = figure.subplots(len(methods), len(titles), sharex="row", sharey="row", squeeze=False)
    for axes, method in zip(grid, methods, strict=True):
        draws = replications[(replications.method == method) & replications.design.isin(titles)]
        values = (draws.estimate - draws.truth) / draws.std_error if studentised else draws.estimate
        edges = np.linspace(-4, 4, _BINS + 1) if studentised else _edges(values)
        for ax, (design, title) in zip(axes, titles.items(), strict=True):
            _bars(ax, values[draws.design == design], edges)
            ax.set_title(for_matplotlib(f"{method}: {title}"), fontsize=10)
            if studentised:
                t = np.linspace(-4, 4, 200)
                ax.plot(t, np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1)
            else:
                ax.axvline(draws.truth.iloc[0], color="black", linewidth=1)
        axes[0].set_ylabel("Density")
    figure.supxlabel(
        "(estimate − truth) / std. error, with N(0, 1)" if studentised else "Estimate, with the truth", fontsize=10
    )
    return figure


def _edges(values: pd.Series) -> np.ndarray:
    # IV estimates have heavy tails, and one outlier would squeeze the rest into a single bar.
    finite = values[np.isfinite(values)]
    return np.histogram_bin_edges(finite.quantile([0.005, 0.995]) if len(finite) else [], _BINS)


def _bars(ax: Axes, values: pd.Series, edges: np.ndarray) -> None:
    counts = np.histogram(values[np.isfinite(values)], edges)[0]
    ax.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=LIGHT)
    ax.spines[["top", "right"]].set_visible(False)
    if hidden := len(values) - counts.sum():
        note = f"{hidden} of {len(values)}\nnot shown"
        ax.text(0.99, 0.97, note, transform=ax.transAxes, ha="right", va="top", fontsize=7)
