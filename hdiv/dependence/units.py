"""Errors that are independent between units, which are rows or clusters.

The residuals e = Mu are too small wherever the model has leverage. Under the correction `HC3`, unit g has the score
hᵍ·A·eᵍ, where A is a power of M's diagonal block.

- For rows A = 1/Mᵢᵢ, which is the jackknife, HC3. Unlike HC2, it counts in full a row with much leverage and noise.
- For clusters A = M_gg^(−½), which is CR2 (Bell and McCaffrey 2002). Many controls that persist within clusters take
  up errors that do too, and CR2 then falls short. So beyond one control for ten rows A = M_gg⁻¹, which is CR3.
- The instruments' joint moments always take CR3, since CR2 would cover only 0.9 with ten unequal, uneven clusters.

With independent errors of variance σ², the squared scores add up on average to σ²Σ hᵍ·A·M_gg·A·hᵍ, where the truth is
σ²‖h‖². That overshoot, which for HC3 grows with the number of controls, is taken off.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints, divisor
from hdiv.dependence.base import COLUMNS_AT_ONCE, Dependence, units_from
from hdiv.dependence.influence import HC0, HC1, HC3, Influence, JointInfluence, Variance
from hdiv.linalg.columns import Combination
from hdiv.linalg.jackknife import groupings, unit_blocks
from hdiv.linalg.projection import Projection

OneWay = Callable[[Ints | None], Floats]
"""A variance from the units with these labels, or from single rows."""

FEW_UNITS = 4.0
"""The effective number of units under which one or two errors decide an estimate."""
LEAST_SEEN = 1 / 3
"""A sandwich that would find less than this share of a coefficient's variance is not reported."""
_ROWS_PER_COLUMN_FOR_CR2 = 10
_PROBES = 32
_SURELY_UNSEEN, _SURELY_SEEN = 0.1, 0.75
"""So many draws would put a share of `LEAST_SEEN` beyond these at most once in 10,000 times."""


class Independent(Dependence):
    """Rows, each with a variance of its own. `Clusters` differs in its units, its factor and how it joins two ways."""

    name = cov = "robust"

    @property
    def cluster_factor(self) -> float:
        return 1.0

    def hc1_factor(self, dof: int) -> float:
        return self.rows / dof

    @property
    def may_be_indefinite(self) -> bool:
        return len(self.blocks) == 2

    @property
    def most_dof(self) -> float:
        return np.inf

    def joined(self, one_way: OneWay, floors: bool = True) -> tuple[Floats, Floats]:
        """The covariance from all ways of grouping the rows, and `Variance.two_way`."""
        return one_way(None), np.empty((0, 0, 0))

    def joined_in_every_direction(self, one_way: OneWay) -> Floats:
        return one_way(None)

    def joined_variances(self, one_way: OneWay) -> Floats:
        return one_way(None)

    def meat(self, influence: Influence) -> Floats:
        return self.joined(influence.squared_scores)[0]

    def sandwich(self, influence: Influence) -> Variance:
        match influence.correction:
            case HC0(factor):
                cov, two_way = self.joined(influence.squared_scores)
                found = Variance.of(cov * factor * self.cluster_factor, np.inf)
            case HC1(dof):
                cov, two_way = self.joined(influence.squared_scores, floors=False)
                found = Variance.of(cov * self.hc1_factor(dof), self.usual_dof(dof))
            case HC3(trim):
                ways: list[Variance] = []

                def one_way(labels: Ints | None) -> Floats:
                    ways.append(_jackknife(influence, trim, labels))
                    return ways[-1].cov

                cov, two_way = self.joined(one_way)
                ways = ways[:2]  # a third is their intersection
                found = Variance(cov, *np.min([(way.dof, way.units) for way in ways], axis=0))
        return replace(found, two_way=two_way)

    def joint_variance(self, influence: JointInfluence) -> tuple[Floats, float]:
        dofs = []

        def one_way(labels: Ints | None) -> Floats:
            cov, dof = _joint_jackknife(influence, labels)
            dofs.append(dof)
            return cov

        return self.joined_in_every_direction(one_way), min(dofs[: len(groupings(self.blocks))])

    def table_variances(
        self, weights: Combination, residuals: Floats, projection: Projection, dof: int
    ) -> tuple[Floats, float]:
        one_way = partial(_table_variances, weights, residuals, projection, self.hc1_factor(dof))
        return self.joined_variances(one_way), np.inf

    def columns_at_once(self, weights: Combination) -> int:
        return COLUMNS_AT_ONCE if weights.sparse is None else weights.shape[1]


