"""The model's columns, named before their values are formed, so that their memory can be counted first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.read.used import UsedColumns

ROLES = ("outcome", "endogenous", "controls", "instruments")


@dataclass(frozen=True, eq=False)
class Coding:
    """What the dummies of one set share. Sets are told apart by identity."""

    codes: Ints
    """Each used row's level, from 0, in any integer type. A base level has rows but no term."""
    values: Floats | None = None
    """Finite numbers that multiply the dummies, where a category is interacted with numbers."""


class Dummy(NamedTuple):
    """The column (codes == level) · values. It is all zeros if no row has the level."""

    coding: Coding
    level: int

    def column(self) -> Floats:
        values = 1.0 if self.coding.values is None else self.coding.values
        return np.where(self.coding.codes == self.level, values, 0.0)


class Term(NamedTuple):
    name: str
    source: str
    """The column or formula term that it comes from. Naming that selects all of its dummies."""
    values: Callable[[], Floats]
    """Forms the column, which must not be written to."""
    dummy: Dummy | None = None


def dummy_term(name: str, source: str, coding: Coding, level: int) -> Term:
    dummy = Dummy(coding, level)
    return Term(name, source, dummy.column, dummy)


def constant_term(name: str, rows: int) -> Term:
    """Stands for a category with one level, so that it is reported among the dropped columns."""
    return Term(name, name, partial(np.ones, rows))


def column_terms(name: str, columns: UsedColumns) -> list[Term]:
    """The column itself, or a dummy for each category but the first. A column is given up once it is used."""
    if not columns.is_categorical(name):
        return [Term(name, name, partial(columns.take, name))]
    column = columns.get(name)
    if len(column.categories) == 1:
        return [constant_term(name, len(column))]
    coding = Coding(column.codes)
    labels = column.categories.tolist()
    return [dummy_term(f"{name}[T.{labels[level]}]", name, coding, level) for level in range(1, len(labels))]


def reusable(term: Term) -> Term:
    """One that can be read many times, where the original gives up its column once it is read. Dummies stay codes."""
    return term if term.dummy else term._replace(values=np.ascontiguousarray(term.values(), float).view)


def all_reusable(by_role: Mapping[str, Sequence[Term]]) -> dict[str, list[Term]]:
    return {role: [reusable(term) for term in terms] for role, terms in by_role.items()}


def terms_on(terms: Sequence[Term], rows: Ints | Bools) -> list[Term]:
    """The same terms on some of their rows, or with the rows in another order. Dummies of one set stay one set."""

    @cache
    def recoded(coding: Coding) -> Coding:
        return Coding(coding.codes[rows], None if coding.values is None else coding.values[rows])

    def on_rows(term: Term) -> Term:
        if term.dummy is None:
            return term._replace(values=lambda: term.values()[rows])
        return dummy_term(term.name, term.source, recoded(term.dummy.coding), term.dummy.level)

    return [on_rows(term) for term in terms]
