"""Curves in the controls that the rebuilt samples keep, so that straight lines fail there as on the real data."""

from dataclasses import replace

import numpy as np

from hdiv.arrays import Floats
from hdiv.auditing.first_stage import design_of
from hdiv.auditing.subject import Subject
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.spec import Spec
from hdiv.learners.learner import SPLINES
from hdiv.pipeline.store import Store
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.sample.needs import can_keep


def curves_in(subject: Subject, spec: Spec, store: Store | None) -> dict[str, Floats]:
    """What the outcome and each endogenous regressor have beyond straight lines, in the user's units.

    The model is y = Dβ + Wγ + f(W) + u and D = Eπ + Wδ + g(W) + V. A fit with the stack gives β, and its splines then
    give f and g from all the rows. The outcome's curve is f + gβ.
    """
    spec = replace(spec, learner="stack", splits=1, targets=None)
    sample = subject.sample(spec)
    analysis = Analysis(sample, spec, store, diagnostics=False)
    m, constant = len(sample.endogenous), sample.constant
    slopes = analysis.run(1).params.reindex(sample.endogenous).fillna(0).to_numpy(float)
    D = sample.columns.dense[:, :m] * sample.x_scale[:m]
    structural = sample.y * sample.y_scale - D @ slopes
    with single_threaded_blas():
        cross_fit, lines = (analysis.job.record(stage, 0) for stage in ("learners", "straight_lines"))
        every = np.arange(sample.nobs)
        fold = cross_fit.folds[0]._replace(train=every)

        def curve(variable: Floats, with_instruments: bool) -> Floats:
            held = design_of(sample).everything if with_instruments else lines.projection_for(variable)
            return cross_fit.beyond_lines(fold, held.residuals, [SPLINES], every, "")(variable / constant)[:, 0]

        has_room = can_keep(sample.shape.width, sample.rows_left)
        g = np.column_stack([curve(column, with_instruments=has_room) for column in D.T])
        f = curve(structural, with_instruments=False)
    return {sample.outcome: f + g @ slopes} | dict(zip(sample.endogenous, g.T, strict=True))
