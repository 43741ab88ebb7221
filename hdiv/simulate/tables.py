"""A simulation's tables as Markdown, padded so that they also read well in a terminal."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdiv.simulate.summary import AGREES_WITHIN

if TYPE_CHECKING:
    from hdiv.simulate.study import Simulation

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


def markdown(simulation: "Simulation") -> str:
    """A table for each group of cells, and a key."""
    plan, table = simulation.plan, simulation.table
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
    failed = simulation.replications[simulation.replications.error != ""]
    for (design, method), errors in failed.groupby(["design", "method"], sort=False).error:
        parts.append(f"{method} failed on {len(errors)} samples of {design}. The first: {errors.iloc[0]}")
    return "\n\n".join(filter(None, parts)) + "\n"


def _line(row: dict[str, Any]) -> dict[str, str]:
    line = {"Method": row["method"], "Not identified": f"{100 * row['unidentified']:.3g}%"}
    for name, title in _COLUMNS.items():
        value, error = abs(row[name]), row[f"{name}_mcse"]
        if not np.isnan(value):
            text = _number(value, 3 if name != "length" else 2)
            text += "" if np.isnan(error) else f" ({_number(error, 3 if name != 'length' else 2)})"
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
