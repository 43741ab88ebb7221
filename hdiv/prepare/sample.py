"""The prepared sample: all that a method may know about the data."""

from dataclasses import dataclass

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import Notice


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """Complete rows, net of the intercept and absorbed effects, times √weight, and scaled if asked.

    Each column's bits depend on that column, the rows, the weights and the effects alone. That is what lets
    a new outcome reuse the stages that do not read it.
    """

    y: Floats
    columns: Floats
    """[endogenous, controls, instruments], float64 in Fortran order, so that X and Z are views."""
    outcome: str
    endogenous: tuple[str, ...]
    controls: tuple[str, ...]
    instruments: tuple[str, ...]
    targets: tuple[str, ...]
    """The coefficients to report. Each is in `regressors` or in `unidentified`."""
    keep: Bools
    """Which controls are never penalised."""

    y_mean: float
    y_scale: float
    x_mean: Floats
    x_scale: Floats
    """Of each regressor. A coefficient in the user's units is coefficient · y_scale / x_scale."""

    clusters: Ints
    """Shape (0, 1 or 2, n): int64 codes from 0, without gaps, numbered in order of first appearance."""
    effects: Ints
    """Shape (sets of absorbed effects, n), coded like `clusters`."""
    absorbed_dof: int
    """Parameters removed from the columns: the intercept, or the effects that are not nested in clusters."""
    n_clusters: dict[str, int]
    n_levels: dict[str, int]
    constant: Floats
    """The intercept's column: √weight, with mean square 1."""

    n_missing: int
    missing: dict[str, int]
    """Missing values by column. A row can count under several."""
    dropped: dict[str, str]
    """Columns left out, with the reason."""
    unidentified: dict[str, str]
    """Regressors whose coefficient the data cannot determine, with the reason. Reported as NaN."""
    notices: tuple[Notice, ...] = ()

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.endogenous + self.controls

    @property
    def units(self) -> list[float]:
        """What centring and scaling took out."""
        return [self.y_mean, self.y_scale, *self.x_mean.tolist(), *self.x_scale.tolist()]

    @property
    def Z(self) -> Floats:
        """[controls, instruments]."""
        return self.columns[:, len(self.endogenous) :]
