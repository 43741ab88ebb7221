"""What a result can say of each row while it has its data: residuals, the fitted instrument, and means in bins."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats
from hdiv.checks.question import require_data, require_instruments
from hdiv.controls.exogenous import exogenous
from hdiv.errors import InputError, listing
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.linalg.projection import Projection
from hdiv.pipeline.threads import single_threaded_blas

_BINS = 20
_BINS_LEFT_OUT = 10
"""A row's own regressor lowers its leave-out instrument, so a bin's edge sorts a judge's rows, which adds noise."""


@dataclass(frozen=True)
class Bins:
    """Means of rows with a like fitted instrument, for one endogenous regressor."""

    table: pd.DataFrame
    """A row for each bin, and the columns `instrument`, `regressor` and `outcome`."""
    slopes: pd.Series
    """Of those columns on the instrument, over all rows."""
    means: pd.Series
    """Likewise their means, through which those lines pass."""


def residuals(result: Estimates) -> pd.Series:
    """M_W(y − Dβ̂). Where controls were selected, W holds those that at least half of the splits used."""
    live = _linear(result, "residuals")
    slopes = result.with_targets(result.endogenous).params[list(result.endogenous)]
    if slopes.isna().any():
        raise InputError(f"There are no residuals, since {listing(slopes.index[slopes.isna()])} is not identified.")
    with single_threaded_blas():
        controls = _controls(live, result.diagnostics.selected_controls.to_numpy() >= 0.5)
        explained = live.fit.inputs["D"] @ (slopes.to_numpy() * live.scales[1:])
        left = controls.residuals(live.fit.inputs["y"] * live.sample.y_scale - explained)
    return live.by_row(left[:, None], ["residual"])["residual"]


def fitted_instrument(result: Estimates) -> pd.DataFrame:
    require_instruments(result, "fitted_instrument")
    live = _linear(result, "fitted_instrument")
    return live.by_row(live.instrument[0] * live.scales[1:], result.endogenous)


def binned(result: Estimates) -> tuple[dict[str, Bins], bool]:
    """By endogenous regressor, and whether the instrument is a leave-out one.

    All is net of the controls, with the means added back to the regressor and the outcome. Bins hold equal weight.
    """
    require_instruments(result, "plot('first_stage')")
    live = _linear(result, "plot('first_stage')")
    sample = live.sample
    instruments, is_left_out = live.instrument
    with single_threaded_blas():
        controls = _controls(live, live.record("held_controls").chosen)
        net = controls.residuals(np.column_stack([live.fit.inputs["y"], live.fit.inputs["D"]])) * live.scales
        instruments = controls.residuals(instruments) * live.scales[1:]
    count = _BINS_LEFT_OUT if is_left_out else _BINS
    found = {}
    for j, name in enumerate(sample.endogenous):
        values = pd.DataFrame({"instrument": instruments[:, j], "regressor": net[:, 1 + j], "outcome": net[:, 0]})
        means = pd.Series({"instrument": 0, "regressor": sample.x_mean[j], "outcome": sample.y_mean})
        slopes = values.instrument @ values / (values.instrument @ values.instrument or 1)
        table = _bin_means(values.div(sample.constant, axis=0), sample.constant**2, count)
        found[name] = Bins(table + means, slopes, means)
    return found, is_left_out


def _linear(result: Estimates, what: str) -> Live:
    live = require_data(result, what)
    if not live.method.is_linear:
        raise InputError(f"{what} needs a linear model, which method={result.method!r} is not. Use the default method.")
    return live


def _controls(live: Live, selected: Bools) -> Projection:
    """On the absorbed effects and every control, or where the fit selected among them, on these."""
    inputs = live.fit.inputs
    if inputs["kept"].all():
        return exogenous(inputs["Z"], inputs["n_controls"]).controls
    return Projection(inputs["Z"].select(np.flatnonzero(selected)))


def _bin_means(values: pd.DataFrame, weights: Floats, count: int) -> pd.DataFrame:
    """Rows with one value of the instrument share a bin, so a binary instrument gives two."""
    rounded = (values.instrument / (values.instrument.abs().max() or 1)).round(9)
    _, level_of_row = np.unique(rounded, return_inverse=True)
    masses = np.bincount(level_of_row, weights)
    middles = (masses.cumsum() - masses / 2) / masses.sum()
    bins = level_of_row if len(masses) <= count else (middles * count).astype(int)[level_of_row]
    totals = values.mul(weights, axis=0).groupby(bins).sum()
    return totals.div(pd.Series(weights).groupby(bins).sum(), axis=0)
