"""One result's coefficients as a table."""

import math
from typing import TYPE_CHECKING

import pandas as pd

from hdiv.report import numbers
from hdiv.report.blocks import Table

if TYPE_CHECKING:
    from hdiv.result import Result

NOT_IDENTIFIED = "not identified"
STATISTICS = ("estimate", "std_error", "tstat", "p_value", "lower", "upper")


def coefficients(result: "Result", level: float = 0.95) -> pd.DataFrame:
    """Targets by `STATISTICS`."""
    columns = [result.params, result.std_errors, result.tstats, result.pvalues, result.conf_int(level)]
    return pd.concat(columns, axis=1).set_axis(STATISTICS, axis=1)


def tidy(result: "Result", level: float = 0.95) -> pd.DataFrame:
    table = coefficients(result, level)
    tails = [numbers.percent((1 - level) / 2), numbers.percent((1 + level) / 2)]
    names = ["Estimate", "Std. Error", "t value", "Pr(>|t|)", *tails]
    return table.set_axis(names, axis=1).rename_axis("Coefficient")


def coefficient_table(result: "Result", level: float = 0.95) -> Table:
    """The summary's table. It has a column of degrees of freedom unless every target uses the normal."""
    uses_t = bool((result.dof < math.inf).any())
    bounds = [f"{side} {numbers.percent(level)}" for side in ("Lower", "Upper")]
    header = ["", "Estimate", "Std. error", *(["t", "df"] if uses_t else ["z"]), "p-value", *bounds]
    rows = []
    for row in coefficients(result, level).assign(dof=result.dof).itertuples():
        if math.isnan(row.estimate):
            rows.append([row.Index, NOT_IDENTIFIED, *[""] * (len(header) - 2)])
            continue
        write = numbers.formatter(row.std_error)
        tstat = f"{row.tstat:.2f}" if abs(row.tstat) < 1e6 else f"{row.tstat:.2e}"
        test = [tstat, *([numbers.short(row.dof)] if uses_t else []), numbers.p_value(row.p_value)]
        rows.append([row.Index, write(row.estimate), write(row.std_error), *test, write(row.lower), write(row.upper)])
    return Table(header, rows)
