"""The intercept: the outcome where every regressor is 0. A fit centres its columns, and so never meets it.

With g the weights by which least squares on the controls predicts at 0, α̂ = gᵀ(y − Dβ̂). Its error is (g − H·Dᵀg)ᵀu,
for the weights H of β̂.
"""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats
from hdiv.checks.question import Answer, Evidence, Listing, Question, check_all_kept, is_quick_to_find, not_saved
from hdiv.controls.exogenous import Exogenous
from hdiv.controls.kept import KeptFit
from hdiv.dependence.influence import HC1, Influence
from hdiv.errors import InputError
from hdiv.inference.estimates import Estimates
from hdiv.inference.hypotheses import LinearCombination
from hdiv.inference.live import Live
from hdiv.pipeline.threads import single_threaded_blas

NAME = "Intercept"
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Intercept:
    estimate: float
    std_error: float
    dof: float


def _intercept(result: Estimates, live: Live) -> Intercept:
    sample, m = live.sample, len(result.endogenous)
    if sample.effects:
        raise InputError("Absorbed effects take the intercept's place. To have one, enter them as C(...) in a formula.")
    if live.spec.learner:
        raise InputError("A learner takes the intercept's place. To have one, fit without it.")
    check_all_kept(live, "The intercept")
    names, units = list(result.endogenous), live.scales[1:] / sample.y_scale
    own = result.with_targets(names)
    slopes = own.params[names].to_numpy() * units
    if np.isnan(slopes).any():
        raise InputError("The intercept is not identified, since an endogenous regressor is not. Remove that one.")
    y, D, design = live.fit.inputs["y"], live.fit.inputs["D"], live.design
    origin = -sample.x_mean / sample.x_scale
    with single_threaded_blas():
        at_origin = _predicting(design, origin[m:])
        instrument = live.instrument[0] if result.is_iv else design.controls.residuals(D, is_net=True)
        of_slopes = KeptFit(y, D, instrument, design, np.arange(m)).weights(slice(None))
        reach = at_origin @ D - origin[:m]
        weights = np.column_stack([at_origin - of_slopes @ reach, of_slopes])
        residuals = design.controls.residuals(y - D @ slopes, is_net=True)
        influence = Influence(weights, residuals, design.controls.with_extra(instrument), HC1(live.residual_dof(m)))
        found = sample.dependence.variance(influence)
    # A method may know of more noise in β̂ than a plain sandwich does.
    excess = own.cov.loc[names, names].to_numpy() * np.outer(units, units) - found.cov[1:, 1:]
    variance = found.cov[0, 0] + max(reach @ excess @ reach, 0)
    estimate = sample.y_mean + sample.y_scale * (at_origin @ y - reach @ slopes)
    dof = min([found.dof[0], *own.dof[names]])
    return Intercept(float(estimate), float(sample.y_scale * np.sqrt(variance)), float(dof))


def _predicting(design: Exogenous, origin: Floats) -> Floats:
    """The shortest g whose product is 1 with the constant, 0 with the coded dummies, and `origin` with the others."""
    controls = design.controls
    dummies, dense = controls.dummies, controls.net.dense
    is_dense = design.Z.is_dense[: design.n_controls]
    count = int(is_dense.sum())
    of_dummies = np.eye(dummies.levels, 1)
    g = dummies.times(dummies.solve(of_dummies))[:, 0]
    gaps = origin[is_dense] - g @ dense[:, :count]
    g += controls.basis.times(gaps @ controls.transform[:count])
    found = np.r_[dummies.sums(g[:, None])[:, 0], g @ dense[:, :count]]
    if not np.allclose(found, np.r_[of_dummies[:, 0], origin[is_dense]], rtol=_TOLERANCE, atol=_TOLERANCE):
        raise InputError(
            "The intercept is not identified, since some controls add up to a constant. Remove one of them."
        )
    return g


def _needs_no_refit(result: Estimates) -> bool:
    return is_quick_to_find(result) and set(result.endogenous) <= set(result.targets)


INTERCEPT = Evidence("intercept", _intercept, _needs_no_refit)


def intercept(result: Estimates, level: float) -> LinearCombination:
    if (found := INTERCEPT.of(result)) is None:
        raise not_saved("the intercept", "intercept()", "--intercept")
    return LinearCombination.of(NAME, found.estimate, found.std_error, 0.0, found.dof, level, [])


def _answer(result: Estimates, asked: bool, level: float) -> Answer:
    found = intercept(result, level)
    return Answer({"intercept": found}, [Listing("Tests", [("intercept", str(found))])])


QUESTION = Question(answer=_answer, saved=(INTERCEPT,))
