"""The result of a fit. It holds the numbers; `hdiv.inference` and `hdiv.report` do the work."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import Notice
from hdiv.inference import student
from hdiv.inference.diagnostics import Diagnostics
from hdiv.inference.evidence import Evidence, Live
from hdiv.inference.hotelling import Concentration, Weights
from hdiv.inference.instruments import InstrumentMethods
from hdiv.inference.pooling import pool_with_cov
from hdiv.inference.weak_iv import ScoreMoments
from hdiv.report.hooks import MaketablesHooks
from hdiv.validation import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hdiv.inference.hypotheses import LinearCombination, WaldTest
    from hdiv.report.summary import Summary

LIVE = {"live": True}
"""The metadata of a field that holds rows of the data. Saving and pickling leave it out, so it defaults to None."""
QUICK_CELLS = 2**24
"""Saving works out what was not asked for only on data up to this size, where that takes well under a second."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(InstrumentMethods, MaketablesHooks):
    """What `hdiv.fit` and `hdiv.load` return: estimates in the user's units, pooled over splits by the median.

    Attributes:
        params, std_errors, tstats, pvalues, dof: Series by target. An estimate is NaN where it is not identified.
        cov: The covariance of the estimates, as a DataFrame.
        nobs, n_missing, missing, dropped: The rows used, the rows lost in all and by column, and the columns left
            out with the reason for each.
        warnings: What may make the numbers unreliable. Each has a `code` and a `message`.
        diagnostics: The instruments' strength, the overidentification test, and what was selected.

    Examples:
        >>> import hdiv
        >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
        >>> result.params.round(3).to_dict(), result.nobs
        ({'price': -0.136}, 2217)
        >>> [warning.code for warning in result.warnings]
        ['overidentification']
    """

    method: str
    outcome: str
    endogenous: tuple[str, ...]
    controls: tuple[str, ...]
    instruments: tuple[str, ...]
    nobs: int
    n_missing: int
    missing: dict[str, int]
    dropped: dict[str, str]
    n_clusters: dict[str, int]
    absorbed: dict[str, int]
    """The number of levels of each absorbed effect."""
    warnings: list[Notice]
    diagnostics: Diagnostics
    split_estimates: pd.DataFrame
    """Splits by targets, NaN where a split did not identify a target."""
    provenance: dict[str, Any]
    """`data_hash`, `settings` (with the seed), `versions` and `created`."""
    stages: dict[str, dict[str, int]]
    """For each stage of the estimator, how many splits were `computed` and how many `cached`."""
    diagnostic_stages: dict[str, dict[str, int]]
    outcome_mean: float | None = None
    """Over the rows used, with their weights. Results saved by release 0.1.0 lack it."""

    _split_covs: Floats
    _split_dofs: Floats
    """Splits by targets: the degrees of freedom of t, or inf for the normal distribution."""
    _split_two_way: Floats | None = None
    """With two ways of clustering, each split's V₁, V₂ and V₁ + V₂ - V₁₂ before any floor."""
    _concentration: Concentration | None = None
    """For joint tests. None with classical errors, and in results saved before release 0.3.0."""
    _weights: Weights | None = field(default=None, metadata=LIVE)
    _selects: bool
    """Whether the method can leave columns out."""
    _score_moments: ScoreMoments | None
    _retarget: Callable[[Sequence[str]], "Result"] | None = field(default=None, metadata=LIVE)
    """Fits again with other targets."""
    _live: Live | None = field(default=None, metadata=LIVE)
    """Works out the first stage, the residuals and the like on demand."""
    _evidence: Evidence | None = None
    """What a saved result keeps of those."""

    @cached_property
    def _pooled(self) -> tuple[Floats, Floats]:
        return pool_with_cov(self.split_estimates.to_numpy(), self._split_covs)

    def _by_target(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, index=self.split_estimates.columns, name=name, copy=True)

    @property
    def splits(self) -> int:
        """How many splits were pooled: one where nothing is random."""
        return len(self.split_estimates)

    @property
    def split_std_errors(self) -> pd.DataFrame:
        """Splits by targets."""
        return pd.DataFrame(
            np.sqrt(np.einsum("sii->si", self._split_covs)), self.split_estimates.index, self.params.index
        )

    @property
    def params(self) -> pd.Series:
        """Each target's estimate: the median over splits."""
        return self._by_target(self._pooled[0], "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The root of the median over splits of variance + (estimate - median)²."""
        return self._by_target(np.sqrt(np.diag(self._pooled[1])), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._by_target(self.params / self.std_errors, "tstat")

    @cached_property
    def _dof(self) -> Floats:
        # A split that does not identify a target has no say in its degrees of freedom.
        known = np.where(self.split_estimates.notna(), self._split_dofs, np.nan)
        return pd.DataFrame(known).median().fillna(np.inf).to_numpy()

    @property
    def dof(self) -> pd.Series:
        """The degrees of freedom of each target's t distribution: the median over splits, and inf for the normal."""
        return self._by_target(self._dof, "dof")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against 0, under t with `dof` degrees of freedom."""
        return self._by_target(student.p_value(self.tstats, self._dof), "p_value")

    @property
    def cov(self) -> pd.DataFrame:
        """The splits' mean correlation matrix, scaled to `std_errors`."""
        return pd.DataFrame(self._pooled[1], self.params.index, self.params.index, copy=True)

    def _cov_of_t(self) -> Floats:
        """Up to scale. Classical errors share one estimate of the variance, and so need no allowance."""
        from hdiv.inference.simultaneous import correlation_of_t

        return self._pooled[1] if self._concentration is None else correlation_of_t(self._pooled[1], self._dof)

    def conf_int(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """Intervals that hold each target, or with `simultaneous` all of them at once, at this level.

        Returns:
            A DataFrame with a row for each target, and the columns `lower` and `upper`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> result.conf_int(level=0.9).round(3)
                   lower  upper
            price -0.155 -0.117
        """
        level = check_level(level)
        if simultaneous:
            from hdiv.inference.simultaneous import critical_value

            normal = critical_value(self._cov_of_t(), level, self.provenance["settings"]["seed"])
            critical = student.from_normal(normal, self._dof)
        else:
            critical = student.quantile(level, self._dof)
        margin = critical * self.std_errors
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def romano_wolf(self) -> pd.Series:
        """Step-down p-values that control the familywise error rate over the targets (Romano and Wolf 2005).

        Returns:
            A Series by target.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls", targets="all")
            >>> bool((result.romano_wolf() >= result.pvalues).all())
            True
        """
        from hdiv.inference.simultaneous import romano_wolf

        seed = self.provenance["settings"]["seed"]
        scores = student.to_normal(self.tstats, self._dof)
        adjusted = romano_wolf(scores, self._cov_of_t(), seed)
        # The way to the normal scale and back can round a p-value down.
        return self._by_target(np.maximum(adjusted, self.pvalues), "p_value")

    def lincom(self, combination: Any, level: float = 0.95) -> "LinearCombination":
        """Inference on aᵀβ, from a dict, a vector over the targets, or text such as "d1 - d2 = 0".

        Returns:
            A record with `estimate`, `std_error`, `lower`, `upper`, `p_value`, `dof` and `warnings`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> round(result.lincom("10 * price").estimate, 2)
            -1.36
        """
        from hdiv.inference.hypotheses import lincom

        return lincom(self, combination, level)

    def nlcom(self, expression: str, level: float = 0.95) -> "LinearCombination":
        """Inference on a function of the coefficients, such as "price / (1 - nest)", by the delta method.

        The text may use + - * / ^, brackets, exp, log, sqrt and abs, and may end in "= value". It never runs as code.

        Returns:
            The same record as `lincom`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> round(result.nlcom("-x_air / price").estimate, 2)  # what buyers would pay for air conditioning
            3.58
        """
        from hdiv.inference.hypotheses import nlcom

        return nlcom(self, expression, level)

    def wald_test(self, restrictions: Any, value: Any = None) -> "WaldTest":
        """The joint test of Rβ = value, from text, dicts or a matrix over the targets.

        Args:
            value: A number, a list in the order of the restrictions, or a Series or dict labelled by their left sides.

        Returns:
            A record with the Wald `statistic`, the number of restrictions `df`, `f_statistic`, `dof`, `p_value` and
            `warnings`. The p-value refers `f_statistic` to F(df, dof). With robust or clustered errors that is the
            approximate Hotelling test, which allows for few clusters or rows.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> test = result.wald_test("x_air = 0, x_mpd = 0")
            >>> test.df, test.p_value < 0.01
            (2, True)
        """
        from hdiv.inference.hypotheses import wald_test

        return wald_test(self, restrictions, value)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficient table, with pyfixest's column names.

        Returns:
            A DataFrame with a row for each target.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> list(result.tidy())
            ['Estimate', 'Std. Error', 't value', 'Pr(>|t|)', '2.5%', '97.5%']
        """
        from hdiv.report.tables import tidy

        return tidy(self, level)

    def summary(self, level: float = 0.95) -> "Summary":
        """The model, the coefficients, the diagnostics and the warnings.

        Returns:
            An object that prints as text, and that a notebook shows as HTML.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> str(result.summary()).splitlines()[0]
            'Two-stage least squares (method: 2sls)'
        """
        from hdiv.report.summary import summarise

        return summarise(self, level)

    def plot(self, kind: str = "coefficients") -> "Figure":
        """Draw the "coefficients", the estimates over "splits", the "cv" curves, or the "first_stage" in bins.

        Returns:
            A matplotlib Figure, which opens no window. Keep it with `savefig`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> result.plot().axes[0].get_xlabel()
            'Effect on y'
        """
        from hdiv.report.plots import plot

        return plot(self, kind)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write JSON and Parquet files that `hdiv.load` reads. They hold no rows of the data.

        Returns:
            None. The folder is made if need be, and an earlier result in it is replaced.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> result.save("demand")
            >>> hdiv.load("demand").nobs
            2217
        """
        from hdiv.fitting.saved import save

        save(self, folder)

    def _in_place_of_rows(self) -> dict[str, Any]:
        """The fields that saving and pickling fill, since they leave the data behind."""
        concentration = self._concentration and self._concentration.for_saving(self._weights)
        return {"_evidence": self._for_saving(), "_concentration": concentration}

    def __getstate__(self) -> dict[str, Any]:
        unsaved = {field.name: None for field in fields(self) if field.metadata == LIVE}
        return self.__dict__ | unsaved | self._in_place_of_rows()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
