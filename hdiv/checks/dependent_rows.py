"""The warning `dependent_rows`: neighbours' scores go together, and the fit was not told which rows are neighbours.

The variance leaves out C = Σsᵢsⱼ over neighbours in different clusters. To warn, C must be large beside the variance,
and chance must not explain it. Chance flips the signs of whole groups of clusters, which makes C a quadratic form. It
is enough that both factors of the scores go together beyond chance, which is far easier to see in a short series.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hdiv.arrays import Floats, Ints, divisor
from hdiv.checks.check import Checked
from hdiv.checks.scores import RowScores, has_scores
from hdiv.dependence.base import signs
from hdiv.dependence.nearby import FEW_SITES
from hdiv.dependence.sites import MOST_SITES
from hdiv.errors import Notice
from hdiv.linalg.projection import Projection
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.sample.sample import Sample

_LEVEL = 0.001
_MATERIAL = 1.25
"""The factor by which the variance must be too small. A 95% interval then covers 92%."""
_STANDARD_ERRORS = 2
"""Where the factors surely go together, it is enough that C is so near to material."""
_GROUPS = 64
"""Clusters are dealt into so many. The pairs within a group are lost, and no matrix grows with the rows."""
_MOST_PAIRS = 2**15
_PLACES_IN_A_SITE = 3
_FITTED_SHARE = 0.05
"""Controls and effects that use less of the rows cannot make the scores go together by enough to matter."""
_MOST_DRAWS, _CELLS_DRAWN = 16, 2**15

Pairs = Callable[[Floats], Floats]
"""From a value for each row, to the groups-by-groups sums of the products of neighbours' values."""


@dataclass(frozen=True)
class AlikeNeighbours:
    in_time: bool
    in_space: bool
    in_order: bool


def alike_neighbours(
    row_scores: RowScores, blocks: Ints, is_in_order: bool, likely_times: Floats, likely_places: Floats
) -> AlikeNeighbours:
    """By the data's own times and places, and by the order of the rows. The `blocks` are the clusters."""
    rows = len(row_scores.scores)
    units = min(blocks, key=np.max) if len(blocks) else np.arange(rows)
    count = int(units.max()) + 1
    groups = units if count <= _GROUPS else np.random.default_rng(0).integers(_GROUPS, size=count)[units]
    are_alike = partial(_are_alike, row_scores, units, _wild_draws(row_scores.residuals, row_scores.controls, units))

    def along(line: Floats, in_a_site: int) -> bool:
        """Groups can keep whole only one way of clustering."""
        return len(line) > 0 and len(blocks) < 2 and are_alike(_near_sites(line, in_a_site, groups))

    in_time, in_space = along(likely_times, 1), along(_z_order(likely_places), _PLACES_IN_A_SITE)
    in_order = is_in_order and not (in_time or in_space) and are_alike(_adjacent_rows(blocks, groups))
    return AlikeNeighbours(in_time, in_space, in_order)


def _are_alike(found: RowScores, units: Ints, draws: Floats, pairs: Pairs) -> bool:
    """`draws` are residuals from independent errors."""

    def shortfall(scores: Floats) -> tuple[Floats, float]:
        """The terms of C as shares of the variance, and their sum."""
        terms = pairs(scores) / divisor((np.bincount(units, scores) ** 2).sum())
        return terms, terms.sum()

    # Controls that move slowly turn neighbours' residuals against each other, which hides as much of what they share.
    hidden = max(-float(np.mean([_relative(pairs, draw).sum() for draw in draws])), 0.0) if len(draws) else 0.0

    def goes_together(factor: Floats) -> bool:
        terms = _relative(pairs, factor)
        return terms.sum() + hidden >= _MATERIAL - 1 and _is_significant(terms, -hidden)

    terms, share = shortfall(found.scores)
    if 1 + share + hidden + _STANDARD_ERRORS * np.sqrt(2) * np.linalg.norm(terms) < _MATERIAL:
        return False
    if goes_together(found.residuals) and goes_together(found.weights):
        return True
    if 1 + share < _MATERIAL or not _is_significant(terms):
        return False
    # In a small absorbed group the scores go together by construction, and the variance already allows for that.
    built_in = max(float(np.mean([shortfall(found.weights * draw)[1] for draw in draws])), 0.0) if len(draws) else 0.0
    return bool(1 + share >= _MATERIAL * (1 + built_in) and _is_significant(terms, built_in))


def _relative(pairs: Pairs, values: Floats) -> Floats:
    return pairs(values) / divisor(values @ values)


