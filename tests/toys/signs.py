"""A toy method: IV with the sign of each regressor's first-stage fit as its instrument."""

import numpy as np

from hdiv.controls.kept import KeptFit
from hdiv.dependence.influence import HC3
from hdiv.methods.method import Method
from hdiv.methods.solution import Solution, solution_stage, variance_stage


def by_signs(y, targets, linear_fit) -> Solution:
    """β̂ = (Z̃ᵀD)⁻¹Z̃ᵀy, with Z̃ = M_W·sign(Gd)."""
    controls = linear_fit.design.controls
    instrument = controls.residuals(np.sign(linear_fit.found.instrument))
    fit = KeptFit(y, linear_fit.D, instrument, linear_fit.design, targets)
    return Solution.of(fit, fit.influence(controls.with_extra(instrument), HC3()))


SIGNS = Method(name="signs", title="IV by signs", stages=(solution_stage(by_signs, 1), variance_stage("covariance")))
