"""The first stage and the reduced form on one instrument for each regressor, such as a judge's leniency.

These are the slopes, the means in bins and the histogram that a paper shows where its instruments are too many to list.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.checks.by_row import held_fixed, require_linear
from hdiv.checks.question import Evidence, is_small, require_instruments, require_one_regressor
from hdiv.errors import InputError
from hdiv.first_stage.leave_out import LeaveOut, LinearFit
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.linalg.columns import as_columns
from hdiv.linalg.projection import Projection
from hdiv.pipeline.threads import single_threaded_blas

MOST_LISTED = 10
"""Instruments in a table's panel. Beyond that, the leave-out instrument stands for them."""
_BINS = 20
_BINS_LEFT_OUT = 10
"""A row's own regressor lowers its leave-out instrument, so a bin's edge sorts a judge's rows, which adds noise."""


@dataclass(frozen=True)
class Coefficients:
    """Of the instruments, which are the rows. Column 0 is the reduced form, and the others are the first stages."""

    estimates: Floats
    std_errors: Floats
    dof: Floats
    """One number for all, or one for each."""


@dataclass(frozen=True)
class Bins:
    """Means of rows with a like instrument, for one endogenous regressor."""

    table: pd.DataFrame
    """A row for each bin, and the columns `instrument`, `regressor` and `outcome`."""
    slopes: pd.Series
    """Of those columns on the instrument, over all rows."""
    means: pd.Series
    """Likewise their means, through which those lines pass."""
    instrument: Floats
    weights: Floats
    """These two are by row."""


def left_out(live: Live) -> LeaveOut:
    """The first stage that leaves out each row or cluster, whether or not the method does."""
    fit: LinearFit = live.record("linear_fit")
    with single_threaded_blas():
        return fit.left_out_on(fit.found.controls).found


def binned(result: Estimates) -> tuple[dict[str, Bins], str]:
    """By endogenous regressor, and which instrument it is: "given", "in-sample" or "leave-out".

    All is net of the controls, with the means added back to the regressor and the outcome. Bins hold equal weight.
    """
    require_instruments(result, "plot('first_stage')")
    live = require_linear(result, "plot('first_stage')")
    if len(result.instruments) == len(result.endogenous) == 1:
        given = live.fit.inputs["Z"].select(slice(len(result.controls), None))[:] * live.sample.z_scale
        return _bins(live, given, _BINS), "given"
    instruments, is_left_out = live.instrument
    bins = _bins(live, instruments * live.scales[1:], _BINS_LEFT_OUT if is_left_out else _BINS)
    return bins, "leave-out" if is_left_out else "in-sample"


def leniency(result: Estimates) -> Bins:
    """Those of the leave-out instrument, or of the only one."""
    name = require_one_regressor(result, "plot('leniency')")
    live = require_linear(result, "plot('leniency')")
    if len(result.instruments) == 1:
        return binned(result)[0][name]
    return _bins(live, _leave_out_instrument(live) * live.scales[1:], _BINS_LEFT_OUT)[name]


def _leave_out_instrument(live: Live) -> Floats:
    instrument, is_left_out = live.instrument
    return instrument if is_left_out else left_out(live).instrument


def _net(live: Live, instruments: Floats) -> tuple[Projection, Floats, Floats]:
    """The controls, and what they leave of Y, in the user's units, and of the instruments."""
    controls = held_fixed(live, live.record("held_controls").chosen)
    return controls, controls.residuals(live.Y) * live.scales, controls.residuals(instruments)


def _bins(live: Live, instruments: Floats, count: int) -> dict[str, Bins]:
    sample = live.sample
    with single_threaded_blas():
        _, net, instruments = _net(live, instruments)
    found = {}
    for j, name in enumerate(sample.endogenous):
        values = pd.DataFrame({"instrument": instruments[:, j], "regressor": net[:, 1 + j], "outcome": net[:, 0]})
        means = pd.Series({"instrument": 0, "regressor": sample.x_mean[j], "outcome": sample.y_mean})
        slopes = values.instrument @ values / (values.instrument @ values.instrument or 1)
        values, weights = values.div(sample.constant, axis=0), sample.constant**2
        table = _bin_means(values, weights, count)
        found[name] = Bins(table + means, slopes, means, values.instrument.to_numpy(), weights)
    return found


def _bin_means(values: pd.DataFrame, weights: Floats, count: int) -> pd.DataFrame:
    """Rows with one value of the instrument share a bin, so a binary instrument gives two."""
    rounded = (values.instrument / (values.instrument.abs().max() or 1)).round(9)
    _, level_of_row = np.unique(rounded, return_inverse=True)
    masses = np.bincount(level_of_row, weights)
    middles = (masses.cumsum() - masses / 2) / masses.sum()
    bins = level_of_row if len(masses) <= count else (middles * count).astype(int)[level_of_row]
    totals = values.mul(weights, axis=0).groupby(bins).sum()
    return totals.div(pd.Series(weights).groupby(bins).sum(), axis=0)


def _slopes(result: Estimates, live: Live) -> Coefficients:
    """Least squares on the leave-out instrument, which counts as given."""
    require_one_regressor(result, f"A panel of more than {MOST_LISTED} instruments")
    sample = require_linear(result, "The leave-out instrument").sample
    with single_threaded_blas():
        controls, net, instrument = _net(live, _leave_out_instrument(live) * live.scales[1:])
        if not instrument.any():
            raise InputError("The instruments predict nothing of the regressor, so the first stage has no slope.")
        weights, projection = instrument / (instrument**2).sum(), controls.with_extra(instrument)
        dof = max(projection.rows_left + sample.nobs - sample.rows_left - sample.absorbed_dof, 1)
        residuals = projection.residuals(net, is_net=True)
        variances, dofs = sample.dependence.table_variances(as_columns(weights), residuals, projection, dof)
    return Coefficients(weights.T @ net, np.sqrt(variances), np.minimum(sample.dependence.usual_dof(dof), dofs))


def _has_many(result: Estimates) -> bool:
    return len(result.instruments) > MOST_LISTED and is_small(result, 1)


SLOPES = Evidence("leave_out_slopes", _slopes, _has_many)
