"""The strength of the instruments as the method uses them, and the warning of weak ones that rests on it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdiv.arrays import Floats, Ints
from hdiv.checks.check import Check, Checked, has_instruments
from hdiv.dependence.base import Dependence
from hdiv.errors import Notice, listing
from hdiv.first_stage.instrument import first_stage
from hdiv.first_stage.leave_out import LinearFit
from hdiv.first_stage.strength import WEAK_BELOW, WEAK_BELOW_LEFT_OUT
from hdiv.inference.diagnostics import Statistic
from hdiv.inference.estimates import Estimates
from hdiv.pipeline.stage import Inputs, Stage

_FOLDS = 5


@dataclass(frozen=True)
class Strength:
    f: Floats


def strength(groups: Ints | None, dependence: Dependence, linear_fit: LinearFit) -> Strength:
    """The robust F of D on the best instrument, for a method whose own stages give none."""
    return Strength(first_stage(groups, _FOLDS, linear_fit, np.random.default_rng(0)).strength(linear_fit, dependence))


def _applies(inputs: Inputs) -> bool:
    return has_instruments(inputs) and not inputs["measures_strength"]


def strengths(fit: Checked) -> pd.Series:
    """For each endogenous regressor, conditional on the others."""
    if fit.method.measures_strength:
        return fit.by_regressor(np.median([split.strength for split in fit.splits], axis=0))
    return fit.by_regressor(fit.median("strength", "f"))


def _statistic(fit: Checked) -> Statistic:
    is_left_out = fit.inputs["cross_fit"] and fit.method.strength_name is None
    label = fit.method.strength_name or ("Leave-out F" if is_left_out else "Capped robust F")
    weak_below = WEAK_BELOW_LEFT_OUT if is_left_out else WEAK_BELOW
    if fit.why_not_iv:
        return Statistic(label, weak_below=weak_below)
    how = "each conditional on the others, weakest first; " if len(fit.sample.endogenous) > 1 else ""
    return Statistic.least(label, strengths(fit), remark=f"{how}weak below {weak_below:g}", weak_below=weak_below)


def weak_regressors(result: Estimates) -> pd.Series:
    """The F of each that is weak, named for which F it is: the method's, or where it has none the classical one."""
    found = result.diagnostics
    values, name = found.strength, found.strength_name
    if values is None or values.empty:
        values, name = found.conventional_f, "Classical F"
    return pd.Series() if values is None else values[values < found.weak_below].rename(name)


def _warnings(result: Estimates) -> Iterator[Notice]:
    weak = weak_regressors(result)
    if weak.empty:
        return
    measure = weak.name[0].lower() + weak.name[1:]
    is_alone = len(result.endogenous) == 1
    cure = "Use weak_iv_set(), which stays valid." if is_alone else "Use weak_iv_set(target=...) for each."
    yield Notice(
        "weak_instruments",
        f"The instruments are weak for {listing(weak.index)}: the {measure} is "
        f"{'as low as ' if len(weak) > 1 else ''}{weak.min():.3g}, under {result.diagnostics.weak_below:g}. "
        f"The usual interval cannot be trusted. {cure}",
        cure,
    )


CHECK = Check(
    statistic=_statistic,
    stages=(Stage("strength", strength, 3, applies=_applies),),
    warnings=_warnings,
    is_in_every_table=True,
)
