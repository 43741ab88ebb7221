"""Errors that go together where rows have like shares in sectors, as in shift-share designs.

The weights h are regressed on the shares S, which gives each sector's implied shock g. Sector n's direction is Sₙgₙ, as
in Adão, Kolesár and Morales (2019), summed within clusters of sectors. The working covariances are those of independent
errors, of shocks to sectors, and of shocks to clusters of sectors.

What the shares leave of h meets no sector's shock, so rows or clusters are always a second way. A coefficient that has
nothing to do with the shares then gets its usual variance.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hdiv.arrays import Floats, divisor
from hdiv.dependence.base import Description, units_from
from hdiv.dependence.clusters import Clusters
from hdiv.dependence.directions import Directional, Working, shrunk_part
from hdiv.dependence.influence import ByRows, Influence
from hdiv.dependence.sectors import Sectors, dense
from hdiv.dependence.units import Independent
from hdiv.errors import InputError, Notice
from hdiv.linalg.columns import Combination
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import CELLS_AT_ONCE, row_blocks

_RIDGE = 0.01
"""For shares of length 1. Without it, sectors that are nearly collinear get large directions that cancel."""


class ShiftShare(Directional):
    name = "shift-share-robust"
    reads = "shares"
    unit = "sector"
    sectors: Sectors

    @cached_property
    def units(self) -> Independent:
        return Clusters(self.rows, self.labels) if self.labels else Independent(self.rows)

    def check(self) -> None:
        if len(self.labels) > 1:
            raise InputError("shares count as one way of clustering, so cluster takes only one column with them.")
        if self._used_clusters < 2:
            raise InputError(
                "The rows that are used have shares in fewer than two sectors, or clusters of sectors. Give shares a "
                "column for each sector, such as 's_*'."
            )
        self.units.check()

    def describe(self) -> Description:
        clusters, used = self.units.describe().clusters, np.count_nonzero(self.sizes)
        detail = f"{used:,} sectors" + (f" in {self._used_clusters:,} clusters" if self._used_clusters < used else "")
        name = self.name + " by clusters of sectors" * self.sectors.are_clustered
        return Description(name, tuple(clusters), clusters, detail, self.unit)

    def warnings(self) -> Iterator[Notice]:
        return self.units.warnings()

    @property
    def count(self) -> int:
        return min(self._used_clusters, self.units.count)

    # The weighted shares S

    def times(self, shocks: Floats) -> Floats:
        return self.constant[:, None] * (self.sectors.shares @ shocks)

    def cross(self, values: Floats) -> Floats:
        return self.sectors.shares.T @ (self.constant[:, None] * values)

    @cached_property
    def gram(self) -> Floats:
        return self.sectors.gram(self.constant)

    @cached_property
    def sizes(self) -> Floats:
        """Each sector's length."""
        return np.sqrt(self.gram.diagonal())

    def implied_shocks(self, values: Floats) -> Floats:
        """The g that makes ‖values − Sg‖² + λ·Σ‖Sₙgₙ‖² least. It is unique, however many or collinear the sectors."""
        from scipy.linalg import cho_solve

        lengths = divisor(self.sizes)[:, None]
        return cho_solve(self._factor, self.cross(values) / lengths, check_finite=False) / lengths

    @cached_property
    def _factor(self) -> Any:
        from scipy.linalg import cho_factor

        unit = self.gram / np.outer(divisor(self.sizes), divisor(self.sizes))
        return cho_factor(unit + _RIDGE * np.eye(len(unit)), overwrite_a=True)

    @property
    def _used_clusters(self) -> int:
        return len(np.unique(self.sectors.clusters[self.sizes > 0]))

    # The rule

    def along(self, influence: Influence) -> Floats:
        return self.sectors.by_cluster(self.implied_shocks(influence.weights[:]) * self.cross(influence.errors))

    def workings(self, weights: Iterable[Floats], projection: Projection) -> Iterator[list[Working]]:
        by_cluster = self.sectors.by_cluster
        net = self.net_gram(projection)
        shrunk = shrunk_part(projection, self.cross(projection.extra).T)
        # Each kind of shock, as the map from the sectors' sums to its own, with the mean variance that it gives a row.
        maps: list[Callable[[Floats], Floats]] = (
            [np.asarray, by_cluster] if self.sectors.are_clustered else [np.asarray]
        )
        kinds = [(summed, np.trace(summed(summed(self.gram).T)) / self.rows) for summed in maps]
        seen = [net, *(summed(net).T @ summed(net) / variance + shrunk for summed, variance in kinds)]
        for h in weights:
            sums, shocks = self.cross(h[:, None]), self.implied_shocks(h[:, None])
            truths = [(sums * shocks).sum(), *((summed(sums) ** 2).sum() / variance for summed, variance in kinds)]
            yield [
                Working(truth, by_cluster(by_cluster(matrix * shocks).T * shocks))
                for truth, matrix in zip(truths, seen, strict=True)
            ]

    def persistence(self, basis: Combination) -> Floats:
        sums = self.cross(basis[:])
        return sums.T @ sums * self.rows / np.trace(self.gram)

    def overlap(self, influence: Influence) -> Floats:
        """That of the part of the weights that the shares explain."""
        explained = self.times(self.implied_shocks(influence.weights[:]))
        return self.units.meat(replace(influence, weights=explained, feedback=None))

    def effective_units(self, weights: ByRows, width: int) -> Floats:
        formed = weights[:]
        shares = self.sectors.by_cluster((self.implied_shocks(formed) * self.sizes[:, None]) ** 2)
        return np.minimum(
            units_from(shares.sum(axis=0), (shares**2).sum(axis=0)), self.units.effective_units(formed, width)
        )

    def net_gram(self, projection: Projection) -> Floats:
        """SᵀMS, as SᵀS less what the dummies and then the other columns explain."""
        shares, constant = self.sectors.shares, self.constant[:, None]
        net = self.gram.copy()
        sums = self.sectors.sums(projection.dummies.matrix().multiply(constant).T)
        step = max(CELLS_AT_ONCE // sums.shape[0], 1)
        for first in range(0, len(net), step):
            some = slice(first, first + step)
            net[:, some] -= sums.T @ projection.dummies.solve(dense(sums[:, some]))
        blocks = row_blocks(self.rows, max(len(net), len(projection.transform)))
        on_basis = sum(shares[rows].T @ (constant[rows] * projection.basis[rows]) for rows in blocks)
        explained = np.hstack([on_basis, self.cross(projection.extra)])
        return net - explained @ explained.T
