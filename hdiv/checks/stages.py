"""The stages of the checks. They are the same in every split."""

from dataclasses import replace

import numpy as np

from hdiv.checks.moments import AlikeMoments, InstrumentCoefficients, Moments, NetMoments, Overidentification
from hdiv.checks.strength import first_stage_fit, strength
from hdiv.checks.units import effective_units
from hdiv.dependence.base import Dependence
from hdiv.first_stage.strength import MOST_FOR_ANDERSON_RUBIN, can_estimate
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.pipeline.stage import Inputs, Stage

_MOST_FOR_OVERIDENTIFICATION = 1000


def has_instruments(inputs: Inputs) -> bool:
    return inputs["n_endogenous"] > 0 and inputs["Z"].shape[1] > inputs["n_controls"]


def _can_test_jointly(count: int, dependence: Dependence) -> bool:
    return count <= _MOST_FOR_OVERIDENTIFICATION and can_estimate(count, dependence)


def set_moments(moments: NetMoments) -> Moments:
    """Those of the default set for one regressor: Anderson and Rubin's for a few instruments, or else the leave-out."""
    is_joint = _can_test_jointly(len(moments.fit.penalised), moments.dependence)
    found = moments.joint if is_joint and moments.rank <= MOST_FOR_ANDERSON_RUBIN else moments.left_out()
    # The outcome gets a variance for its rounding errors, so that an exact fit does not reject its own coefficient.
    rounding = np.diag([NEGLIGIBLE**2 * (moments.Y[:, 0] ** 2).sum(), 0])
    return replace(found, cov=found.cov + np.kron(rounding, np.eye(len(found.sums))))


def overidentification(moments: NetMoments) -> Overidentification:
    """Hansen's J, or with classical errors Sargan's statistic."""
    return moments.overidentification()


def instrument_coefficients(moments: NetMoments) -> InstrumentCoefficients:
    """The reduced form and the first stages."""
    return moments.coefficients()


def joint_moments(moments: NetMoments) -> Moments:
    """For the Anderson-Rubin and likelihood-ratio tests."""
    return moments.joint


def alike_moments(moments: NetMoments) -> AlikeMoments:
    """The same, with classical errors."""
    return moments.alike()


def leave_out_moments(moments: NetMoments) -> Moments:
    """For the default sets of several regressors with many instruments."""
    return moments.left_out()


def _needs_strength(inputs: Inputs) -> bool:
    return has_instruments(inputs) and not inputs["measures_strength"]


def _has_a_set(inputs: Inputs) -> bool:
    return has_instruments(inputs) and inputs["n_endogenous"] == 1


def _has_overidentification(inputs: Inputs) -> bool:
    return has_instruments(inputs) and _can_test_jointly(len(inputs["penalised"]), inputs["dependence"])


def _needs_units(inputs: Inputs) -> bool:
    return not (inputs["counts_units"] or inputs["dependence"].is_classical) and bool(inputs["kept"].all())


CHECKS = [
    Stage("first_stage_fit", first_stage_fit, 2, applies=has_instruments),
    Stage("strength", strength, 3, applies=_needs_strength),
    Stage("set_moments", set_moments, 1, applies=_has_a_set),
    Stage("overidentification", overidentification, 1, applies=_has_overidentification),
    Stage("effective_units", effective_units, 1, applies=_needs_units),
]
"""Those that run with every fit."""
ON_DEMAND = [
    Stage(run.__name__, run, 3) for run in (instrument_coefficients, joint_moments, alike_moments, leave_out_moments)
]
"""Those that run only when a result is asked for its first stage, or for a set that its fit did not prepare."""
