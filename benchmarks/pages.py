"""Put the published figures into the docs, between <!-- name --> and <!-- end -->, and draw their plots."""

import re

import numpy as np
import pandas as pd

from benchmarks.common import PUBLISHED, ROOT
from hdiv.report.plots import ACCENT, DARK, panels
from hdiv.simulate.applied import APPLIED
from hdiv.simulate.panel import MANY_CONTROLS

LIMITS = {
    **dict.fromkeys(["dense", "dense_wide", "wide", "scattered"], 0.60),
    **{"sparse": 0.43, "decaying": 0.43, "heteroskedastic": 0.63, "overidentified": 0.29, "many_instruments": 0.29},
    **{"collinear": 1.41, "confounded": 0.19, "ten_endogenous": 0.22, "all_endogenous": 0.32, "small": 0.30},
}
"""The length of the 2SLS interval in a sample of 60,000, scaled to the design's own size."""
COLOURS = {"refit": DARK, "paper": ACCENT, "DoubleML": "#5b9a57"}


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table), ["---"] * table.shape[1], *table.fillna("").to_numpy().tolist()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def figures(name: str) -> str:
    table = pd.read_csv(PUBLISHED / f"{name}.csv", dtype=str)
    return markdown(table[["work", "measured", "detail"]].rename(columns=str.capitalize))


def _coverage(shares: pd.Series, reps: pd.Series) -> pd.Series:
    errors = np.sqrt(shares * (1 - shares) / reps)
    return (shares.map("{:.3f}".format) + errors.map(" ({:.3f})".format)).where(shares.notna())


def _length(lengths: pd.Series) -> pd.Series:
    return lengths.map("{:.2f}".format).replace("inf", "unbounded").where(lengths.notna())


def _calibration_table(method: str) -> pd.DataFrame:
    return pd.read_csv(PUBLISHED / f"calibration_{method.lower()}.csv", index_col="design")


def applied() -> str:
    table = _calibration_table("refit").loc[list(APPLIED)]
    columns = {
        "Design": table.index.to_series(),
        "Samples": table.reps.map("{:,.0f}".format),
        "Coverage": _coverage(table.coverage, table.reps),
        "Length": _length(table.length),
        "Robust set: coverage": _coverage(table.set_coverage, table.reps),
        "Robust set: length": _length(table.set_length),
        "Called weak": table.weak_instruments.map("{:.0%}".format),
    }
    return markdown(pd.DataFrame(columns))


def many_controls() -> str:
    table = _calibration_table("refit").dropna(subset="selected_coverage")
    columns = {
        "Design": table.index.to_series(),
        "Samples": table.reps.map("{:,.0f}".format),
        "Coverage": _coverage(table.coverage, table.reps),
        "Length": _length(table.length),
        "Robust set: coverage": _coverage(table.set_coverage, table.reps),
        "If few matter: coverage": _coverage(table.selected_coverage, table.reps),
        "If few matter: length": _length(table.selected_length),
        "Warned of `dense_controls`": table.dense_controls.map("{:.0%}".format),
    }
    return markdown(pd.DataFrame(columns))


def calibration() -> str:
    tables = {method: _calibration_table(method) for method in COLOURS}
    designs = tables["refit"].index.difference(list(APPLIED | MANY_CONTROLS), sort=False)
    limits = _length(pd.Series(LIMITS))
    shown = pd.DataFrame({"Design": designs.to_series(), "Limit": limits, "Samples": tables["refit"].reps}, designs)
    shown["Samples"] = shown.Samples.map("{:,.0f}".format)
    for method, table in tables.items():
        shown[f"{method}: coverage"] = _coverage(table.coverage, table.reps)
        shown[f"{method}: length"] = _length(table.length)
    _plot_coverage(tables)
    return markdown(shown)


def _plot_coverage(tables: dict[str, pd.DataFrame]) -> None:
    designs = tables["refit"].index
    figure, (left, right) = panels(2, 2, (4.6, 11))
    for (method, table), shift in zip(tables.items(), (-0.2, 0, 0.2), strict=True):
        error = np.sqrt(table.coverage * (1 - table.coverage) / table.reps)
        places = designs.get_indexer(table.index) + shift
        style = {"color": COLOURS[method], "markersize": 4}
        left.errorbar(table.coverage, places, xerr=2 * error, fmt="o", label=method, **style)
        right.plot(table.length / tables["refit"].length[table.index], places, "o", **style)
    left.axvline(0.95, color="grey", linewidth=0.8, zorder=0)
    left.set_xlabel("Coverage of the 95% interval, ± 2 errors")
    right.set(xlabel="Median length over refit's", xscale="log")
    right.set_xticks([0.25, 0.5, 1, 2, 4], ["¼", "½", "1", "2", "4"])
    right.minorticks_off()
    for ax, labels in ((left, designs), (right, [""] * len(designs))):
        ax.set_yticks(range(len(designs)), labels)
        ax.set_ylim(len(designs) - 0.5, -0.5)
        ax.grid(axis="y", color="#eeeeee")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(PUBLISHED / "calibration.png", dpi=100)


def controls() -> str:
    table = pd.read_csv(PUBLISHED / "calibration_controls.csv")
    columns = {"Non-zero coefficients": "coverage_nonzero", "Zero coefficients": "coverage_zero"}
    cells = {
        title: (table[name].map("{:.3f}".format) + table[f"{name}_mcse"].map(" ({:.3f})".format)).where(
            table[name].notna()
        )
        for title, name in columns.items()
    }
    return markdown(pd.DataFrame({"Design": table.design} | cells))


def growth() -> str:
    table, (figure, axes) = pd.read_csv(PUBLISHED / "growth.csv"), panels(2, 2, (4.2, 3.2))
    for ax, (axis, label) in zip(axes, {"n": "Rows n, at q = 100", "q": "Columns q, at n = 300"}.items(), strict=True):
        for method, rows in table[table.axis == axis].groupby("method"):
            ax.loglog(rows[axis], rows.seconds, "o-", color=COLOURS[method], label=method)
        ax.set(xlabel=label, ylabel="CPU seconds for a fit of one split")
        ax.set_xticks(rows[axis], [f"{value:,}" for value in rows[axis]])
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes[0].legend(frameon=False)
    figure.savefig(PUBLISHED / "growth.png", dpi=100)
    return "![Cost against rows and against columns](../artifacts/published/growth.png)\n"


def section(name: str) -> str:
    makers = {maker.__name__: maker for maker in (applied, calibration, controls, growth, many_controls)}
    if name in ("paper_tables", "cars"):
        padded = (PUBLISHED / f"{name}.md").read_text("utf-8")
        return re.sub("-{4,}", "---", re.sub(" +", " ", padded))
    return makers[name]() if name in makers else figures(name)


def main() -> None:
    def filled(match: re.Match[str]) -> str:
        try:
            return f"<!-- {match[1]} -->\n{section(match[1])}<!-- end -->"
        except FileNotFoundError as error:
            print(f"Left {match[1]} as it was: there is no {error.filename}")
            return match[0]

    for page in sorted((ROOT / "docs").glob("*.md")):
        text = re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", filled, page.read_text("utf-8"), flags=re.DOTALL)
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
