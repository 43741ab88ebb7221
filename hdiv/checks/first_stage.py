"""The first stage and the reduced form: least squares on all the instruments and the controls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdiv.checks.leniency import MOST_LISTED, SLOPES, Coefficients
from hdiv.checks.moments import InstrumentCoefficients, NetMoments
from hdiv.checks.question import (
    MOST_ROWS_SHOWN,
    Answer,
    Drawing,
    Evidence,
    Grid,
    Question,
    is_iv,
    is_small,
    not_saved,
    regression,
    require_instruments,
)
from hdiv.errors import InputError
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.memory import available_bytes
from hdiv.pipeline.stage import Stage

MOST_IN_A_TABLE = 6000
"""Instruments. A table's time grows as their cube, and it holds `_SQUARE_MATRICES` matrices of that size."""
_SQUARE_MATRICES = 9
LEAVE_OUT = "Leave-out instrument"


def instrument_coefficients(moments: NetMoments) -> InstrumentCoefficients:
    """The reduced form and the first stages."""
    return moments.coefficients()


def _coefficients(result: Estimates, live: Live) -> Coefficients:
    sample = live.sample
    count = len(sample.instruments)
    most = int(min(MOST_IN_A_TABLE, np.sqrt(available_bytes() / 8 / _SQUARE_MATRICES)))
    if count > most:
        raise InputError(
            f"With this memory a table takes at most {most:,} instruments, and this fit has {count:,}. "
            "Use plot('first_stage') or fitted_instrument()."
        )
    live.check_rows_are_left("the instruments have no coefficients", "plot('first_stage') or fitted_instrument()")
    found = live.record("instrument_coefficients")
    if found.rank >= sample.nobs:
        raise InputError(
            f"Balancing the controls for each of {count:,} instruments leaves none of the rows, so the "
            "instruments have no coefficients. Use plot('first_stage') or fitted_instrument(), or refit with "
            "tuning={'controls': 'select'} if only a few controls matter."
        )
    units = live.scales / sample.z_scale[:, None]
    dof = np.minimum(sample.dependence.usual_dof(sample.nobs - found.rank), found.dofs)
    return Coefficients(found.estimates * units, np.sqrt(found.variances) * units, dof)


COEFFICIENTS = Evidence("coefficients", _coefficients, lambda result: is_small(result, len(result.instruments)))


def first_stage(result: Estimates, target: str | None, level: float) -> pd.DataFrame:
    require_instruments(result, "first_stage")
    places = range(len(result.endogenous)) if target is None else [result.place_of(target)]
    tables = {result.endogenous[j]: _table(result, "first_stage()", 1 + j, level) for j in places}
    return tables.popitem()[1] if len(tables) == 1 else pd.concat(tables, names=["regressor"])


def reduced_form(result: Estimates, level: float) -> pd.DataFrame:
    require_instruments(result, "reduced_form")
    return _table(result, "reduced_form()", 0, level)


def _table(result: Estimates, what: str, column: int, level: float) -> pd.DataFrame:
    return _tested(COEFFICIENTS.of(result), result.instruments, what, column, level)


def brief_table(result: Estimates, column: int, level: float) -> pd.DataFrame:
    """The reduced form for column 0, or a first stage. The leave-out instrument stands for many instruments."""
    if len(result.instruments) <= MOST_LISTED:
        return _table(result, "first_stage()", column, level)
    return _tested(SLOPES.of(result), [LEAVE_OUT], "compare(panels=['first_stage'])", column, level)


def _tested(found: Coefficients | None, names: Sequence[str], what: str, column: int, level: float) -> pd.DataFrame:
    if found is None:
        raise not_saved("the instruments' coefficients", what, "--first-stage")
    estimate = pd.Series(found.estimates[:, column], pd.Index(names, name="instrument"))
    dofs = np.broadcast_to(found.dof, found.estimates.shape)
    return student.table(estimate, found.std_errors[:, column], dofs[:, column], level)


def _answer(result: Estimates, asked: bool, level: float) -> Answer:
    is_linear = result.live is not None and result.live.method.is_linear
    plots = [Drawing("first_stage", "First stage", "The first stage and the reduced form, in bins")] * is_linear
    document: dict[str, Any] = {}
    shown: list[Grid] = []
    if len(result.instruments) > MOST_LISTED and len(result.endogenous) == 1:
        slopes = pd.concat([brief_table(result, column, level) for column in (1, 0)])
        document["leave_out_slopes"] = slopes.set_axis(["first_stage", "reduced_form"])
        shown.append(regression(f"{LEAVE_OUT}: effect on", slopes.set_axis([*result.endogenous, result.outcome]), ""))
        plots.append(Drawing("leniency", LEAVE_OUT, "A histogram of the instrument, with the first stage on it"))
    if len(result.instruments) <= MOST_IN_A_TABLE or not document:
        first = {name: first_stage(result, name, level) for name in result.endogenous}
        reduced = reduced_form(result, level)
        tables = {f"First stage of {name}": table for name, table in first.items()} | {"Reduced form": reduced}
        why_blank = "An instrument that earlier columns span is blank, and the others are relative to it."
        document |= {"first_stage": first, "reduced_form": reduced}
        # The first few of thousands of judges would tell a reader nothing that the slopes do not.
        if not shown or len(reduced) <= MOST_ROWS_SHOWN:
            shown += [regression(title, table, why_blank) for title, table in tables.items()]
    return Answer(document, shown, plots)


QUESTION = Question(
    answer=_answer,
    suits=is_iv,
    stages=(Stage("instrument_coefficients", instrument_coefficients, 4),),
    saved=(COEFFICIENTS, SLOPES),
)
