"""Errors that go together with those nearby, in time or in space.

The directions are the weights h times slow waves over the sites. There are three working covariances:

1. Independent errors.
2. Shocks to sites, with the worst case's correlations, that all rows of a site feel alike.
3. Shocks that rows feel in proportion to their weights, as with common factors on which units load unequally. Time
   effects do not remove these. The scores then have the worst case's correlations squared, as when the instrument
   and the errors each have that case's.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats, Ints, divisor
from hdiv.dependence.base import Description, units_from
from hdiv.dependence.directions import Directional, Working, shrunk_part
from hdiv.dependence.influence import ByRows, Influence
from hdiv.dependence.sites import MapSites, Sites, TimeSites
from hdiv.errors import InputError, Notice, listing
from hdiv.linalg.columns import Combination
from hdiv.linalg.jackknife import intersection
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import CELLS_AT_ONCE, unit_scores

FEW_SITES = 20
_CELLS_PROJECTED_AT_ONCE = 4 * CELLS_AT_ONCE


class Nearby(Directional):
    @cached_property
    def sites(self) -> Sites:
        raise NotImplementedError

    def check(self) -> None:
        if len(self.labels) > 1:
            raise InputError(f"{self.reads} counts as one way of clustering, so cluster takes only one column with it.")
        if len(self.sites.points) == 1:
            raise InputError(
                f"The rows that are used all have the same {listing(self.numbers)}. Leave out {self.reads}, or use "
                f"data from several {self.unit}s."
            )
        if self.units is not None:
            self.units.check()

    def describe(self) -> Description:
        clusters = self.units.describe().clusters if self.units else {}
        detail = f"{len(self.sites.points):,} {self.unit}s" + (f", in steps of {self.step}" if self.step else "")
        return Description(self.name, (*self.numbers, *clusters), clusters, detail, self.unit)

    def warnings(self) -> Iterator[Notice]:
        yield from self.units.warnings() if self.units else ()
        if (count := len(self.sites.points)) < FEW_SITES:
            message = f"There are only {count} {self.unit}s, which say little about how errors go together."
            yield Notice("few_clusters", f"{message} Intervals rest on the working assumptions, and may be long.")

    @property
    def named_blocks(self) -> Mapping[str, Ints]:
        regions = pd.factorize(self.sites.regions[self.sites.codes])[0].astype(np.int64)
        return {f"neighbours in {' and '.join(self.numbers)}": regions, **self.labels}

    @property
    def count(self) -> int:
        return min(self.sites.wave_count + 1, self._without_directions.count)

    def along(self, influence: Influence) -> Floats:
        (sums,) = unit_scores(influence.scores, self.rows, influence.width, self.sites.codes)
        return self.sites.waves.T @ sums

    def workings(self, weights: Iterable[Floats], projection: Projection) -> Iterator[list[Working]]:
        waves, correlations = self.sites.waves, self.sites.correlations
        squared, common = correlations**2, self._by_site(self.constant)
        for h in weights:
            own = self._by_site(h)
            on_own, on_common, on_extra = self._seen(h, projection, own, common)
            shrunk = shrunk_part(projection, on_extra)
            sums, sizes = common @ h, np.sqrt(own @ h)
            loading = np.sqrt(self.rows / len(waves))
            aligned, sizes = on_own * (loading / divisor(sizes))[:, None], sizes * loading
            yield [
                Working(float(h @ h), waves.T @ on_own),
                Working(sums @ correlations @ sums, on_common.T @ correlations @ on_common + shrunk),
                Working(sizes @ squared @ sizes, aligned.T @ squared @ aligned + shrunk),
            ]

    def persistence(self, basis: Combination) -> Floats:
        scores = Influence(basis, self.constant).scores
        (sums,) = unit_scores(scores, self.rows, max(basis.on_dense.shape), self.sites.codes)
        return sums.T @ self.sites.correlations @ sums

    def overlap(self, influence: Influence) -> Floats:
        """What rows share with those of the same cluster and region."""
        return influence.squared_scores(intersection(self.blocks))

    def effective_units(self, weights: ByRows, width: int) -> Floats:
        (shares,) = unit_scores(lambda rows: weights[rows] ** 2, self.rows, width, self.sites.codes)
        found = units_from(shares.sum(axis=0), (shares**2).sum(axis=0))
        return found if self.units is None else np.minimum(found, self.units.effective_units(weights, width))

    def _by_site(self, loadings: Floats) -> Any:
        """The sparse matrix that sums each site's rows, with these weights."""
        from scipy.sparse import csc_array

        return csc_array((loadings, self.sites.codes, np.arange(self.rows + 1)))

    def _seen(self, h: Floats, projection: Projection, own: Any, common: Any) -> list[Floats]:
        """`own` and `common` times MB, and QᵀB for the projection's extra columns. B is never formed whole."""
        waves, parts = self.sites.waves, []
        step = max(_CELLS_PROJECTED_AT_ONCE // self.rows, 1)
        for first in range(0, waves.shape[1], step):
            directions = h[:, None] * waves[:, first : first + step].take(self.sites.codes, axis=0)
            net = projection.residuals(directions)
            parts.append((own @ net, common @ net, projection.extra.T @ directions))
        return [np.hstack(part) for part in zip(*parts, strict=True)]


class Time(Nearby):
    """Its one column of `numbers` counts steps."""

    name = "time-robust"
    reads = "time"
    unit = "period"

    @cached_property
    def sites(self) -> Sites:
        return TimeSites(*self.numbers.values())


class Space(Nearby):
    """Its `numbers` are the latitude and the longitude, in degrees."""

    name = "space-robust"
    reads = "coordinates"
    unit = "place"

    @cached_property
    def sites(self) -> Sites:
        return MapSites(*self.numbers.values())
