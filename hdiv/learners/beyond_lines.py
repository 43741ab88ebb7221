"""How a linear method uses a learner: each variable loses what the controls predict of it beyond straight lines.

The method then runs on what is left, with every control still in the model. So dummies, effects and faint controls stay
with least squares, which has no bias from them, and the learner's errors enter only as the product of the outcome's
and the instrument's (Chernozhukov et al. 2018). The stages `y`, `D`, `Z` and `X` replace the inputs of those names.

The dummies of many judges cannot each be learned, and stay as they are. The learner predicts the combination of them
that the first stage uses, and the outcome and the regressors are made orthogonal to that prediction. That takes the
same bias out of the estimate as subtracting it from the instrument would.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.controls.exogenous import Gram, exogenous, to_select_among
from hdiv.controls.regressors import Regressors, keeps_endogenous
from hdiv.errors import InputError, listing
from hdiv.learners.cross_fitting import CrossFit, Learned, Learning, Predictions, learned, learned_stage, stack
from hdiv.learners.learner import SPLINES
from hdiv.linalg.columns import DENSE, Columns
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.linalg.rank import whitener
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.sample.sample import Sample

_MOST_DUMMIES_LEARNED = 8
_MOST_BOOSTED = 10
"""Of more instruments, a stack fits only the splines. Boosting each would take five times as long."""


@dataclass(frozen=True)
class StraightLines:
    """The controls, as least squares takes them. Where they are too many, each variable gets those selected for it."""

    Z: Columns
    kept: Bools
    blocks: Ints
    base_levels: Floats

    def columns_for(self, variable: Floats) -> Columns:
        if self.kept.all():
            return self._controls
        candidates = self._candidates
        support = candidates.plug_in(variable, candidates.cross(variable))
        return Columns(candidates.some(support), self.Z.effects)

    def projection_for(self, variable: Floats) -> Projection:
        if self.kept.all():
            return exogenous(self.Z, len(self.kept)).controls
        return Projection(self.columns_for(variable))

    def net(self, variables: Floats) -> Floats:
        return np.column_stack([self.projection_for(column).residuals(column) for column in variables.T])

    @cached_property
    def _controls(self) -> Columns:
        return self.Z.select(slice(len(self.kept)))

    @cached_property
    def _candidates(self) -> Regressors:
        W = self._controls
        return to_select_among(W, Gram(W.gram()), self.kept, self.blocks, self.base_levels)


def straight_lines(given_Z: Columns, kept: Bools, blocks: Ints, base_levels: Floats) -> StraightLines:
    """One argument in place of four."""
    return given_Z.memo("lines", lambda: StraightLines(given_Z.detached(), kept, blocks, base_levels), kept.tobytes())


@dataclass(frozen=True)
class Variables:
    """Some columns of the sample, to be learned."""

    values: Floats
    scales: Floats
    """They bring each to the user's units, in which a regressor gets it."""
    what: str
    cross_fit: CrossFit
    lines: StraightLines

    @property
    def members(self) -> Sequence[str]:
        members = self.cross_fit.learner.members
        return [SPLINES] if len(members) > 1 and self.values.shape[1] > _MOST_BOOSTED else members

    def of_fold(self, place: int) -> Predictions:
        """The straight lines are fitted on the training rows too."""
        fold = self.cross_fit.folds[place]
        root = self.cross_fit.constant[fold.train]
        predictions, last = [], None
        for variable, scale in zip(self.values.T, self.scales, strict=True):
            if (controls := self.lines.columns_for(variable)) is not last:
                last, training = controls, controls.on(fold.train)
                lines = Projection(training).residuals
                predict = self.cross_fit.beyond_lines(fold, lines, self.members, fold.held, self.what)
            own = training.effects.residuals(variable[fold.train, None])[:, 0]
            predictions.append(predict(own * scale / root) / scale)
        return Predictions(np.stack(predictions, axis=1))

    def combined(self, pieces: list[Predictions]) -> Learned:
        """Each variable's stacked prediction, net of the straight lines and times √weight.

        A prediction is stretched if the variable's slope on it is over 1, as when a learner shrinks, or absorbed
        effects hid part of a curve from it. It is never shrunk, since that would trade noise for bias.
        """
        by_member = self.cross_fit.gathered(pieces) * self.cross_fit.constant[:, None, None]
        curves, stacks = np.zeros(self.values.shape), []
        for j, variable in enumerate(self.values.T):
            net = self.lines.projection_for(variable).residuals(np.column_stack([variable, by_member[:, j]]))
            stacks.append(stack(net[:, 0], net[:, 1:]))
            curve = net[:, 1:] @ stacks[-1].weights
            if np.linalg.norm(curve) > NEGLIGIBLE * np.linalg.norm(variable):
                curves[:, j] = curve * max(net[:, 0] @ curve / (curve @ curve), 1)
        return learned(curves, stacks, self.members, self.cross_fit.learner)


