"""What the data suggest about which rows are neighbours. Only the warning `dependent_rows` reads it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats, Ints
from hdiv.formula.terms import Term
from hdiv.read.glance import Glance
from hdiv.read.used import UsedColumns

_LEAST_VALUES = 5
"""With fewer periods, what their rows share cannot be told from an effect that differs by period."""
_MOST_IN_ONE_DIRECTION = 0.7
"""Of a column's changes from row to row. It is a half for a series, and more where rows are sorted within groups."""
_ROWS_COUNTED = 2**14


@dataclass(frozen=True, eq=False)
class Clues:
    """By default there are none."""

    is_in_order: bool = False
    """Whether the order of the rows may mean something. It does not if they were sorted by one of the variables."""
    time: str = ""
    times: Floats = field(default_factory=lambda: np.empty(0))
    coordinates: tuple[str, ...] = ()
    places: Floats = field(default_factory=lambda: np.empty((0, 2)))

    def on(self, kept: Bools) -> "Clues":
        times = self.times[kept] if self.time else self.times
        return replace(self, times=times, places=self.places[kept] if self.coordinates else self.places)


def clues_from(glance: Glance, rows: Ints, variables: Sequence[Term], used: UsedColumns) -> Clues:
    """`variables` are the outcome and the endogenous regressors."""
    clues = Clues(not (_is_sorted_by_one(used) or any(_mostly_rises(term.values()) for term in variables)))
    # A duration may be called a time too.
    columns = {name: glance.numbers(name, rows) for name in glance.times if not _is_among(name, variables)}
    if columns:
        time = max(columns, key=lambda name: _value_count(columns[name]))
        if _value_count(columns[time]) >= _LEAST_VALUES:
            clues = replace(clues, time=time, times=columns[time])
    if glance.coordinates:
        places = np.column_stack([glance.numbers(name, rows) for name in glance.coordinates])
        if not (np.abs(places) > [90, 360]).any() and _value_count(places[:, 0]) >= _LEAST_VALUES:
            clues = replace(clues, coordinates=glance.coordinates, places=places)
    return clues


def _is_among(column: str, variables: Sequence[Term]) -> bool:
    return any(column in (term.source, *re.split(r"\W+", term.source)) for term in variables)


def _mostly_rises(values: Floats) -> bool:
    """Or mostly falls."""
    rises, falls = np.count_nonzero(values[1:] > values[:-1]), np.count_nonzero(values[1:] < values[:-1])
    return bool(max(rises, falls) > _MOST_IN_ONE_DIRECTION * (rises + falls))


def _is_sorted_by_one(used: UsedColumns) -> bool:
    """By a column with many values. One that has equal steps is a trend, and then the order is that of time."""
    names = used.numeric_names()
    steps = np.diff(used.glimpse(names), axis=0) if names else np.empty((0, 0))
    is_sorted = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & ((steps != 0).sum(axis=0) >= _LEAST_VALUES)
    sizes = np.abs(steps[:, is_sorted])
    is_trend = (np.isclose(sizes, sizes.max(axis=0, initial=0)) | (sizes == 0)).all(axis=0)
    return bool(is_sorted.any() and not is_trend.any())


def _value_count(values: Floats) -> int:
    """Among the first rows, and some that are spread over the rest."""
    some = np.r_[values[:_ROWS_COUNTED], values[:: len(values) // _ROWS_COUNTED + 1]]
    return len(pd.unique(some[~np.isnan(some)]))
