"""All that a fit found, as a plain record. Tests, checks and reports read this, and users see it through `Result`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.dependence.base import Description
from hdiv.errors import InputError, Notice, listing, suggest
from hdiv.inference import student
from hdiv.inference.diagnostics import Diagnostics
from hdiv.inference.expressions import respelt
from hdiv.inference.hotelling import Concentration
from hdiv.inference.live import Live
from hdiv.inference.moments import Moments, SupScore
from hdiv.inference.pooling import pool_with_cov
from hdiv.sample.needs import Request
from hdiv.sample.sample import Sample

LIVE = {"live": True}
"""The metadata of a field that holds rows of the data, and is never saved."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimates:
    """In the user's units. The fields' names are those of splits.parquet, so a new name needs a migration."""

    method: str
    title: str
    """What the method came down to on these data, such as "Two-stage least squares"."""
    label: str
    """The same for a table's cell, such as "refit: 2SLS"."""
    selects: bool
    """Whether the method can leave columns out."""

    outcome: str
    outcome_mean: float | None
    endogenous: tuple[str, ...]
    controls: tuple[str, ...]
    instruments: tuple[str, ...]
    """None are listed if the method uses none."""
    nobs: int
    n_missing: int
    missing: dict[str, int]
    dropped: dict[str, str]
    errors: Description
    absorbed: dict[str, int]

    split_estimates: pd.DataFrame
    """Splits by targets, NaN where a split did not identify a target."""
    split_covs: Floats
    split_dofs: Floats
    """Splits by targets: the degrees of freedom of t, or inf for the normal distribution."""
    split_two_way: Floats | None
    """With two ways of clustering, each split's V₁, V₂ and V₁ + V₂ - V₁₂ before any floor."""
    concentration: Concentration | None
    """For joint tests. None with classical errors, and in results saved before release 0.3.0."""
    set_moments: Moments | SupScore | None
    """For the default weak-instrument set, if the fit prepared it."""

    warnings: list[Notice]
    diagnostics: Diagnostics
    provenance: dict[str, Any]
    """It gains the `data_hash` when the data are given up. Read `traced`."""
    stages: dict[str, dict[str, int]]
    diagnostic_stages: dict[str, dict[str, int]]

    evidence: dict[str, Any] = field(default_factory=dict)
    """By name, what questions have worked out from the data so far. A saved result keeps it."""
    refusals: dict[str, str] = field(default_factory=dict)
    """By the same names, why a saved result has no such evidence though it was sought."""
    live: Live | None = field(default=None, metadata=LIVE)
    refit: Callable[[Sample, Request, bool], "Estimates"] | None = field(default=None, metadata=LIVE)
    """Fits another sample with the same cache and threads, and with or without the checks."""

    @property
    def settings(self) -> dict[str, Any]:
        return self.provenance["settings"]

    @property
    def traced(self) -> dict[str, Any]:
        """The whole provenance."""
        return self.provenance if self.live is None else {"data_hash": self.live.data_hash} | self.provenance

    @property
    def n_clusters(self) -> dict[str, int]:
        return self.errors.clusters

    @property
    def is_iv(self) -> bool:
        return bool(self.endogenous and self.instruments)

    @property
    def targets(self) -> pd.Index:
        return self.split_estimates.columns

    @property
    def reported(self) -> list[str]:
        """The endogenous regressors that are targets, or all if none is."""
        return [name for name in self.endogenous if name in self.targets] or list(self.endogenous)

    @property
    def splits(self) -> int:
        return len(self.split_estimates)

    @property
    def is_random(self) -> bool:
        """Whether the splits differ. They are all the same where the data gave the method no cause to draw folds."""
        return bool((self.split_estimates.nunique(dropna=False) > 1).any())

    @property
    def split_std_errors(self) -> pd.DataFrame:
        return pd.DataFrame(np.sqrt(np.einsum("sii->si", self.split_covs)), self.split_estimates.index, self.targets)

    @property
    def params(self) -> pd.Series:
        return self.by_target(self._pooled[0], "estimate")

    @property
    def std_errors(self) -> pd.Series:
        return self.by_target(np.sqrt(np.diag(self._pooled[1])), "std_error")

    @property
    def dof(self) -> pd.Series:
        return self.by_target(self._dof, "dof")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._pooled[1], self.targets, self.targets, copy=True)

    def coefficients(self, level: float = 0.95, columns: Sequence[str] = student.COLUMNS) -> pd.DataFrame:
        """Targets by some of `student.COLUMNS`."""
        estimates, cov = self._pooled
        tested = student.tested(estimates, np.sqrt(np.diag(cov)), self._dof, level)
        return pd.DataFrame({column: tested[column] for column in columns}, self.targets)

    def by_target(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, index=self.targets, name=name, copy=True)

    def has_warning(self, code: str) -> bool:
        return any(notice.code == code for notice in self.warnings)

    def place_of(self, target: Any) -> int:
        """Among the endogenous regressors. With no `target`, the only one, or the only one that the result reports."""
        names = self.endogenous
        if target is None:
            reported = [name for name in names if name in self.targets]
            if len(names) > 1 and len(reported) != 1:
                raise InputError(f"With {len(names)} endogenous regressors, name one as target=: {listing(names)}.")
            return names.index(reported[0]) if reported else 0
        if not isinstance(target, str) or (name := respelt(target, names)) not in names:
            hint = suggest(str(target), names) or f" They are {listing(names)}."
            raise InputError(f"target must be one of the fit's endogenous regressors, not {target!r}.{hint}")
        return names.index(name)

    def with_targets(self, names: Sequence[str]) -> "Estimates":
        """These estimates if their targets include `names`, and otherwise the same fit with those as its targets."""
        others = [name for name in names if name not in self.targets]
        if not others:
            return self
        for name in others:
            if name in self.dropped:
                raise InputError(f"{name!r} has no coefficient, since it was dropped: {self.dropped[name]}")
        if self.live is None or self.refit is None:
            raise InputError(
                f"This result has no estimate of {listing(others)}, and as a saved result it holds no data "
                "to compute one. Fit again with that among the targets."
            )
        return self.refit(self.live.sample.with_targets(names), self.live.spec, True)

    @cached_property
    def _pooled(self) -> tuple[Floats, Floats]:
        return pool_with_cov(self.split_estimates.to_numpy(), self.split_covs)

    @cached_property
    def _dof(self) -> Floats:
        # A split that does not identify a target has no say in its degrees of freedom.
        known = np.where(self.split_estimates.notna(), self.split_dofs, np.nan)
        return pd.DataFrame(known).median().fillna(np.inf).to_numpy()
