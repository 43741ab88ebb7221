"""UJIVE, the jackknife IV estimator that is unbiased with many instruments and many controls."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.controls.kept import KeptFit
from hdiv.dependence.influence import HC0, HC3, Feedback, Influence, Lazy
from hdiv.errors import InputError
from hdiv.first_stage.instrument import feedback
from hdiv.first_stage.leave_out import LinearFit
from hdiv.first_stage.strength import instrument_strength
from hdiv.methods.method import Method
from hdiv.methods.notes import leave_out_notes, leave_out_warnings
from hdiv.methods.solution import Solution, solution_stage, variance_stage
from hdiv.sample.sample import Sample


@dataclass(frozen=True, kw_only=True)
class UjiveTuning:
    as_published: bool = False
    """Give the numbers of ManyIV, which depend on the levels of the outcome and the regressors."""


def ujive(y: Floats, targets: Ints, linear_fit: LinearFit) -> Solution:
    """β̂ = pᵀM_W·y/pᵀM_W·d, with p = Gd = Pd − (h_X − h_W)/(1 − h_X)·M_X·d (Kolesár 2013).

    Row i's score is [M_W·p]ᵢ·eᵢ + [Gᵀe]ᵢ·vᵢ, with e = M_W(y − dβ̂) and the first stage's errors v, which allows for
    effects that differ.
    """
    fit = KeptFit(y, linear_fit.D, linear_fit.found.instrument, linear_fit.design, targets)
    return _solution(fit, _jackknifed(fit, fit.residuals, linear_fit), linear_fit)


def as_published(
    y: Floats, targets: Ints, uncentred: Floats, published_errors: bool, linear_fit: LinearFit
) -> Solution:
    """The form of Kolesár's package ManyIV: β̂ = pᵀy/pᵀd for the `uncentred` [y, d].

    Its variance is Σ(pᵢeᵢ + [Gᵀ(y − dβ̂)]ᵢ·[M_X·d]ᵢ)²/(pᵀd)². ManyIV has only robust errors, so with others the variance
    is that of `ujive`, and so is β̂ where clusters are left out.
    """
    D, design, leave_out = linear_fit.D, linear_fit.design, linear_fit.found
    if len(leave_out.ways) or not D.size:
        fit = KeptFit(y, D, leave_out.instrument, design, targets)
        variables = np.column_stack([y, D])
    else:
        instrument = linear_fit.smoother.instrument(D) * leave_out.instrument.any(axis=0)
        fit, variables = KeptFit(y, D, instrument, design, targets, uncentred), uncentred
    errors = variables @ np.r_[1, -fit.coefficients[: D.shape[1]]]
    if not published_errors:
        return _solution(fit, _jackknifed(fit, errors, linear_fit), linear_fit)
    second = linear_fit.smoother.transposed(errors[:, None]) * design.everything.residuals(D, is_net=True)
    fed_back = Feedback(Lazy(lambda rows: second[rows] @ fit.loadings))
    return _solution(fit, fit.influence(design.controls, HC0(), fed_back), linear_fit)


def _jackknifed(fit: KeptFit, errors: Floats, linear_fit: LinearFit) -> Influence:
    design, leave_out = linear_fit.design, linear_fit.found
    transposed = linear_fit.smoother.transposed(errors[:, None])
    degrees = np.full(linear_fit.D.shape[1], leave_out.degrees)
    fed_back = feedback(design, fit.residuals, transposed, leave_out.errors, degrees, fit.loadings)
    return fit.influence(design.controls.with_extra(leave_out.instrument), HC3(), fed_back)


def _solution(fit: KeptFit, influence: Influence, linear_fit: LinearFit) -> Solution:
    strength = partial(instrument_strength, linear_fit.D, linear_fit.found.instrument, linear_fit.design, None)
    return Solution.of(fit, influence, strength=strength, facts=linear_fit.facts)


def _inputs(sample: Sample, tuning: UjiveTuning) -> dict[str, Any]:
    if tuning.as_published and sample.raw:
        raise InputError("tuning.as_published gives the numbers of ManyIV, which has no learner. Remove one of them.")
    dependence = sample.dependence
    return {
        "cross_fit": bool(sample.endogenous),
        "penalised": np.zeros(len(sample.instruments), bool),
        "uncentred": sample.uncentred if tuning.as_published else None,
        "published_errors": not (len(dependence.blocks) or dependence.is_classical),
    }


UJIVE = Method(
    name="ujive",
    title="Unbiased jackknife IV",
    stages=(
        solution_stage(ujive, 1, applies=lambda inputs: inputs["uncentred"] is None),
        solution_stage(as_published, 1, applies=lambda inputs: inputs["uncentred"] is not None),
        variance_stage("ujive"),
    ),
    tuning=UjiveTuning,
    inputs=_inputs,
    drops_exact_rows=True,
    measures_strength=True,
    instrument_stage="leave_out",
    notes=leave_out_notes,
    warnings=leave_out_warnings,
)
