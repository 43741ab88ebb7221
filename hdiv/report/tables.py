"""Tables of estimates with their tests and intervals, and the blocks that show a question's answer."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from hdiv.checks.question import LEVEL, Grid, Listing
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table

NOT_IDENTIFIED = "not identified"
_HEADINGS = {
    "estimate": "Estimate",
    "std_error": "Std. error",
    "tstat": "t",
    "dof": "df",
    "p_value": "p-value",
    "mean": "Mean",
    "nobs": "Observations",
}
_LIKE_THE_ESTIMATE = ("estimate", "std_error", "lower", "upper")
_JOINT_LENGTH = 6
"""About how many standard errors long an interval is that comes without one, such as a simultaneous one."""


def other_coefficients(table: pd.DataFrame | None, level: float = 0.95) -> pd.DataFrame:
    """`student.COLUMNS` and `dof`, for the `balanced` or `selected` estimates. None gives no rows."""
    if table is None:
        return pd.DataFrame(columns=[*student.COLUMNS, "dof"], dtype=float)
    return student.table(table.estimate, table.std_error, table.dof, level).assign(dof=table.dof)


def tidy(result: Estimates, level: float = 0.95) -> pd.DataFrame:
    table = result.coefficients(level)
    tails = [numbers.percent((1 - level) / 2), numbers.percent((1 + level) / 2)]
    names = ["Estimate", "Std. Error", "t value", "Pr(>|t|)", *tails]
    return table.set_axis(names, axis=1).rename_axis("Coefficient")


def coefficient_table(result: Estimates, level: float = 0.95) -> Table:
    return _coefficients("", result.coefficients(level).assign(dof=result.dof), level)


def other_tables(result: Estimates, level: float = 0.95) -> list[Table]:
    """Where not every control was kept: the estimates under the assumption that the main ones do not make."""
    if result.diagnostics.selected is not None:
        title, table = "If few controls matter", result.diagnostics.selected
        note = (
            "These hold only if the controls that were not selected add up to next to nothing, which the data cannot "
            "confirm. The main estimates allow for many faint effects, and their extra length is the price."
        )
    elif result.diagnostics.balanced is not None:
        title, table = "Balanced", result.diagnostics.balanced
        note = (
            "Balanced estimates also offset the controls that were not selected. Where they differ from those above, "
            "many controls may each matter a little, and the balanced interval is the safer one."
        )
    else:
        return []
    return [replace(_coefficients(title, other_coefficients(table, level), level), note=note)]


def _coefficients(title: str, table: pd.DataFrame, level: float) -> Table:
    """It has a column of degrees of freedom unless every row uses the normal."""
    uses_t = bool((table.dof < math.inf).any())
    columns = ["estimate", "std_error", "tstat", *(["dof"] if uses_t else []), "p_value", "lower", "upper"]
    shown = table.assign(dof=np.where(table.estimate.isna(), np.nan, table.dof))[columns]
    return printed(Grid(title, shown, headings={} if uses_t else {"tstat": "z"}), level, NOT_IDENTIFIED)


def title_of(part: Listing | Grid, level: float) -> str:
    return part.title.replace(LEVEL, numbers.percent(level))


def printed(grid: Grid, level: float, no_estimate: str = "") -> Table:
    """Each row has the digits that its standard error supports. A NaN is blank, and as an estimate `no_estimate`."""
    bounds = {side: f"{side.title()} {numbers.percent(level)}" for side in ("lower", "upper")}
    headings = _HEADINGS | bounds | dict(grid.headings)
    rows = []
    for name, row in zip(grid.table.index, grid.table.to_dict("records"), strict=True):
        length = row.get("upper", math.nan) - row.get("lower", math.nan)
        std_error = row.get("std_error", length / _JOINT_LENGTH)
        rows.append([str(name), *(_cell(column, value, std_error, no_estimate) for column, value in row.items())])
    header = [title_of(grid, level), *(headings.get(column, column) for column in grid.table)]
    return Table(header, rows, note=grid.note.replace(LEVEL, numbers.percent(level)))


def _cell(column: str, value: float, std_error: float, no_estimate: str) -> str:
    if math.isnan(value):
        return no_estimate if column == "estimate" else ""
    if column in _LIKE_THE_ESTIMATE:
        return numbers.formatter(std_error)(value)
    if column == "tstat":
        return f"{value:.2f}" if abs(value) < 1e6 else f"{value:.2e}"
    if column == "p_value":
        return numbers.p_value(value)
    return numbers.whole(value) if isinstance(value, int) else numbers.short(value)


def answer_blocks(shown: Iterable[Listing | Grid], level: float) -> list[Table | Facts]:
    blocks: list[Table | Facts] = []
    for part in shown:
        block = printed(part, level) if isinstance(part, Grid) else _listed(part, level)
        last = blocks[-1] if blocks else None
        if isinstance(block, Facts) and isinstance(last, Facts) and last.title == block.title:
            blocks[-1] = replace(last, items=[*last.items, *block.items])
        else:
            blocks.append(block)
    return blocks


def _listed(listing: Listing, level: float) -> Facts:
    items = []
    for label, value in listing.items:
        text = numbers.union(value) if isinstance(value, list) else numbers.text(label, value)
        items.append((label, f"{text}. {listing.remarks[label]}" if label in listing.remarks else text))
    return Facts(title_of(listing, level), items)
