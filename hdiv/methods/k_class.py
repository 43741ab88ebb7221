"""LIML and Fuller's modification of it, with standard errors that hold with many instruments."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge

from hdiv.arrays import Floats, Ints
from hdiv.checks import FIRST_STAGE_FIT, INSTRUMENT_TESTS
from hdiv.controls.exogenous import GRAM, PARTIAL_OUT, Exogenous, Gram, exogenous
from hdiv.controls.kept import KeptFit, projected
from hdiv.dependence.sandwich import groupings
from hdiv.errors import Notice, listing
from hdiv.first_stage.leave_out import LEAVE_OUT, LeaveOut
from hdiv.first_stage.strength import estimate_variance, instrument_strength
from hdiv.linalg.columns import Columns
from hdiv.linalg.jackknife import within
from hdiv.linalg.rank import independent, whitener
from hdiv.methods.method import Fitted, Method, SplitEstimate
from hdiv.pipeline.stage import Stage
from hdiv.sample.sample import Sample

BIAS_ABOVE = 0.4
"""In standard errors. Such a bias lowers the coverage of a 95% interval to 93%."""
_LEAST_SHARE_OF_VARIANCE = 0.5
"""What the term for pairs of rows, which is noisy, must leave of a variance."""


@dataclass(frozen=True, kw_only=True)
class FullerTuning:
    fuller: Annotated[float, Ge(0)] = 1.0
    """Fuller's constant. 1 makes the estimate nearly unbiased, 4 gives the least mean squared error, and 0 is LIML."""


