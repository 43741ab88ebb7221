"""Tests of β = b that hold their level however weak the instruments, as moments from which any b can be tested."""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.infer.weak_iv import ScoreMoments
from hdiv.methods.shared.exogenous import Exogenous
from hdiv.methods.shared.leave_out import LeaveOut
from hdiv.methods.shared.regressors import few
from hdiv.methods.shared.scores import feedback
from hdiv.methods.shared.smoother import Smoother
from hdiv.solve.blocks import row_blocks
from hdiv.solve.combination import Combination
from hdiv.solve.jackknife import within
from hdiv.solve.projection import NEGLIGIBLE, Projection
from hdiv.solve.sandwich import groupings, meat
from hdiv.solve.variance import exponent, robust_variance

MOST_FOR_ANDERSON_RUBIN = 10
"""Its power falls with each instrument, since each is a degree of freedom."""


def anderson_rubin(
    instruments: Combination,
    variables: Floats,
    design: Exogenous,
    constant: Floats,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
) -> ScoreMoments:
    """The score Z̃ᵀ(y − bd) of each instrument (Anderson and Rubin 1949). `variables` is [y, d].

    Its robust covariance has jackknife residuals, whose overshoot is taken off where controls are many. Two ways of
    clustering add up, which errs wide.
    """
    n, count = instruments.shape
    net = design.controls.residuals(variables, is_net=True)
    dof = max(n - absorbed_dof - design.control_rank, 1)
    if cov == "classical":
        unexplained = design.everything.residuals(variables, is_net=True)
        gram = sum(part.T @ part for part in map(instruments.__getitem__, row_blocks(n, len(instruments.on_dense))))
        V = np.kron(unexplained.T @ unexplained / max(dof - count, 1), gram)
    else:
        V = score_covariance(instruments, net, design, constant, clusters, dof)
    return _moments(instruments.cross(net), V, np.eye(count) * _rounding(variables), np.inf)


def score_covariance(
    instruments: Combination, net: Floats, design: Exogenous, constant: Floats, clusters: Ints, dof: int
) -> Floats:
    """The robust covariance of the instruments' products with each column of `net`, stacked by column."""
    n, count = instruments.shape
    dense = design.controls.without_dummies(constant)
    V = np.zeros((net.shape[1] * count,) * 2)
    for labels in groupings(clusters):
        adjusted = within(dense, labels, net, -1) * np.sqrt((n - dense.rank) / dof)

        def scores(rows: slice, adjusted: Floats = adjusted) -> Floats:
            return (adjusted[rows, :, None] * instruments[rows][:, None]).reshape(len(adjusted[rows]), -1)

        V += meat(scores, n, max(len(instruments.on_dense), len(V)), labels)
    if count and not few(dense.rank - 1, n):
        V *= _without_overshoot(instruments, net, dense, groupings(clusters)[0])
    return V


def _without_overshoot(instruments: Combination, net: Floats, dense: Projection, labels: Ints | None) -> float:
    """The share of the jackknife's variance that is left once its overshoot from many controls is taken off."""
    sums = instruments.cross(net)
    residuals = net @ np.linalg.svd(sums)[2][-1][:, None]
    jackknife = np.trace(instruments.meat(within(dense, labels, residuals, -1)[:, 0], labels))
    one_way = np.empty((0, dense.rows), int) if labels is None else labels[None]
    trimmed = np.trace(robust_variance(dense, instruments.__getitem__, residuals, one_way).cov)
    return float(trimmed / jackknife) if jackknife > 0 else 1.0


def leave_out_score(
    instrument: Floats,
    variables: Floats,
    design: Exogenous,
    first_stage: Smoother,
    fitted: LeaveOut,
    cov: str,
    clusters: Ints,
) -> ScoreMoments:
    """The one score (Gd)ᵀ(y − bd) of the leave-out instrument, whose power does not fade as instruments are added.

    Its variance has both parts of each row's score, and so allows for effects that differ (Matsushita and Otsu 2024;
    Yap 2024). The corrections of `hdiv.solve.variance` are worked out at the estimate, and scale the variance at every
    b.
    """
    net = design.controls.residuals(variables, is_net=True)
    n, sums, size = len(net), instrument.T @ net, float((instrument**2).sum())
    if cov == "classical":
        dof = max(n - design.controls.rank, 1)
        errors = net.T @ net / dof
        with_first_stage = net.T @ fitted.errors / dof
        V = errors * size + fitted.degrees * with_first_stage @ with_first_stage.T
        return _moments(sums, V, size * _rounding(variables), dof)
    transposed = first_stage.transposed(net)
    V = np.zeros((2, 2))
    for labels in groupings(clusters):
        scores = (
            within(design.controls, labels, instrument, exponent(design.controls, labels)) * net
            + transposed * fitted.errors
        )
        V += meat(scores.__getitem__, n, 2, labels)
    at_estimate = np.array([sums[0, 1], -sums[0, 0]])
    residuals, ones = net @ at_estimate, np.ones((1, 1))
    fed_back = feedback(
        design, residuals, transposed @ at_estimate[:, None], fitted.errors, ones[0] * fitted.degrees, ones
    )
    corrected = robust_variance(design.controls, instrument.__getitem__, residuals[:, None], clusters, fed_back)
    if (uncorrected := at_estimate @ V @ at_estimate) > NEGLIGIBLE**2 * (at_estimate**2 @ V.diagonal()):
        V *= corrected.cov[0, 0] / uncorrected
    return _moments(sums, V, size * _rounding(variables), float(corrected.dof[0]))


def _rounding(variables: Floats) -> float:
    """A variance for the outcome's rounding errors, so that an exact fit does not reject its own coefficient."""
    return NEGLIGIBLE**2 * float((variables[:, 0] ** 2).sum())


def _moments(sums: Floats, V: Floats, floor: Floats | float, dof: float) -> ScoreMoments:
    k = len(sums)
    cross = V[:k, k:] + V[k:, :k]
    return ScoreMoments(
        sums[None, :, 0], sums[None, :, 1], (V[:k, :k] + floor)[None], cross[None], V[None, k:, k:], dof
    )
