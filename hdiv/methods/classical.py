"""OLS and 2SLS."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.checks import FIRST_STAGE_FIT, INFLUENCE, INSTRUMENT_TESTS, PREREQUISITES
from hdiv.checks.instruments import suits_anderson_rubin
from hdiv.checks.on_demand import LEAST_SEEN
from hdiv.controls.exogenous import Exogenous, exogenous
from hdiv.controls.kept import KeptFit, conditional_noise, omega, projected
from hdiv.controls.regressors import few
from hdiv.dependence.sandwich import cluster_factor, clustered, clustered_with_parts, meat
from hdiv.errors import Notice
from hdiv.linalg.columns import Columns
from hdiv.linalg.jackknife import nullity, within
from hdiv.methods.method import Fitted, Method, SplitEstimate
from hdiv.pipeline.stage import Stage
from hdiv.sample.sample import Sample

_MOST_FORMED = 1000
"""Coded instruments are formed as columns only up to this many."""


def least_squares(
    y: Floats, X: Columns, Z: Columns, targets: Ints, n_controls: int, cov: str, clusters: Ints, absorbed_dof: int
) -> SplitEstimate:
    """β̂ = (X̂ᵀX)⁻¹X̂ᵀy, with X̂ the projection of X on Z, or with no excluded instruments X itself.

    Robust errors are HC1 (MacKinnon and White 1985), and clustered ones CR1 (Cameron and Miller 2015).
    """
    n, m = len(y), X.shape[1] - n_controls
    D, design, is_iv = X.dense[:, :m], exogenous(Z, n_controls), Z.shape[1] > n_controls
    instrument, unexplained = projected(D, design) if is_iv else (design.controls.residuals(D, is_net=True), D)
    fit = KeptFit(y, D, instrument, design, targets)
    dof = n - m - design.control_rank - absorbed_dof
    strength = np.full(m, np.nan)
    if is_iv:
        strength = _effective_f(design, instrument, unexplained, cov, clusters, dof + m - design.instrument_rank)
    matrix, two_way = _covariance(fit, Z.dense.shape[1], cov, clusters, dof)
    return fit.record(
        cov=matrix,
        two_way=two_way,
        dof=np.full(len(targets), usual_dof(dof, clusters)),
        omega=omega(D - unexplained, design) if is_iv else np.nan,
        strength=strength,
    )


def _covariance(fit: KeptFit, width: int, cov: str, clusters: Ints, dof: int) -> tuple[Floats, Floats]:
    """The matrix, and its parts under two ways of clustering."""
    n = len(fit.residuals)
    if cov == "classical":
        return fit.residuals @ fit.residuals / dof * meat(fit.weights, n, width, None), np.empty((0, 0, 0))

    def scores(rows: slice) -> Floats:
        return fit.weights(rows) * fit.residuals[rows, None]

    matrix, two_way = clustered_with_parts(partial(meat, scores, n, width), clusters, at_least_one_way=False)
    return matrix * _small_sample_factor(n, dof, clusters), two_way


def _small_sample_factor(rows: int, dof: int, clusters: Ints) -> float:
    """That of HC1 or CR1."""
    return (cluster_factor(clusters) * (rows - 1) if len(clusters) else rows) / dof


def usual_dof(residual_dof: int, clusters: Ints) -> float:
    """Of t, as in pyfixest: n − k, or with clusters G − 1 for the smaller number of them."""
    return float(clusters.max(axis=1).min() if len(clusters) else residual_dof)


def _effective_f(design: Exogenous, fitted: Floats, unexplained: Floats, cov: str, clusters: Ints, dof: int) -> Floats:
    """aᵀa/tr V, where a holds the first stage's coefficients on orthonormal instruments, and V their covariance.

    This is the F of Montiel Olea and Pflueger (2013). With one instrument it is the square of the first stage's t, and
    with classical errors it is the classical F. Each regressor is given the others (Sanderson and Windmeijer 2016).
    """
    (n, m), count = fitted.shape, max(design.instrument_rank, 1)
    explained, noise = conditional_noise(fitted, unexplained)
    if cov == "classical":
        variances = (noise**2).sum(axis=0) / dof
    else:
        traces = clustered(partial(_score_traces, design, noise), clusters, at_least_one_way=False).diagonal()
        variances = traces / count * _small_sample_factor(n, dof, clusters)
    return explained / max(count - m + 1, 1) / np.maximum(variances, 1e-300)


def _score_traces(design: Exogenous, noise: Floats, labels: Ints | None) -> Floats:
    """A diagonal matrix with each regressor's `_score_trace`, or NaN where the residuals cannot show it.

    An instrument that lives within one unit, as a judge's dummy does under clusters by judge, has no score at all.
    """
    count = design.instrument_rank
    traces = np.array([_score_trace(design, column, labels) for column in noise.T])
    # Counting such instruments is slow, and needless unless a trace is small.
    are_small = traces < LEAST_SEEN * count * (noise**2).mean(axis=0)
    if are_small.any():
        unseen = nullity(design.everything, labels) - nullity(design.controls, labels)
        traces[are_small & (count - unseen < LEAST_SEEN * count)] = np.nan
    return np.diag(traces)


def _score_trace(design: Exogenous, noise: Floats, labels: Ints | None) -> float:
    """Σ vᵍ·P_gg·vᵍ over units, which is the trace of the covariance of orthonormal instruments' scores."""
    if design.Z.shape[1] - design.n_controls <= _MOST_FORMED:
        instruments = design.orthonormal_instruments
        if design.Z.sets or instruments.shape[1] == design.instrument_rank:
            return float(np.trace(instruments.meat(noise, labels)))
    if not design.Z.sets:
        with_instruments, without = design.everything.basis, design.controls.basis
        return float(np.trace(with_instruments.meat(noise, labels)) - np.trace(without.meat(noise, labels)))
    values = noise[:, None]
    return float(
        noise @ (within(design.controls, labels, values, 1) - within(design.everything, labels, values, 1))[:, 0]
    )


def check_inputs(sample: Sample, tuning: Any) -> dict[str, Any]:
    """The checks need a leave-out first stage only where they cannot use Anderson and Rubin's test."""
    is_joint = suits_anderson_rubin(len(sample.instruments), sample.nobs, sample.clusters)
    return {"cross_fit": len(sample.endogenous) == 1 and not is_joint}


def _many_instruments(fitted: Fitted) -> Iterator[Notice]:
    count, rows = fitted.diagnostics.instrument_rank or 0, fitted.sample.nobs
    if count > 3 and not few(count, rows):
        yield Notice(
            "many_instruments",
            f"With {count} instruments for {rows} rows, 2SLS is biased towards OLS. Use method='refit'.",
        )


_STAGES = (Stage("least_squares", least_squares, 3),)
TWO_STAGE = Method(
    name="2sls",
    title="Two-stage least squares",
    stages=_STAGES,
    checks=(*PREREQUISITES, FIRST_STAGE_FIT, INSTRUMENT_TESTS, INFLUENCE),
    inputs=check_inputs,
    strength_name="Effective F",
    warnings=_many_instruments,
)
ORDINARY = Method(
    name="ols",
    title="Ordinary least squares",
    stages=_STAGES,
    checks=(INFLUENCE,),
    uses_instruments=False,
)
