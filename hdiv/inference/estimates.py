"""All that a fit found, as a plain record. Tests, checks and reports read this, and users see it through `Result`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError, Notice, listing
from hdiv.inference import student
from hdiv.inference.diagnostics import Diagnostics
from hdiv.inference.evidence import Evidence, Live
from hdiv.inference.hotelling import Concentration, Weights
from hdiv.inference.pooling import pool_with_cov
from hdiv.inference.weak_iv import ScoreMoments

LIVE = {"live": True}
"""The metadata of a field that holds rows of the data, and is never saved."""
QUICK_CELLS = 2**24
"""Saving works out what was not asked for only on data up to this size, where that takes well under a second."""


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
    shows_omega: bool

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
    n_clusters: dict[str, int]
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
    score_moments: ScoreMoments | None
    """For the default weak-instrument set, if the fit prepared it."""

    warnings: list[Notice]
    diagnostics: Diagnostics
    provenance: dict[str, Any]
    stages: dict[str, dict[str, int]]
    diagnostic_stages: dict[str, dict[str, int]]

    evidence: Evidence | None = None
    """What a saved result keeps of the work that `live` does."""
    live: Live | None = field(default=None, metadata=LIVE)
    weights: Weights | None = field(default=None, metadata=LIVE)
    retarget: Callable[[Sequence[str]], "Estimates"] | None = field(default=None, metadata=LIVE)

    @property
    def settings(self) -> dict[str, Any]:
        return self.provenance["settings"]

    @property
    def is_iv(self) -> bool:
        return bool(self.endogenous and self.instruments)

    @property
    def targets(self) -> pd.Index:
        return self.split_estimates.columns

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

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Targets by `student.COLUMNS`."""
        return student.table(self.params, self.std_errors, self._dof, level)

    def by_target(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, index=self.targets, name=name, copy=True)

    def with_targets(self, names: Sequence[str]) -> "Estimates":
        """These estimates if their targets include `names`, and otherwise the same fit with those as its targets."""
        others = [name for name in names if name not in self.targets]
        if not others:
            return self
        for name in others:
            if name in self.dropped:
                raise InputError(f"{name!r} has no coefficient, since it was dropped: {self.dropped[name]}")
        if self.retarget is None:
            raise InputError(
                f"This result has no estimate of {listing(others)}, and as a saved result it holds no data "
                "to compute one. Fit again with that among the targets."
            )
        return self.retarget(names)

    def without_rows(self) -> "Estimates":
        """For saving and pickling, with what can stand in for the data."""
        if self.live is None:
            return self
        concentration = self.concentration and self.concentration.for_saving(self.weights)
        evidence = self.live.evidence()
        return replace(self, evidence=evidence, concentration=concentration, live=None, weights=None, retarget=None)

    @cached_property
    def _pooled(self) -> tuple[Floats, Floats]:
        return pool_with_cov(self.split_estimates.to_numpy(), self.split_covs)

    @cached_property
    def _dof(self) -> Floats:
        # A split that does not identify a target has no say in its degrees of freedom.
        known = np.where(self.split_estimates.notna(), self.split_dofs, np.nan)
        return pd.DataFrame(known).median().fillna(np.inf).to_numpy()
