"""How a check describes itself. It runs with every fit, and ends in one `Statistic`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import Notice
from hdiv.inference.diagnostics import Statistic
from hdiv.inference.estimates import Estimates
from hdiv.methods.method import Fitted, Method
from hdiv.pipeline.stage import Inputs, Stage


@dataclass(frozen=True)
class Checked(Fitted):
    """A fit whose stages have run. Their numbers are on the scaled columns."""

    method: Method
    records: dict[str, list[Any]]
    """For each check's stage that applied: its record in each split, or the one that serves for all."""

    @property
    def why_not_iv(self) -> str:
        """Why a statistic of the instruments is absent, or "" if the fit has instruments."""
        if not self.sample.endogenous:
            return "not applicable: nothing is endogenous"
        return "" if self.sample.instruments else "not applicable: no instrument is used"

    def median(self, stage: str, field: str) -> Any:
        """A field of a stage's record, pooled over the splits."""
        return np.median([getattr(record, field) for record in self.records[stage]], axis=0)

    def by_regressor(self, values: Floats) -> pd.Series:
        """A number without units for each endogenous regressor, less those that have none."""
        found = pd.Series(values, self._endogenous)
        return found.dropna() if np.isnan(values).any() else found

    @cached_property
    def _endogenous(self) -> pd.Index:
        return pd.Index(list(self.sample.endogenous))

    def by_target(self, values: Floats) -> pd.Series:
        """A number on the scale of each computed target's coefficient, in the user's units."""
        computed = self.inputs["targets"]
        names = [self.sample.regressors[j] for j in computed]
        return pd.Series(values * self.sample.y_scale / self.sample.x_scale[computed], names)


@dataclass(frozen=True, kw_only=True)
class Check:
    """With a line in `hdiv.checks.registry`, its statistic reaches summaries, tables, JSON and saved results."""

    statistic: Callable[[Checked], Statistic | None]
    """None leaves no trace of it, in a fit of a kind that it is not about."""
    stages: tuple[Stage, ...] = ()
    """They may read the fit's inputs, the shared stages, `moments`, and the method's `solution`."""
    warnings: Callable[[Estimates], Iterable[Notice]] = lambda result: ()
    is_in_every_table: bool = False
    """Otherwise a table shows it when `rows` names its key."""


def has_instruments(inputs: Inputs) -> bool:
    return inputs["n_endogenous"] > 0 and inputs["Z"].shape[1] > inputs["n_controls"]
