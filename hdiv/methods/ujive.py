"""UJIVE, the jackknife IV estimator that is unbiased with many instruments and many controls."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.checks import FIRST_STAGE_FIT, INFLUENCE, INSTRUMENT_TESTS
from hdiv.checks.notices import leave_out_notes, leave_out_warnings
from hdiv.controls.exogenous import GRAM, PARTIAL_OUT, Gram, exogenous
from hdiv.controls.kept import KeptFit
from hdiv.dependence.sandwich import meat
from hdiv.dependence.variance import Variance
from hdiv.first_stage.leave_out import LEAVE_OUT, LeaveOut, leave_out_facts
from hdiv.first_stage.smoother import Smoother
from hdiv.first_stage.strength import estimate_variance, feedback, instrument_strength
from hdiv.linalg.columns import Columns
from hdiv.methods.method import Method, SplitEstimate
from hdiv.pipeline.stage import Stage


@dataclass(frozen=True, kw_only=True)
class UjiveTuning:
    as_published: bool = False
    """Give the numbers of ManyIV, which depend on the levels of the outcome and the regressors."""


def ujive(
    y: Floats,
    D: Floats,
    uncentred: Floats | None,
    Z: Columns,
    targets: Ints,
    n_controls: int,
    cov: str,
    clusters: Ints,
    gram: Gram,
    leave_out: LeaveOut,
) -> SplitEstimate:
    """β̂ = pᵀM_W·y/pᵀM_W·d, with p = Gd = Pd − (h_X − h_W)/(1 − h_X)·M_X·d (Kolesár 2013).

    Row i's score is [M_W·p]ᵢ·eᵢ + [Gᵀe]ᵢ·vᵢ, with e = M_W(y − dβ̂) and the first stage's errors v, which allows for
    effects that differ. The variance adjusts for leverage, as in `hdiv.dependence.variance`.

    Given the `uncentred` [y, d], it takes the form of Kolesár's package ManyIV: β̂ = pᵀy/pᵀd, with the variance
    Σ(pᵢeᵢ + [Gᵀ(y − dβ̂)]ᵢ·[M_X·d]ᵢ)²/(pᵀd)². ManyIV has no clusters, so with those the variance is as above, and so
    is β̂ where they are left out.
    """
    design = exogenous(Z, n_controls, gram)
    first_stage = Smoother(design.controls, design.everything, clusters[leave_out.ways])
    if uncentred is None or len(leave_out.ways) or not D.size:
        instrument, variables = leave_out.instrument, np.column_stack([y, D])
    else:
        instrument, variables = first_stage.instrument(D) * leave_out.instrument.any(axis=0), uncentred
    fit = KeptFit(y, D, instrument, design, targets, variables)
    errors = fit.residuals if uncentred is None else variables @ np.r_[1, -fit.coefficients[: D.shape[1]]]
    transposed = first_stage.transposed(errors[:, None])
    if uncentred is None or len(clusters) or cov == "classical":
        degrees = np.full(D.shape[1], leave_out.degrees)
        fed_back = feedback(design, fit.residuals, transposed, leave_out.errors, degrees, fit.loadings)
        projection = design.controls.with_extra(leave_out.instrument)
        variance = estimate_variance(projection, fit.weights, fit.residuals, cov, clusters, fed_back)
    else:
        second = transposed * design.everything.residuals(D, is_net=True)

        def scores(rows: slice) -> Floats:
            return fit.weights(rows) * fit.residuals[rows, None] + second[rows] @ fit.loadings

        variance = Variance(meat(scores, len(y), Z.dense.shape[1], None), *np.full((2, len(targets)), np.inf))
    return fit.record(
        cov=variance.cov,
        dof=variance.dof,
        two_way=variance.two_way,
        omega=np.nan,
        strength=instrument_strength(D, leave_out.instrument, design, clusters, None),
        facts=leave_out_facts(design, leave_out),
    )


UJIVE = Method(
    name="ujive",
    title="Unbiased jackknife IV",
    stages=(GRAM, PARTIAL_OUT, LEAVE_OUT, Stage("ujive", ujive, 3)),
    checks=(FIRST_STAGE_FIT, INSTRUMENT_TESTS, INFLUENCE),
    tuning=UjiveTuning,
    inputs=lambda sample, tuning: {
        "cross_fit": bool(sample.endogenous),
        "penalised": np.zeros(len(sample.instruments), bool),
        "uncentred": sample.uncentred if tuning.as_published else None,
    },
    drops_exact_rows=True,
    notes=leave_out_notes,
    warnings=leave_out_warnings,
)
