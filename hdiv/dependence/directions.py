"""One rule for errors that depend across time, space or sectors. It needs no bandwidth.

An estimate's error is hᵀu. A kind gives a few directions B in which to look at the residuals e = Mu, and some working
covariances Σ of u. The raw variance is ‖Bᵀe‖². Under each Σ, Bᵀe has the covariance S = BᵀMΣMB, so the raw variance
needs the scale hᵀΣh/tr S, and the eigenvalues of S say how noisy it is, as in Bell and McCaffrey's (2002) rule for
clusters. The largest scale is taken, with the degrees of freedom that give the widest of the 95% intervals.

M takes the slow movements out of the residuals wherever controls have them, and the scale grows to make up for that.

Clusters are a second way, as in two-way clustering: V = V_clusters + V_directions − V_both, and never under either.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hdiv.arrays import Floats, divisor
from hdiv.dependence.base import Dependence
from hdiv.dependence.clusters import Clusters, two_way_total, two_way_variances, two_ways
from hdiv.dependence.critical import MOST_DOF, critical_for, critical_for_mixture, dof_for
from hdiv.dependence.influence import HC1, Influence, JointInfluence, Variance
from hdiv.dependence.units import Independent
from hdiv.linalg.columns import Combination
from hdiv.linalg.projection import Projection
from hdiv.settings import Settings

_UNSEEN_BELOW = 1e-7
"""A share of ‖h‖² that is only rounding."""
_TIE_BREAK = 1e-3
_MOST_AXES_TRIED = 6
"""Each takes a pass over the data. The scales of those between are interpolated."""

Estimated = tuple[Floats, float]
"""A covariance, and its degrees of freedom."""


class Working(NamedTuple):
    """What one working covariance implies for weights of length 1. Its variances average 1."""

    truth: float
    """hᵀΣh."""
    seen: Floats
    """S."""


class Allowance(NamedTuple):
    """For each estimate. The scale is 0 where the residuals show nothing along its directions."""

    scale: Floats
    dof: Floats


class Directional(Dependence):
    cov = "robust"
    version = 2
    takes_clusters = True

    # What a kind gives

    def along(self, influence: Influence) -> Floats:
        """Bᵀe, with a row for each direction and a column for each estimate."""
        raise NotImplementedError

    def workings(self, weights: Iterable[Floats], projection: Projection) -> Iterator[list[Working]]:
        """For each of some weights h."""
        raise NotImplementedError

    def persistence(self, basis: Combination) -> Floats:
        """HᵀΣH, under shocks to sites or sectors."""
        raise NotImplementedError

    def overlap(self, influence: Influence) -> Floats:
        """The part of the `units`' meat that the directions see too."""
        raise NotImplementedError

    @cached_property
    def units(self) -> Independent | None:
        """The second way."""
        return Clusters(self.rows, self.labels) if self.labels else None

    # What follows

    @classmethod
    def label_columns(cls, settings: Settings) -> tuple[str, ...]:
        return settings.cluster

    @property
    def most_dof(self) -> float:
        return np.inf

    @property
    def may_be_indefinite(self) -> bool:
        return self.units is not None

    @property
    def is_noisy(self) -> bool:
        return True

    def allowance(self, weights: Floats, projection: Projection) -> Allowance:
        unit_weights = (column / divisor(np.linalg.norm(column)) for column in weights.T)
        return Allowance(*np.reshape([_worst(each) for each in self.workings(unit_weights, projection)], (-1, 2)).T)

    def meat(self, influence: Influence) -> Floats:
        return self.sandwich(influence).cov

    def sandwich(self, influence: Influence) -> Variance:
        assert influence.projection is not None
        return self._sandwich(influence, self.allowance(influence.weights[:], influence.projection))

    def joint_variance(self, influence: JointInfluence) -> tuple[Floats, float]:
        residuals = influence.residuals @ influence.at_estimate
        scaling, dof = self._joint_allowance(influence.basis, residuals, influence.projection)
        if not scaling.any():
            return self._without_directions.joint_variance(influence)
        stacked, (count, width) = influence.stacked(), influence.sums.shape
        sums = self.along(stacked) @ np.kron(np.eye(width), scaling)
        cov = sums.T @ sums
        if self.units is not None:
            by_units = self.units.joint_variance(influence)
            cov, dof = self._with_joint_units(by_units, (cov, dof), stacked, influence.trace_at_estimate)
        return cov, max(dof, count)

    def table_variances(
        self, weights: Combination, residuals: Floats, projection: Projection, dof: int
    ) -> tuple[Floats, Floats]:
        formed = weights[:]
        allowance = self.allowance(formed, projection)
        found = [self._sandwich(Influence(formed, column, projection, HC1(dof)), allowance) for column in residuals.T]
        return np.column_stack([each.cov.diagonal() for each in found]), np.column_stack([each.dof for each in found])

    def regression_variance(
        self, basis: Combination, residuals: Floats, projection: Projection, dof: int
    ) -> tuple[Floats, float]:
        scaling, directions_dof = self._joint_allowance(basis, residuals, projection)
        if not scaling.any():
            return self._without_directions.regression_variance(basis, residuals, projection, dof)
        influence = Influence(basis, residuals, projection, HC1(dof))
        sums = self.along(influence) @ scaling
        if self.units is None:
            return sums.T @ sums, directions_dof
        by_units = self.units.regression_variance(basis, residuals, projection, dof)
        return self._with_joint_units(by_units, (sums.T @ sums, directions_dof), influence, np.trace)

    def _with_joint_units(
        self, by_units: Estimated, by_directions: Estimated, influence: Influence, size: Callable[[Floats], float]
    ) -> Estimated:
        """Both ways together. `size` measures a covariance by one number."""
        assert self.units is not None
        (first, first_dof), (second, second_dof) = by_units, by_directions
        both = self.overlap(influence) * size(first) / divisor(size(self.units.meat(influence)))
        dof = _two_way_dof(size(first), size(second), size(both), first_dof, second_dof)
        return two_ways(first, second, both), float(dof)

    def _joint_allowance(self, basis: Combination, residuals: Floats, projection: Projection) -> tuple[Floats, float]:
        """The root of a matrix of scales for orthonormal instruments, and the least degrees of freedom.

        The more an instrument persists, the larger the scale that it needs. So scales are found along the principal
        axes of that persistence, which are the same for any basis. The residuals only break ties between them.
        """
        spread = basis.meat(residuals, None) / divisor(residuals @ residuals / self.rows)
        axes = np.linalg.eigh(self.persistence(basis) + _TIE_BREAK * spread).eigenvectors
        tried = np.linspace(0, len(axes) - 1, min(len(axes), _MOST_AXES_TRIED)).round().astype(int)
        scales, dofs = self.allowance(basis.times(axes[:, tried]), projection)
        return axes * np.sqrt(np.interp(np.arange(len(axes)), tried, scales)) @ axes.T, float(dofs.min())

    @property
    def _without_directions(self) -> Independent:
        return self.units or Independent(self.rows)

    def _sandwich(self, influence: Influence, allowance: Allowance) -> Variance:
        sums = self.along(influence) * np.sqrt(allowance.scale * _counted_once(influence))
        units = self.effective_units(influence.weights, influence.width)
        found = Variance(sums.T @ sums, allowance.dof, units)
        if self.units is not None:
            return self._with_units(found, self.units, influence)
        if (is_unseen := allowance.scale == 0).any():
            # Such a coefficient, as of a period's own dummy, takes in the shocks. Only the rows' own noise is left.
            by_rows = Independent(self.rows).sandwich(influence)
            cov = np.where(np.outer(is_unseen, is_unseen), by_rows.cov, found.cov)
            return Variance(cov, np.where(is_unseen, by_rows.dof, found.dof), units)
        return found

    def _with_units(self, found: Variance, units: Independent, influence: Influence) -> Variance:
        by_units = units.sandwich(influence)
        correction = np.sqrt(by_units.cov.diagonal() / divisor(units.meat(influence).diagonal()))
        parts = (by_units.cov, found.cov, self.overlap(influence) * np.outer(correction, correction))
        cov, two_way = two_way_total(*parts, floors=True)
        first, second, both = (part.diagonal() for part in parts)
        return replace(found, cov=cov, dof=_two_way_dof(first, second, both, by_units.dof, found.dof), two_way=two_way)


