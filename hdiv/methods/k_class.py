"""LIML and Fuller's modification of it, with standard errors that hold with many instruments."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge

from hdiv.arrays import Floats, Ints, positive
from hdiv.controls.exogenous import Exogenous
from hdiv.controls.kept import KeptFit, projected
from hdiv.dependence.influence import HC3, Lazy, Variance
from hdiv.errors import Notice, listing
from hdiv.first_stage.leave_out import LinearFit
from hdiv.first_stage.strength import instrument_strength
from hdiv.linalg.jackknife import groupings, within
from hdiv.linalg.rank import independent, whitener
from hdiv.methods.method import Fitted, Method
from hdiv.methods.solution import Solution, solution_stage, variance_stage
from hdiv.sample.sample import Sample

BIAS_ABOVE = 0.4
"""In standard errors. Such a bias lowers the coverage of a 95% interval to 93%."""
_LEAST_SHARE_OF_VARIANCE = 0.5
"""What the term for pairs of rows, which is noisy, must leave of a variance."""


@dataclass(frozen=True, kw_only=True)
class FullerTuning:
    fuller: Annotated[float, Ge(0)] = 1.0
    """Fuller's constant. 1 makes the estimate nearly unbiased, 4 gives the least mean squared error, and 0 is LIML."""


def k_class(y: Floats, targets: Ints, fuller: float, linear_fit: LinearFit) -> Solution:
    """β̂ = (DᵀCD)⁻¹DᵀCy, with C = M_W − κM_X and κ = κ_LIML − fuller/(n − rank X) (Fuller 1977).

    To first order its error is (DᵀCD)⁻¹D̃ᵀCu, where D̃ = D − e(eᵀD/eᵀe) is the regressors net of the residuals. So the
    variance is that of IV with the instrument CD̃. With classical errors that is Bekker's (1994) formula. Robust errors
    add the term for pairs of rows of Hausman, Newey, Woutersen, Chao and Swanson (2012), and are widened where the
    estimate is clearly biased.
    """
    D, design, leave_out = linear_fit.D, linear_fit.design, linear_fit.found
    fitted, unexplained = projected(D, design)
    kappa = 1.0
    # Fuller's instrument is never 0, so it would give a number even for a regressor that is not identified.
    if D.size and len(independent(fitted.T @ fitted)) == D.shape[1]:
        kappa = liml_kappa(y, D, design) - fuller / (len(y) - design.everything.rank)
    instrument = fitted - (kappa - 1) * unexplained
    fit = KeptFit(y, D, instrument, design, targets)
    residuals = fit.residuals
    endogeneity = residuals @ D / positive(residuals @ residuals)
    smoothed = residuals - kappa * design.everything.residuals(residuals, is_net=True)
    purged = fitted + unexplained - np.outer(residuals, endogeneity)

    def weights(rows: Ints | slice) -> Floats:
        return fit.weights(rows) - np.outer(smoothed[rows], endogeneity @ fit.loadings)

    def gap() -> Floats:
        return np.abs(fit.estimate - KeptFit(y, D, leave_out.instrument, design, targets).estimate)

    def widen(variance: Variance) -> Variance:
        if not variance.is_classical:
            own = (instrument - np.outer(smoothed, endogeneity)) * residuals[:, None]
            pairs = own.T @ (purged * smoothed[:, None])
            variance = _with_added(variance, np.einsum("jt,jk,kt->t", fit.loadings, pairs, fit.loadings))
        if not leave_out.is_left_out:
            return variance
        bias = _own_terms(design, kappa, purged, residuals, linear_fit.controls.blocks) @ fit.loadings
        return _allowing_for_bias(variance, np.abs(bias).max(axis=0), gap)

    influence = fit.influence(design.controls.with_extra(fitted), HC3())
    return Solution.of(
        fit,
        replace(influence, weights=Lazy(weights), widen=widen),
        strength=partial(instrument_strength, D, leave_out.instrument, design, linear_fit.in_sample_degrees),
        facts={"kappa": np.asarray(kappa), "ways": leave_out.ways},
    )


def liml_kappa(y: Floats, D: Floats, design: Exogenous) -> float:
    """The least uᵀM_W·u/uᵀM_X·u over u = y − Dβ (Anderson and Rubin 1949).

    It is found as 1/(1 − the least R² of u on the instruments), which also serves where they fit a regressor exactly.
    """
    variables = np.column_stack([D, y])
    net = design.controls.residuals(variables, is_net=True)
    white = whitener(net.T @ net)
    fits_exactly = white.shape[1] < variables.shape[1]
    if fits_exactly or design.instrument_rank <= D.shape[1]:
        return 1.0
    explained = (net - design.everything.residuals(variables, is_net=True)) @ white
    return float(1 / (1 - np.linalg.eigvalsh(explained.T @ explained)[0]))


