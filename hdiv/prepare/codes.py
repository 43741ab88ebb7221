"""Dummies: which stay codes, and how those are scaled."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats
from hdiv.prepare.terms import Coding, Term
from hdiv.solve.dummies import Dummies, DummyProjection

CODED_FROM = 2_000_000
"""Rows times dummies. Fewer are quicker dense."""
_SMALLEST_SET = 9
"""A smaller set is cheap dense, and as codes it would link blocks that are otherwise solved apart."""
_MOST_OFFSET = 10
"""Dummies times a number whose mean is so many times its spread, such as the year, need the digits of dense columns."""
_FLAT_BELOW = 1e-9


class ScaledSet(NamedTuple):
    dummies: Dummies
    """Times √weight, and of mean square 1 once the effects are removed."""
    means: Floats
    scales: Floats
    flat: dict[int, str]


def coded_sets(terms: Sequence[Term], roles: Sequence[str], targets: Collection[str], rows: int) -> list[list[int]]:
    """The places of the terms that stay codes, set by set. Targets are dense."""
    members: dict[tuple[Coding, str], list[int]] = defaultdict(list)
    for place, (term, role) in enumerate(zip(terms, roles, strict=True)):
        if term.dummy is not None and role in ("controls", "instruments") and term.name not in targets:
            members[term.dummy.coding, role].append(place)
    sets = [places for (coding, _), places in members.items() if len(places) >= _SMALLEST_SET and _is_centred(coding)]
    return sets if rows * sum(map(len, sets)) > CODED_FROM else []


def scaled_set(terms: Sequence[Term], constant: Floats, effects: DummyProjection) -> ScaledSet:
    """The same means and scales as `hdiv.prepare.scaling.standardise` gives dense columns, from counts."""
    dummies = [term.dummy for term in terms if term.dummy is not None]
    coding, levels = dummies[0].coding, [dummy.level for dummy in dummies]
    column_of = np.full(max(*levels, int(coding.codes.max())) + 1, -1)
    column_of[levels] = np.arange(len(levels))
    codes = column_of[coding.codes]
    values = constant * (codes >= 0) * (1 if coding.values is None else coding.values)
    raw = Dummies(np.maximum(codes, 0), values, len(levels))

    n, squares = len(constant), raw.squares()
    means = raw.sums(constant[:, None])[:, 0] / n
    left = squares - effects.explained(raw)
    is_constant = squares - n * means**2 <= _FLAT_BELOW * squares
    is_flat = is_constant | (left <= _FLAT_BELOW * squares)
    flat = {int(j): "constant" if is_constant[j] else "absorbed by the fixed effects" for j in np.flatnonzero(is_flat)}
    scales = np.sqrt(np.where(is_flat, n, left) / n)
    return ScaledSet(raw._replace(values=values / scales[raw.codes]), means, scales, flat)


def _is_centred(coding: Coding) -> bool:
    return coding.values is None or abs(coding.values.mean()) <= _MOST_OFFSET * coding.values.std()
