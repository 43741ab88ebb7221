"""What a result can say of each row while it has its data: its residual and its fitted instrument."""

import numpy as np
import pandas as pd

from hdiv.arrays import Bools
from hdiv.checks.question import check_linear, require_data, require_instruments
from hdiv.errors import InputError, listing
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.linalg.projection import Projection
from hdiv.pipeline.threads import single_threaded_blas


def residuals(result: Estimates) -> pd.Series:
    """M_W(y − Dβ̂). Where controls were selected, W holds those that at least half of the splits used."""
    live = require_linear(result, "residuals")
    slopes = result.with_targets(result.endogenous).params[list(result.endogenous)]
    if slopes.isna().any():
        raise InputError(f"There are no residuals, since {listing(slopes.index[slopes.isna()])} is not identified.")
    with single_threaded_blas():
        controls = held_fixed(live, result.diagnostics.selected_controls.to_numpy() >= 0.5)
        explained = live.fit.inputs["D"] @ (slopes.to_numpy() * live.scales[1:])
        left = controls.residuals(live.fit.inputs["y"] * live.sample.y_scale - explained)
    return live.by_row(left[:, None], ["residual"])["residual"]


def fitted_instrument(result: Estimates) -> pd.DataFrame:
    require_instruments(result, "fitted_instrument")
    live = require_linear(result, "fitted_instrument")
    return live.by_row(live.instrument[0] * live.scales[1:], result.endogenous)


def require_linear(result: Estimates, what: str) -> Live:
    live = require_data(result, what)
    check_linear(live, what)
    return live


def held_fixed(live: Live, selected: Bools) -> Projection:
    """On the absorbed effects and every control, or where the fit selected among them, on these."""
    inputs = live.fit.inputs
    return live.design.controls if inputs["kept"].all() else Projection(inputs["Z"].select(np.flatnonzero(selected)))
