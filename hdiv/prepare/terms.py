"""The model's columns, named before their values are formed, so that their memory can be counted first."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.read.cells import Column

ROLES = ("outcome", "endogenous", "controls", "instruments")


class Term(NamedTuple):
    name: str
    source: str
    """The column or formula term that it comes from. Naming that selects all of its dummies."""
    values: Callable[[], Floats]


def column_terms(name: str, columns: dict[str, Column]) -> list[Term]:
    """The column itself, or a dummy for each category but the first. A column is given up once it is used."""
    column = columns[name]
    if not isinstance(column, pd.Categorical):
        return [Term(name, name, partial(columns.pop, name))]
    if len(column.categories) == 1:
        return [Term(name, name, partial(np.ones, len(column)))]
    return [
        Term(f"{name}[T.{level}]", name, partial(np.equal, column.codes, code))
        for code, level in enumerate(column.categories[1:], 1)
    ]
