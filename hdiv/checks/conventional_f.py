"""The classical first-stage F of all the instruments, which is the same for every method and kind of error."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats
from hdiv.checks.check import Check, Checked, has_instruments
from hdiv.checks.strength import strengths
from hdiv.controls.exogenous import Gram, exogenous
from hdiv.first_stage.strength import conditional_f
from hdiv.inference.diagnostics import Statistic
from hdiv.linalg.columns import Columns
from hdiv.pipeline.stage import Stage

_RANKED_UP_TO = 500
"""With more columns than rows, the rank is worked out only for so many."""


@dataclass(frozen=True)
class FirstStageFit:
    f: Floats
    """NaN where the columns fit every row."""
    rank: int
    """Of the instruments net of the controls, or −1 where that was not worked out."""


def first_stage_fit(D: Floats, Z: Columns, n_controls: int, absorbed_rank: int, gram: Gram) -> FirstStageFit:
    """The classical F = (dᵀPd/K)/(dᵀM_X·d/(n − rank X)), for each regressor given the others.

    K counts the instruments by rank. Sanderson and Windmeijer (2016) give the form for several regressors.
    """
    rows_left, unknown = len(D) - absorbed_rank, np.full(D.shape[1], np.nan)
    if n_controls >= rows_left or Z.dense.shape[1] > max(rows_left, _RANKED_UP_TO):
        return FirstStageFit(unknown, -1)
    design = exogenous(Z, n_controls, gram)
    dof = rows_left - design.control_rank - design.instrument_rank
    is_defined = dof > 0 and design.instrument_rank >= D.shape[1]
    return FirstStageFit(conditional_f(D, design, dof) if is_defined else unknown, design.instrument_rank)


def instrument_rank(fit: Checked) -> int | None:
    found = fit.records.get("first_stage_fit")
    return found[0].rank if found and found[0].rank >= 0 else None


def _statistic(fit: Checked) -> Statistic:
    if fit.why_not_iv:
        return Statistic("First-stage F", absent=fit.why_not_iv)
    are_several = len(fit.sample.endogenous) > 1
    label = f"{'Conditional' if are_several else 'First-stage'} F, classical"
    values = fit.by_regressor(fit.median("first_stage_fit", "f"))
    if np.isfinite(values).any():
        return Statistic.least(label, values, remark="each given the others" if are_several else "")
    # The method's own strength can take this one's place in the summary.
    return Statistic(label, absent="none, since the columns may fit every row" if strengths(fit).empty else "")


CHECK = Check(statistic=_statistic, stages=(Stage("first_stage_fit", first_stage_fit, 2, applies=has_instruments),))
