"""The warning `persistent_errors`: errors reach further in time or space than the rule's worst case.

Take the principal components of what the controls leave of that case, each scaled by its spread. Along them, the worst
case has independent coordinates of one size, and anything less persistent has smaller ones along the slow components.
So the mean square of the slow ones over that of the rest is at most F-distributed (after Müller and Watson 2008).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from hdiv.arrays import Floats
from hdiv.checks.check import Checked
from hdiv.checks.scores import RowScores, has_scores
from hdiv.dependence.base import Dependence
from hdiv.dependence.sites import Sites, cells
from hdiv.errors import Notice
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.linalg.tall import unit_scores
from hdiv.pipeline.stage import Inputs, Stage

_MOST_WAVES = 60
_WAVES_TO_A_SLOW_ONE = 5
_LEAST_SLOW = 2
_MOST_CELLS = 256
"""Enough to draw the waves on, and far quicker than all the sites."""
_LEVEL = 0.05
_BEYOND_CLUSTERS = 2
"""What persists within clusters is allowed for. It gives the slow waves as much as the clusters give one by one."""
_CURES = {
    "time": "as with a trend or a random walk. Take differences, or add a trend or lags to the controls.",
    "coordinates": (
        "as when they change slowly across the whole map. Absorb regional effects, or add a polynomial in the "
        "coordinates to the controls."
    ),
}


@dataclass(frozen=True)
class Persistence:
    is_excessive: bool


def persistence(row_scores: RowScores, dependence: Dependence) -> Persistence:
    """Persistent errors do harm only with persistent weights. So the scores must persist, or both of their factors."""
    sites = dependence.ours.sites
    constant, codes = dependence.constant, sites.codes
    waves = _waves(sites, constant, row_scores.controls)
    if (slow := waves.shape[1] // _WAVES_TO_A_SLOW_ONE) < _LEAST_SLOW:
        return Persistence(False)
    critical = fdtri(slow, waves.shape[1] - slow, 1 - _LEVEL)

    def within_clusters(values: Floats) -> float:
        def along(rows: slice) -> Floats:
            return waves[codes[rows], :slow] * values[rows, None]

        by_way = (unit_scores(along, len(values), slow, labels) for labels in dependence.labels.values())
        return sum((sums**2).sum() for way in by_way for sums in way)

    def persists(values: Floats) -> bool:
        slowest, rest = np.split((np.bincount(codes, values) @ waves) ** 2, [slow])
        return slowest.mean() > critical * rest.mean() and slowest.sum() > _BEYOND_CLUSTERS * within_clusters(values)

    factors = (constant * row_scores.weights, constant * row_scores.residuals)
    return Persistence(bool(persists(row_scores.scores) or all(map(persists, factors))))


def _waves(sites: Sites, constant: Floats, controls: Projection) -> Floats:
    """Sites by waves, from the slowest, to be applied to the sites' sums. Absorbed effects are not counted."""
    masses, basis = np.bincount(sites.codes, constant**2), controls.basis
    (sums,) = unit_scores(lambda rows: basis[rows] * constant[rows, None], *basis.shape, sites.codes)
    sums = np.column_stack([masses / np.sqrt(masses.sum()), sums])
    cell = cells(sites.centres, _MOST_CELLS)
    averaging = np.eye(cell.max() + 1)[:, cell] / np.bincount(cell, masses)[:, None]
    # From shocks to the sites, to the cells' mean residuals.
    left = averaging * masses - averaging @ sums @ sums.T
    values, vectors = np.linalg.eigh(left @ sites.correlations @ left.T)
    slowest = np.flatnonzero(values > NEGLIGIBLE)[::-1][:_MOST_WAVES]
    return averaging.T @ (vectors[:, slowest] / np.sqrt(values[slowest]))


def _applies(inputs: Inputs) -> bool:
    return inputs["dependence"].reads in _CURES and has_scores(inputs)


STAGE = Stage("persistence", persistence, 1, applies=_applies)


def warnings(fit: Checked) -> Iterator[Notice]:
    if any(found.is_excessive for found in fit.records.get(STAGE.name, ())):
        problem = "The intervals may be too short, since the errors are more persistent than they allow for"
        yield Notice("persistent_errors", f"{problem}, {_CURES[fit.sample.dependence.reads]}")
