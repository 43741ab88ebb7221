"""The variance of hᵀu from the residuals e = Mu, which are too small wherever the model has leverage.

Unit g, a row or a cluster, has the score hᵍ·A·eᵍ, where A is a power of M's diagonal block.

- For clusters A = M_gg^(−½), which is CR2 (Bell and McCaffrey 2002). Many controls that persist within clusters take
  up errors that do too, and CR2 then falls short. So beyond one control for ten rows A = M_gg⁻¹, which is CR3.
- For rows A = 1/Mᵢᵢ, which is the jackknife, HC3. Unlike HC2, it counts in full a row with much leverage and much
  noise.

With independent errors of variance σ², the squared scores add up on average to σ²Σ hᵍ·A·M_gg·A·hᵍ, where the truth is
σ²‖h‖². That overshoot, which for HC3 grows with the number of controls, is taken off.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.dependence.sandwich import clustered_with_parts, groupings
from hdiv.linalg.jackknife import blocks
from hdiv.linalg.projection import Projection

ByRows = Callable[[Ints | slice], Floats]
"""Forms some rows of a matrix that has a column for each estimate."""

FEW_UNITS = 4.0
"""The effective number of units under which one or two errors decide an estimate."""
_ROWS_PER_COLUMN_FOR_CR2 = 10


@dataclass(frozen=True)
class Feedback:
    """What a fitted instrument adds to the variance."""

    scores: ByRows
    """The second part of each row's score, since its regressor also shapes the other rows' instruments."""
    classical: Floats
    """What that adds where errors are alike and effects do not differ."""
    counted_twice: Floats | float = 0.0
    """A part of the squared scores to take off, up to the sum of squares of the second parts."""


@dataclass(frozen=True)
class Variance:
    cov: Floats
    dof: Floats
    units: Floats
    """The effective number of units: (Σγ_g)²/Σγ_g², where γ_g is the sum of unit g's squared weights."""
    two_way: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """The parts of `hdiv.dependence.sandwich.clustered_with_parts`."""


def exponent(projection: Projection, labels: Ints | None) -> float:
    has_many_columns = projection.column_rank * _ROWS_PER_COLUMN_FOR_CR2 > projection.rows
    return -1.0 if labels is None or has_many_columns else -0.5


def robust_variance(
    projection: Projection,
    weights: ByRows,
    residuals: Floats,
    clusters: Ints,
    feedback: Feedback | None = None,
    trim: float = 1.0,
) -> Variance:
    """For the estimates hᵀy, with h from `weights`. `residuals` has one column, or one for each estimate.

    `trim` is the share of the overshoot that is taken off. Two ways of clustering give V₁ + V₂ − V₁₂, but at least the
    larger one-way variance, and the fewer degrees of freedom.
    """
    ways: list[Variance] = []

    def one_way(labels: Ints | None) -> Floats:
        ways.append(_one_way(projection, weights, residuals, labels, feedback, trim))
        return ways[-1].cov

    cov, two_way = clustered_with_parts(one_way, clusters, at_least_one_way=True)
    del ways[len(groupings(clusters)) :]
    dof = np.min([way.dof for way in ways], axis=0)
    return Variance(cov, dof, np.min([way.units for way in ways], axis=0), two_way)


def degrees_of_freedom(units: Floats, most: int) -> Floats:
    """The effective number of units less one, which is close to Bell and McCaffrey's, and takes one pass.

    Approximations of this kind are far too cautious under 2, so the rule does not fall below that until the units are
    fewer than 1.5. From there it falls to 1 for a single unit.
    """
    return np.clip(np.maximum(units - 1, np.minimum(2 * units - 1, 2)), 1, max(most, 1))


def _one_way(
    projection: Projection,
    weights: ByRows,
    residuals: Floats,
    labels: Ints | None,
    feedback: Feedback | None,
    trim: float,
) -> Variance:
    count = weights(slice(0, 1)).shape[1]
    meat = np.zeros((count, count))
    own, fed_back, expected, true, unseen, concentration = np.zeros((6, count))
    for block in blocks(projection, labels, max(count, len(projection.transform))):
        h = weights(block.rows)
        adjusted = block.power(h, exponent(projection, labels))
        scores = block.totals(adjusted * residuals[block.rows])
        own += (scores**2).sum(axis=0)
        if feedback is not None:
            second = block.totals(feedback.scores(block.rows))
            fed_back += (second**2).sum(axis=0)
            scores = scores + second
        meat += scores.T @ scores
        expected += (adjusted * block.power(adjusted, 1)).sum(axis=0)
        shares = block.totals(h**2)
        true += shares.sum(axis=0)
        concentration += (shares**2).sum(axis=0)
        if block.nullity:
            # What the model fits exactly leaves no residual, but its error is no smaller for that.
            unseen += ((h - block.power(h, 0)) ** 2).sum(axis=0)

    rows_left = max(projection.rows - projection.rank, 1)
    error_variance = (residuals**2).sum(axis=0) / projection.residual_trace
    raw = meat.diagonal().copy()
    # Where the rows that matter have small errors, the overshoot is as much smaller.
    local_variance = np.minimum(error_variance, np.minimum(own, raw) / _positive(expected))
    variance = raw + error_variance * unseen - trim * local_variance * (expected + unseen - true)
    if feedback is not None:
        variance = np.maximum(variance - np.minimum(feedback.counted_twice, fed_back), variance / 2)
    if labels is not None and not projection.dummies.is_exact:
        # The blocks then leave out the leverage of all sets of dummies but the first.
        variance *= (rows_left + projection.dummies.rank - projection.dummies.first_rank) / rows_left
    scale = np.sqrt(variance / _positive(raw))
    cov = meat * np.outer(scale, scale)
    np.fill_diagonal(cov, variance)
    units = np.where(true > 0, true**2 / _positive(concentration), np.inf)
    most = rows_left if labels is None else min(rows_left, int(labels.max()))
    return Variance(cov, degrees_of_freedom(units, most), units)


def _positive(values: Floats) -> Floats:
    return np.where(values > 0, values, np.inf)
