"""Comparisons of numbers, labels and dates. Labels are compared once for each level, and never as floats."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hdiv.arrays import Bools
from hdiv.errors import InputError
from hdiv.read.labels import Levels, as_dates, as_numbers, first_days

_RELATIONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PERIODS = [re.compile(rf"\d{{4}}{period}") for period in (r"-\d\d", r"W\d\d", "Q[1-4]", "H[12]")]
"""Months, weeks, quarters and half-years. Those of one kind are in order as texts."""

OnUnknown: TypeAlias = Callable[[InputError], None]
"""Is told of a label that never occurs."""


class Side(NamedTuple):
    values: Any
    shown: str
    precision: np.dtype

    @property
    def has_labels(self) -> bool:
        return isinstance(self.values, pd.Categorical)

    @property
    def labels(self) -> list[str]:
        return self.values.categories.tolist() if self.has_labels else [str(self.values)]

    @property
    def days(self) -> list[str]:
        """A column's month counts as its first day. A constant's does not, since <= would leave out the others."""
        return first_days(self.labels) if self.has_labels else self.labels

    def by_row(self, by_level: Any) -> Any:
        return by_level[self.values.codes] if self.has_labels else by_level[0]


def is_among(side: Side, members: Sequence[Any], on_unknown: OnUnknown) -> Bools:
    if not side.has_labels:
        if texts := [member for member in members if isinstance(member, str)]:
            raise _numbers_against_text(side, repr(texts[0]))
        return np.isin(side.values, np.array(members, side.precision))
    levels = Levels(side.labels)
    # The extra place is for missing values, whose code is -1.
    is_member = np.zeros(len(side.labels) + 1, bool)
    for member in members:
        found = levels.find(member)
        if not found:
            on_unknown(levels.never_occurs(member, side.shown))
        is_member[found] = True
    return side.by_row(is_member)


def compare(left: Side, relation: ast.cmpop, right: Side, on_unknown: OnUnknown) -> Bools:
    """The answer for a row with a missing value is arbitrary."""
    holds = _RELATIONS[type(relation)]
    is_equality = isinstance(relation, ast.Eq | ast.NotEq)
    for side, other in ((left, right), (right, left)):
        if is_equality and side.has_labels and np.isscalar(other.values):
            return holds(is_among(side, [other.values], on_unknown), True)
        if isinstance(other.values, str) and not side.has_labels:
            raise _numbers_against_text(side, other.shown)
    if not (left.has_labels or right.has_labels):
        return np.asarray(holds(*_as_floats(left, right)))[()]
    for side in (left, right):
        if side.has_labels and not side.labels:
            return np.zeros(len(side.values), bool)
    if any(isinstance(side.values, np.ndarray) for side in (left, right)):
        return holds(*_as_floats(left, right))
    keys = _keys(left, right, is_equality)
    ranks = pd.factorize(np.array(keys, object), sort=True)[0]
    return holds(left.by_row(ranks[: len(left.labels)]), right.by_row(ranks[len(left.labels) :]))


def _keys(left: Side, right: Side, is_equality: bool) -> Sequence[Any]:
    """What the labels of both sides are ordered by: a category's own order, their dates, or their numbers."""
    labels = left.labels + right.labels
    if is_equality:
        return as_dates(left.days + right.days) or labels
    labelled = left if left.has_labels else right
    place = {label: i for i, label in enumerate(labelled.labels)}
    numbers = as_numbers(labels)
    if None not in numbers:
        return numbers
    if dates := as_dates(left.days + right.days):
        return dates
    if labelled.values.ordered and all(label in place for label in labels):
        return [place[label] for label in labels]
    if any(all(map(period.fullmatch, labels)) for period in _PERIODS):
        return labels
    other = right if labelled is left else left
    if as_dates(labelled.labels):
        raise InputError(f"{labelled.shown} holds dates, and {other.shown} is not one. Write it like '2020-12-31'.")
    if any(all(map(period.fullmatch, labelled.labels)) for period in _PERIODS):
        like = repr(labelled.labels[0])
        raise InputError(f"{labelled.shown} holds periods, and {other.shown} is not one. Write it like {like}.", [like])
    if labelled.values.ordered:
        stranger = next(label for label in labels if label not in place)
        error = Levels(labelled.labels).never_occurs(stranger, labelled.shown)
        raise InputError(str(error), cells=[*error.cells, repr(stranger)])
    if None not in as_numbers(labelled.labels) and not other.has_labels:
        raise InputError(f"{labelled.shown} holds numbers, and {other.shown} is not one. Compare it with a number.")
    word = repr(labels[numbers.index(None)])
    raise InputError(
        f"Cannot order {left.shown} and {right.shown}, because {word} is neither a number nor a date like "
        "2020-12-31. Use ==, != or `in` for labels, and rewrite a column of dates with the year first.",
        cells=[word],
    )


def _as_floats(left: Side, right: Side) -> list[Any]:
    """Both sides in the lesser precision: 0.3 in single is more than 0.3 in double."""
    precision = min(left.precision, right.precision)
    return [np.asarray(_numbers(side), precision) for side in (left, right)]


def _numbers(side: Side) -> Any:
    if not side.has_labels:
        return side.values
    numbers = as_numbers(side.labels)
    if None in numbers:
        word = repr(side.labels[numbers.index(None)])
        raise InputError(
            f"Cannot compare {side.shown} with numbers, because it holds {word}. Put a label in quotes.", cells=[word]
        )
    return side.by_row(np.array(numbers, float))


def _numbers_against_text(side: Side, text: str) -> InputError:
    return InputError(f"Cannot compare {side.shown} with the text {text}. Remove the quotes from a number or a column.")
