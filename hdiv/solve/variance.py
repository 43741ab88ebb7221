"""The variance of hᵀu by the jackknife, less the amount by which the jackknife is known to overshoot.

With e = Mu the residuals, unit g (a row or a cluster) has the score hᵍ·M_gg⁻¹eᵍ, as in HC3 and CR3. If the errors are
independent with variance σ², the squared scores add up on average to σ²Σc_g, with c_g = hᵍ·M_gg⁻¹hᵍ, where the truth is
σ²‖h‖². That difference is taken off. What the jackknife gains is kept: a unit with much leverage and much noise counts
in full.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve.jackknife import blocks
from hdiv.solve.projection import Projection
from hdiv.solve.sandwich import clustered, groupings

ByRows = Callable[[Ints | slice], Floats]
"""Forms some rows of a matrix that has a column for each estimate."""


@dataclass(frozen=True)
class Feedback:
    """The second part of each row's score: its regressor also shapes the other rows' instruments."""

    scores: ByRows
    noise: Floats
    """The variance that pure noise in a leave-out instrument adds. The scores count it twice."""
    correlation: Floats
    """Of the structural and first-stage errors."""


@dataclass(frozen=True)
class Variance:
    cov: Floats
    dof: Floats
    """Satterthwaite's degrees of freedom, as in Bell and McCaffrey (2002), from a lower bound that needs one pass."""
    units: Floats
    """The effective number of units: (Σγ_g)²/Σγ_g², where γ_g is the sum of unit g's squared weights."""


def jackknife_variance(
    projection: Projection,
    weights: ByRows,
    residuals: Floats,
    clusters: Ints,
    feedback: Feedback | None = None,
    trim: bool = True,
) -> Variance:
    """For the estimates hᵀy, with h from `weights`. `residuals` has one column, or one for each estimate.

    Two ways of clustering give V₁ + V₂ − V₁₂, but at least the larger one-way variance, and the fewer degrees of
    freedom. Without `trim`, the overshoot stays.
    """
    ways: list[Variance] = []

    def one_way(labels: Ints | None) -> Floats:
        ways.append(_one_way(projection, weights, residuals, labels, feedback, trim))
        return ways[-1].cov

    cov = clustered(one_way, clusters, at_least_one_way=True)
    del ways[len(groupings(clusters)) :]
    return Variance(cov, np.min([way.dof for way in ways], axis=0), np.min([way.units for way in ways], axis=0))


def _one_way(
    projection: Projection,
    weights: ByRows,
    residuals: Floats,
    labels: Ints | None,
    feedback: Feedback | None,
    trim: bool,
) -> Variance:
    count = weights(slice(0, 1)).shape[1]
    meat = np.zeros((count, count))
    own, fed_back, expected, true, unseen, spread, concentration = np.zeros((7, count))
    for block in blocks(projection, labels, max(count, len(projection.transform))):
        h = weights(block.rows)
        w = block.power(h, -1)
        scores = block.totals(w * residuals[block.rows])
        own += (scores**2).sum(axis=0)
        if feedback is not None:
            second = block.totals(feedback.scores(block.rows))
            fed_back += (second**2).sum(axis=0)
            scores = scores + second
        meat += scores.T @ scores
        c = block.totals(h * w)
        expected += c.sum(axis=0)
        spread += (c * block.totals(w**2)).sum(axis=0)
        shares = block.totals(h**2)
        true += shares.sum(axis=0)
        concentration += (shares**2).sum(axis=0)
        if block.nullity:
            # What the model fits exactly leaves no residual, but its error is no smaller for that.
            lost = block.totals((h - block.power(h, 0)) ** 2)
            unseen += lost.sum(axis=0)
            spread += (lost**2).sum(axis=0)

    error_variance = (residuals**2).sum(axis=0) / max(projection.rows - projection.rank, 1)
    raw = meat.diagonal().copy()
    variance = raw + error_variance * unseen
    if trim:
        overshoot = np.maximum(expected - (true - unseen), 0)
        variance -= np.minimum(error_variance, np.minimum(own, raw) / _positive(expected)) * overshoot
    if feedback is not None:
        twice = np.minimum(feedback.noise, fed_back) * (1 + feedback.correlation**2) * TWICE
        variance = np.maximum(variance - twice, variance / 2)
    if labels is not None and not projection.dummies.is_exact:
        variance *= (projection.rows - projection.dummies.first_rank) / max(
            projection.rows - projection.dummies.rank, 1
        )
    scale = np.sqrt(variance / _positive(raw))
    cov = meat * np.outer(scale, scale)
    np.fill_diagonal(cov, variance)
    return Variance(
        cov,
        np.maximum((expected + unseen) ** 2 / _positive(spread), 1),
        np.where(true > 0, true**2 / _positive(concentration), np.inf),
    )


TWICE = 1.0


def _positive(values: Floats) -> Floats:
    return np.where(values > 0, values, np.inf)
