"""Draw the published plots, and put the published figures into the docs, between <!-- name --> and <!-- end -->."""

import re

import numpy as np
import pandas as pd

from benchmarks.common import PUBLISHED, ROOT
from hdiv.report.figure import ACCENT, DARK, panels

COLOURS = {"refit": DARK, "paper": ACCENT, "DoubleML": "#5b9a57"}
LEVELS = [
    ("Joint tests reject a truth at 5%", "joint_tests", "`refit`"),
    ("The same for `2sls`", "joint_tests", "`2sls`"),
    ("Simultaneous intervals cover", "inference", "Simultaneous"),
    ("Weak-instrument sets cover", "weak_sets", ""),
    ("Balanced first stages and reduced forms cover", "first_stage", ""),
    ("`liml` and `fuller` cover", "k_class", ""),
    ("A curve's band covers", "curves", "(?!Its derivative)"),
    ("Its derivative's band covers", "curves", "Its derivative"),
]
"""A title, a file, and a pattern for how the `work` of its rows begins."""
REFEREE = {
    "The wild bootstrap rejects a truth at 5%": "Wild",
    "The joint balance test does": "Balance holds",
    "The monotonicity test does": "Monotonicity holds",
    "The first finds that strict judges get older cases": "Strict",
    "The second finds that a fifth of the cases are defiers": "A fifth",
}
HEADLINES = {
    "speed_dummies": "Patent.*the default|Angrist.*the default|1,000,000",
    "speed_large": "A default fit|The memory|One default split",
    "speed_dependent": "Dependent errors",
    "speed_libraries": "A default fit|Clustered 2SLS",
    "speed_learners": "`.*with boosting|A second outcome|A default fit of 10,000",
    "speed_bootstrap": ".* 50 clusters",
    "speed_glmnet": "`paper` on the car data",
    "speed_starting": "The first `paper` fit|Each further|Two threads.*200",
    "operations": "`hdiv run`|Its cached rerun|Two Dask",
}
"""For each file on speed, such a pattern for the rows that the docs show."""
DEPENDENT_HEADLINES = {
    "months": ("200 months", "Newey-West"),
    "months_many_controls": ("The same, with 50 controls", "Newey-West"),
    "common_shocks": ("A panel with common shocks", "Driscoll-Kraay"),
    "towns": ("400 towns", "Conley"),
    "towns_many_controls": ("The same, with 80 controls", "Conley"),
    "industries": ("Shift-share, 100 sectors", "AKM"),
    "big_industries": ("The same, with a few large ones", "AKM"),
}
CURVED_HEADLINES = {
    "earnings": "A curve and a threshold",
    "products": "A product of two controls",
    "curves_and_counties": "A curve and 100 county dummies",
    "villages": "Curves, in 60 clusters",
}
_RULES = ("robust_", "usual_", "")


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _link(title: str, name: str) -> str:
    return f"[{title}](../artifacts/published/{name}.csv)"


def _span(values: pd.Series, form: str) -> str:
    return " to ".join(format(end, form) for end in sorted({values.min(), values.max()}))


def _figures(name: str, work: str) -> pd.DataFrame:
    table = pd.read_csv(PUBLISHED / f"{name}.csv", dtype=str).ffill()  # A row without a detail shares the one above.
    return table[table.work.str.match(work)]


def _calibration(method: str) -> pd.DataFrame:
    return pd.read_csv(PUBLISHED / f"calibration_{method.lower()}.csv", index_col="design")


def coverage() -> str:
    rows = []
    for method in COLOURS:
        table = _calibration(method)
        title = _link(method, f"calibration_{method.lower()}")
        rows.append([title, str(len(table)), _span(table.reps, ","), _span(100 * table.coverage, "g")])
    return _markdown(["Method", "Designs", "Samples of each", "Coverage, in %"], rows)


def levels() -> str:
    return _rates(LEVELS)


def referee() -> str:
    return _rates([(title, "referee", work) for title, work in REFEREE.items()])


