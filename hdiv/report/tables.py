"""One result's coefficients as a table."""

import math
from dataclasses import replace

import pandas as pd

from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.report import numbers
from hdiv.report.blocks import Table

NOT_IDENTIFIED = "not identified"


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
    return _table("", result.coefficients(level).assign(dof=result.dof), level)


def other_table(result: Estimates, level: float = 0.95) -> Table:
    """Where not every control was kept: the estimates under the assumption that the main ones do not make."""
    if result.diagnostics.selected is not None:
        title, table = "If few controls matter", result.diagnostics.selected
        note = (
            "These hold only if the controls that were not selected add up to next to nothing, which the data cannot "
            "confirm. The main estimates allow for many faint effects, and their extra length is the price."
        )
    else:
        title, table = "Balanced", result.diagnostics.balanced
        note = (
            "Balanced estimates also offset the controls that were not selected. Where they differ from those above, "
            "many controls may each matter a little, and the balanced interval is the safer one."
        )
    return replace(_table(title, other_coefficients(table, level), level), note=note)


def _table(title: str, statistics: pd.DataFrame, level: float) -> Table:
    """It has a column of degrees of freedom unless every row uses the normal."""
    uses_t = bool((statistics.dof < math.inf).any())
    bounds = [f"{side} {numbers.percent(level)}" for side in ("Lower", "Upper")]
    header = [title, "Estimate", "Std. error", *(["t", "df"] if uses_t else ["z"]), "p-value", *bounds]
    rows = []
    for row in statistics.itertuples():
        if math.isnan(row.estimate):
            rows.append([row.Index, NOT_IDENTIFIED, *[""] * (len(header) - 2)])
            continue
        write = numbers.formatter(row.std_error)
        tstat = f"{row.tstat:.2f}" if abs(row.tstat) < 1e6 else f"{row.tstat:.2e}"
        test = [tstat, *([numbers.short(row.dof)] if uses_t else []), numbers.p_value(row.p_value)]
        rows.append([row.Index, write(row.estimate), write(row.std_error), *test, write(row.lower), write(row.upper)])
    return Table(header, rows)
