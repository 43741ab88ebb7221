"""The rows' scores h·e for one target, in which the warnings about dependence look for patterns.

They are those of plain IV or least squares with the fit's controls and first stage. So they are spread over the rows as
the method's own are, and one set serves for all splits.
"""

from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.checks.check import has_instruments
from hdiv.checks.moments import Confounders
from hdiv.controls.exogenous import Exogenous, exogenous
from hdiv.controls.kept import KeptFit, projected
from hdiv.controls.regressors import keeps_endogenous
from hdiv.first_stage.leave_out import LinearFit
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.pipeline.stage import Inputs, Stage


class RowScores(NamedTuple):
    weights: Floats
    residuals: Floats
    """All 0 where the fit is exact."""
    scores: Floats
    controls: Projection
    regressor_weights: Floats
    """The weights of each endogenous regressor's coefficient."""


def in_sample(y: Floats, D: Floats, Z: Columns, n_controls: int, targets: Ints) -> RowScores:
    """Those of 2SLS, or of OLS."""
    design = exogenous(Z, n_controls)
    is_iv = Z.shape[1] > n_controls
    instrument = projected(D, design)[0] if is_iv else design.controls.residuals(D, is_net=True)
    return _scores(y, D, instrument, design, targets.min())


def from_first_stage(y: Floats, targets: Ints, linear_fit: LinearFit, held_controls: Confounders) -> RowScores:
    """With the instrument of `leave_out`, and the controls that the other checks hold fixed."""
    D, held, target = linear_fit.D, held_controls.columns.copy(), targets.min()
    if (control := target - D.shape[1]) >= 0:
        held[control] = True
        target -= np.count_nonzero(~held[:control])
    design = linear_fit.controls.design(held)
    instrument = linear_fit.found.instrument
    if not np.array_equal(held, linear_fit.found.controls):
        instrument = design.controls.residuals(instrument, is_net=True)
    return _scores(y, D, instrument, design, target)


def _scores(y: Floats, D: Floats, instrument: Floats, design: Exogenous, target: int) -> RowScores:
    fit = KeptFit(y, D, instrument, design, np.array([target]))
    is_inexact = np.linalg.norm(fit.residuals) > NEGLIGIBLE * np.linalg.norm(y)
    weights, residuals = fit.weights(slice(None))[:, 0], fit.residuals if is_inexact else np.zeros(len(y))
    return RowScores(weights, residuals, weights * residuals, design.controls, instrument @ fit.inverse.T)


def has_scores(inputs: Inputs) -> bool:
    return keeps_endogenous(inputs["n_endogenous"], len(inputs["y"]))


def _has_first_stage(inputs: Inputs) -> bool:
    """Whether the method or the weak-instrument set forms one in any case."""
    return not inputs["kept"].all() or (
        has_instruments(inputs) and (inputs["cross_fit"] or inputs["n_endogenous"] == 1)
    )


STAGES = (
    Stage("row_scores", in_sample, 1, applies=lambda inputs: not _has_first_stage(inputs), stored=False),
    Stage("row_scores", from_first_stage, 1, applies=_has_first_stage, stored=False),
)
