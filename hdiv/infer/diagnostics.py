"""What a fit says about itself, beside its coefficients."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose statistic is χ² under the null."""

    name: str
    statistic: float
    df: int
    p_value: float

    def __str__(self) -> str:
        return f"{self.name}: chi2({self.df}) = {self.statistic:.4g}, p = {self.p_value:.3g}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """None marks what does not apply to the model, or would not be valid for it."""

    selected_controls: pd.Series
    """For each control, the share of splits that used it."""
    selected_instruments: pd.Series
    first_stage_f: pd.Series | None
    """For each endogenous target, conditional on the other endogenous regressors. The median over splits."""
    weak_below: float
    """The F under which instruments count as weak."""
    omega: float | None
    """The paper's ω, on the columns as the method saw them. The median over splits."""
    overidentification: ChiSquareTest | None
    split_spread: pd.Series
    """For each target, the standard deviation of the splits' estimates over the pooled standard error."""
    cv_curves: dict[str, pd.DataFrame]
    """The first split's cross-validation curves by what they chose, with columns `value` and `loss`."""
