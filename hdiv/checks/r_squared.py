"""R², from the structural residuals M_W(y − Dβ̂). Instruments do not make those least, so it can be negative."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats
from hdiv.checks.check import Check, Checked
from hdiv.controls.exogenous import Gram, exogenous
from hdiv.controls.regressors import keeps_endogenous
from hdiv.inference.diagnostics import Statistic
from hdiv.linalg.columns import Columns
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.sample.sample import Sample


@dataclass(frozen=True)
class NetSquares:
    matrix: Floats


def net_squares(y: Floats, D: Floats, Z: Columns, n_controls: int, gram: Gram) -> NetSquares:
    """YᵀM_W·Y, for Y = [y, D]."""
    net = exogenous(Z, n_controls, gram).controls.residuals(np.column_stack([y, D]), is_net=True)
    return NetSquares(net.T @ net)


def _applies(inputs: Inputs) -> bool:
    keeps_all = inputs["kept"].all() and keeps_endogenous(inputs["n_endogenous"], len(inputs["y"]))
    return bool(keeps_all) and "signals" not in inputs


def r_squared(residual_squares: float, sample: Sample) -> float:
    """Absorbed effects count as explaining. `residual_squares` is on the scaled outcome."""
    return 1 - residual_squares / sample.nobs * (sample.y_scale / sample.y_spread) ** 2


def as_statistic(value: float, label: str = "R²") -> Statistic:
    return Statistic(label, value, decimals=3)


def _residual_squares(fit: Checked) -> float:
    m, targets = len(fit.sample.endogenous), fit.inputs["targets"]
    slopes = np.median([split.lasso[:m] for split in fit.splits], axis=0) if m else np.empty(0)
    estimates = np.median([split.estimate for split in fit.splits], axis=0)
    slopes[targets[targets < m]] = estimates[targets < m]
    mix = np.r_[1, -slopes]
    return max(float(mix @ fit.records["net_squares"][0].matrix @ mix), 0)


def _overall(fit: Checked) -> Statistic:
    if "net_squares" not in fit.records:
        return Statistic("R²", absent="none, since this is no linear fit on all the regressors", is_minor=True)
    return as_statistic(r_squared(_residual_squares(fit), fit.sample))


def _within(fit: Checked) -> Statistic | None:
    if "net_squares" not in fit.records or not fit.sample.effects:
        return None
    return as_statistic(1 - _residual_squares(fit) / float(fit.sample.y @ fit.sample.y), "Within R²")


OVERALL = Check(statistic=_overall, stages=(Stage("net_squares", net_squares, 1, applies=_applies),))
WITHIN = Check(statistic=_within)
