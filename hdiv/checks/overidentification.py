"""The overidentification test: Hansen's J, or with classical errors Sargan's statistic."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from hdiv.checks.check import Check, Checked, has_instruments
from hdiv.checks.conventional_f import instrument_rank
from hdiv.checks.moments import NetMoments, Overidentification
from hdiv.checks.strength import weak_regressors
from hdiv.errors import Notice
from hdiv.first_stage.strength import can_estimate, why_not_estimable
from hdiv.inference.diagnostics import Statistic
from hdiv.inference.estimates import Estimates
from hdiv.inference.weak_iv import score_set
from hdiv.pipeline.stage import Inputs, Stage

_LABEL = "Overidentification"
_MOST_INSTRUMENTS = 1000
_REJECTS_BELOW = 0.01


def overidentification(moments: NetMoments) -> Overidentification:
    """J = min over β of (Zᵀu)ᵀV⁻¹(Zᵀu)."""
    return moments.overidentification()


def _applies(inputs: Inputs) -> bool:
    count = len(inputs["penalised"])
    return has_instruments(inputs) and count <= _MOST_INSTRUMENTS and can_estimate(count, inputs["dependence"])


def _statistic(fit: Checked) -> Statistic:
    (found,) = fit.records.get("overidentification", [Overidentification()])
    if np.isfinite(found.statistic):
        test = "Sargan" if fit.sample.dependence.is_classical else "Hansen's J"
        p_value = float(chdtrc(found.spare_instruments, found.statistic))
        return Statistic(_LABEL, found.statistic, test=test, df=(found.spare_instruments,), p_value=p_value)
    rank = instrument_rank(fit)
    is_exact = (len(fit.sample.instruments) if rank is None else rank) == len(fit.sample.endogenous)
    reason = "not applicable: exactly identified" if is_exact else f"no valid test for this fit: {_obstacle(fit)}"
    return Statistic(_LABEL, absent=fit.why_not_iv or reason)


def _obstacle(fit: Checked) -> str:
    count, dependence = len(fit.sample.instruments), fit.sample.dependence
    if count < len(fit.sample.endogenous):
        return "there are fewer instruments than endogenous regressors"
    if not can_estimate(count, dependence):
        return why_not_estimable(count, dependence)
    if count > _MOST_INSTRUMENTS:
        return f"it takes at most {_MOST_INSTRUMENTS:,} instruments, and there are {count:,}"
    return (
        "the covariance of the instruments' moments is singular, as where the outcome is fitted exactly or an "
        f"instrument lives within one {dependence.describe().unit}"
    )


def _warnings(result: Estimates) -> Iterator[Notice]:
    test = result.diagnostics.overidentification
    if test is None or not test.p_value < _REJECTS_BELOW:
        return
    # Weak instruments make the test reject far too often. An empty robust set is then the valid sign.
    moments = result.set_moments
    if weak_regressors(result).empty or (moments and not score_set(moments, 1 - _REJECTS_BELOW)):
        yield Notice(
            "overidentification",
            f"The overidentification test rejects (p = {test.p_value:.2g}). The instruments disagree, so the "
            "estimate depends on how they are weighted.",
        )


CHECK = Check(
    statistic=_statistic,
    stages=(Stage("overidentification", overidentification, 2, applies=_applies),),
    warnings=_warnings,
)