def _rates(files: list[tuple[str, str, str]]) -> str:
    rows = []
    for title, name, work in files:
        table = _figures(name, work)
        samples = table.detail.str.split().str[0].astype(int)
        rates = table.measured.str.split().str[0].astype(float)
        rows.append([_link(title, name), str(len(table)), _span(samples, ","), _span(rates, ".3f")])
    return _markdown(["How often", "Cases", "Samples of each", "Rate"], rows)


def dependent() -> str:
    rows = []
    for name, row in _calibration("dependent").iterrows():
        cells = (f"{100 * row[f'{rule}coverage']:.1f} ({row[f'{rule}length']:.2f})" for rule in _RULES)
        rows.append([f"`{name}`", *("" if "nan" in cell else cell for cell in cells)])
    return _markdown(["Design", "Robust or clustered", "Usual rule", "hdiv"], rows)


def dependent_headlines() -> str:
    table, rows = _calibration("dependent"), []
    for name, (title, usual_rule) in DEPENDENT_HEADLINES.items():
        robust, usual, ours = (f"{table.loc[name, f'{rule}coverage']:.1%}" for rule in _RULES)
        rows.append([title, robust, f"{usual}, {usual_rule}", ours])
    return _markdown(["Simulated design", "Robust errors", "The usual rule", "hdiv"], rows)


def curved() -> str:
    table, rows = _calibration("curved"), []

    def cell(name: str, prefix: str = "") -> str:
        if name not in table.index:
            return ""
        return f"{100 * table.loc[name, f'{prefix}coverage']:.1f} ({table.loc[name, f'{prefix}length']:.3f})"

    for name, row in table[~table.index.str.startswith("doubleml_")].iterrows():
        shares = [f"{100 * share:.1f}" for share in (row.warned, row.set_coverage)]
        rows.append([f"`{name}`", cell(name, "linear_"), shares[0], cell(f"doubleml_{name}"), cell(name), shares[1]])
    return _markdown(["Design", "Straight lines", "They warn", "DoubleML", "hdiv's stack", "Its robust set"], rows)


def curved_headlines() -> str:
    table, rows = _calibration("curved"), []
    for name, title in CURVED_HEADLINES.items():
        shares = (table.linear_coverage[name], table.coverage[f"doubleml_{name}"], table.coverage[name])
        rows.append([title, *(f"{share:.1%}" for share in shares)])
    return _markdown(["Simulated design", "Straight lines", "DoubleML with boosting", "hdiv's stack"], rows)


def speed() -> str:
    table = pd.concat([_figures(name, work) for name, work in HEADLINES.items()])
    return _markdown(["Work", "Measured", "Detail"], table[["work", "measured", "detail"]].to_numpy().tolist())


def cars() -> str:
    coefficients, *_ = (PUBLISHED / "cars.md").read_text("utf-8").split("\n\n")
    return re.sub(" +", " ", coefficients) + "\n"


TABLES = {
    table.__name__: table
    for table in (coverage, levels, referee, dependent, dependent_headlines, curved, curved_headlines, speed, cars)
}


def filled(page: str) -> str:
    def with_table(marks: re.Match[str]) -> str:
        return f"<!-- {marks[1]} -->\n{TABLES[marks[1]]()}<!-- end -->"

    return re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", with_table, page, flags=re.DOTALL)


def plot_coverage() -> None:
    tables = {method: _calibration(method) for method in COLOURS}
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


def plot_growth() -> None:
    table, (figure, axes) = pd.read_csv(PUBLISHED / "growth.csv"), panels(2, 2, (4.2, 3.2))
    for ax, (axis, label) in zip(axes, {"n": "Rows n, at q = 100", "q": "Columns q, at n = 300"}.items(), strict=True):
        for method, rows in table[table.axis == axis].groupby("method"):
            ax.loglog(rows[axis], rows.seconds, "o-", color=COLOURS[method], label=method)
        ax.set(xlabel=label, ylabel="CPU seconds for a fit of one split")
        ax.set_xticks(rows[axis], [f"{value:,}" for value in rows[axis]])
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes[0].legend(frameon=False)
    figure.savefig(PUBLISHED / "growth.png", dpi=100)


def main() -> None:
    plot_coverage()
    plot_growth()
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        page.write_text(filled(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
