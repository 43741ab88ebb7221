"""The prepared sample: all that a method may know about the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.dependence.base import Dependence
from hdiv.errors import InputError, Notice
from hdiv.linalg.columns import Columns
from hdiv.sample.categories import Categories, Content
from hdiv.sample.clues import Clues
from hdiv.sample.needs import Shape
from hdiv.sample.raw import Raw
from hdiv.sample.screening import LateTargets

_SMALL_GROUP = 10
"""Folds keep absorbed groups whole where they average no more rows than this, and number more."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """Complete rows, net of the intercept and absorbed effects, times √weight, and scaled if asked.

    Each column's bits depend on that column, the rows, the weights and the effects alone. That is what lets
    a new outcome reuse the stages that do not read it.
    """

    y: Floats
    columns: Columns
    """[endogenous, controls, instruments]. Endogenous regressors and targets are dense."""
    uncentred: Floats
    """[y, endogenous] with their means and effects left in, for a method that drops exact rows. Else empty."""
    lone_instrument: Floats
    """A shift-share design's only instrument, as a column with its mean and effects left in. Else empty."""
    unabsorbed: Mapping[int, np.ndarray]
    """With absorbed effects and a few controls: by its place, each with the effects left in, and without weights."""
    raw: Raw | None
    """For a fit with a learner."""
    in_category: Bools
    """Which instruments are dummies of a category, or such dummies times a number."""
    content: Content
    """Its categories, and the order of its rows by their values."""
    late_targets: LateTargets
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
    y_spread: float
    """Its standard deviation before effects are absorbed."""
    x_mean: Floats
    x_scale: Floats
    """Of each regressor. A coefficient in the user's units is coefficient · y_scale / x_scale."""
    z_scale: Floats
    """Of each instrument."""

    dependence: Dependence
    clues: Clues
    effects: Mapping[str, Ints]
    """For each set of absorbed effects, codes from 0, in order of first appearance."""
    absorbed_dof: int
    """Parameters removed from the columns: the intercept, or the effects that are not nested in clusters."""
    rows_left: int
    """The rows less the rank of the intercept and all absorbed effects."""
    constant: Floats
    """The intercept's column: √weight, with mean square 1."""
    rows: Ints
    """Each row's place in the data, from 0."""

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
    def n_levels(self) -> dict[str, int]:
        return {name: int(codes.max()) + 1 for name, codes in self.effects.items()}

    @property
    def units(self) -> list[float]:
        """What centring and scaling took out."""
        return [self.y_mean, self.y_scale, *self.x_mean.tolist(), *self.x_scale.tolist()]

    @property
    def categories(self) -> Categories:
        return self.content.categories

    @property
    def base_levels(self) -> Floats:
        """The controls times this are the dummies that their coding leaves out, scaled as the controls are."""
        _, omitted, roles = self.categories.completed
        is_control = np.array(roles) == "controls"
        return omitted[np.ix_(is_control[: len(omitted)], is_control[len(omitted) :])]

    @property
    def fold_groups(self) -> Ints | None:
        """What folds keep whole: the coarser blocks, or else small absorbed groups, whose rows share a mean."""
        if ways := list(self.dependence.blocks):
            count = min(groups.max() for groups in ways) + 1
        else:
            ways = list(self.effects.values())
            count = max(self.n_levels.values(), default=0)
            if count <= max(self.nobs // _SMALL_GROUP, _SMALL_GROUP):
                return None
        tied = [groups for groups in ways if groups.max() + 1 == count]
        return tied[0] if len(tied) == 1 else self.content.choose(tied)

    @property
    def shape(self) -> Shape:
        coded = int((~self.columns.is_dense).sum())
        m, p = len(self.endogenous), len(self.controls)
        return Shape(self.nobs, m, p, len(self.instruments), len(self.targets), coded, self.dependence.sectors)

    def with_targets(self, targets: Sequence[str]) -> "Sample":
        """Other coefficients to report. Any coded ones among them become dense."""
        wanted = np.flatnonzero(np.isin(self.regressors, targets))
        unidentified = self.late_targets.undetermined(set(targets) - set(self.targets)) | self.unidentified
        check_some_target(targets, unidentified)
        return replace(self, targets=tuple(targets), columns=self.columns.densified(wanted), unidentified=unidentified)

    def with_variables(self, y: Floats, D: Floats, uncentred: Floats) -> "Sample":
        """Another outcome and other endogenous regressors, in the same form. Work on the other columns is shared."""
        dense = np.array(self.columns.dense, order="F")
        dense[:, : D.shape[1]] = D
        columns = self.columns.with_dense(dense)
        columns.memo("Z", lambda: exogenous_columns(self.columns, D.shape[1]))
        return replace(self, y=y, columns=columns, uncentred=uncentred)


def check_some_target(targets: Sequence[str], unidentified: Mapping[str, str]) -> None:
    if all(name in unidentified for name in targets):
        reasons = " ".join(f"{name!r} is not identified: {unidentified[name]}." for name in targets[:5])
        raise InputError(f"{reasons} Remove what repeats it, or choose another target.")


def exogenous_columns(columns: Columns, endogenous: int) -> Columns:
    """Z = [controls, instruments]. It is always the same object, so that work which is remembered on it is shared."""
    return columns.memo("Z", lambda: columns.select(slice(endogenous, None)))
