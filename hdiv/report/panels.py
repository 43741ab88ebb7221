"""What stands in a table beside the main estimates: OLS, the first stage, the reduced form and the intercept."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from hdiv.checks.first_stage import brief_table
from hdiv.checks.intercept import NAME, intercept
from hdiv.checks.ols import least_squares_of
from hdiv.checks.r_squared import as_statistic
from hdiv.checks.robust_f import fitting_f
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.report.numbers import short


class Regression(NamedTuple):
    """One result's part of a panel."""

    outcome: str
    table: pd.DataFrame
    """By coefficient, `student.COLUMNS`."""
    statistics: dict[str, str]
    """Cells by their labels, to go under the coefficients."""


class PanelKind(NamedTuple):
    title: str
    regressions: Callable[[Estimates, float], list[Regression]]
    """Of a result that has instruments, at a confidence level."""
    has_the_targets: bool = False
    """Its coefficients are the main panel's, and not the instruments'."""


def _ols(result: Estimates, level: float) -> list[Regression]:
    found = least_squares_of(result)
    fit = as_statistic(found.r_squared)
    return [Regression(result.outcome, found.table(level), {fit.label: short(found.r_squared, fit.decimals)})]


def _first_stages(result: Estimates, level: float) -> list[Regression]:
    """Several regressors each get their own joint F, since the footer has only the weakest conditional one."""
    joint = fitting_f(result, is_conditional=False) if len(result.endogenous) > 1 else None
    cells: dict[Any, dict[str, str]] = {}
    if joint is not None and joint.by_name is not None:
        cells = {name: {joint.label: short(value)} for name, value in joint.by_name.items()}
    regressors = enumerate(result.endogenous, 1)
    return [Regression(name, brief_table(result, j, level), cells.get(name, {})) for j, name in regressors]


def _reduced_form(result: Estimates, level: float) -> list[Regression]:
    return [Regression(result.outcome, brief_table(result, 0, level), {})]


BESIDE_THE_MAIN = {
    "ols": PanelKind("OLS", _ols, has_the_targets=True),
    "first_stage": PanelKind("First stage", _first_stages),
    "reduced_form": PanelKind("Reduced form", _reduced_form),
}


def intercept_row(result: Estimates, level: float) -> pd.DataFrame:
    found = intercept(result, level)
    return student.table(pd.Series({NAME: found.estimate}), found.std_error, found.dof, level)
