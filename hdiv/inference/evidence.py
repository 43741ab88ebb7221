"""What the instruments say about the outcome and the endogenous regressors, in small matrices that hold no rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from hdiv.arrays import Floats


@dataclass(frozen=True)
class Coefficients:
    """Of the instruments, which are the rows. Column 0 is the reduced form, and the others are the first stages."""

    estimates: Floats
    std_errors: Floats
    dof: float


@dataclass(frozen=True)
class ClassicalMoments:
    """For Y = [outcome, endogenous regressors], where the errors are independent and alike."""

    explained: Floats
    """YᵀPY."""
    errors: Floats
    """The covariance of what the instruments and controls leave of Y."""
    instruments: int
    are_many: bool
    """The instruments are too many for `errors` to count as known."""


@dataclass(frozen=True)
class RobustMoments:
    """For Y = [outcome, endogenous regressors] and any instruments Z, both net of the controls."""

    sums: Floats
    """ZᵀY."""
    cov: Floats
    """Of the columns of `sums`, stacked."""
    units: int
    """The number of rows, or of clusters."""
    dof: float | None = None
    """Of `cov`. None in results saved by 0.2, whose `cov` is not net of the instruments, and counts as known."""


@dataclass(frozen=True)
class Evidence:
    """What a saved result keeps. None marks a part that does not exist, or that was too large or slow to include."""

    coefficients: Coefficients | None = None
    joint: ClassicalMoments | RobustMoments | None = None
    """Of all the instruments, for the Anderson-Rubin and likelihood-ratio tests."""
    leave_out: RobustMoments | None = None
    """Of the leave-out instruments, where several regressors have too many instruments to test jointly."""


class Live(Protocol):
    """What a result can work out while it has its data. `LiveFit` does the work, and says what each part is."""

    @property
    def coefficients(self) -> Coefficients: ...
    @property
    def joint(self) -> ClassicalMoments | RobustMoments: ...
    @property
    def leave_out(self) -> RobustMoments | None: ...
    def evidence(self) -> Evidence: ...
    def residuals(self, slopes: Floats, used_controls: pd.Series) -> pd.Series: ...
    def fitted_instrument(self) -> pd.DataFrame: ...
    def bins(self) -> "Bins": ...
    def balance(self, covariates: Sequence[str] | None, level: float) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Bins:
    """Means of rows with a like fitted instrument."""

    tables: dict[str, pd.DataFrame]
    """By endogenous regressor, with a row for each bin and the columns `instrument`, `regressor` and `outcome`."""
    slopes: pd.DataFrame
    """By endogenous regressor, the slopes of `regressor` and `outcome` on the instrument, over all rows."""
    means: pd.DataFrame
    """Likewise their means, through which those lines pass."""
    is_left_out: bool
