"""Student's t as the reference distribution. Infinite degrees of freedom give the normal, to the last digit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from hdiv.arrays import Floats

COLUMNS = ["estimate", "std_error", "tstat", "p_value", "lower", "upper"]


def tested(estimate: Any, std_error: Any, dof: Any, level: float, value: float = 0.0) -> dict[str, Floats]:
    """`COLUMNS` for one estimate or for many: the test against `value`, and the interval."""
    estimate = np.asarray(estimate, float)
    std_error = np.asarray(std_error, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        tstat = (estimate - value) / std_error
    margin = quantile(level, dof) * std_error
    found = [estimate, std_error, tstat, p_value(tstat, dof), estimate - margin, estimate + margin]
    return dict(zip(COLUMNS, found, strict=True))


def table(estimate: pd.Series, std_error: Any, dof: Any, level: float) -> pd.DataFrame:
    """`tested` against 0, with the estimates' index."""
    return pd.DataFrame(tested(estimate, std_error, dof, level), estimate.index)


def quantile(level: float, dof: Any) -> Floats:
    """The c for which P(|t| ≤ c) = level."""
    below = (1 + level) / 2
    return np.where(np.isfinite(dof), stdtrit(dof, below), ndtri(below))


def p_value(tstat: Any, dof: Any) -> Floats:
    """P(|t| > |tstat|)."""
    left = -np.abs(tstat)
    return 2 * np.where(np.isfinite(dof), stdtr(dof, left), ndtr(left))


def from_normal(critical: float, dof: Any) -> Floats:
    """The critical value of t that leaves the same tail as `critical` leaves under the normal."""
    return np.where(np.isfinite(dof), -stdtrit(dof, ndtr(-critical)), critical)


def to_normal(tstat: Any, dof: Any) -> Floats:
    """The |z| whose p-value under the normal is that of `tstat` under t."""
    return np.where(np.isfinite(dof), -ndtri(p_value(tstat, dof) / 2), np.abs(tstat))


def f_p_value(f_statistic: float, restrictions: int, dof: float) -> float:
    """P(F(restrictions, dof) > f_statistic). With infinite `dof`, F is χ² over the restrictions."""
    if np.isfinite(dof):
        return float(fdtrc(restrictions, dof, f_statistic))
    return float(chdtrc(restrictions, f_statistic * restrictions))
