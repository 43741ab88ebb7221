"""Errors that are independent between clusters, in one way or two.

Two ways give V₁ + V₂ − V₁₂ (Cameron, Gelbach and Miller 2011), which can be small or negative by chance.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hdiv.arrays import Floats, divisor
from hdiv.dependence.base import Description
from hdiv.dependence.units import Independent, OneWay
from hdiv.errors import InputError, Notice
from hdiv.linalg.jackknife import intersection
from hdiv.linalg.rank import whitener
from hdiv.settings import Settings

FEW_CLUSTERS = 30
_NO_VARIANCE_BELOW = 1e-12


class Clusters(Independent):
    name = "clustered"
    unit = "cluster"
    takes_clusters = True

    @classmethod
    def suits(cls, settings: Settings) -> bool:
        return bool(settings.cluster)

    @classmethod
    def label_columns(cls, settings: Settings) -> Sequence[str]:
        return settings.cluster

    def check(self) -> None:
        for name, count in self.describe().clusters.items():
            if count == 1:
                raise InputError(
                    f"{name!r} has only one cluster. Cluster on a column with at least two, and better 30."
                )

    def describe(self) -> Description:
        counts = {name: int(codes.max()) + 1 for name, codes in self.labels.items()}
        return Description(self.name, tuple(counts), counts, unit=self.unit)

    def warnings(self) -> Iterator[Notice]:
        for name, count in self.describe().clusters.items():
            if count < FEW_CLUSTERS:
                yield Notice("few_clusters", f"{name!r} has only {count} clusters, so intervals may be too short.")

    @property
    def cluster_factor(self) -> float:
        """G/(G − 1), for the smaller number of clusters."""
        return self.count / (self.count - 1)

    def hc1_factor(self, dof: int) -> float:
        return self.cluster_factor * (self.rows - 1) / dof

    def usual_dof(self, residual_dof: int) -> float:
        """G − 1, as in pyfixest."""
        return float(self.count - 1)

    def joined(self, one_way: OneWay, floors: bool = True) -> tuple[Floats, Floats]:
        first, *others = self._parts(one_way)
        return two_way_total(first, others[0], others[1], floors) if others else (first, np.empty((0, 0, 0)))

    def joined_variances(self, one_way: OneWay) -> Floats:
        first, *others = self._parts(one_way)
        return two_way_variances(first, others[0], others[1], floors=False) if others else first

    def joined_in_every_direction(self, one_way: OneWay) -> Floats:
        first, *others = self._parts(one_way)
        return two_ways(first, *others) if others else first

    def _parts(self, one_way: OneWay) -> list[Floats]:
        """V₁ alone, or V₁, V₂ and V₁₂."""
        ways = [*self.blocks, intersection(self.blocks)] if len(self.blocks) == 2 else self.blocks
        return [one_way(labels) for labels in ways]


def two_way_total(first: Floats, second: Floats, shared: Floats, floors: bool) -> tuple[Floats, Floats]:
    """V₁ + V₂ − V₁₂. A floor under each variance is none under a combination's, so the parts are handed on too.

    They are V₁, V₂ and V₁ + V₂ − V₁₂ over the products of the standard errors, and so survive a rescaling.
    """
    total = first + second - shared
    stack = np.array([first, second, total])
    np.fill_diagonal(total, two_way_variances(np.diag(first), np.diag(second), np.diag(shared), floors))
    scale = np.sqrt(divisor(total.diagonal()))
    return total, stack / np.outer(scale, scale)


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


def two_way_variances(first: Floats, second: Floats, shared: Floats, floors: bool) -> Floats:
    """The larger one-way variance takes the place of one that is not positive, and with `floors` of a smaller one."""
    total, larger = first + second - shared, np.maximum(first, second)
    return np.where(total > (larger if floors else 0), total, larger)
