"""When a report shows the weak-instrument robust set beside the usual interval."""

import math
from contextlib import suppress

from hdiv.errors import InputError
from hdiv.inference.estimates import Estimates
from hdiv.inference.instruments import weak_iv_set
from hdiv.report.numbers import percent, union

Pieces = list[tuple[float, float]]

_MOST_SEARCHED = 4
"""With several endogenous regressors each set takes a search, so reports give them only for so many."""
_DISAGREES_BEYOND = 0.25
"""The share of the interval's length by which an end of the set may differ: about one standard error at 95%."""


def has_weak_instruments(result: Estimates) -> bool:
    return any(notice.code == "weak_instruments" for notice in result.warnings)


def weak_sets(result: Estimates, level: float) -> dict[str, Pieces]:
    """The set for each endogenous regressor that has one."""
    if result.score_moments is not None:
        return {result.endogenous[0]: weak_iv_set(result, level)}
    if len(result.endogenous) <= _MOST_SEARCHED:
        with suppress(InputError):
            return {name: weak_iv_set(result, level, name) for name in result.endogenous if name in result.params}
    return {}


def notable_sets(result: Estimates, level: float) -> dict[str, Pieces]:
    """The sets that a reader needs: all if the instruments are weak, and else those that disagree with the interval."""
    if has_weak_instruments(result):
        return weak_sets(result, level)
    sets = weak_sets(result, level) if len(result.endogenous) == 1 else {}
    bounds = result.coefficients(level)[["lower", "upper"]].dropna()
    return {
        name: pieces for name, pieces in sets.items() if name in bounds.index and disagree(pieces, *bounds.loc[name])
    }


def disagree(pieces: Pieces, lower: float, upper: float) -> bool:
    """The set is not one interval, has an end far from the interval's, or gives another verdict on 0."""
    if len(pieces) != 1:
        return True
    ((start, end),) = pieces
    gap = max(abs(start - lower), abs(end - upper))
    if math.isinf(gap) or gap > _DISAGREES_BEYOND * (upper - lower):
        return True
    return (start <= 0 <= end) != (lower <= 0 <= upper)


def warning_items(result: Estimates, level: float, shows_sets: bool = False) -> list[tuple[str, str]]:
    """Codes and messages. A reader of a page cannot call `weak_iv_set()`, so advice to do so gives way to the set.

    With `shows_sets`, the caller prints the notable sets above the warnings, which then only point there.
    """
    items = []
    for notice in result.warnings:
        sets = weak_sets(result, level) if notice.cure else {}
        found = [f"The robust {percent(level)} set for {name!r} is {union(pieces)}." for name, pieces in sets.items()]
        if found and shows_sets and notable_sets(result, level):
            found = ["Use the robust set above."]
        items.append((notice.code, " ".join([notice.problem, *found]) if found else notice.message))
    return items