# The variables that are learned


def pilot_slopes(given_y: Floats, given_D: Floats, straight_lines: StraightLines) -> Floats:
    """Those of OLS, which no weak instrument can make wild. Any would do, so with many regressors they are 0."""
    if not keeps_endogenous(given_D.shape[1], len(given_D)):
        return np.zeros(given_D.shape[1])
    return np.linalg.lstsq(straight_lines.net(given_D), straight_lines.net(given_y[:, None])[:, 0], NEGLIGIBLE)[0]


def outcome(
    given_y: Floats,
    given_D: Floats,
    y_scale: float,
    pilot_slopes: Floats,
    learners: CrossFit,
    straight_lines: StraightLines,
) -> Variables:
    """y − Db. The curves of y and D would each fit the instruments' noise, and their difference would keep some."""
    values = given_y - given_D @ pilot_slopes
    return Variables(values[:, None], np.array([y_scale]), "the outcome", learners, straight_lines)


def outcome_curve(pilot_slopes: Floats, learn_outcome: Learned, learn_endogenous: Learned) -> Learned:
    return replace(learn_outcome, values=learn_outcome.values[:, 0] + learn_endogenous.values @ pilot_slopes)


def regressors(given_D: Floats, d_scales: Floats, learners: CrossFit, straight_lines: StraightLines) -> Variables:
    return Variables(given_D, d_scales, "an endogenous regressor", learners, straight_lines)


def instruments(is_learned: Bools, z_scales: Floats, learners: CrossFit, straight_lines: StraightLines) -> Variables:
    Z = straight_lines.Z
    values = Z.dense[:, _dense_places(Z, is_learned)]
    return Variables(values, z_scales[is_learned], "an instrument", learners, straight_lines)


def leniency(is_learned: Bools, regressors_to_learn: Variables, learn_endogenous: Learned) -> Variables:
    """The judges' means of each regressor, once the straight lines and its own curve are taken from it."""
    given, lines = regressors_to_learn, regressors_to_learn.lines
    left = lines.net(given.values) - learn_endogenous.values
    judges = Projection(lines.Z.select(len(lines.kept) + np.flatnonzero(~is_learned)))
    return replace(given, values=left - judges.residuals(left), what="the instruments' fit")


def by_fold(variables: Variables) -> Callable[[int], Predictions]:
    return variables.of_fold


def curves(variables: Variables, pieces: list[Predictions]) -> Learned:
    """M_W times the prediction of each variable beyond straight lines, from the other folds."""
    return variables.combined(pieces)


# What is left of them


def less_curves(given: Floats, found: Learned) -> Floats:
    return np.asfortranarray(given - found.values)


def less_curves_and_leniency(given: Floats, found: Learned, learn_leniency: Learned) -> Floats:
    left, predicted = less_curves(given, found), learn_leniency.values
    basis = predicted @ whitener(predicted.T @ predicted)
    return np.asfortranarray(left - basis @ (basis.T @ left))


def instruments_left(given_Z: Columns, is_learned: Bools, learn_instruments: Learned) -> Columns:
    """An instrument that others span stays spanned. Otherwise their curves' difference would be one more."""
    places, found = _dense_places(given_Z, is_learned), learn_instruments.values
    dense = np.array(given_Z.dense, order="F")
    if 2 * dense.shape[1] <= len(dense):
        net = exogenous(given_Z, given_Z.shape[1] - len(is_learned)).controls.residuals(dense[:, places])
        found = found @ np.linalg.lstsq(net, net, NEGLIGIBLE)[0]
    dense[:, places] -= found
    return given_Z.with_dense(dense)