def k_class(
    y: Floats,
    D: Floats,
    Z: Columns,
    targets: Ints,
    n_controls: int,
    fuller: float,
    cov: str,
    clusters: Ints,
    gram: Gram,
    leave_out: LeaveOut,
) -> SplitEstimate:
    """β̂ = (DᵀCD)⁻¹DᵀCy, with C = M_W − κM_X and κ = κ_LIML − fuller/(n − rank X) (Fuller 1977).

    To first order its error is (DᵀCD)⁻¹D̃ᵀCu, where D̃ = D − e(eᵀD/eᵀe) is the regressors net of the residuals. So the
    variance is that of IV with the instrument CD̃. With classical errors that is Bekker's (1994) formula. Robust errors
    add the term for pairs of rows of Hausman, Newey, Woutersen, Chao and Swanson (2012), and are widened where the
    estimate is clearly biased.
    """
    design = exogenous(Z, n_controls, gram)
    fitted, unexplained = projected(D, design)
    kappa = 1.0
    # Fuller's instrument is never 0, so it would give a number even for a regressor that is not identified.
    if D.size and len(independent(fitted.T @ fitted)) == D.shape[1]:
        kappa = liml_kappa(y, D, design) - fuller / (len(y) - design.everything.rank)
    instrument = fitted - (kappa - 1) * unexplained
    fit = KeptFit(y, D, instrument, design, targets)
    residuals = fit.residuals
    endogeneity = residuals @ D / max(residuals @ residuals, 1e-300)
    smoothed = residuals - kappa * design.everything.residuals(residuals, is_net=True)
    purged = fitted + unexplained - np.outer(residuals, endogeneity)

    def weights(rows: Ints | slice) -> Floats:
        return fit.weights(rows) - np.outer(smoothed[rows], endogeneity @ fit.loadings)

    variance = estimate_variance(design.controls.with_extra(fitted), weights, residuals, cov, clusters, None)
    matrix = variance.cov
    if cov != "classical":
        own = (instrument - np.outer(smoothed, endogeneity)) * residuals[:, None]
        pairs = own.T @ (purged * smoothed[:, None])
        matrix = _widened(matrix, np.einsum("jt,jk,kt->t", fit.loadings, pairs, fit.loadings))
    facts = {"kappa": np.asarray(kappa), "units": variance.units, "ways": leave_out.ways}
    if leave_out.is_left_out:
        bias = _own_terms(design, kappa, purged, residuals, clusters) @ fit.loadings
        errors = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        facts["bias"] = np.abs(bias).max(axis=0) / errors
        if cov != "classical" and (is_biased := facts["bias"] > BIAS_ABOVE).any():
            # Residuals at a biased estimate hide some of the bias. The leave-out estimate shows it all, with noise.
            gap = np.abs(fit.estimate - KeptFit(y, D, leave_out.instrument, design, targets).estimate) / errors
            facts["bias"] = np.where(is_biased, np.maximum(facts["bias"], gap), facts["bias"])
            # A 95% interval is two standard errors each way, so this adds the bias to each end.
            scale = 1 + is_biased * facts["bias"] / 2
            matrix = matrix * np.outer(scale, scale)
    in_sample_degrees = None if leave_out.is_left_out else leave_out.degrees
    return fit.record(
        cov=matrix,
        dof=variance.dof,
        two_way=variance.two_way,
        omega=np.nan,
        strength=instrument_strength(D, leave_out.instrument, design, clusters, in_sample_degrees),
        facts=facts,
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


def _widened(cov: Floats, added: Floats) -> Floats:
    """The same correlations, with so much added to each variance."""
    ratios = 1 + added / np.maximum(cov.diagonal(), 1e-300)
    scale = np.sqrt(np.maximum(ratios, _LEAST_SHARE_OF_VARIANCE))
    return cov * np.outer(scale, scale)


def _own_terms(design: Exogenous, kappa: float, purged: Floats, residuals: Floats, clusters: Ints) -> Floats:
    """Σ D̃ᵍ·C_gg·eᵍ over rows or clusters, with a line for each way of clustering.

    These are the only terms of D̃ᵀCu whose mean may not be 0, and so they estimate the bias. That mean is 0 if the
    errors are independent and alike, or if they are independent and all rows have the same leverage.
    """
    values = residuals[:, None]
    blocks = (
        within(design.controls, labels, values, 1) - kappa * within(design.everything, labels, values, 1)
        for labels in groupings(clusters)
    )
    return np.vstack([block.T @ purged for block in blocks])


def _inputs(sample: Sample, tuning: Any) -> dict[str, Any]:
    """Nothing is shrunk in the leave-out first stage, which serves here to measure the instruments' strength."""
    return {"fuller": float(getattr(tuning, "fuller", 0)), "penalised": np.zeros(len(sample.instruments), bool)}


def _notes(fitted: Fitted) -> dict[str, str]:
    if not fitted.sample.endogenous:
        return {}
    constant = f", after Fuller's constant of {fitted.inputs['fuller']:g}" if fitted.inputs["fuller"] else ""
    if fitted.inputs["cov"] == "classical":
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
        cause = "are correlated within clusters" if sample.n_clusters else "differ in spread between rows"
        allowance = "" if fitted.inputs["cov"] == "classical" else ", so the interval was widened by that much"
        yield Notice(
            "many_instruments",
            f"With many instruments, this estimator is biased if the errors {cause}. For {listing(names)} the bias may "
            f"be {facts['bias'].max():.1f} standard errors{allowance}. Use method='ujive' or 'refit'.",
        )
    if inside := [name for way, name in enumerate(sample.n_clusters) if way not in facts["ways"]]:
        yield Notice(
            "instruments_within_clusters",
            f"The instruments cannot be told apart from shocks that a whole cluster of {listing(inside)} shares. The "
            "errors are clustered, but the estimate is biased if there are such shocks, and the data cannot show it.",
        )


LIML = Method(
    name="liml",
    title="Limited-information maximum likelihood",
    stages=(GRAM, PARTIAL_OUT, LEAVE_OUT, Stage("k_class", k_class, 3)),
    checks=(FIRST_STAGE_FIT, INSTRUMENT_TESTS),
    inputs=_inputs,
    notes=_notes,
    warnings=_warnings,
)
FULLER = replace(LIML, name="fuller", title="Fuller's modified LIML", tuning=FullerTuning)
