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
    rows = []
    for name, estimate, std_error, tstat, p_value, lower, upper in coefficients(result, level).itertuples():
        if math.isnan(estimate):
            rows.append([name, NOT_IDENTIFIED, "", "", "", "", ""])
            continue
        write = numbers.formatter(std_error)
        test = [f"{tstat:.2f}" if abs(tstat) < 1e6 else f"{tstat:.2e}", numbers.p_value(p_value)]
        rows.append([name, write(estimate), write(std_error), *test, write(lower), write(upper)])
    bounds = [f"{side} {numbers.percent(level)}" for side in ("Lower", "Upper")]
    return Table(["", "Estimate", "Std. error", "z", "p-value", *bounds], rows)