def _two_way_dof(by_units: Any, by_directions: Any, both: Any, units_dof: Any, directions_dof: Any) -> Floats:
    """Squared half lengths combine as the variances do, which is safe whichever way matters (Banerjee 1961)."""
    first, second = critical_for(units_dof) ** 2, critical_for(directions_dof) ** 2
    squared = two_way_variances(first * by_units, second * by_directions, first * both, floors=True)
    total = two_way_variances(by_units, by_directions, both, floors=True)
    return np.maximum(dof_for(np.sqrt(squared / divisor(total))), np.minimum(units_dof, directions_dof))


def _counted_once(influence: Influence) -> Floats | float:
    """The share of the variance that is left without the instrument's noise which the scores count twice."""
    if influence.feedback is None or not np.any(influence.feedback.counted_twice):
        return 1.0
    twice = np.minimum(influence.feedback.counted_twice, (influence.feedback.scores[:] ** 2).sum(axis=0))
    return np.maximum(1 - twice / divisor((influence.scores() ** 2).sum(axis=0)), 0.5)


def _worst(workings: list[Working]) -> tuple[float, float]:
    """A Σ of which nothing is seen has no say. Either h does not meet it, or the coefficient itself takes it in."""
    live = [each for each in workings if min(each.truth, np.trace(each.seen)) > _UNSEEN_BELOW]
    if not live:
        return 0.0, MOST_DOF
    scales = np.array([truth / np.trace(seen) for truth, seen in live])
    widest = (np.sqrt(scales) * [critical_for_mixture(seen) for _, seen in live]).max()
    return scales.max(), float(dof_for(widest / np.sqrt(scales.max())))


def shrunk_part(projection: Projection, loadings: Floats) -> Floats:
    """Bᵀ(M − M²)B, from QᵀB for the projection's extra columns Q. It is 0 unless controls are balanced.

    Their faint effects add that much to the covariance of Bᵀe, whatever the errors' own is.
    """
    extra = projection.extra
    return loadings.T @ (loadings - extra.T @ extra @ loadings)
