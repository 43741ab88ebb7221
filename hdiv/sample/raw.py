"""The columns as they were given, for learners. Straight lines get them centred, weighted and net of the effects."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import InputError
from hdiv.formula.terms import Coding, Dummy, Term
from hdiv.memory import LIMIT_VARIABLE, available_bytes, gigabytes
from hdiv.sample.needs import RawKind
from hdiv.sample.rows import UsedRows

MOST_LEVELS = 12
"""Trees learn little from the dummies of a larger category, and straight lines lose nothing of what they add."""
_COPIES = 4
"""As given, standardised, and a fold's rows of each."""


@dataclass(frozen=True)
class Raw:
    controls: Floats
    """In the model's order, with any that straight lines drop as spanned. Absorbed effects come last."""
    base_levels: Floats
    """The dummies that the coding of those leaves out."""
    is_of_many: Bools
    """For the `controls` and then the `base_levels`: whether it is a level of a large category."""
    large_categories: dict[str, Ints]
    """Their codes, by name."""
    variables: dict[str, Term]
    """The outcome, the endogenous regressors and the instruments, by name. None is formed until it is wanted."""
    weights: Floats | None


def raw_columns(
    terms: Mapping[str, Sequence[Term]], dummies: Sequence[Dummy | None], rows: UsedRows, kind: RawKind
) -> Raw:
    """`dummies` says of each control whether it is a level of a category, which the data may hold as columns."""
    wants_all = kind is RawKind.EVERYTHING
    controls = [term._replace(dummy=dummy) for term, dummy in zip(terms["controls"], dummies, strict=True)]
    for name, codes in rows.effects.items() if wants_all else ():
        coding = Coding(codes)
        levels = (Dummy(coding, level) for level in range(codes.max() + 1))
        controls += [Term(name, name, level.column, level) for level in levels]

    members = defaultdict(list)
    for term in controls:
        if term.dummy:
            members[term.dummy.coding].append((term.source, term.dummy.level))
    present = {coding: set(np.unique(coding.codes).tolist()) for coding in members}
    large = {coding: members[coding][0][0] for coding in members if len(present[coding]) > MOST_LEVELS}
    omitted = [
        Dummy(coding, level)
        for coding in members
        for level in sorted(present[coding] - {level for _, level in members[coding]})
    ]
    given, bases = (
        [term for term in group if wants_all or not (term.dummy and term.dummy.coding in large)]
        for group in (controls, [Term("", "", level.column, level) for level in omitted])
    )
    variables = [*terms["outcome"], *terms["endogenous"], *terms["instruments"]] if wants_all else []
    _check_fits(len(rows.numbers), len(given) + len(bases))
    return Raw(
        controls=_formed(given, len(rows.numbers)),
        base_levels=_formed(bases, len(rows.numbers)),
        is_of_many=np.array([bool(term.dummy and term.dummy.coding in large) for term in (*given, *bases)], bool),
        large_categories={name: coding.codes for coding, name in large.items()},
        variables={term.name: term for term in variables},
        weights=rows.weights,
    )


def _formed(terms: Sequence[Term], rows: int) -> Floats:
    formed = np.empty((rows, len(terms)), order="F")
    for column, term in zip(formed.T, terms, strict=True):
        column[:] = term.values()
    return formed


def _check_fits(rows: int, columns: int) -> None:
    if (size := 8 * _COPIES * rows * columns) > (available := available_bytes()):
        raise InputError(
            f"A learner needs about {gigabytes(size)} of memory for {rows:,} rows of {columns:,} controls, and "
            f"{gigabytes(available)} is available. Use fewer rows or controls. {LIMIT_VARIABLE} overrides the limit."
        )
