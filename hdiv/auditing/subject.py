"""The data under audit as they were given, and placebos, in which their instruments are shuffled."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from hdiv.arrays import Floats, Ints
from hdiv.dependence.kinds import as_arrays, from_arrays
from hdiv.fitting.spec import Spec
from hdiv.formula.terms import ROLES, Coding, Term, dummy_term, reusable, terms_on
from hdiv.pipeline.stage import digest
from hdiv.sample.build import sample_from_terms
from hdiv.sample.model import read_model
from hdiv.sample.rows import UsedRows, check_enough
from hdiv.sample.sample import Sample

_LEAST_MOVING = 0.5
"""Cells serve if at least this share of the rows are in ones where the instruments differ."""
_UNITS_PER_INSTRUMENT = 2
"""With fewer, as when each judge is a cluster, shuffled instruments would span much the same as the real ones."""


@dataclass(frozen=True, eq=False)
class Subject:
    """Its terms can be formed many times, unlike those that come straight from a file."""

    terms: Mapping[str, list[Term]]
    rows: UsedRows

    @classmethod
    def read(cls, data: Any, spec: Spec) -> "Subject":
        terms, rows = read_model(data, spec)
        return cls({role: [reusable(term) for term in members] for role, members in terms.items()}, rows)

    def sample(self, spec: Spec) -> Sample:
        check_enough(self.rows, spec.needs)
        return sample_from_terms(self.terms, self.rows, spec)

    def variables(self) -> dict[str, Floats]:
        """The outcome and the endogenous regressors."""
        return {term.name: term.values() for term in (*self.terms["outcome"], *self.terms["endogenous"])}

    def instrument_values(self) -> Iterator[Floats | Ints]:
        """Columns that tell each row's instruments, with one for a whole set of dummies."""
        instruments = self.terms["instruments"]
        yield from (term.values() for term in instruments if term.dummy is None)
        for coding in _codings(instruments):
            yield from (coding.codes,) if coding.values is None else (coding.codes, coding.values)

    def with_instruments_from(self, donors: Ints) -> "Subject":
        """Row i takes all the instruments of row `donors[i]`."""
        return replace(self, terms={**self.terms, "instruments": terms_on(self.terms["instruments"], donors)})

    @cached_property
    def key(self) -> str:
        return digest({name: digest(array) for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, np.ndarray]:
        """All that decides a fit's numbers, as an entry of a store. `from_arrays` is the inverse."""
        arrays = {"numbers": self.rows.numbers}
        if self.rows.weights is not None:
            arrays["weights"] = self.rows.weights
        arrays |= as_arrays(self.rows.dependence)
        arrays |= {f"effects.{j}": codes for j, codes in enumerate(self.rows.effects.values())}
        every = [(role, term) for role, members in self.terms.items() for term in members]
        places = {coding: place for place, coding in enumerate(_codings([term for _, term in every]))}
        for coding, place in places.items():
            arrays[f"codes.{place}"] = coding.codes
            if coding.values is not None:
                arrays[f"multipliers.{place}"] = coding.values
        layout = []
        for j, (role, term) in enumerate(every):
            if term.dummy is None:
                arrays[f"values.{j}"] = term.values()
            dummy = term.dummy and [places[term.dummy.coding], int(term.dummy.level)]
            layout.append([role, term.name, term.source, dummy])
        names = {"terms": layout, "effects": list(self.rows.effects)}
        return arrays | {"names": np.frombuffer(json.dumps(names).encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Subject":
        names = json.loads(arrays["names"].tobytes())
        terms: dict[str, list[Term]] = {role: [] for role in ROLES}
        codings: dict[int, Coding] = {}
        for j, (role, name, source, dummy) in enumerate(names["terms"]):
            if dummy is None:
                terms[role].append(Term(name, source, arrays[f"values.{j}"].view))
                continue
            place, level = dummy
            coding = codings.setdefault(place, Coding(arrays[f"codes.{place}"], arrays.get(f"multipliers.{place}")))
            terms[role].append(dummy_term(name, source, coding, level))
        effects = {name: arrays[f"effects.{j}"] for j, name in enumerate(names["effects"])}
        return cls(terms, UsedRows(arrays["numbers"], from_arrays(arrays), arrays.get("weights"), effects))


def _codings(terms: list[Term]) -> list[Coding]:
    return list(dict.fromkeys(term.dummy.coding for term in terms if term.dummy))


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
    clusters = [Grouping(name, codes) for name, codes in subject.rows.dependence.named_blocks.items()]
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
