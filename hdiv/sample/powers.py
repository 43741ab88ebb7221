"""Powers and pairwise products, the expansion of the paper's application."""

import math
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import combinations

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError, listing, suggest
from hdiv.formula.evaluation import MAX_DEGREE
from hdiv.memory import check_room
from hdiv.read.used import MAX_COLUMNS
from hdiv.validation import whole_number


def expand(
    data: pd.DataFrame, columns: str | Sequence[str] | None = None, *, degree: int = 3, products: bool = True
) -> pd.DataFrame:
    """A copy of `data` with powers ("a^2") and pairwise products ("a:b") of some columns added.

    A new name starts with the name of its first factor, so a glob such as "x_*" also matches the new terms.
    A column with at most two values gets no powers, since they would repeat it.

    Args:
        data: A pandas DataFrame.
        columns: Names or globs. By default every column.
        degree: The highest power, at most 50.
        products: Add the product of each pair.

    Returns:
        The columns of `data`, then the powers, then the products.

    Examples:
        >>> import hdiv, pandas as pd
        >>> list(hdiv.expand(pd.DataFrame({"age": [20, 30, 40], "union": [0, 1, 1]}), degree=2))
        ['age', 'union', 'age^2', 'age:union']
    """
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"expand takes a pandas DataFrame, not {type(data).__name__}.")
    degree = whole_number("degree", degree, 1, MAX_DEGREE)
    values = {name: _numbers(data, name) for name in _select(data, columns)}
    powered = [name for name, column in values.items() if len(np.unique(column[~np.isnan(column)])) > 2]
    _check_size(len(data), len(powered) * (degree - 1) + (math.comb(len(values), 2) if products else 0))
    terms = {f"{name}^{power}": values[name] ** power for name in powered for power in range(2, degree + 1)}
    if products:
        terms |= {f"{a}:{b}": values[a] * values[b] for a, b in combinations(values, 2)}
    if taken := [name for name in terms if name in data.columns]:
        raise InputError(f"The data already have columns {listing(taken)}. Expand once, or rename them.")
    return pd.concat([data, pd.DataFrame(terms, index=data.index)], axis=1)


def _check_size(rows: int, added: int) -> None:
    if added > MAX_COLUMNS:
        raise InputError(
            f"expand would add {added:,} columns, and the limit is {MAX_COLUMNS:,}. Name fewer columns, lower the "
            "degree, or pass products=False."
        )
    # Each column is held twice: by itself, and in the frame.
    check_room(2 * 8 * rows * added, f"Expanding to {added:,} more columns")


def _select(data: pd.DataFrame, columns: str | Sequence[str] | None) -> list[str]:
    if columns is None:
        return list(data.columns)
    selected = []
    for pattern in [columns] if isinstance(columns, str) else columns:
        found = [pattern] if pattern in data.columns else [c for c in data if fnmatchcase(str(c), str(pattern))]
        if not found:
            raise InputError(f"No column matches {pattern!r}.{suggest(str(pattern), map(str, data.columns))}")
        selected += found
    return list(dict.fromkeys(selected))


def _numbers(data: pd.DataFrame, name: str) -> Floats:
    column = data[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"Several columns are named {name!r}. Rename them.")
    if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_complex_dtype(column):
        raise InputError(f"Column {name!r} is not numeric. Leave it out of columns, or code it as dummies.")
    # Powers of integers would overflow silently.
    return column.to_numpy(float, na_value=np.nan)
