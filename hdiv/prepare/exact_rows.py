"""Dropping the rows that the controls and instruments fit exactly, for methods that leave out each row in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import pandas as pd

from hdiv.arrays import Bools, Ints
from hdiv.errors import Notice
from hdiv.prepare.request import Needs
from hdiv.prepare.rows import UsedRows, check_enough
from hdiv.prepare.terms import Coding, Term, dummy_term


def without_exact_rows(
    terms: Mapping[str, Sequence[Term]], rows: UsedRows, usable: Bools, needs: Needs
) -> tuple[dict[str, list[Term]], UsedRows]:
    @cache
    def narrowed(coding: Coding) -> Coding:
        return Coding(coding.codes[usable], None if coding.values is None else coding.values[usable])

    def on_usable(term: Term) -> Term:
        if term.dummy is None:
            return term._replace(values=lambda: term.values()[usable])
        return dummy_term(term.name, term.source, narrowed(term.dummy.coding), term.dummy.level)

    def recoded(labels: dict[str, Ints]) -> dict[str, Ints]:
        return {name: pd.factorize(codes[usable])[0] for name, codes in labels.items()}

    notice = Notice(
        "singletons",
        f"{(~usable).sum():,} rows that the controls and instruments fit exactly, such as a judge's only case, "
        "were dropped.",
    )
    fewer = replace(
        rows,
        numbers=rows.numbers[usable],
        weights=None if rows.weights is None else rows.weights[usable],
        clusters=recoded(rows.clusters),
        effects=recoded(rows.effects),
        notices=(*rows.notices, notice),
    )
    check_enough(fewer, needs.least_rows, needs.label)
    return {role: [on_usable(term) for term in found] for role, found in terms.items()}, fewer
