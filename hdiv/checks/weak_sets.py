"""Weak-instrument sets (AR, CLR and the leave-out score): which moments serve, and when a reader needs the set."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdiv.checks.check import Checked, has_instruments
from hdiv.checks.moments import NetMoments
from hdiv.checks.question import (
    LEVEL,
    Answer,
    Evidence,
    Listing,
    Question,
    is_iv,
    is_small,
    not_saved,
    require_instruments,
)
from hdiv.controls.regressors import keeps_endogenous
from hdiv.errors import InputError
from hdiv.first_stage.strength import MOST_FOR_ANDERSON_RUBIN, can_estimate, suits_anderson_rubin
from hdiv.inference.cue import robust_set
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.inference.moments import ClassicalMoments, Moments, SupScore
from hdiv.inference.weak_iv import Pieces, classical_set, score_set
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.validation import one_of

TESTS = {"ar": "Anderson-Rubin", "clr": "conditional likelihood-ratio"}
MOST_MOMENTS = 600
"""Instruments times variables, under robust errors. A set inverts their covariance at some hundreds of points."""
_MOST_TRIED_JOINTLY = 1000
"""Instruments, whose rank may still be low enough for Anderson and Rubin's test."""
_MOST_SEARCHED = 4
"""With several endogenous regressors each set takes a search, so reports give them only for so many."""
_DISAGREES_BEYOND = 0.25
"""The share of the interval's length by which an end of the set may differ: about one standard error at 95%."""


# The moments that every fit with one endogenous regressor prepares


def set_moments(moments: NetMoments) -> Moments:
    """Those of the default set for one regressor: Anderson and Rubin's for a few instruments, or else the leave-out."""
    count = moments.instrument_count
    is_joint = count <= _MOST_TRIED_JOINTLY and can_estimate(count, moments.dependence)
    found = moments.joint if is_joint and moments.rank <= MOST_FOR_ANDERSON_RUBIN else moments.left_out()
    # The outcome gets a variance for its rounding errors, so that an exact fit does not reject its own coefficient.
    rounding = np.diag([NEGLIGIBLE**2 * (moments.Y[:, 0] ** 2).sum(), 0])
    return replace(found, cov=found.cov + np.kron(rounding, np.eye(len(found.sums))))


def _has_one_regressor(inputs: Inputs) -> bool:
    return has_instruments(inputs) and inputs["n_endogenous"] == 1


SET_MOMENTS = Stage("set_moments", set_moments, 1, applies=_has_one_regressor)


def prepared_moments(fit: Checked) -> Moments | None:
    """In the user's units, but for a factor that they all share."""
    if "set_moments" not in fit.records:
        return None
    (found,) = fit.records["set_moments"]
    return found.times(np.array([1, fit.sample.x_scale[0] / fit.sample.y_scale]))


def _gives(prepared: Moments | SupScore, test: str | None, instruments: int) -> bool:
    """Whether the prepared moments give the test so named. With one instrument, CLR is AR."""
    if test is None or isinstance(prepared, SupScore):
        return test is None
    if len(prepared.sums) != 1:
        return test == "ar"
    is_leave_out = instruments > 1 and np.isfinite(prepared.dof)
    return not is_leave_out


# The moments that are found on demand


def joint_moments(moments: NetMoments) -> Moments:
    """For the Anderson-Rubin and likelihood-ratio tests."""
    return moments.joint


def classical_moments(moments: NetMoments) -> ClassicalMoments:
    """The same, with classical errors."""
    return moments.classical()


def leave_out_moments(moments: NetMoments) -> Moments:
    """For the default sets of several regressors with many instruments."""
    return moments.left_out()


def _joint(result: Estimates, live: Live) -> ClassicalMoments | Moments:
    dependence = live.sample.dependence
    count = len(live.sample.instruments)
    _check_few_regressors(live)
    live.check_rows_are_left("they cannot be tested jointly", "the default test")
    if dependence.is_classical:
        return live.record("classical_moments").times(live.scales)
    if not can_estimate(count, dependence) or count * len(live.scales) > MOST_MOMENTS:
        raise InputError(
            f"With robust errors this test needs the covariance of all {count:,} instruments' moments. They may "
            "number at most a tenth of the rows, half of the clusters, and "
            f"{MOST_MOMENTS // len(live.scales)} in all. Use the default test, which allows for many instruments."
        )
    return live.record("joint_moments").times(live.scales)