def columns_left(D: Floats, Z: Columns) -> Columns:
    set_of = np.r_[np.full(D.shape[1], DENSE), Z.set_of]
    return Columns(np.asfortranarray(np.hstack([D, Z.dense])), Z.effects, Z.sets, set_of)


def regressors_left(columns: Columns, n_endogenous: int, n_controls: int) -> Columns:
    return columns.select(slice(n_endogenous + n_controls))


def _dense_places(Z: Columns, is_learned: Bools) -> Ints:
    return (np.cumsum(Z.is_dense) - 1)[Z.shape[1] - len(is_learned) + np.flatnonzero(is_learned)]


# The stages


def _is_learned(sample: Sample) -> Bools:
    """By instrument."""
    return ~sample.in_category | (sample.in_category.sum() <= _MOST_DUMMIES_LEARNED)


def _inputs(sample: Sample) -> dict[str, Any]:
    if not sample.endogenous:
        raise InputError(
            "A learner needs to know which regressors are no controls. Name them in endogenous, with method='ols' if "
            "they are exogenous."
        )
    if controls := [name for name in sample.targets if name in sample.controls]:
        raise InputError(
            f"With a learner the controls act along curves, so {listing(controls)} can have no coefficient. Ask only "
            "for endogenous regressors, or fit without the learner."
        )
    scales = {"y_scale": sample.y_scale, "d_scales": sample.x_scale[: len(sample.endogenous)]}
    return scales | {"z_scales": sample.z_scale, "is_learned": _is_learned(sample)}


def _labels(sample: Sample) -> dict[str, Sequence[str]]:
    rest = sample.endogenous[0] if len(sample.endogenous) == 1 else "the regressors"
    return {
        "learn_outcome": [f"{sample.outcome}, net of {rest}"],
        "learn_endogenous": sample.endogenous,
        "learn_instruments": np.array(sample.instruments, object)[_is_learned(sample)].tolist(),
        "learn_leniency": [f"{name}, as the instruments' dummies fit it" for name in sample.endogenous],
    }


def _learns_instruments(inputs: Inputs) -> bool:
    return bool(inputs["is_learned"].any())


def _has_judges(inputs: Inputs) -> bool:
    return not inputs["is_learned"].all()


def _learning(name: str, variables: Callable[..., Variables], **more: Any) -> tuple[Stage, Stage]:
    source = f"{variables.__name__}_to_learn"
    return (
        Stage(source, variables, 1, stored=False, **more),
        learned_stage(name, curves, by_fold, bind={"variables": source}, **more),
    )


def _replacing(name: str, run: Callable[..., Any], **more: Any) -> Stage:
    return Stage(name, run, 1, stored=False, replaces_input=True, **more)


def _variable_left(name: str, found: str) -> tuple[Stage, Stage]:
    bind = {"given": f"given_{name}", "found": found}
    return (
        _replacing(name, less_curves, bind=bind, applies=lambda inputs: not _has_judges(inputs)),
        _replacing(name, less_curves_and_leniency, bind=bind, applies=_has_judges),
    )


BEYOND_LINES = Learning(
    stages=(
        Stage("straight_lines", straight_lines, 1, stored=False),
        Stage("pilot_slopes", pilot_slopes, 1, stored=False),
        *_learning("learn_outcome", outcome),
        *_learning("learn_endogenous", regressors),
        Stage("outcome_curve", outcome_curve, 1, stored=False),
        *_learning("learn_instruments", instruments, applies=_learns_instruments),
        *_learning("learn_leniency", leniency, applies=_has_judges),
        *_variable_left("y", "outcome_curve"),
        *_variable_left("D", "learn_endogenous"),
        _replacing("Z", instruments_left, applies=_learns_instruments),
        _replacing("columns", columns_left),
        _replacing("X", regressors_left),
    ),
    inputs=_inputs,
    labels=_labels,
    for_checks=("y", "columns"),
    note="It predicts what straight lines leave of each variable, and that is subtracted before the fit.",
)
