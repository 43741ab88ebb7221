"""The shocks that rows may share under each kind of dependence, from which the audit draws its errors.

A way of sharing is a matrix F of rows by independent shocks, so its errors have the covariance FFᵀ. A kind that
registers no ways here is drawn by its `multipliers` alone.
"""

from collections.abc import Iterator, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints, divisor
from hdiv.dependence.base import Dependence
from hdiv.dependence.named import NamedRule
from hdiv.dependence.nearby import FEW_SITES, Nearby
from hdiv.dependence.shares import ShiftShare
from hdiv.dependence.sites import distinct
from hdiv.linalg.jackknife import intersection

_GRIDS = 3
"""So many grids overlap, and each reach is so many times the last."""
_MOST_REACHES = 12
_CROSSED_FROM = 1.5
"""The points that a group meets on average, and the groups that a point does. Where one nests the other, it is 1."""


class PanelHints(NamedTuple):
    """What a model shows of a panel's units, and of how much each feels a common factor."""

    residuals: Floats
    fitted: Floats
    """What the instruments predict of each regressor. The errors' factors matter where this has them too."""
    effects: Sequence[Ints]


@singledispatch
def ways_of_sharing(dependence: Dependence, hints: PanelHints) -> list[Any]:
    """Each F, sparse or dense, before the rows are weighted."""
    return []


@ways_of_sharing.register
def _of_named(rule: NamedRule, hints: PanelHints) -> list[Any]:
    return ways_of_sharing(rule.ours, hints)


@ways_of_sharing.register
def _of_shares(dependence: ShiftShare, hints: PanelHints) -> list[Any]:
    """Shocks to sectors, to clusters of sectors, and to clusters of rows."""
    sectors = dependence.sectors
    ways = [sectors.shares, *(_members([codes]) for codes in dependence.labels.values())]
    if sectors.are_clustered:
        ways.append(sectors.shares @ _members([sectors.clusters]))
    return ways


@ways_of_sharing.register
def _of_nearby(dependence: Nearby, hints: PanelHints) -> list[Any]:
    """Shocks to clusters, and shocks of each reach. In a panel also common factors, and each unit's own shocks."""
    points, point_of_row = dependence.sites.points, dependence.sites.point_of_row
    reaches = [[cells[point_of_row] for cells in grids] for grids in _reaches(points)]
    common = [[point_of_row], *reaches] if len(points) < dependence.rows else reaches
    ways = [_members(grids) for grids in (*common, *([codes] for codes in dependence.labels.values()))]
    if (units := panel_units(dependence, hints.effects)) is None:
        return ways
    ways += [_members([intersection([units, cells]) for cells in grids]) for grids in reaches]
    # One component for both would tie errors to instruments by chance. With few sites, the residuals' own is noise.
    for values in (hints.fitted, hints.residuals) if len(points) >= FEW_SITES else (hints.fitted,):
        if values.any():
            loadings = _loadings(values, units, dependence.sites.codes)
            ways += [_members(grids).multiply(loadings).tocsr() for grids in common]
    return ways


def panel_units(dependence: Nearby, effects: Sequence[Ints]) -> Ints | None:
    """The finest of the clusters and effects that cuts across the periods or places, if any does."""
    points = dependence.sites.point_of_row

    def cuts_across(codes: Ints) -> bool:
        return bool(intersection([codes, points]).max() + 1 >= _CROSSED_FROM * (max(codes.max(), points.max()) + 1))

    groupings = (np.asarray(codes, np.int64) for codes in (*dependence.labels.values(), *effects))
    return max(filter(cuts_across, groupings), key=np.max, default=None)


def _reaches(points: Floats) -> Iterator[list[Ints]]:
    """Each point's cell in some staggered grids, for widths from a few neighbours up to a third of the whole.

    Shocks to the cells have a correlation that falls to 0 over the width. A mix of widths can fall in any shape.
    """
    from scipy.spatial import KDTree

    points = points - points.min(axis=0)
    nearest = np.median(KDTree(points).query(points, [2])[0])
    widest = max(np.linalg.norm(points.max(axis=0)) / _GRIDS, _GRIDS * nearest)
    widths = nearest * float(_GRIDS) ** np.arange(1, np.log(widest / nearest) / np.log(_GRIDS) + 1e-9)
    for width in widths[-_MOST_REACHES:]:
        yield [distinct(np.floor(points / width + (shift + 0.5) / _GRIDS))[1] for shift in range(_GRIDS)]


def _loadings(values: Floats, units: Ints, sites: Ints) -> Floats:
    """Each row's unit's, on the leading principal component of the values by unit and site."""
    from scipy.sparse import coo_array, hstack
    from scipy.sparse.linalg import svds

    cells = intersection([units, sites])
    scaled = values / divisor(values.std(axis=0)) / np.sqrt(np.bincount(cells))[cells, None]
    table = hstack([coo_array((column, (units, sites))) for column in scaled.T], "csr")
    loadings = svds(table, 1, v0=np.random.default_rng(0).standard_normal(min(table.shape)))[0]
    return np.copysign(1, (loadings**3).sum()) * loadings[units]


def _members(groupings: Sequence[Ints]) -> Any:
    """The dummies of some groupings, side by side."""
    from scipy.sparse import csr_array, hstack

    rows = len(groupings[0])
    return hstack([csr_array((np.ones(rows), codes, np.arange(rows + 1))) for codes in groupings], "csr")
