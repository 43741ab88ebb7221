"""The data under audit: the model's columns as they were given, from which each method prepares its own sample."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.pipeline.keys import digest
from hdiv.prepare.build import sample_from_terms
from hdiv.prepare.model import read_model
from hdiv.prepare.rows import UsedRows, check_enough
from hdiv.prepare.sample import Sample
from hdiv.prepare.terms import ROLES, Coding, Term, dummy_term
from hdiv.spec import Spec


@dataclass(frozen=True, eq=False)
class Subject:
    """Its terms can be formed many times, unlike those that come straight from a file."""

    terms: Mapping[str, list[Term]]
    rows: UsedRows

    @classmethod
    def read(cls, data: Any, spec: Spec) -> "Subject":
        terms, rows = read_model(data, spec)
        return cls({role: [_held(term) for term in members] for role, members in terms.items()}, rows)

    def sample(self, spec: Spec) -> Sample:
        check_enough(self.rows, spec.needs.least_rows, spec.needs.label)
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
        instruments = self.terms["instruments"]
        moved = {
            coding: Coding(coding.codes[donors], None if coding.values is None else coding.values[donors])
            for coding in _codings(instruments)
        }

        def taken(term: Term) -> Term:
            if term.dummy is None:
                return term._replace(values=lambda: term.values()[donors])
            return dummy_term(term.name, term.source, moved[term.dummy.coding], term.dummy.level)

        return replace(self, terms={**self.terms, "instruments": [taken(term) for term in instruments]})

    @cached_property
    def key(self) -> str:
        return digest({name: digest(array) for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, np.ndarray]:
        """All that decides a fit's numbers, as an entry of a store. `from_arrays` is the inverse."""
        arrays = {"numbers": self.rows.numbers}
        if self.rows.weights is not None:
            arrays["weights"] = self.rows.weights
        for kind, labels in (("clusters", self.rows.clusters), ("effects", self.rows.effects)):
            arrays |= {f"{kind}.{j}": codes for j, codes in enumerate(labels.values())}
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
        names = {"terms": layout, "clusters": list(self.rows.clusters), "effects": list(self.rows.effects)}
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

        def labels(kind: str) -> dict[str, Ints]:
            return {name: arrays[f"{kind}.{j}"] for j, name in enumerate(names[kind])}

        return cls(terms, UsedRows(arrays["numbers"], arrays.get("weights"), labels("clusters"), labels("effects")))


def _held(term: Term) -> Term:
    return term if term.dummy else term._replace(values=np.ascontiguousarray(term.values(), float).view)


def _codings(terms: list[Term]) -> list[Coding]:
    return list(dict.fromkeys(term.dummy.coding for term in terms if term.dummy))
