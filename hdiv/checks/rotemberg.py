"""Rotemberg weights, which say on which sectors a shift-share estimate rests (Goldsmith-Pinkham, Sorkin, Swift 2020).

For the instrument Sg, sector n has the weight αₙ ∝ gₙ·Sₙᵀd̃ and its own IV estimate βₙ = Sₙᵀỹ/Sₙᵀd̃, and β̂ = Σαₙβₙ.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats, divisor
from hdiv.checks.check import Checked, has_instruments
from hdiv.checks.moments import Confounders
from hdiv.checks.question import Answer, Evidence, Grid, Question, require_instruments
from hdiv.checks.shift_share import LEAST_IN_SHARES, NetShares, has_shares
from hdiv.controls.balance import fit_balance
from hdiv.controls.exogenous import Controls, exogenous
from hdiv.controls.faint import effects_on
from hdiv.controls.kept import projected
from hdiv.errors import InputError
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.linalg.columns import Columns
from hdiv.pipeline.stage import Inputs, Stage

REST = "(not in the shares)"
"""The row for the part of the instrument that the shares and shocks leave."""
_ROUNDING = 1e-7
"""A share of the instrument's sum of squares that is left by writing the data to four or five digits."""
_IN_A_SUMMARY = 5
_MOST_SHOWN = 50


class Obstacle(IntEnum):
    NONE = 0
    COLLINEAR = 1
    OTHER_SHOCKS = 2
    NO_FIRST_STAGE = 3


_WHY = {
    Obstacle.COLLINEAR: (
        "The instruments do not determine the sectors' shocks, since the shares are collinear or outnumber the rows. "
        "Give sectors= a column 'shock', and fit with the one instrument that it gives."
    ),
    Obstacle.OTHER_SHOCKS: (
        "The shares times the shocks give less than half of the fitted instrument's variation. Check the column "
        "'shock' of sectors=, and fit with the one instrument that it gives."
    ),
    Obstacle.NO_FIRST_STAGE: "The instruments predict nothing of the regressor, or fit every row. Fit with just one.",
}


@dataclass(frozen=True)
class SectorSums:
    sums: Floats = field(default_factory=lambda: np.empty((0, 2)))
    """gₙ·Sₙᵀ[ỹ, d̃] for each sector, and last the same for the rest of the instrument."""
    slopes: Floats = field(default_factory=lambda: np.empty(0))
    """βₙ for each of those, or NaN where the controls leave nothing of it."""
    obstacle: int = Obstacle.NONE


def with_all_kept(
    y: Floats, D: Floats, Z: Columns, kept: Bools, lone_instrument: Floats, net_shares: NetShares
) -> SectorSums:
    """ỹ and d̃ are net of the controls. Several instruments count as the one that their first stage makes of them."""
    design = exogenous(Z, len(kept))
    if design.everything.rank >= len(y):
        return SectorSums(obstacle=Obstacle.NO_FIRST_STAGE)
    net = design.controls.residuals(np.column_stack([y, D]), is_net=True)
    return _by_sector(net, projected(D, design)[0], lone_instrument, net_shares)


def with_some_selected(
    y: Floats,
    D: Floats,
    balances: bool,
    controls: Controls,
    held_controls: Confounders,
    lone_instrument: Floats,
    net_shares: NetShares,
) -> SectorSums:
    """ỹ and d̃ are net of the selected controls, or for a method that `balances`, as in `hdiv.controls.balance`."""
    E, Y = controls.instruments, np.column_stack([y, D])
    held = controls.design(held_controls.columns).controls
    if E.shape[1] >= held.rows_left:
        return SectorSums(obstacle=Obstacle.NO_FIRST_STAGE)
    instrument = E @ np.linalg.lstsq(held.residuals(E, is_net=True), D)[0]
    if not balances:
        return _by_sector(held.residuals(Y, is_net=True), instrument, lone_instrument, net_shares)
    spectrum, kept = controls.spectrum(), np.flatnonzero(controls.kept)
    selected = np.flatnonzero(controls.partial_out.coefficients.any(axis=1))
    effects = [effects_on(instrument[:, 0], spectrum, selected, kept)]
    balance = fit_balance(spectrum, y, D, instrument, effects, np.flatnonzero(held_controls.columns), kept)
    return _by_sector(balance(Y), instrument, lone_instrument, net_shares)


