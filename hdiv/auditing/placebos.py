"""Placebos: the real instruments, moved so that they explain nothing but keep their own dependence."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import singledispatch
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.random import Generator

from hdiv.arrays import Floats, Ints
from hdiv.auditing.subject import Subject
from hdiv.dependence.base import Dependence, signs
from hdiv.dependence.named import NamedRule
from hdiv.dependence.nearby import FEW_SITES, Nearby
from hdiv.dependence.shares import ShiftShare
from hdiv.dependence.shocks import panel_units
from hdiv.dependence.sites import Sites, TimeSites
from hdiv.dependence.units import FEW_UNITS

_LEAST_MOVING = 0.5
"""Cells serve if at least this share of the rows are in ones where the instruments differ."""
_UNITS_PER_INSTRUMENT = 2
"""With fewer, as when each judge is a cluster, shuffled instruments would span much the same as the real ones."""
_LEAST_SHIFT = 0.15
"""As a share of the periods or places. A shorter one would leave an instrument near itself."""


class Placebos(Protocol):
    """Its text finishes the sentence "The instruments were shuffled 50 times"."""

    def draw(self, subject: Subject, rng: Generator) -> Subject: ...


class NoPlacebos(NamedTuple):
    reason: str


@singledispatch
def choose_placebos(dependence: Dependence, subject: Subject) -> Placebos | NoPlacebos:
    """A kind whose dependence reaches beyond its blocks registers its own."""
    return choose_shuffle(subject)


@choose_placebos.register
def _of_named(rule: NamedRule, subject: Subject) -> Placebos | NoPlacebos:
    return choose_placebos(rule.ours, subject)


# Rows and clusters


@dataclass(frozen=True)
class Grouping:
    name: str
    labels: Ints
    """From 0, without gaps."""

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def members(self) -> Ints:
        """One row of each group."""
        rows = np.empty(self.count, np.int64)
        rows[self.labels] = np.arange(len(self.labels))
        return rows


@dataclass(frozen=True)
class Shuffle:
    """Units, which are rows or groups of rows, swap their instruments with others in the same cell."""

    units: Grouping
    cells: Grouping

    def donors(self, rng: Generator) -> Ints:
        """For each row, the one whose instruments it takes."""
        members = self.units.members
        cells = self.cells.labels[members]
        donors = np.empty_like(members)
        donors[np.argsort(cells, kind="stable")] = members[np.lexsort([rng.random(len(members)), cells])]
        return donors[self.units.labels]

    def draw(self, subject: Subject, rng: Generator) -> Subject:
        return subject.with_instruments_from(self.donors(rng))

    def __str__(self) -> str:
        between = f"between the levels of {self.units.name}" if self.units.name else "between rows"
        return f"{between} within each level of {self.cells.name}" if self.cells.name else between


def choose_shuffle(subject: Subject) -> Shuffle:
    """The largest units in which the instruments are constant, within the smallest cells in which they vary."""
    n = len(subject.rows.numbers)
    patterns, whole = _patterns(subject), Grouping("", np.zeros(n, np.int64))
    effects = [Grouping(name, codes) for name, codes in subject.rows.effects.items()]
    every_cell = [*sorted(_with_crossings(effects), key=lambda cells: -cells.count), whole]
    clusters = [Grouping(name, codes) for name, codes in subject.rows.dependence.named_blocks.items()]
    larger_units = [*_with_crossings(clusters), *(_crossed(a, b) for a in clusters for b in effects)]
    least_spare = _UNITS_PER_INSTRUMENT * len(subject.terms["instruments"])
    for units in sorted(larger_units, key=lambda units: units.count):
        for cells in every_cell if _is_within(units, patterns) else ():
            if _is_within(units, cells) and units.count - cells.count >= least_spare and _vary(patterns, cells):
                return Shuffle(units, cells)
    return Shuffle(Grouping("", np.arange(n)), next((cells for cells in every_cell if _vary(patterns, cells)), whole))


def _patterns(subject: Subject) -> Grouping:
    """The rows that have the same instruments."""
    patterns = Grouping("", np.zeros(len(subject.rows.numbers), np.int64))
    for values in subject.instrument_values():
        patterns = _crossed(patterns, Grouping("", pd.factorize(values)[0]))
    return patterns


def _with_crossings(groupings: list[Grouping]) -> Iterator[Grouping]:
    for size in range(1, len(groupings) + 1):
        for crossed, *others in combinations(groupings, size):
            for other in others:
                crossed = _crossed(crossed, other)
            yield crossed


def _crossed(a: Grouping, b: Grouping) -> Grouping:
    return Grouping(f"{a.name} × {b.name}", pd.factorize(a.labels.astype(np.int64) * b.count + b.labels)[0])


def _is_within(finer: Grouping, coarser: Grouping) -> bool:
    return bool((coarser.labels[finer.members][finer.labels] == coarser.labels).all())


def _vary(patterns: Grouping, cells: Grouping) -> bool:
    kinds = np.bincount(cells.labels[_crossed(cells, patterns).members])
    return bool((kinds[cells.labels] > 1).mean() >= _LEAST_MOVING)


# Time and space


@dataclass(frozen=True)
class Shift:
    """The rows of each unit form a ring, in the order of their periods or places, and the instruments move round it."""

    places: Ints
    """Each row's, along a path through the periods or the map."""
    units: Ints
    swaps_units: bool
    """Unless their effects are absorbed, a unit's own level of an instrument would still explain something."""
    along: str

    def draw(self, subject: Subject, rng: Generator) -> Subject:
        order = np.lexsort([self.places, self.units])
        sizes = np.bincount(self.units)
        firsts = np.cumsum(sizes) - sizes
        own = self.units[order]
        giver = rng.permutation(len(sizes))[own] if self.swaps_units else own
        on_ring = (np.arange(len(order)) - firsts[own] + 0.5) / sizes[own]
        shifted = (on_ring + rng.uniform(_LEAST_SHIFT, 1 - _LEAST_SHIFT)) % 1
        donors = np.empty_like(order)
        donors[order] = order[firsts[giver] + (shifted * sizes[giver]).astype(np.int64)]
        return subject.with_instruments_from(donors)

    def __str__(self) -> str:
        return f"by moving them together along {self.along}"


