"""Centre, absorb, weight and scale the columns in place, each without regard to the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError
from hdiv.prepare.effects import Absorber
from hdiv.prepare.rows import UsedRows
from hdiv.solve.blocks import CELLS_AT_ONCE
from hdiv.solve.projection import NEGLIGIBLE

_ROUNDING = 100 * np.finfo(float).eps
_NEGLIGIBLE_IF_UNROUNDED = 1e-10
_INSPECTED = 32


class Scaling(NamedTuple):
    means: Floats
    scales: Floats
    tolerances: Floats
    """How far a scaled column may lie from another and still be its copy. Large means cost digits."""
    span_tolerances: Floats
    """How far it may lie from the span of other controls and still be in it. Far less, unless it was rounded."""
    constant: Floats
    flat: dict[int, str]
    """The columns with no variation left, and why."""


def standardise(matrix: Floats, names: Sequence[str], rows: UsedRows) -> Scaling:
    n, width = matrix.shape
    weights = np.ones(n) if rows.weights is None else rows.weights / rows.weights.max()
    weights /= weights.mean()
    absorber = Absorber(list(rows.effects.values()), weights) if rows.effects else None
    (means, spreads, scales), root = np.zeros((3, width)), np.sqrt(weights)
    negligible = np.array([NEGLIGIBLE if _is_rounded(column) else _NEGLIGIBLE_IF_UNROUNDED for column in matrix.T])
    step = max(CELLS_AT_ONCE // n, 1)
    for part in (slice(first, first + step) for first in range(0, width, step)):
        columns = matrix.T[part]
        largest = np.abs(columns).max(axis=1)
        if not np.isfinite(largest).all():
            raise _not_finite(columns, names[part], rows)
        # A power of two, so that squares cannot overflow and no digit changes.
        units = np.ldexp(1.0, np.frexp(largest)[1] - 1)
        columns /= units[:, None]
        for _ in range(2):  # the second pass takes out what rounding left of a large mean
            shift = (columns if rows.weights is None else columns * weights).mean(axis=1)
            columns -= shift[:, None]
            means[part] += shift * units
        if absorber:
            spreads[part] = np.sqrt((columns**2 * weights).mean(axis=1)) * units
            for column in columns:
                column[:] = absorber.residuals(column)
        if rows.weights is not None:
            columns *= root
        sizes = np.sqrt((columns**2).mean(axis=1))
        columns /= np.where(sizes > 0, sizes, 1)[:, None]
        scales[part] = sizes * units
    spreads = spreads if absorber else scales
    noise = NEGLIGIBLE * spreads + _ROUNDING * np.abs(means)
    flat = {
        int(j): "constant" if spreads[j] <= noise[j] else "absorbed by the fixed effects"
        for j in np.flatnonzero(scales <= noise)
    }
    scales = np.where(scales > noise, scales, 1)
    tolerances, span_tolerances = (
        (share * spreads + _ROUNDING / 50 * np.abs(means)) / scales for share in (NEGLIGIBLE, negligible)
    )
    return Scaling(means, scales, tolerances, span_tolerances, root, flat)


def _is_rounded(column: Floats) -> bool:
    """Whether a column looks as if it had been stored in single precision, or printed with a few digits."""
    values = column[:: max(len(column) // _INSPECTED, 1)]
    values = values[np.abs(values) < np.finfo(np.float32).max]
    is_single = bool((values.astype(np.float32) == values).all())
    if (values == np.rint(values)).all():
        return is_single and bool((np.abs(values) > 2**24).any())
    return is_single or all(float(f"{value:.12g}") == value for value in values.tolist())


def _not_finite(columns: Floats, names: Sequence[str], rows: UsedRows) -> InputError:
    j, i = np.argwhere(~np.isfinite(columns))[0]
    kind = "an infinite value" if np.isinf(columns[j, i]) else "a value that is not a number"
    return InputError(
        f"Column {names[j]!r} has {kind} in data row {rows.numbers[i] + 1}, as from the log of 0 or less. Correct "
        "it, or drop that row."
    )
