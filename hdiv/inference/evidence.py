"""What the instruments say about the outcome and the endogenous regressors, in small matrices that hold no rows."""

from dataclasses import dataclass

from hdiv.arrays import Floats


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
