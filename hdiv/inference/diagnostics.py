"""What a fit says about itself, beside its coefficients."""

from dataclasses import dataclass, field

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


@dataclass(frozen=True)
class Finding:
    """What a check returns to appear in the summary, the JSON and saved results, with no other code."""

    title: str
    statistic: float
    p_value: float = float("nan")
    warning: str = ""
    """If not empty, the result gets this warning, with the stage's name as its code."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """None marks what does not apply to the model, or would not be valid for it."""

    selected_controls: pd.Series
    """For each control, the share of splits that used it."""
    selected_instruments: pd.Series
    first_stage_f: pd.Series | None
    """The strength of the instruments as this method uses them, by which it warns. `strength_name` says which it is.

    For each endogenous target, conditional on the other endogenous regressors. The median over splits.
    """
    weak_below: float
    """The F under which instruments count as weak."""
    omega: float | None
    """The paper's ω, on the columns as the method saw them. The median over splits."""
    overidentification: ChiSquareTest | None
    split_spread: pd.Series
    """For each target, the standard deviation of the splits' estimates over the pooled standard error."""
    cv_curves: dict[str, pd.DataFrame]
    """The first split's cross-validation curves by what they chose, with columns `value` and `loss`."""

    # Results saved by earlier releases lack these, so each has a default.
    strength_name: str = "Strength"
    """How tables label `first_stage_f`."""
    conventional_f: pd.Series | None = None
    """The classical F of all the instruments in the least-squares first stage, the same for every method."""
    instrument_rank: int | None = None
    """How many instruments are left when those that other columns span are not counted."""
    balanced: pd.DataFrame | None = None
    """Where controls were selected: each target's `estimate`, `std_error` and `dof` with the others balanced."""
    selected: pd.DataFrame | None = None
    """Where the main estimates are the balanced ones: the same, if only the selected controls matter."""
    notes: dict[str, str] = field(default_factory=dict)
    """What the method did, in a sentence for each topic, such as "Controls"."""
    findings: dict[str, Finding] = field(default_factory=dict)
    """Any further checks, by the names of their stages."""
