"""One rule for errors that depend across time, space or sectors. It needs no bandwidth.

An estimate's error is hᵀu. A kind gives a few directions B in which to look at the residuals e = Mu, and some working
covariances Σ of u. The raw variance is ‖Bᵀe‖². Under each Σ, Bᵀe has the covariance S = BᵀMΣMB, so the raw variance
needs the scale hᵀΣh/tr S, and has (tr S)²/tr S² degrees of freedom, as in Bell and McCaffrey's (2002) rule for
clusters. The largest scale is taken, with the degrees of freedom that give the widest of the 95% intervals.

M takes the slow movements out of the residuals wherever controls have them, and the scale grows to make up for that.

Clusters are a second way, as in two-way clustering: V = V_clusters + V_directions − V_both, and never under either.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtridf, stdtrit

from hdiv.arrays import Floats, divisor
from hdiv.dependence.base import Dependence
from hdiv.dependence.clusters import Clusters, two_way_total, two_way_variances, two_ways
from hdiv.dependence.influence import HC1, Influence, JointInfluence, Variance
from hdiv.dependence.units import Independent
from hdiv.linalg.columns import Combination
from hdiv.linalg.projection import Projection
from hdiv.settings import Settings

_UPPER_TAIL = 0.975
_UNSEEN_BELOW = 1e-7
"""A share of ‖h‖² that is only rounding."""
_MOST_DOF = 1e6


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
    takes_clusters = True

    # What a kind gives

    def along(self, influence: Influence) -> Floats:
        """Bᵀe, with a row for each direction and a column for each estimate."""
        raise NotImplementedError

    def workings(self, weights: Iterable[Floats], projection: Projection) -> Iterator[list[Working]]:
        """For each of some weights h."""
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
        """One scale serves for all, so that the instruments' basis does not matter. It is the fitted instruments'."""
        scale, dofs = self.allowance(influence.fitted, influence.projection)
        if not scale.any():
            return self._without_directions.joint_variance(influence)
        stacked = influence.stacked()
        sums = self.along(stacked)
        cov, dof = scale.max() * sums.T @ sums, max(dofs.min(), influence.basis.shape[1])
        if self.units is None:
            return cov, dof
        by_units, units_dof = self.units.joint_variance(influence)
        correction = influence.trace_at_estimate(by_units) / divisor(
            influence.trace_at_estimate(self.units.meat(stacked))
        )
        return two_ways(by_units, cov, correction * self.overlap(stacked)), min(dof, units_dof)

    def table_variances(
        self, weights: Combination, residuals: Floats, projection: Projection, dof: int
    ) -> tuple[Floats, Floats]:
        formed = weights[:]
        allowance = self.allowance(formed, projection)
        found = [self._sandwich(Influence(formed, column, projection, HC1(dof)), allowance) for column in residuals.T]
        return np.column_stack([each.cov.diagonal() for each in found]), np.column_stack([each.dof for each in found])

    def total_variance(self, influence: Influence, fitted: Floats) -> float:
        assert influence.projection is not None
        (scale,), _ = self.allowance(fitted[:, None], influence.projection)
        total = scale * (self.along(influence) ** 2).sum()
        if self.units is None and scale:
            return total
        by_units = np.trace(self._without_directions.sandwich(influence).cov)
        if self.units is None:
            return by_units
        both = np.trace(self.overlap(influence)) * by_units / divisor(np.trace(self.units.meat(influence)))
        return float(two_way_variances(by_units, total, both, floors=True))

    @property
    def _without_directions(self) -> Independent:
        return self.units or Independent(self.rows)

    def _sandwich(self, influence: Influence, allowance: Allowance) -> Variance:
        sums = self.along(influence) * np.sqrt(allowance.scale)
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
        """The squared half lengths combine as the variances do, which is safe whichever way matters (Banerjee 1961)."""
        by_units = units.sandwich(influence)
        correction = np.sqrt(by_units.cov.diagonal() / divisor(units.meat(influence).diagonal()))
        both = self.overlap(influence) * np.outer(correction, correction)
        cov, two_way = two_way_total(by_units.cov, found.cov, both, floors=True)
        first, second = _critical(by_units.dof) ** 2, _critical(found.dof) ** 2
        parts = (first * by_units.cov.diagonal(), second * found.cov.diagonal(), first * both.diagonal())
        critical = np.sqrt(two_way_variances(*parts, floors=True) / divisor(cov.diagonal()))
        dof = np.maximum(_dof_for(critical), np.minimum(by_units.dof, found.dof))
        return replace(found, cov=cov, dof=dof, two_way=two_way)


def _worst(workings: list[Working]) -> tuple[float, float]:
    """A Σ of which nothing is seen has no say. Either h does not meet it, or the coefficient itself takes it in."""
    sizes = np.array([[truth, np.trace(seen), (seen**2).sum()] for truth, seen in workings])
    truths, means, spreads = sizes[sizes[:, :2].min(axis=1) > _UNSEEN_BELOW].T
    if not len(truths):
        return 0.0, _MOST_DOF
    scales = truths / means
    widest = (_critical(means**2 / spreads) * np.sqrt(scales)).max()
    return scales.max(), float(_dof_for(widest / np.sqrt(scales.max())))


def _critical(dof: Floats) -> Floats:
    return stdtrit(np.minimum(dof, _MOST_DOF), _UPPER_TAIL)


def _dof_for(critical: Floats) -> Floats:
    """The inverse of `_critical`."""
    return stdtridf(_UPPER_TAIL, np.maximum(critical, _critical(np.array(_MOST_DOF))))


def shrunk_part(projection: Projection, loadings: Floats) -> Floats:
    """Bᵀ(M − M²)B, from QᵀB for the projection's extra columns Q. It is 0 unless controls are balanced.

    Their faint effects add that much to the covariance of Bᵀe, whatever the errors' own is.
    """
    extra = projection.extra
    return loadings.T @ (loadings - extra.T @ extra @ loadings)
