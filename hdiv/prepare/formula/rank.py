"""Which dummies an interaction needs, so that it adds to the earlier terms just what it spans beyond them.

These are the rules of patsy and formulaic. A category spans the intercept and its dummies but the base, so the term
g:x spans the pieces x and g⁻:x, where g⁻ is g without its base level. Pieces that earlier terms span are left out,
and two that differ by one reduced category are joined again into one with all of that category's dummies.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

from hdiv.errors import InputError
from hdiv.prepare.formula.factors import Factor

MAX_CATEGORIES = 10
"""In one interaction, which has two pieces for each."""
_MAX_STEPS = 200_000
"""A step lists one piece, or compares a few. This many take about a second."""


class Part(NamedTuple):
    factor: Factor
    is_reduced: bool


Piece: TypeAlias = tuple[Part, ...]


class Span:
    """What the terms so far span, starting from the intercept."""

    def __init__(self, earlier: "Span | None" = None) -> None:
        self._pieces: set[frozenset[Part]] = {frozenset()} if earlier is None else set(earlier._pieces)
        self._steps = 0

    def add(self, factors: Sequence[Factor]) -> list[Piece]:
        """The pieces that a term adds."""
        categories = sum(factor.spans_intercept for factor in factors)
        self._spend(2**categories if categories <= MAX_CATEGORIES else _MAX_STEPS + 1)
        choices = [[(Part(f, True),), ()] if f.spans_intercept else [(Part(f, False),)] for f in factors]
        pieces = [sum(choice, ()) for choice in product(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in self._pieces]
        self._pieces.update(map(frozenset, new))
        self._spend(len(new) ** 2 // 8)
        return _joined(new)

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MAX_STEPS:
            raise InputError(
                f"The formula interacts too many categories. The limit is {MAX_CATEGORIES} in one term, and fewer if "
                "there are many such terms. Use interactions of a lower order, or absorb='a^b^c'."
            )


def _joined(pieces: Iterable[Piece]) -> list[Piece]:
    kept: dict[frozenset[Part], Piece] = {}
    for piece in sorted(pieces, key=len):
        parts = frozenset(piece)
        smaller = {parts - {part}: part for part in piece if part.is_reduced}
        partner = next((key for key in kept if key in smaller), None)
        if partner is None:
            kept[parts] = piece
            continue
        del kept[partner]
        whole = tuple(Part(part.factor, False) if part == smaller[partner] else part for part in piece)
        kept = {frozenset(joined): joined for joined in _joined([*kept.values(), whole])}
    return list(kept.values())
