"""Controls and instruments that the data hold as a power, a logarithm or a product of an endogenous column.

A formula shows what its terms are built from. For a stored column, only its values can tell.
"""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError
from hdiv.prepare.columns import Columns

_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "the cube": lambda d: d**3,
    "the fourth power": lambda d: d**4,
    "the square root": np.sqrt,
    "the logarithm": np.log,
    "the exponential": np.exp,
}
_ROUNDING = 1e-6
"""Relative. It allows for single precision."""


def check_not_derived(columns: Columns, endogenous: Sequence[str], exogenous: Sequence[str]) -> None:
    """All are names of numeric columns."""
    if not endogenous or not exogenous:
        return
    with np.errstate(all="ignore"):
        for name, source, how, values in _suspects(columns, endogenous, exogenous):
            column = columns.get(name)
            if _are_equal(column, values) and not _are_equal(column, columns.get(source)):
                raise InputError(
                    f"{name!r} is taken as exogenous, but it is {how}, and {source!r} is endogenous. That would bias "
                    f"the estimates. Remove {name!r}, or make it endogenous too, with an instrument of its own."
                )


def _suspects(
    columns: Columns, endogenous: Sequence[str], exogenous: Sequence[str]
) -> Iterator[tuple[str, str, str, Floats]]:
    """Each exogenous column that looks like a function of an endogenous one on a few rows, with that function.

    Equal columns have equal marks, Σ gᵢ|xᵢ| for random g, so a sort finds them.
    """
    names = [*exogenous, *endogenous]
    glimpse = columns.glimpse(names)
    sizes = np.abs(glimpse)
    g = np.random.default_rng(0).uniform(size=len(glimpse))
    marks = g @ sizes[:, : len(exogenous)]
    is_dummy = ((sizes == 0) | (sizes == 1)).all(axis=0)
    functions = list(_FUNCTIONS.items())
    for source, d in zip(endogenous, glimpse.T[len(exogenous) :], strict=True):
        built = np.r_[[g @ np.abs(function(d)) for _, function in functions], (g * np.abs(d)) @ sizes]
        order = np.argsort(built)
        starts, ends = np.searchsorted(built[order], [marks * (1 - _ROUNDING), marks * (1 + _ROUNDING)])
        for j in np.flatnonzero(ends > starts):
            # One dummy can be the product of two others by design, as where a whole group complies with its offer.
            if is_dummy[j] and not _mentions(names[j], source):
                continue
            for k in order[starts[j] : ends[j]]:
                if k < len(functions):
                    how, function = functions[k]
                    yield names[j], source, f"{how} of {source!r}", function(columns.get(source))
                    continue
                other = names[k - len(functions)]
                if not _are_equal(factor := columns.get(other), columns.get(names[j])):
                    yield names[j], source, f"{source!r} times {other!r}", columns.get(source) * factor


def _are_equal(first: Floats, second: Floats) -> bool:
    return np.allclose(first, second, rtol=_ROUNDING, atol=0)


def _mentions(name: str, source: str) -> bool:
    """As d:x and x_d mention d."""
    return re.search(rf"(?<![^\W_]){re.escape(source)}(?![^\W_])", name) is not None