def degrees_of_freedom(units: Floats, most: int) -> Floats:
    """The effective number of units less one, which is close to Bell and McCaffrey's, and takes one pass.

    Approximations of this kind are far too cautious under 2, so the rule does not fall below that until the units are
    fewer than 1.5. From there it falls to 1 for a single unit.
    """
    return np.clip(np.maximum(units - 1, np.minimum(2 * units - 1, 2)), 1, max(most, 1))


class _Sums(NamedTuple):
    """Over the units, with a number for each estimate."""

    own: Floats
    """The squared scores without the feedback."""
    fed_back: Floats
    """The squared second parts."""
    expected: Floats
    """What `own` averages with independent errors of variance 1."""
    true: Floats
    """‖h‖², which it should."""
    unseen: Floats
    """The part of that which the model fits exactly. It leaves no residual, but its error is no smaller for that."""
    squared_shares: Floats


def _jackknife(influence: Influence, trim: float, labels: Ints | None) -> Variance:
    projection = influence.projection
    assert projection is not None
    meat, sums = _sum_over_units(influence, projection, labels)
    squares = meat.diagonal()
    error_variance = (influence.errors**2).sum(axis=0) / projection.residual_trace
    # Where the rows that matter have small errors, the overshoot is as much smaller.
    local_variance = np.minimum(error_variance, np.minimum(sums.own, squares) / divisor(sums.expected))
    overshoot = local_variance * (sums.expected + sums.unseen - sums.true)
    variance = squares + error_variance * sums.unseen - trim * overshoot
    if influence.feedback is not None:
        counted_twice = np.minimum(influence.feedback.counted_twice, sums.fed_back)
        variance = np.maximum(variance - counted_twice, variance / 2)
    variance = variance * _for_missing_leverage(projection, labels)

    scale = np.sqrt(variance / divisor(squares))
    cov = meat * np.outer(scale, scale)
    np.fill_diagonal(cov, variance)
    units = units_from(sums.true, sums.squared_shares)
    return Variance(cov, degrees_of_freedom(units, _most_dof(projection, labels)), units)


def _sum_over_units(influence: Influence, projection: Projection, labels: Ints | None) -> tuple[Floats, _Sums]:
    has_many_columns = projection.column_rank * _ROWS_PER_COLUMN_FOR_CR2 > projection.rows
    exponent = -1.0 if labels is None or has_many_columns else -0.5
    count = influence.count
    meat = np.zeros((count, count))
    sums = _Sums(*np.zeros((len(_Sums._fields), count)))
    for block in unit_blocks(projection, labels, influence.width):
        h = influence.weights[block.rows]
        adjusted = block.power(h, exponent)
        scores = block.totals(adjusted * influence.errors[block.rows])
        sums.own[:] += (scores**2).sum(axis=0)
        if influence.feedback is not None:
            second = block.totals(influence.feedback.scores[block.rows])
            sums.fed_back[:] += (second**2).sum(axis=0)
            scores = scores + second
        meat += scores.T @ scores
        shares = block.totals(h**2)
        sums.expected[:] += (adjusted * block.power(adjusted, 1)).sum(axis=0)
        sums.true[:] += shares.sum(axis=0)
        sums.squared_shares[:] += (shares**2).sum(axis=0)
        if block.nullity:
            sums.unseen[:] += ((h - block.power(h, 0)) ** 2).sum(axis=0)
    return meat, sums


