"""Tests of β = b that hold their level however weak the instruments, as moments from which any b can be tested."""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.checks.moments import Products, SecondPart, gram_of, robust_products
from hdiv.controls.exogenous import Exogenous
from hdiv.first_stage.leave_out import LeaveOut
from hdiv.first_stage.smoother import Smoother
from hdiv.inference.weak_iv import ScoreMoments
from hdiv.linalg.columns import Combination
from hdiv.linalg.projection import NEGLIGIBLE

MOST_FOR_ANDERSON_RUBIN = 10
"""Its power falls with each instrument, since each is a degree of freedom."""
_QUICK_LEVERAGES = 2**24
"""Rows times the levels beyond the largest set of dummies. A fit by 2SLS needs no other leverages of them."""


def anderson_rubin(
    instruments: Combination,
    variables: Floats,
    design: Exogenous,
    constant: Floats,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
) -> ScoreMoments:
    """The score Z̃ᵀ(y − bd) of each instrument (Anderson and Rubin 1949). `variables` is [y, d]."""
    n, count = instruments.shape
    if cov != "classical":
        products = joint_products(instruments, variables, design, constant, clusters, absorbed_dof)
        return score_moments(products, variables)
    net = design.controls.residuals(variables, is_net=True)
    unexplained = design.everything.residuals(variables, is_net=True)
    errors = unexplained.T @ unexplained / max(n - absorbed_dof - design.control_rank - count, 1)
    return score_moments(Products(instruments.cross(net), np.kron(errors, gram_of(instruments)), np.inf), variables)


def joint_products(
    instruments: Combination, variables: Floats, design: Exogenous, constant: Floats, clusters: Ints, absorbed_dof: int
) -> Products:
    """Z̃ᵀY and its robust covariance. Effects whose leverages would be slow to find are counted by their rank."""
    n, count = instruments.shape
    projection = design.everything
    net = design.controls.residuals(variables, is_net=True)
    residuals = projection.residuals(variables, is_net=True)
    are_slow = n * (projection.dummies.levels - projection.dummies.first.levels) > _QUICK_LEVERAGES
    if are_slow and design.Z.is_dense[design.n_controls :].all():
        projection = projection.without_dummies(constant)
        residuals *= np.sqrt((n - projection.rank) / max(n - absorbed_dof - design.control_rank - count, 1))
    return robust_products(instruments, net, residuals, projection, clusters)


def leave_out_score(
    instrument: Floats,
    variables: Floats,
    design: Exogenous,
    first_stage: Smoother,
    fitted: LeaveOut,
    cov: str,
    clusters: Ints,
) -> ScoreMoments:
    """The one score (Gd)ᵀ(y − bd) of the leave-out instrument, whose power does not fade as instruments are added."""
    if cov != "classical":
        products = leave_out_products(instrument, variables, design, first_stage, fitted, clusters)
        return score_moments(products, variables)
    net = design.controls.residuals(variables, is_net=True)
    size = float(np.linalg.norm(instrument)) or np.inf
    dof = max(len(net) - design.controls.rank, 1)
    with_first_stage = net.T @ fitted.errors / dof / size
    V = net.T @ net / dof + fitted.degrees * with_first_stage @ with_first_stage.T
    return score_moments(Products(instrument.T @ net / size, V, dof), variables)


def leave_out_products(
    instrument: Floats, variables: Floats, design: Exogenous, first_stage: Smoother, fitted: LeaveOut, clusters: Ints
) -> Products:
    """(GD)ᵀY and its robust covariance.

    That has both parts of each row's score, and so allows for effects that differ (Matsushita and Otsu 2024; Yap 2024).
    """
    net = design.controls.residuals(variables, is_net=True)
    projection = design.controls.with_extra(instrument)
    residuals = projection.residuals(variables, is_net=True)
    columns = Combination(instrument, np.eye(instrument.shape[1]))
    second_part = SecondPart(first_stage.transposed(net), fitted.errors)
    return robust_products(columns, net, residuals, projection, clusters, second_part)


def score_moments(products: Products, variables: Floats) -> ScoreMoments:
    """The outcome gets a variance for its rounding errors, so that an exact fit does not reject its own coefficient."""
    sums, V, dof = products
    k = len(sums)
    rounding = np.eye(k) * NEGLIGIBLE**2 * (variables[:, 0] ** 2).sum()
    cross = V[:k, k:] + V[k:, :k]
    return ScoreMoments(
        sums[None, :, 0], sums[None, :, 1], (V[:k, :k] + rounding)[None], cross[None], V[None, k:, k:], dof
    )