def _by_sector(net: Floats, fitted: Floats, lone: Floats, net_shares: NetShares) -> SectorSums:
    """`net` is [ỹ, d̃]. Known shocks are those of one instrument, so with several the implied ones serve."""
    shares, controls = net_shares.shares, net_shares.controls
    if not (fitted.T @ net[:, 1]).any():
        return SectorSums(obstacle=Obstacle.NO_FIRST_STAGE)
    instrument = lone if lone.size else fitted
    known, own = shares.sectors.shocks, controls.residuals(instrument)
    shocks = known[:, None] if lone.size and known.size else net_shares.implied_shocks(own, instrument)
    if shocks is None:
        return SectorSums(obstacle=Obstacle.COLLINEAR)
    built = controls.residuals(shares.times(shocks))
    scale = (built * own).sum() / divisor((built**2).sum())
    rest = own - scale * built
    left = (rest**2).sum() / (own**2).sum()
    if left > 1 - LEAST_IN_SHARES:
        return SectorSums(obstacle=Obstacle.OTHER_SHOCKS)
    sums = np.vstack([shares.cross(net), rest.T @ net])
    is_shown = np.r_[net_shares.varies, left > _ROUNDING] & (sums[:, 1] != 0)
    slopes = np.divide(sums[:, 0], sums[:, 1], out=np.full(len(sums), np.nan), where=is_shown)
    return SectorSums(sums * np.vstack([scale * shocks, [1]]), slopes)


def _applies(inputs: Inputs) -> bool:
    return has_shares(inputs) and has_instruments(inputs) and inputs["n_endogenous"] == 1


STAGES = (
    Stage("sector_sums", with_all_kept, 1, applies=lambda inputs: _applies(inputs) and inputs["kept"].all()),
    Stage("sector_sums", with_some_selected, 1, applies=lambda inputs: _applies(inputs) and not inputs["kept"].all()),
)


@dataclass(frozen=True)
class RotembergWeights:
    sectors: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()
    estimates: tuple[float, ...] = ()
    refusal: str = ""
    """Why there are none."""


def prepared(fit: Checked, estimates: pd.Series) -> dict[str, RotembergWeights]:
    """The evidence that every shift-share fit has from the start. `estimates` are the fit's own."""
    if "sector_sums" not in fit.records:
        return {}
    (found,), sample = fit.records["sector_sums"], fit.sample
    if found.obstacle:
        return {WEIGHTS.name: RotembergWeights(refusal=_WHY[found.obstacle])}
    assert sample.dependence.sectors is not None
    is_shown = ~np.isnan(found.slopes)
    sectors = np.array([*sample.dependence.sectors.names, REST])[is_shown]
    weights = found.sums[is_shown, 1] / found.sums[is_shown, 1].sum()
    slopes = found.slopes[is_shown] * sample.y_scale / sample.x_scale[0]
    own = estimates.get(sample.endogenous[0], np.nan)
    if not fit.inputs["kept"].all() and np.isfinite(own):
        # Each split holds other controls fixed, so no one set of them gives exactly the pooled estimate.
        slopes += own - weights @ slopes
    return {WEIGHTS.name: RotembergWeights(tuple(sectors.tolist()), tuple(weights.tolist()), tuple(slopes.tolist()))}


def _unprepared(result: Estimates, live: Live) -> RotembergWeights:
    return RotembergWeights(refusal="Rotemberg weights are found with a fit's checks, and this one ran without them.")


WEIGHTS = Evidence("rotemberg_weights", _unprepared, lambda result: False)


def is_shift_share(result: Estimates) -> bool:
    return result.is_iv and bool(result.settings.get("shares"))


def rotemberg_weights(result: Estimates) -> pd.DataFrame:
    if not result.settings.get("shares"):
        raise InputError("rotemberg_weights needs a shift-share design. Fit with shares=, such as 's_*'.")
    require_instruments(result, "rotemberg_weights")
    if len(result.endogenous) > 1:
        raise InputError(
            "Rotemberg weights need one endogenous regressor, since one sector's share cannot identify "
            f"{len(result.endogenous)} coefficients. Fit each regressor with its own instrument."
        )
    found = WEIGHTS.of(result)
    if found is None:
        raise InputError("This saved result lacks its Rotemberg weights. Fit the model again.")
    if found.refusal:
        raise InputError(found.refusal)
    return pd.DataFrame({"weight": found.weights, "estimate": found.estimates}, pd.Index(found.sectors, name="sector"))


def largest(result: Estimates, count: int = _IN_A_SUMMARY) -> Grid:
    """The sectors whose weights are greatest in size."""
    table = rotemberg_weights(result)
    note = (
        f"The {min(count, len(table)):,} largest of {len(table):,} weights, and the estimate from each share alone. "
        f"The negative weights sum to {table.weight.clip(upper=0).sum():.2f}."
    )
    if not np.isclose(total := table.weight @ table.estimate, result.params.get(result.endogenous[0], np.nan), 1e-3):
        note += f" The weights are those of 2SLS, whose estimate is {total:.4g}."
    shown = table.sort_values("weight", key=abs, ascending=False, kind="stable").head(count)
    return Grid("Rotemberg weights", shown, note, {"weight": "Weight"})


def _answer(result: Estimates, asked: bool, level: float) -> Answer:
    return Answer({"rotemberg_weights": rotemberg_weights(result)}, [largest(result, _MOST_SHOWN)])


QUESTION = Question(answer=_answer, suits=is_shift_share, saved=(WEIGHTS,))
