"""Controls and instruments that cannot be exogenous, because of the columns that they are built from."""

from collections.abc import Collection, Mapping
from typing import TypeAlias

from hdiv.errors import InputError, listing

ColumnSets: TypeAlias = Collection[frozenset[str]]


def check_exogenous(made_of: Mapping[str, Mapping[str, frozenset[str]]]) -> None:
    """`made_of` gives, for each role and each of its terms, the data's columns that the term reads."""
    suspects = _endogenous_sets(*(made_of[role].values() for role in ("endogenous", "controls", "instruments")))
    suspects |= {columns for columns in made_of["outcome"].values() if len(columns) == 1}
    alone = frozenset().union(*(columns for columns in suspects if len(columns) == 1))
    together = [columns for columns in suspects if len(columns) > 1]
    culprits = {}
    for term, columns in {**made_of["controls"], **made_of["instruments"]}.items():
        if term in made_of["endogenous"] or term in made_of["outcome"]:
            continue  # refused later, as a column with two roles
        if found := (columns & alone).union(*(suspect for suspect in together if suspect <= columns)):
            culprits[term] = found
    if not culprits:
        return
    sources = sorted(frozenset().union(*culprits.values()))
    raise InputError(
        f"{listing(culprits)} {'is' if len(culprits) == 1 else 'are'} taken as exogenous, but built from "
        f"{listing(sources)}, which the formula treats as endogenous or as the outcome. That would bias the "
        "estimates. Make such a term endogenous, with an instrument of its own, as in [d + d:x ~ z + z:x]. If the "
        "endogenous part cancels, as in a leave-out mean, make that column in the data."
    )


def _endogenous_sets(endogenous: ColumnSets, controls: ColumnSets, instruments: ColumnSets) -> set[frozenset[str]]:
    """Sets of columns such that a term built from all of a set is endogenous.

    In [d + d:x ~ ...] that is d alone. In [d:x ~ ...] it is d if x is a control, and d and x together if neither is.
    """
    alone = {columns for columns in endogenous if len(columns) == 1}
    known = frozenset().union(*alone)
    exogenous_alone = frozenset().union(*(columns for columns in (*controls, *instruments) if len(columns) == 1))
    found = set(alone)
    for columns in endogenous:
        if not columns & known:
            rest = columns - exogenous_alone or columns.difference(*instruments)
            found |= {rest} if rest else {frozenset({name}) for name in columns}
    return found
