"""OLS on an IV fit's own rows and errors, and the Wu-Hausman test of whether the two differ by more than chance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.checks.question import (
    Answer,
    Evidence,
    Listing,
    Question,
    check_all_kept,
    check_inexact,
    is_iv,
    is_quick_to_find,
    not_saved,
    regression,
    require_instruments,
)
from hdiv.checks.r_squared import r_squared
from hdiv.controls.kept import projected
from hdiv.errors import InputError
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.hypotheses import WaldTest
from hdiv.inference.live import Live
from hdiv.linalg.columns import as_columns
from hdiv.linalg.rank import independent, whitener
from hdiv.methods.classical import ordinary
from hdiv.pipeline.threads import single_threaded_blas

_TEST = "Wu-Hausman"
_MOST_SAVED_UNASKED = 50
"""Targets."""


@dataclass(frozen=True)
class LeastSquares:
    targets: tuple[str, ...]
    estimates: Floats
    std_errors: Floats
    dof: Floats
    r_squared: float

    def table(self, level: float) -> pd.DataFrame:
        return student.table(pd.Series(self.estimates, self.targets), self.std_errors, self.dof, level)


def _least_squares(result: Estimates, live: Live) -> LeastSquares:
    sample, inputs = live.sample, live.fit.inputs
    if len(sample.regressors) >= sample.rows_left:
        raise InputError(f"OLS needs more rows than its {len(sample.regressors):,} regressors. Fit a model with fewer.")
    targets = inputs["targets"]
    with single_threaded_blas():
        solution = ordinary(inputs["y"], inputs["D"], live.design, targets, live.residual_dof(len(sample.endogenous)))
        variance = sample.dependence.variance(solution.influence)
    units = np.where(solution.identified, sample.y_scale / sample.x_scale[targets], np.nan)
    return LeastSquares(
        targets=tuple(sample.regressors[j] for j in targets),
        estimates=solution.influence.estimate * units,
        std_errors=np.sqrt(variance.cov.diagonal()) * units,
        dof=variance.dof,
        r_squared=r_squared(float((solution.influence.residuals**2).sum()), sample),
    )


def _is_cheap(result: Estimates) -> bool:
    has_few_targets = len(result.targets) <= _MOST_SAVED_UNASKED
    return result.is_iv and has_few_targets and is_quick_to_find(result)


LEAST_SQUARES = Evidence("ols", _least_squares, _is_cheap)


def least_squares_of(result: Estimates) -> LeastSquares:
    if (found := LEAST_SQUARES.of(result)) is None:
        raise not_saved("the estimates of OLS", "compare(panels=['ols'])", "--ols")
    return found


def _wu_hausman(result: Estimates, live: Live) -> WaldTest:
    """The F test of the first stage's residuals v in the regression of y on D, W and v (Wu 1973; Hausman 1978)."""
    check_all_kept(live, "wu_hausman")
    check_inexact(result, "wu_hausman")
    live.check_rows_are_left("the first stage has no residuals to test", "fewer instruments")
    design, dependence = live.design, live.sample.dependence
    with single_threaded_blas():
        y, D = live.fit.inputs["y"], live.fit.inputs["D"]
        fitted, errors = projected(D, design)
        ols = design.controls.with_extra(fitted + errors)
        added = ols.residuals(errors * fitted.any(axis=0), is_net=True)
        basis = added @ whitener(added.T @ added)
        count, projection = basis.shape[1], ols.with_extra(basis)
        if not count or (dof := live.residual_dof(D.shape[1] + count)) < 1:
            raise InputError("wu_hausman has nothing to compare: the instruments predict none of the regressors.")
        residuals = projection.residuals(y, is_net=True)
        cov, test_dof = dependence.regression_variance(as_columns(basis), residuals, projection, dof)
    if len(independent(cov)) < count:
        raise InputError(f"wu_hausman has too few {dependence.describe().unit}s for {count} regressors. Fit fewer.")
    statistic = float(y @ basis @ np.linalg.solve(cov, basis.T @ y))
    f_statistic = statistic / count
    return WaldTest(_TEST, statistic, count, student.f_p_value(f_statistic, count, test_dof), [], test_dof, f_statistic)


WU_HAUSMAN = Evidence("wu_hausman", _wu_hausman, _is_cheap)


def wu_hausman(result: Estimates) -> WaldTest:
    require_instruments(result, "wu_hausman")
    if (found := WU_HAUSMAN.of(result)) is None:
        raise not_saved("the Wu-Hausman test", "wu_hausman()", "--wu-hausman")
    return found


def _ols_answer(result: Estimates, asked: bool, level: float) -> Answer:
    table = least_squares_of(result).table(level)
    return Answer({"ols": table}, [regression("OLS", table, "A blank coefficient is not identified.")])


def _test_answer(result: Estimates, asked: bool, level: float) -> Answer:
    test = wu_hausman(result)
    return Answer({"wu_hausman": test}, [Listing("Tests", [("Exogeneity", str(test))])])


def _test_in_table(result: Estimates, level: float) -> Listing:
    test = wu_hausman(result)
    return Listing(_TEST, [("F", test.f_statistic), ("p-value", test.p_value)])


ESTIMATES = Question(answer=_ols_answer, suits=is_iv, saved=(LEAST_SQUARES,))
TEST = Question(answer=_test_answer, suits=is_iv, saved=(WU_HAUSMAN,), in_table=_test_in_table)
