"""Where rows lie in time or on the globe: how far errors may reach there, and along which waves to look for that.

Rows with one time or place share a site. Beyond `MOST_SITES`, close neighbours share one too. Such a site is still
small beside the reach, and no matrix grows with the rows.
"""

from functools import cached_property

import numpy as np

from hdiv.arrays import Floats, Ints, divisor

MOST_SITES = 1024
EARTH_RADIUS = 6371.0
"""In kilometres."""
_PERSISTENCE = 0.7
"""The correlation of errors across the median gap between periods that is allowed for, however short the series."""
_MEAN_CORRELATION_IN_TIME = 0.01
_MEAN_CORRELATION_IN_SPACE = 0.03
"""Between two periods or places picked at random, in the worst case. The second is Müller and Watson's (2022)."""
_LEAST_WAVES, _MOST_WAVES = 4, 24
_WAVES_IN_SPACE = 12
_REGIONS = 10
"""A first stage that leaves one out keeps nine tenths of the rows, and few of a row's neighbours are in another."""


class Sites:
    """The worst case is a correlation of exp(−distance/reach) between sites."""

    mean_correlation: float

    def __init__(self, points: Floats) -> None:
        """`points` has a row for each row of the data."""
        self.points, self.point_of_row = distinct(points)
        cell_of_point = cells(self.points, MOST_SITES)
        self.codes: Ints = cell_of_point[self.point_of_row]
        """Each row's site."""
        self.sizes = np.bincount(cell_of_point)
        """How many periods or places each site holds."""
        self.centres = np.column_stack([np.bincount(cell_of_point, axis) / self.sizes for axis in self.points.T])

    @cached_property
    def distances(self) -> Floats:
        from scipy.spatial.distance import cdist

        return cdist(self.centres, self.centres)

    @property
    def least_reach(self) -> float:
        return 0.0

    @cached_property
    def reach(self) -> float:
        from scipy.optimize import brentq

        count = len(self.points)

        def excess(log_reach: float) -> float:
            total = self.sizes @ np.exp(self.distances / -np.exp(log_reach)) @ self.sizes
            return (total - count) / (count * (count - 1)) - self.mean_correlation

        nearest, farthest = self.distances[self.distances > 0].min(), self.distances.max()
        return max(float(np.exp(brentq(excess, np.log(nearest / 50), np.log(farthest)))), self.least_reach)

    @cached_property
    def correlations(self) -> Floats:
        return np.exp(self.distances / -self.reach)

    @property
    def wave_count(self) -> int:
        raise NotImplementedError

    @property
    def waves(self) -> Floats:
        """Sites by `wave_count` slow waves. Each row has length 1, so every site's variance counts alike."""
        raise NotImplementedError

    @property
    def regions(self) -> Ints:
        """Each site's stretch of time or region of the map."""
        raise NotImplementedError


class TimeSites(Sites):
    mean_correlation = _MEAN_CORRELATION_IN_TIME

    def __init__(self, steps: Floats) -> None:
        super().__init__(steps[:, None])

    @property
    def least_reach(self) -> float:
        return float(np.median(np.diff(self.points[:, 0])) / -np.log(_PERSISTENCE))

    @property
    def wave_count(self) -> int:
        """0.4·T^⅔ (Lazarus, Lewis, Stock and Watson 2018). Under four, t's own tails would cost more than any bias."""
        periods = len(self.points)
        return min(int(np.clip(0.4 * periods ** (2 / 3), _LEAST_WAVES, _MOST_WAVES)), periods - 1)

    @cached_property
    def waves(self) -> Floats:
        """Cosines. A gap beyond the reach is shortened to it, or the waves would spend themselves where no row is."""
        gaps = np.minimum(np.diff(self.centres[:, 0]), self.reach)
        margin = gaps.mean() / 2
        places = (np.r_[0, np.cumsum(gaps)] + margin) / (gaps.sum() + 2 * margin)
        return _unit_rows(np.cos(np.pi * np.outer(places, np.arange(1, self.wave_count + 1))))

    @cached_property
    def regions(self) -> Ints:
        count = len(self.centres)
        return np.arange(count) * min(_REGIONS, count) // count


class MapSites(Sites):
    """Distances go straight through the globe, which is all but the way over it for places that are correlated."""

    mean_correlation = _MEAN_CORRELATION_IN_SPACE

    def __init__(self, latitudes: Floats, longitudes: Floats) -> None:
        north, east = np.radians(latitudes), np.radians(longitudes)
        points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
        # To a millimetre, so that a pole at any longitude, or 180° east and west, is one place.
        super().__init__((EARTH_RADIUS * points).round(6) + 0.0)

    @property
    def wave_count(self) -> int:
        return min(_WAVES_IN_SPACE, len(self.points) - 1)

    @cached_property
    def waves(self) -> Floats:
        """The leading principal components of the worst case (Müller and Watson 2022)."""
        from scipy.linalg import eigh

        centred = self.correlations - self.correlations.mean(axis=0)
        centred -= centred.mean(axis=1, keepdims=True)
        return _unit_rows(eigh(centred, subset_by_index=[len(centred) - self.wave_count, len(centred) - 1])[1])

    @cached_property
    def regions(self) -> Ints:
        """By Ward's clustering, whose borders run where places are sparse."""
        from scipy.cluster.hierarchy import fcluster, ward

        return fcluster(ward(self.centres), _REGIONS, "maxclust").astype(np.int64) - 1


def distinct(points: Floats) -> tuple[Floats, Ints]:
    """The different rows in order, and each row's place among them. `np.unique` takes ten times as long."""
    order = np.lexsort(points.T[::-1])
    is_new = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
    places = np.empty(len(points), np.int64)
    places[order] = np.cumsum(is_new) - 1
    return points[order[is_new]], places


def cells(points: Floats, most: int) -> Ints:
    """Each point's cell, from 0. Cells are halved along their longest axis, until there are at most `most`."""
    if len(points) <= most:
        return np.arange(len(points))
    parts = [np.arange(len(points))]
    while 2 * len(parts) <= most:
        parts = [half for part in parts for half in _halves(points, part)]
    found = np.empty(len(points), np.int64)
    found[np.concatenate(parts)] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return found


def _halves(points: Floats, members: Ints) -> list[Ints]:
    centred = points[members] - points[members].mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    # An axis has no sign of its own. A line keeps its order, and elsewhere the far tail comes last.
    if points.shape[1] > 1 and (along**3).sum() < 0:
        along = -along
    return np.array_split(members[np.argsort(along, kind="stable")], 2)


def _unit_rows(waves: Floats) -> Floats:
    return waves / divisor(np.linalg.norm(waves, axis=1, keepdims=True))
