"""The rules that referees ask for by name, as other programs compute them.

Each reads the same columns as hdiv's own rule, and has the same blocks, so a change between them refits nothing. None
allows for what controls take out of the residuals. Where one has no usable answer, hdiv's own takes its place.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hdiv.arrays import Bools, Floats, Ints, divisor
from hdiv.dependence.base import Dependence, Description
from hdiv.dependence.clusters import FEW_CLUSTERS
from hdiv.dependence.directions import Directional
from hdiv.dependence.influence import HC1, ByRows, Influence, JointInfluence, Variance
from hdiv.dependence.nearby import Space, Time
from hdiv.dependence.shares import ShiftShare
from hdiv.dependence.sites import EARTH_RADIUS, cells
from hdiv.dependence.units import FEW_UNITS
from hdiv.errors import InputError, Notice
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.rank import whitener
from hdiv.linalg.tall import unit_scores

_PLACES_IN_A_CELL = 64
_LEAST_IN_SHARES = 2 / 3
"""Of an estimate's weights. AKM's variance leaves out the rest."""
_LEAST_OF_OURS = 0.1
"""A variance that rests on very few periods, places or sectors is replaced if it is under this share of ours."""


class NamedRule(Dependence):
    stands_for: ClassVar[type[Directional]]

    @cached_property
    def ours(self) -> Any:
        return self.stands_for(self.rows, self.labels, self.numbers, self.weights, self.sectors, step=self.step)

    def check(self) -> None:
        self.ours.check()

    def describe(self) -> Description:
        ours = self.ours.describe()
        return replace(ours, name=ours.name.replace(self.ours.name, self.title))

    @property
    def title(self) -> str:
        return self.name

    def warnings(self) -> Iterator[Notice]:
        if self.count < FEW_CLUSTERS:
            yield Notice("few_clusters", f"There are only {self.count} {self.unit}s, so intervals may be too short.")

    @property
    def named_blocks(self) -> Mapping[str, Ints]:
        return self.ours.named_blocks

    def effective_units(self, weights: ByRows, width: int) -> Floats:
        return self.ours.effective_units(weights, width)

    def factor(self, residual_dof: int) -> float:
        raise NotImplementedError

    def sandwich(self, influence: Influence) -> Variance:
        """The rule's own correction takes the place of the method's, and a first stage in the sample adds nothing."""
        assert influence.projection is not None
        dof = influence.correction.dof if isinstance(influence.correction, HC1) else influence.projection.rows_left
        is_left_out = influence.feedback is not None and influence.feedback.is_left_out
        cov = self.factor(dof) * self.meat(influence if is_left_out else replace(influence, feedback=None))
        units = self.effective_units(influence.weights, influence.width)
        found = replace(Variance.of(cov, self.usual_dof(dof)), units=units)
        # The scores of a period's own dummy sum to about 0 in every period, which would give it a tiny variance.
        are_few, is_replaced = units < FEW_UNITS, (cov.diagonal() <= 0) | self.is_blind_to(influence.weights)
        if not (are_few | is_replaced).any():
            return found
        ours = self.ours.sandwich(influence)
        is_replaced |= are_few & (cov.diagonal() < _LEAST_OF_OURS * ours.cov.diagonal())
        return replace(_mixed(found, ours, is_replaced), facts={"is_replaced": is_replaced})

    def joint_variance(self, influence: JointInfluence) -> tuple[Floats, float]:
        """Ours takes the place of one that is 0 or negative in some direction."""
        stacked, rows_left = influence.stacked(), influence.projection.rows_left
        white = whitener(stacked.squared_scores(None))
        cov = self.factor(rows_left) * self.meat(stacked)
        if (np.linalg.eigvalsh(white.T @ cov @ white) <= SPANNED_BELOW).any():
            return self.ours.joint_variance(influence)
        return cov, max(self.usual_dof(rows_left), influence.basis.shape[1])

    def is_blind_to(self, weights: ByRows) -> Bools:
        """The estimates for which the rule was not made."""
        return False


def _mixed(named: Variance, ours: Variance, is_replaced: Bools) -> Variance:
    """A replaced estimate takes its correlations from our rule too."""
    errors = np.sqrt(np.where(is_replaced, ours.cov.diagonal(), named.cov.diagonal()))
    scaled = ours.scaled(errors / np.sqrt(divisor(ours.cov.diagonal())))
    cov = np.where(is_replaced | is_replaced[:, None], scaled.cov, named.cov)
    return replace(named, cov=cov, dof=np.where(is_replaced, ours.dof, named.dof))


class DriscollKraay(NamedRule):
    """Σ (1 − |t − t'|/(L + 1))₊·sₜsₜ'ᵀ over the periods' sums of scores (Driscoll and Kraay 1998)."""

    name = "Driscoll-Kraay"
    cov = "driscoll_kraay"
    reads = "time"
    unit = "period"
    parameter_is = "lags"
    stands_for = Time
    parameter: float

    @property
    def title(self) -> str:
        return f"{self.name} ({self.parameter:g} lag{'s' * (self.parameter != 1)})"

    @property
    def count(self) -> int:
        return len(self.ours.sites.points)

    def usual_dof(self, residual_dof: int) -> float:
        return float(self.most_dof)

    def factor(self, residual_dof: int) -> float:
        """As in fixest."""
        return (self.rows - 1) / residual_dof * self.count / (self.count - 1)

    def meat(self, influence: Influence) -> Floats:
        """That is the mean square of a sliding window's sum, which changes only as a period enters or leaves."""
        times, width = self.ours.sites.points[:, 0], self.parameter + 1
        sums = _by_point(self, influence)
        events = np.r_[times, times + width]
        order = np.argsort(events, kind="stable")
        windows = np.cumsum(np.vstack([sums, -sums])[order], axis=0)[:-1]
        windows *= np.sqrt(np.diff(events[order]) / width)[:, None]
        return windows.T @ windows


class NeweyWest(DriscollKraay):
    """The same for a single series (Newey and West 1987). If rows share periods, it goes by the other name."""

    name = "Newey-West"
    cov = "newey_west"

    @property
    def title(self) -> str:
        return super().title if self.count == self.rows else super().title.replace(self.name, DriscollKraay.name)


class Conley(NamedRule):
    """Σ sᵢsⱼᵀ over the pairs of rows within a distance (Conley 1999). It can be negative."""

    name = "Conley"
    cov = "conley"
    reads = "coordinates"
    unit = "place"
    parameter_is = "kilometres"
    stands_for = Space
    parameter: float

    @property
    def title(self) -> str:
        return f"{self.name} ({self.parameter:g} km)"

    @property
    def count(self) -> int:
        return len(self.ours.sites.points)

    @property
    def most_dof(self) -> float:
        return np.inf

    def factor(self, residual_dof: int) -> float:
        return self.rows / residual_dof

    def meat(self, influence: Influence) -> Floats:
        """Cell by cell. Distances are found only to the places of cells that the cutoff may run through."""
        from scipy.spatial.distance import cdist

        points, sums = self.ours.sites.points, _by_point(self, influence)
        members, centres, radii = self._cells
        totals = np.array([sums[own].sum(axis=0) for own in members])
        chord = 2 * EARTH_RADIUS * np.sin(min(self.parameter / EARTH_RADIUS, np.pi) / 2)
        meat = np.zeros((sums.shape[1],) * 2)
        for own, centre, radius, total in zip(members, centres, radii, totals, strict=True):
            gaps = np.linalg.norm(centres - centre, axis=1)
            is_inside = gaps + radii + radius < chord
            crossed = np.flatnonzero(~is_inside & (gaps - radii - radius <= chord))
            meat += np.outer(total, totals[is_inside].sum(axis=0))
            if len(crossed):
                others = np.concatenate([members[cell] for cell in crossed])
                meat += sums[own].T @ (cdist(points[own], points[others], "sqeuclidean") <= chord**2) @ sums[others]
        return (meat + meat.T) / 2

    @cached_property
    def _cells(self) -> tuple[list[Ints], Floats, Floats]:
        points = self.ours.sites.points
        codes = cells(points, max(len(points) // _PLACES_IN_A_CELL, 1))
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        centres = np.array([points[own].mean(axis=0) for own in members])
        radii = [
            np.linalg.norm(points[own] - centre, axis=1).max() for own, centre in zip(members, centres, strict=True)
        ]
        return members, centres, np.array(radii)


def _by_point(rule: NamedRule, influence: Influence) -> Floats:
    """The sum of the scores in each period or place."""
    (sums,) = unit_scores(influence.scores, rule.rows, influence.width, rule.ours.sites.point_of_row)
    return sums


class Akm(NamedRule):
    """Σ (gₙ·Sₙᵀe)² over sectors or their clusters, for the implied shocks g (Adão, Kolesár and Morales 2019)."""

    name = "AKM"
    cov = "akm"
    reads = "shares"
    unit = "sector"
    stands_for = ShiftShare

    def check(self) -> None:
        super().check()
        if self._has_too_many and not self.ours.sectors.shocks.size:
            raise InputError(
                f"cov='akm' finds the shocks by a regression on the shares, which needs more rows than sectors. There "
                f"are {self.ours.describe().detail} for {self.rows:,} rows. Give sectors= a column 'shock', or use "
                "cov='robust'."
            )

    @property
    def count(self) -> int:
        return self.ours.count

    @property
    def most_dof(self) -> float:
        return np.inf

    def usual_dof(self, residual_dof: int) -> float:
        return np.inf

    def factor(self, residual_dof: int) -> float:
        return 1.0

    def joint_variance(self, influence: JointInfluence) -> tuple[Floats, float]:
        """From residuals that impose the hypothesis, which makes the set AKM0."""
        basis = influence.basis[:]
        if np.linalg.eigvalsh(self.ours.cross(basis).T @ self._shocks(basis))[0] < _LEAST_IN_SHARES:
            return self.ours.joint_variance(influence)
        restricted = influence.residuals + influence.basis.times(influence.sums)
        return self.meat(influence._replace(residuals=restricted).stacked()), np.inf

    def meat(self, influence: Influence) -> Floats:
        sums = self.ours.sectors.by_cluster(self._shocks(influence.weights[:]) * self.ours.cross(influence.errors))
        return sums.T @ sums

    def is_blind_to(self, weights: ByRows) -> Bools:
        """Those, such as most controls, whose weights are not of the form of shares times shocks."""
        formed = weights[:]
        return (self.ours.cross(formed) * self._shocks(formed)).sum(axis=0) < _LEAST_IN_SHARES * (formed**2).sum(axis=0)

    def _shocks(self, weights: Floats) -> Floats:
        shares = self.ours
        if not self._has_too_many:
            found = self._root @ (self._root.T @ shares.cross(weights))
            # A Gram matrix has half the digits of the shares, and a second step wins them back.
            return found + self._root @ (self._root.T @ shares.cross(weights - shares.times(found)))
        # The known ones, centred by their exposure and scaled to the weights (Borusyak, Hull and Jaravel 2022).
        exposures, known = shares.cross(self.constant[:, None])[:, 0], shares.sectors.shocks
        centred = (known - exposures @ known / exposures.sum())[:, None]
        agreement = shares.times(centred).T @ weights
        return centred * (weights**2).sum(axis=0) / np.where(agreement != 0, agreement, np.inf)

    @property
    def _has_too_many(self) -> bool:
        return int(np.count_nonzero(self.ours.sizes)) >= self.rows

    @cached_property
    def _root(self) -> Floats:
        """Of a pseudo-inverse of SᵀS, under which collinear sectors share alike whatever their order."""
        lengths = divisor(self.ours.sizes)[:, None]
        values, vectors = np.linalg.eigh(self.ours.gram / lengths / lengths.T)
        is_live = values > 1e-12 * values[-1]
        return vectors[:, is_live] / np.sqrt(values[is_live]) / lengths