@choose_placebos.register
def _of_nearby(dependence: Nearby, subject: Subject) -> Placebos | NoPlacebos:
    sites, effects = dependence.sites, list(subject.rows.effects.values())
    if (count := len(sites.points)) < FEW_SITES:
        return NoPlacebos(f"With only {count} {dependence.unit}s, a moved instrument would stay close to the real one.")
    units = panel_units(dependence, effects)
    if units is None or np.median(np.bincount(units)[units]) < FEW_SITES:
        units = np.zeros(dependence.rows, np.int64)
    are_absorbed = any(_is_within(Grouping("", codes), Grouping("", units)) for codes in effects)
    along = next(iter(dependence.numbers)) if isinstance(sites, TimeSites) else "a path through the map"
    return Shift(_path(sites), units, not are_absorbed, along)


def _path(sites: Sites) -> Ints:
    """Each row's place on it. On a map, it follows Ward's tree with the shortest steps between its leaves."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    if isinstance(sites, TimeSites):
        return sites.point_of_row
    ranks = np.argsort(leaves_list(linkage(sites.centres, "ward", optimal_ordering=True)))
    return ranks[sites.codes] * len(sites.points) + sites.point_of_row


# Sectors


@dataclass(frozen=True)
class NewSigns:
    """Each instrument is its mean + Sg + a remainder. Clusters of sectors, and rows or their clusters, get signs."""

    dependence: ShiftShare
    means: Floats
    shocks: Floats
    remainders: Floats

    def draw(self, subject: Subject, rng: Generator) -> Subject:
        sectors = self.dependence.sectors
        shocks = self.shocks * signs(rng, sectors.cluster_count)[sectors.clusters]
        values = self.means + sectors.shares @ shocks + self.remainders * self.dependence.units.multipliers(rng)
        pairs = zip(subject.terms["instruments"], np.ascontiguousarray(values.T), strict=True)
        return subject.with_instruments([term._replace(values=column.view) for term, column in pairs])

    def __str__(self) -> str:
        return "by giving the sectors' shocks random signs"


@choose_placebos.register
def _of_shares(dependence: ShiftShare, subject: Subject) -> Placebos | NoPlacebos:
    instruments = subject.terms["instruments"]
    if any(term.dummy for term in instruments):
        return NoPlacebos("Dummies are not made of shocks, and a shuffle would lose their tie to the shares.")
    values = np.column_stack([term.values() for term in instruments])
    means = np.average(values, axis=0, weights=dependence.weights)
    weighted = (values - means) * dependence.constant[:, None]
    is_spanned = dependence.count < _UNITS_PER_INSTRUMENT * len(instruments)
    if is_spanned or np.median(dependence.effective_units(weighted, len(instruments))) < FEW_UNITS:
        return NoPlacebos("The instruments rest on so few shocks that new signs would give much the same ones.")
    shocks = dependence.implied_shocks(weighted)
    return NewSigns(dependence, means, shocks, values - means - dependence.sectors.shares @ shocks)
