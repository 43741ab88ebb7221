"""The instruments' products with Y = [outcome, endogenous regressors], and their robust covariance.

The residuals are net of the instruments too. Otherwise those of y − bd would hold the signal (β − b)·Zπ, and the
variance would grow with it so fast that a few dozen clusters could reject no b. They are the jackknife's (HC3 or CR3),
less the overshoot that `hdiv.dependence.variance` describes. CR2
would cover only 0.9 with ten unequal, uneven clusters.
"""

from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.dependence.sandwich import groupings, intersection
from hdiv.dependence.variance import degrees_of_freedom
from hdiv.linalg.columns import Combination
from hdiv.linalg.jackknife import blocks
from hdiv.linalg.projection import Projection
from hdiv.linalg.rank import whitener
from hdiv.linalg.tall import row_blocks

_NO_VARIANCE_BELOW = 1e-12


class Products(NamedTuple):
    """For an orthonormal basis H of the instruments."""

    sums: Floats
    """HᵀY."""
    cov: Floats
    """Of the columns of `sums`, stacked."""
    dof: float
    """Those of the Wishart distribution that `cov` is close to."""


class SecondPart(NamedTuple):
    """Where the instruments are GD, row i's score has the second part [GᵀY]ᵢ·vᵢ."""

    transposed: Floats
    errors: Floats


def robust_products(
    instruments: Combination,
    net: Floats,
    residuals: Floats,
    projection: Projection,
    clusters: Ints,
    first_stage: SecondPart | None = None,
) -> Products:
    """`net` is Y net of the controls, and `residuals` is what `projection`, which holds the instruments, leaves."""
    white = whitener(gram_of(instruments))
    basis = instruments @ white
    sums = basis.cross(net)
    if not len(sums):
        return Products(sums, np.empty((0, 0)), np.inf)
    if first_stage is not None:
        first_stage = first_stage._replace(errors=first_stage.errors @ white)
    at_estimate = np.r_[1, -np.linalg.lstsq(sums[:, 1:], sums[:, 0])[0]]

    def one_way(labels: Ints | None) -> tuple[Floats, float]:
        return _one_way(basis, residuals, at_estimate, projection, labels, first_stage)

    covs, dofs = zip(*map(one_way, groupings(clusters)), strict=True)
    cov = covs[0] if len(covs) == 1 else two_ways(covs[0], covs[1], one_way(intersection(clusters))[0])
    return Products(sums, cov, min(dofs))


def gram_of(instruments: Combination) -> Floats:
    parts = map(instruments.__getitem__, row_blocks(instruments.shape[0], len(instruments.on_dense)))
    return np.asarray(sum(part.T @ part for part in parts))


def two_ways(first: Floats, second: Floats, shared: Floats) -> Floats:
    """V₁₂ + (V₁ − V₁₂)₊ + (V₂ − V₁₂)₊: the usual V₁ + V₂ − V₁₂, but in no direction under a one-way variance.

    The positive parts are taken where V₁ + V₂ + V₁₂ is the identity, so they do not depend on units or on the basis.
    """
    total = first + second + shared
    white = whitener(total, _NO_VARIANCE_BELOW)
    cov = shared.copy()
    for one_way in (first, second):
        values, vectors = np.linalg.eigh(white.T @ (one_way - shared) @ white)
        root = total @ white @ (vectors * np.sqrt(values.clip(0)))
        cov += root @ root.T
    return cov


def _one_way(
    basis: Combination,
    residuals: Floats,
    at_estimate: Floats,
    projection: Projection,
    labels: Ints | None,
    first_stage: SecondPart | None,
) -> tuple[Floats, float]:
    """The covariance and its degrees of freedom. The overshoot is measured at the estimate, as a share of the whole."""
    count, width = basis.shape[1], residuals.shape[1]
    meat = np.zeros((width * count, width * count))
    unseen = np.zeros((count, count))
    expected = spread = 0.0
    for block in blocks(projection, labels, max(len(meat), len(basis.on_dense))):
        h = basis[block.rows]
        adjusted = block.power(h, -1)
        scores = np.hstack([block.totals(adjusted * column[:, None]) for column in residuals[block.rows].T])
        if first_stage is not None:
            transposed, errors = (part[block.rows] for part in first_stage)
            scores += np.hstack([block.totals(errors * column[:, None]) for column in transposed.T])
        meat += scores.T @ scores
        expected += (adjusted * block.power(adjusted, 1)).sum()
        spread += (block.totals(h**2).sum(axis=1) ** 2).sum() + block.squared_grams(h)
        if block.nullity:
            # What the model fits exactly leaves no residual, but its error is no smaller for that.
            fitted_exactly = h - block.power(h, 0)
            unseen += fitted_exactly.T @ fitted_exactly

    rows_left = max(projection.rows - projection.rank, 1)
    errors_cov = residuals.T @ residuals / projection.residual_trace
    cov = meat + np.kron(errors_cov, unseen)
    found = np.einsum("i,ikjk,j", at_estimate, cov.reshape(width, count, width, count), at_estimate)
    cov *= _without_overshoot(found, at_estimate @ errors_cov @ at_estimate, expected + np.trace(unseen), count)
    if labels is not None and not projection.dummies.is_exact:
        # The blocks then leave out the leverage of all sets of dummies but the first.
        cov *= (rows_left + projection.dummies.rank - projection.dummies.first_rank) / rows_left
    most = rows_left if labels is None else min(rows_left, int(labels.max()))
    return cov, _wishart_dof(spread, count, most)


def _without_overshoot(found: float, error_variance: float, expected: float, count: int) -> float:
    """The share of the trace to keep. With errors alike, it averages σ²·`expected` where the truth is σ²·`count`."""
    overshoot = 1 - count / expected
    if found <= error_variance * expected or found <= 0:
        return 1 - overshoot
    return 1 - overshoot * max(error_variance, 0) * expected / found


def _wishart_dof(spread: float, count: int, most: int) -> float:
    """Those of a Wishart matrix whose entries vary as much in all (Pustejovsky and Tipton 2018).

    With Γ_g = H_gᵀH_g, that is `spread` = Σ tr(Γ_g²) + (tr Γ_g)². For one instrument this is the interval's own rule.
    """
    units = count * (count + 1) / spread
    spare = count - 1
    return float(degrees_of_freedom(np.array(units - spare), most - spare)) + spare