def _leave_out(result: Estimates, live: Live) -> Moments | None:
    """None if the default test is Anderson and Rubin's, or was prepared by the fit."""
    sample = live.sample
    if len(sample.endogenous) == 1 or suits_anderson_rubin(len(sample.instruments), sample.dependence):
        return None
    _check_few_regressors(live)
    return live.record("leave_out_moments").times(live.scales)


def _check_few_regressors(live: Live) -> None:
    count = len(live.sample.endogenous)
    if not keeps_endogenous(count, live.sample.nobs) or count * (count + 1) > MOST_MOMENTS:
        raise InputError(
            f"A weak-instrument set must search over all the other coefficients, and {count:,} endogenous "
            f"regressors are too many for that with {live.sample.nobs:,} rows. Fit a model with fewer."
        )


def _saves_leave_out(result: Estimates) -> bool:
    """The leave-out moments decide which test is the default, so the joint ones never go without them."""
    return JOINT.name in result.evidence or is_small(result, len(result.endogenous))


JOINT = Evidence("joint", _joint, lambda result: is_small(result, len(result.instruments)))
LEAVE_OUT = Evidence("leave_out", _leave_out, _saves_leave_out)


# The sets


def weak_iv_set(result: Estimates, level: float, target: str | None = None, test: str | None = None) -> Pieces:
    require_instruments(result, "weak_iv_set")
    test = None if test is None else one_of("test", test, TESTS)
    place = result.place_of(target)
    if (prepared := result.set_moments) is not None and _gives(prepared, test, len(result.instruments)):
        return score_set(prepared, level)
    moments = (LEAVE_OUT.of(result) if test is None else None) or JOINT.of(result)
    if moments is None:
        raise not_saved("this set", "weak_iv_set() with the same test", "--weak-iv-test")
    if not isinstance(moments, ClassicalMoments):
        return robust_set(moments, place, level, test == "clr")
    if moments.are_many:
        warnings.warn(
            f"With {moments.instruments:,} instruments for {result.nobs:,} rows, test={test!r} rejects too often. The "
            "default test allows for many instruments.",
            stacklevel=3,
        )
    return classical_set(moments, place, level, test == "clr")


def default_sets(result: Estimates, level: float) -> dict[str, Pieces]:
    """The set for each endogenous regressor that has one."""
    if result.set_moments is not None:
        return {result.endogenous[0]: weak_iv_set(result, level)}
    if len(result.endogenous) <= _MOST_SEARCHED:
        with suppress(InputError):
            return {name: weak_iv_set(result, level, name) for name in result.endogenous if name in result.targets}
    return {}


def notable_sets(result: Estimates, level: float) -> dict[str, Pieces]:
    """The sets that a reader needs: all if the instruments are weak, and else those that disagree with the interval."""
    if result.has_warning("weak_instruments"):
        return default_sets(result, level)
    sets = default_sets(result, level) if len(result.endogenous) == 1 else {}
    bounds = result.coefficients(level, ["lower", "upper"]).dropna()
    return {
        name: pieces for name, pieces in sets.items() if name in bounds.index and disagree(pieces, *bounds.loc[name])
    }


def disagree(pieces: Pieces, lower: float, upper: float) -> bool:
    """The set is not one interval, has an end far from the interval's, or gives another verdict on 0."""
    if len(pieces) != 1:
        return True
    ((start, end),) = pieces
    gap = max(abs(start - lower), abs(end - upper))
    if math.isinf(gap) or gap > _DISAGREES_BEYOND * (upper - lower):
        return True
    return (start <= 0 <= end) != (lower <= 0 <= upper)


def _answer(result: Estimates, asked: str, level: float) -> Answer:
    sets = {}
    cautions = {}
    for name in result.reported:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            sets[name] = weak_iv_set(result, level, name, asked if asked in TESTS else None)
        if caught:
            cautions[name] = " ".join(str(each.message) for each in caught)
    title = f"Weak-instrument robust {LEVEL} set, by the {TESTS.get(asked, asked)} test"
    document = {"test": asked, "sets": sets, "cautions": cautions}
    return Answer({"weak_iv_sets": document}, [Listing(title, list(sets.items()), cautions)])


def _in_table(result: Estimates, level: float) -> Listing:
    return Listing(f"Weak-IV {LEVEL} set", list(default_sets(result, level).items()))


QUESTION = Question(
    answer=_answer,
    suits=is_iv,
    stages=tuple(Stage(run.__name__, run, 3) for run in (joint_moments, classical_moments, leave_out_moments)),
    saved=(JOINT, LEAVE_OUT),
    in_table=_in_table,
)
