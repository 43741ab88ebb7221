"""The last stage of `refit` where every control and every endogenous regressor is kept."""

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.records import SplitEstimate
from hdiv.methods.refit.first_stage import FirstStage, first_stage_facts, first_stage_feedback
from hdiv.methods.shared.exogenous import Gram, exogenous
from hdiv.methods.shared.kept import KeptFit, omega
from hdiv.methods.shared.leave_out import LeaveOut
from hdiv.methods.shared.scores import estimate_variance, instrument_strength
from hdiv.solve.columns import Columns


def kept_estimate(
    y: Floats,
    D: Floats,
    Z: Columns,
    targets: Ints,
    n_controls: int,
    penalised: Bools,
    cov: str,
    clusters: Ints,
    gram: Gram,
    leave_out: LeaveOut,
    first_stage: FirstStage,
) -> SplitEstimate:
    """β̂ = (Z̃ᵀD)⁻¹Z̃ᵀy for the instrument Z̃ net of all controls, which leaves the paper's remainder exactly 0.

    Its variance is that of `hdiv.solve.variance`, with the second part of the scores from `hdiv.methods.shared.scores`.
    """
    design, instrument = exogenous(Z, n_controls, gram), first_stage.instrument
    fit = KeptFit(y, D, instrument, design, targets)
    fed_back = first_stage_feedback(design, penalised, clusters, leave_out, first_stage, fit.residuals, fit.loadings)
    projection = design.controls.with_extra(instrument)
    variance = estimate_variance(projection, fit.weights, fit.residuals, cov, clusters, fed_back)
    in_sample_degrees = None if leave_out.is_left_out else leave_out.degrees
    return fit.record(
        cov=variance.cov,
        dof=variance.dof,
        two_way=variance.two_way,
        used_instruments=first_stage.used_instruments,
        omega=omega(D - design.controls.residuals(D, is_net=True) + instrument, design) if D.size else np.nan,
        strength=instrument_strength(
            D, instrument * np.sign(first_stage.slopes), design, clusters, in_sample_degrees, projection
        ),
        curves={"First-stage penalty": first_stage.curve} if first_stage.curve.size else {},
        facts=first_stage_facts(design, leave_out, first_stage) | {"units": variance.units},
    )
