"""OLS and 2SLS."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import Notice
from hdiv.methods.checks import FIRST_STAGE_FIT, INFLUENCE, INSTRUMENT_TESTS, PREREQUISITES
from hdiv.methods.checks.instruments import suits_anderson_rubin
from hdiv.methods.method import Fitted, Method
from hdiv.methods.records import SplitEstimate
from hdiv.methods.shared.exogenous import Exogenous, exogenous
from hdiv.methods.shared.kept import KeptFit, conditional_noise, omega, projected
from hdiv.methods.shared.regressors import few
from hdiv.pipeline.stage import Stage
from hdiv.prepare.sample import Sample
from hdiv.solve.columns import Columns
from hdiv.solve.jackknife import within
from hdiv.solve.sandwich import cluster_factor, clustered, groupings, meat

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
        robust_by = [] if cov == "classical" else groupings(clusters)
        strength = _effective_f(design, instrument, unexplained, dof + m - design.instrument_rank, robust_by)
    return fit.record(
        cov=_covariance(fit, Z.dense.shape[1], cov, clusters, dof),
        omega=omega(D - unexplained, design) if is_iv else np.nan,
        strength=strength,
    )


def _covariance(fit: KeptFit, width: int, cov: str, clusters: Ints, dof: int) -> Floats:
    n = len(fit.residuals)
    if cov == "classical":
        return fit.residuals @ fit.residuals / dof * meat(fit.weights, n, width, None)

    def scores(rows: slice) -> Floats:
        return fit.weights(rows) * fit.residuals[rows, None]

    matrix = clustered(lambda labels: meat(scores, n, width, labels), clusters, at_least_one_way=False)
    return matrix * (cluster_factor(clusters) * (n - 1) if len(clusters) else n) / dof


def _effective_f(
    design: Exogenous, fitted: Floats, unexplained: Floats, dof: int, robust_by: list[Ints | None]
) -> Floats:
    """Sanderson and Windmeijer's (2016) conditional F, or Montiel Olea and Pflueger's (2013) if that is smaller."""
    (n, m), count = fitted.shape, design.instrument_rank
    explained, noise = conditional_noise(fitted, unexplained)
    variances = (noise**2).sum(axis=0) / n
    for labels in robust_by:
        variances = np.maximum(variances, [_score_trace(design, column, labels) / max(count, 1) for column in noise.T])
    return explained / max(count - m + 1, 1) / np.maximum(variances * n / dof, 1e-300)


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


def fewest_clusters_less_one(sample: Sample) -> float:
    """The usual degrees of freedom of clustered errors. Without clusters, the normal distribution is used."""
    return min(sample.n_clusters.values(), default=np.inf) - 1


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


_STAGES = (Stage("least_squares", least_squares, 1),)
TWO_STAGE = Method(
    name="2sls",
    title="Two-stage least squares",
    stages=_STAGES,
    checks=(*PREREQUISITES, FIRST_STAGE_FIT, INSTRUMENT_TESTS, INFLUENCE),
    inputs=check_inputs,
    dof=fewest_clusters_less_one,
    strength_name="Effective F",
    warnings=_many_instruments,
)
ORDINARY = Method(
    name="ols",
    title="Ordinary least squares",
    stages=_STAGES,
    checks=(INFLUENCE,),
    uses_instruments=False,
    dof=fewest_clusters_less_one,
)