def _is_significant(terms: Floats, expected: float = 0) -> bool:
    """By the χ² with the first three moments of the quadratic form (Pearson 1959), which few periods make skewed."""
    if not (size := np.linalg.norm(terms)):
        return False
    unit = terms / size
    dof = max((unit @ unit * unit).sum(), 1e-3) ** -2
    excess = (terms.sum() - expected) / size
    return bool(excess > 0 and chdtrc(dof, dof + excess * np.sqrt(dof)) < _LEVEL)


def _wild_draws(residuals: Floats, controls: Projection, units: Ints) -> Floats:
    """A row for each draw of residuals from independent errors. The more rows the data have, the fewer it takes."""
    rows = len(residuals)
    # Counting the columns is far quicker than finding their rank.
    if controls.dummies.levels + len(controls.gram) < _FITTED_SHARE * rows or controls.rank < _FITTED_SHARE * rows:
        return np.empty((0, rows))
    rng, count = np.random.default_rng(0), np.clip(_CELLS_DRAWN // rows, 1, _MOST_DRAWS)
    flips = signs(rng, (units.max() + 1) * count).reshape(-1, count)[units]
    return controls.residuals(flips * residuals[:, None]).T


# Neighbours


def _adjacent_rows(clusters: Ints, groups: Ints) -> Pairs:
    """In a long table, a sample of the pairs stands for all."""
    total = len(groups) - 1
    first = np.arange(total) if total <= _MOST_PAIRS else np.random.default_rng(0).integers(total, size=_MOST_PAIRS)
    second = first + 1
    cells = groups[first] * _GROUPS + groups[second]
    counts = total / len(first) * (clusters[:, first] != clusters[:, second]).all(axis=0)

    def pairs(values: Floats) -> Floats:
        sums = np.bincount(cells, values[first] * values[second] * counts, _GROUPS**2)
        return _between_groups(sums.reshape(_GROUPS, _GROUPS))

    return pairs


def _near_sites(line: Floats, in_a_site: int, groups: Ints) -> Pairs:
    """Rows in one stretch of a line or, if there are many stretches, in the next. A row with NaN has no neighbours."""
    point_of_row, points = pd.factorize(line, sort=True)
    count = int(np.clip(len(points) // in_a_site, 1, MOST_SITES))
    cells = (np.r_[np.arange(len(points)) * count // len(points), count] * _GROUPS)[point_of_row] + groups

    def pairs(values: Floats) -> Floats:
        sums = np.bincount(cells, values, count * _GROUPS)[: count * _GROUPS].reshape(count, _GROUPS)
        return _between_groups(sums.T @ sums / 2 + (count >= FEW_SITES) * sums[:-1].T @ sums[1:])

    return pairs


def _between_groups(one_way: Floats) -> Floats:
    both_ways = one_way + one_way.T
    np.fill_diagonal(both_ways, 0)
    return both_ways


def _z_order(degrees: Floats) -> Floats:
    """Each place's position along Morton's curve, on which places that are close are mostly close on the map too."""
    steps = (np.nan_to_num(degrees) * (2**16 / 360)).astype(np.int32) & 0xFFFF
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        steps = (steps | steps << shift) & mask
    return np.where(np.isnan(degrees[:, 0] + degrees[:, 1]), np.nan, 2.0 * steps[:, 0] + steps[:, 1])


def _applies(inputs: Inputs) -> bool:
    has_neighbours = inputs["is_in_order"] or inputs["likely_times"].size or inputs["likely_places"].size
    return bool(has_neighbours) and has_scores(inputs)


STAGE = Stage("alike_neighbours", alike_neighbours, 1, applies=_applies)


def warnings(fit: Checked) -> Iterator[Notice]:
    for found in fit.records.get(STAGE.name, ()):
        if found.in_time or found.in_space or found.in_order:
            rows, cure = _advice(found, fit.sample)
            cure += " That needs cov='robust'." * fit.sample.dependence.is_classical
            yield Notice("dependent_rows", f"Rows {rows} have like errors, so the intervals are too short. {cure}")


def _advice(found: AlikeNeighbours, sample: Sample) -> tuple[str, str]:
    """Which rows go together, and the cure."""
    clues = sample.clues
    time, coordinates = f"time={clues.time!r}", f"coordinates={list(clues.coordinates)!r}"
    if found.in_time and found.in_space:
        return "that are close in time or space", f"Use {coordinates} with cluster={clues.time!r}, or {time}."
    if found.in_space:
        return "that are close in space", f"Use {coordinates}."
    if found.in_time:
        may_be_panel = not sample.dependence.labels and len(pd.unique(clues.times)) < sample.nobs
        units = " If firms, people or places recur, also give them to cluster=." * may_be_panel
        return "that are close in time", f"Use {time}.{units}"
    cure = (
        f"Use {time if clues.time else 'time='} if they are in order of time, cluster= if they belong to one firm or "
        "other group, or coordinates= if they are near on a map."
    )
    return "that follow each other in the data", cure
