"""From replications to a table with Monte Carlo errors, its comparison with the paper's, and both as Markdown."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdiv.methods.registry import method_named
from hdiv.simulate.cells import PUBLISHED_REPS, Cell, Plan, Published

AGREES_WITHIN = 3
"""Monte Carlo errors of the difference between our figure and the paper's."""
_TITLES = {
    "table1": "Table 1: linear and homoskedastic",
    "table2": "Table 2: random support",
    "table3": "Table 3: heteroskedastic, design 1",
    "table4": "Table 4: heteroskedastic, design 2",
    "table5": "Table 5: series",
    "added": "Added cells",
    "calibration": "Calibration panel",
    "own": "Own designs",
}
_COLUMNS = {
    "bias": "Bias",
    "lasso_bias": "Lasso's bias",
    "coverage": "Coverage",
    "coverage_nonzero": "Non-zero",
    "coverage_zero": "Zero",
    "length": "Length",
}


def summarise(replications: pd.DataFrame, cells: Sequence[Cell]) -> pd.DataFrame:
    """A row for each design and method. A column that ends in `_mcse` is a Monte Carlo standard error."""
    groups = dict(iter(replications.groupby("design")))
    rows = []
    for cell in cells:
        for method, draws in groups[cell.name].groupby("method", sort=False):
            row = {"design": cell.name, "method": method, "reps": len(draws), "splits": cell.splits}
            row |= _figures(draws)
            if cell.published and method_named(method).is_published:
                row |= _against_paper(row, cell.published)
            rows.append(row)
    return pd.DataFrame(rows)


def _figures(draws: pd.DataFrame) -> dict[str, float]:
    figures: dict[str, float] = {}
    averaged = {
        "coverage": draws.covered.astype(float),
        "coverage_nonzero": draws.covered_nonzero,
        "coverage_zero": draws.covered_zero,
        "bias": draws.estimate - draws.truth,
        "lasso_bias": draws.lasso - draws.truth,
    }
    for name, values in averaged.items():
        figures |= {name: values.mean(), f"{name}_mcse": values.sem()}
    # Where there is no interval, nothing is ruled out.
    lengths = draws.length.where(draws.std_error > 0, np.inf)
    figures["length"], figures["length_mcse"] = _median(lengths)
    return figures | {
        "median_bias": (draws.estimate - draws.truth).dropna().median(),
        "unidentified": (~draws.identified).mean(),
        "failed": (draws.error != "").mean(),
        "coverage_if_identified": draws.covered[draws.identified].astype(float).mean(),
    }


def _median(values: pd.Series) -> tuple[float, float]:
    """The median, and its error: half the gap between the order statistics √n/2 places to each side."""
    ordered, count = np.sort(values), len(values)
    reach = np.sqrt(count) / 2
    low, high = (ordered[int(np.clip(round((count - 1) / 2 + k), 0, count - 1))] for k in (-reach, reach))
    return float(np.median(ordered)), float((high - low) / 2) if count > 1 and np.isfinite(high) else np.nan


def _against_paper(row: dict, published: Published) -> dict[str, float | str]:
    """The paper gives no errors, so we take its replications to vary as ours do."""
    reps = row["reps"]
    compared: dict[str, float | str] = {}
    differing = []
    for name, theirs in published._asdict().items():
        error = row[f"{name}_mcse"] * np.sqrt(1 + reps / PUBLISHED_REPS)
        if name == "coverage":
            # From both studies' hits, since ours alone give an error of 0 when every interval covers.
            common = (reps * row[name] + PUBLISHED_REPS * theirs) / (reps + PUBLISHED_REPS)
            error = np.sqrt(common * (1 - common) * (1 / reps + 1 / PUBLISHED_REPS))
        gap = (abs(row[name]) - theirs) / error if error > 0 else np.nan
        compared |= {f"{name}_published": theirs, f"{name}_gap": gap}
        if abs(gap) > AGREES_WITHIN:
            differing.append(name)
    return compared | {"differs_in": " ".join(differing)}


def markdown(plan: Plan, table: pd.DataFrame, replications: pd.DataFrame) -> str:
    """A table for each group of cells, and a key. They are padded, so that they also read well in a terminal."""
    parts = []
    for group in dict.fromkeys(cell.group for cell in plan.cells):
        cells = [cell for cell in plan.cells if cell.group == group]
        lines = []
        for cell in cells:
            rows = [_line(row) for row in table[table.design == cell.name].to_dict("records")]
            if cell.published:
                printed = {_COLUMNS[name]: f"{value:.3f}" for name, value in cell.published._asdict().items()}
                rows.insert(0, {"Method": "published"} | printed)
            lines += [rows[0] | {"Design": cell.name.removeprefix(f"{group}/")}, *rows[1:]]
        parts += [f"### {_TITLES[group]}", cells[0].note, _padded(lines)]
    parts.append(
        f"{plan.reps} replications from seed {plan.seed}, with Monte Carlo errors in brackets. Bias is the absolute "
        "mean error,\nand length the median of the 95% intervals. A missing interval counts as a miss of infinite "
        "length."
    )
    if "differs_in" in table:
        parts.append(f"A * marks a figure more than {AGREES_WITHIN} Monte Carlo errors from the published one.")
    failed = replications[replications.error != ""]
    for (design, method), errors in failed.groupby(["design", "method"], sort=False).error:
        parts.append(f"{method} failed on {len(errors)} samples of {design}. The first: {errors.iloc[0]}")
    return "\n\n".join(filter(None, parts)) + "\n"


def _line(row: dict[str, Any]) -> dict[str, str]:
    line = {"Method": row["method"], "Not identified": f"{100 * row['unidentified']:.3g}%"}
    for name, title in _COLUMNS.items():
        value, error = abs(row[name]), row[f"{name}_mcse"]
        if not np.isnan(value):
            decimals = 2 if name == "length" else 3
            text = _number(value, decimals) + ("" if np.isnan(error) else f" ({_number(error, decimals)})")
            line[title] = text + (" *" if abs(row.get(f"{name}_gap", 0)) > AGREES_WITHIN else "")
    return line


def _number(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if value < 100 else f"{value:.3g}"


def _padded(lines: list[dict[str, str]]) -> str:
    frame = pd.DataFrame(lines, columns=["Design", "Method", *_COLUMNS.values(), "Not identified"])
    frame = frame.dropna(axis=1, how="all").fillna("")
    rows = [list(frame.columns), *frame.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