def _joint_jackknife(influence: JointInfluence, labels: Ints | None) -> tuple[Floats, float]:
    """As `_jackknife`, but the same in any basis. So the overshoot is one share of the whole, taken at the estimate."""
    basis, residuals, projection, _, second_part, _ = influence
    at_estimate = influence.at_estimate
    count, width = basis.shape[1], residuals.shape[1]
    meat = np.zeros((width * count, width * count))
    unseen = np.zeros((count, count))
    expected = spread = 0.0
    for block in unit_blocks(projection, labels, max(len(meat), len(basis.on_dense))):
        h = basis[block.rows]
        adjusted = block.power(h, -1)
        scores = np.hstack([block.totals(adjusted * column[:, None]) for column in residuals[block.rows].T])
        if second_part is not None:
            transposed, errors = (part[block.rows] for part in second_part)
            scores += np.hstack([block.totals(errors * column[:, None]) for column in transposed.T])
        meat += scores.T @ scores
        expected += (adjusted * (block.power(adjusted, 1) if block.nullity else h)).sum()
        spread += (block.totals(h**2).sum(axis=1) ** 2).sum() + block.squared_grams(h)
        if block.nullity:
            fitted_exactly = h - block.power(h, 0)
            unseen += fitted_exactly.T @ fitted_exactly

    errors_cov = residuals.T @ residuals / projection.residual_trace
    cov = meat + np.kron(errors_cov, unseen)
    found = influence.trace_at_estimate(cov)
    cov *= _without_overshoot(found, at_estimate @ errors_cov @ at_estimate, expected + np.trace(unseen), count)
    return cov * _for_missing_leverage(projection, labels), _wishart_dof(spread, count, _most_dof(projection, labels))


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


def _for_missing_leverage(projection: Projection, labels: Ints | None) -> float:
    """Where too many levels are linked, blocks leave out the leverage of all sets of dummies but the first."""
    if labels is None or projection.dummies.is_exact:
        return 1.0
    return 1 + (projection.dummies.rank - projection.dummies.first_rank) / projection.rows_left


def _most_dof(projection: Projection, labels: Ints | None) -> int:
    return projection.rows_left if labels is None else min(projection.rows_left, int(labels.max()))


def _table_variances(
    weights: Combination, residuals: Floats, projection: Projection, factor: float, labels: Ints | None
) -> Floats:
    """With independent errors a sandwich finds Σ hᵍ·M_gg·hᵍ/‖h‖² of the variance on average.

    That is 0 for a judge's own dummy when the errors are clustered by judge.
    """
    if weights.sparse is None:
        sandwich, squares, seen = _by_blocks(weights, residuals, projection, labels)
    else:
        sandwich = np.column_stack([weights.squared_scores(column[:, None], labels) for column in residuals.T])
        squares = weights.squared_scores(np.ones((len(residuals), 1)), None)
        seen = _seen(weights, squares, projection, labels)
    return np.where((factor * seen >= LEAST_SEEN * squares)[:, None], factor * sandwich, np.nan)


def _by_blocks(
    weights: Combination, residuals: Floats, projection: Projection, labels: Ints | None
) -> tuple[Floats, Floats, Floats]:
    """For each column h: its squared scores with each of the residuals, ‖h‖², and Σ hᵍ·M_gg·hᵍ."""
    count = weights.shape[1]
    sandwich = np.zeros((count, residuals.shape[1]))
    squares, seen = np.zeros((2, count))
    for block in unit_blocks(projection, labels, max(count, len(weights.on_dense))):
        h = weights[block.rows]
        squares += (h**2).sum(axis=0)
        seen += (h * block.power(h, 1)).sum(axis=0)
        for j, column in enumerate(residuals[block.rows].T):
            sandwich[:, j] += (block.totals(h * column[:, None]) ** 2).sum(axis=0)
    return sandwich, squares, seen


def _seen(weights: Combination, squares: Floats, projection: Projection, labels: Ints | None) -> Floats:
    """Σ hᵍ·M_gg·hᵍ, as closely as it takes to compare it with `LEAST_SEEN`.

    It is the mean sandwich of pure noise. A few draws show that most are 0 or large, and the rest are worked out.
    """
    if labels is None:
        return weights.squared_scores(np.sqrt((1 - projection.leverage).clip(0))[:, None], None)
    noise = projection.residuals(np.random.default_rng(0).standard_normal((projection.rows, _PROBES)))
    seen = weights.squared_scores(noise, labels) / _PROBES
    doubtful = np.flatnonzero((seen > _SURELY_UNSEEN * squares) & (seen < _SURELY_SEEN * squares))
    for first in range(0, len(doubtful), COLUMNS_AT_ONCE):
        some = doubtful[first : first + COLUMNS_AT_ONCE]
        seen[some] = _by_blocks(weights.select(some), noise[:, :0], projection, labels)[2]
    return seen
