"""The data under audit as they were given."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdiv.arrays import Floats, Ints, json_array
from hdiv.dependence.kinds import as_arrays, from_arrays
from hdiv.fitting.spec import Spec
from hdiv.formula.terms import ROLES, Coding, Term, dummy_term, reusable, terms_on
from hdiv.pipeline.stage import digest
from hdiv.sample.build import sample_from_terms
from hdiv.sample.model import read_model
from hdiv.sample.rows import UsedRows, check_enough
from hdiv.sample.sample import Sample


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
        return self.with_instruments(terms_on(self.terms["instruments"], donors))

    def with_instruments(self, instruments: list[Term]) -> "Subject":
        return replace(self, terms={**self.terms, "instruments": instruments})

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
        return arrays | {"names": json_array(names)}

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