def _with_added(variance: Variance, added: Floats) -> Variance:
    ratios = 1 + added / positive(variance.cov.diagonal())
    return variance.scaled(np.sqrt(np.maximum(ratios, _LEAST_SHARE_OF_VARIANCE)))


def _allowing_for_bias(variance: Variance, bias: Floats, gap: Callable[[], Floats]) -> Variance:
    """Residuals at a biased estimate hide some of the bias. The `gap` to the leave-out one shows it all, with noise."""
    errors = np.sqrt(positive(variance.cov.diagonal()))
    bias = bias / errors
    is_biased = (bias > BIAS_ABOVE) & (not variance.is_classical)
    if is_biased.any():
        bias = np.where(is_biased, np.maximum(bias, gap() / errors), bias)
    # A 95% interval is two standard errors each way, so this adds the bias to each end.
    return replace(variance.scaled(1 + is_biased * bias / 2), facts={"bias": bias})


def _own_terms(design: Exogenous, kappa: float, purged: Floats, residuals: Floats, blocks: Ints) -> Floats:
    """Σ D̃ᵍ·C_gg·eᵍ over rows or clusters, with a line for each way of clustering.

    These are the only terms of D̃ᵀCu whose mean may not be 0, and so they estimate the bias. That mean is 0 if the
    errors are independent and alike, or if they are independent and all rows have the same leverage.
    """
    values = residuals[:, None]
    by_way = (
        within(design.controls, labels, values, 1) - kappa * within(design.everything, labels, values, 1)
        for labels in groupings(blocks)
    )
    return np.vstack([own.T @ purged for own in by_way])


def _inputs(sample: Sample, tuning: Any) -> dict[str, Any]:
    """Nothing is shrunk in the leave-out first stage, which serves here to measure the instruments' strength."""
    return {"fuller": float(getattr(tuning, "fuller", 0)), "penalised": np.zeros(len(sample.instruments), bool)}


def _notes(fitted: Fitted) -> dict[str, str]:
    if not fitted.sample.endogenous:
        return {}
    constant = f", after Fuller's constant of {fitted.inputs['fuller']:g}" if fitted.inputs["fuller"] else ""
    if fitted.sample.dependence.is_classical:
        errors = "Bekker's (1994), which allow for many instruments."
    else:
        errors = "The robust form of Hausman et al. (2012), which allows for many instruments."
    return {"Kappa": f"{float(fitted.splits[0].facts['kappa']):.8g}{constant}.", "Standard errors": errors}


def _warnings(fitted: Fitted) -> Iterator[Notice]:
    facts = fitted.splits[0].facts
    sample = fitted.sample
    if "bias" not in facts:
        return
    if (is_biased := facts["bias"] > BIAS_ABOVE).any():
        names = [sample.regressors[j] for j in fitted.inputs["targets"][is_biased]]
        cause = "are correlated within clusters" if len(sample.dependence.blocks) else "differ in spread between rows"
        allowance = "" if fitted.sample.dependence.is_classical else ", so the interval was widened by that much"
        yield Notice(
            "many_instruments",
            f"With many instruments, this estimator is biased if the errors {cause}. For {listing(names)} the bias may "
            f"be {facts['bias'].max():.1f} standard errors{allowance}. Use method='ujive' or 'refit'.",
        )
    if inside := [name for way, name in enumerate(sample.dependence.named_blocks) if way not in facts["ways"]]:
        yield Notice(
            "instruments_within_clusters",
            f"The instruments cannot be told apart from shocks that a whole cluster of {listing(inside)} shares. The "
            "errors are clustered, but the estimate is biased if there are such shocks, and the data cannot show it.",
        )


LIML = Method(
    name="liml",
    title="Limited-information maximum likelihood",
    stages=(solution_stage(k_class, 1), variance_stage("k_class")),
    inputs=_inputs,
    measures_strength=True,
    counts_units=True,
    instrument_stage="leave_out",
    notes=_notes,
    warnings=_warnings,
)
FULLER = replace(LIML, name="fuller", title="Fuller's modified LIML", tuning=FullerTuning)
