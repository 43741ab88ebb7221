"""Placebo instruments: the real ones, shuffled so that they can explain nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.random import Generator

from hdiv.arrays import Ints
from hdiv.simulate.auditing.subject import Subject

_LEAST_MOVING = 0.5
"""Cells serve if at least this share of the rows are in ones where the instruments differ."""
_UNITS_PER_INSTRUMENT = 2
"""With fewer, as when each judge is a cluster, shuffled instruments would span much the same as the real ones."""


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

    def __str__(self) -> str:
        between = f"between the levels of {self.units.name}" if self.units.name else "between rows"
        return f"{between} within each level of {self.cells.name}" if self.cells.name else between


def choose_shuffle(subject: Subject) -> Shuffle:
    """The largest units in which the instruments are constant, within the smallest cells in which they vary."""
    n = len(subject.rows.numbers)
    patterns = Grouping("", np.zeros(n, np.int64))
    whole = patterns
    for values in subject.instrument_values():
        patterns = _crossed(patterns, Grouping("", pd.factorize(values)[0]))
    effects = [Grouping(name, codes) for name, codes in subject.rows.effects.items()]
    every_cell = [*sorted(_with_crossings(effects), key=lambda cells: -cells.count), whole]
    clusters = [Grouping(name, codes) for name, codes in subject.rows.clusters.items()]
    larger_units = [*_with_crossings(clusters), *(_crossed(a, b) for a in clusters for b in effects)]
    least_spare = _UNITS_PER_INSTRUMENT * len(subject.terms["instruments"])
    for units in sorted(larger_units, key=lambda units: units.count):
        for cells in every_cell if _is_within(units, patterns) else ():
            if _is_within(units, cells) and units.count - cells.count >= least_spare and _vary(patterns, cells):
                return Shuffle(units, cells)
    return Shuffle(Grouping("", np.arange(n)), next((cells for cells in every_cell if _vary(patterns, cells)), whole))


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
