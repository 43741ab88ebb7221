"""What a fit says about itself, beside its coefficients."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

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


@dataclass(frozen=True, eq=False)
class Statistic:
    """A labelled number, or the reason why there is none. It holds all that a report needs to show it."""

    label: str
    value: float | None = None
    _: KW_ONLY
    by_name: pd.Series | None = None
    """By target or regressor, in the user's units. A table shows `value` if there is one, and else each of these."""
    test: str = ""
    """The name of the test, if the label does not give it."""
    df: tuple[float, ...] = ()
    """One number for χ², or two for F."""
    p_value: float | None = None
    weak_below: float | None = None
    """Tables mark a `value` under this as weak."""
    decimals: int | None = None
    """By default it has three significant digits."""
    remark: str = ""
    """For the summary, in brackets after the number."""
    absent: str = ""
    """Why there is no number. With neither, the summary has no line for it."""
    is_shown: bool = True
    """Otherwise it is only in `diagnostics` and the JSON."""
    is_minor: bool = False
    """It repeats another, or says less. Summaries leave it out, and tables show it only by its own key."""

    @classmethod
    def least(cls, label: str, by_name: pd.Series, **more: Any) -> "Statistic":
        """One that is as good as its weakest regressor."""
        return cls(label, float(by_name.min()) if len(by_name) else None, by_name=by_name, **more)

    @property
    def has_value(self) -> bool:
        return self.value is not None and not math.isnan(self.value)


@dataclass(frozen=True)
class FurtherCheck:
    """A statistic as `Diagnostics.findings` gives it."""

    title: str
    statistic: float | None
    p_value: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """None marks what does not apply to the model, or would not be valid for it."""

    statistics: dict[str, Statistic]
    """Those of the checks, by their keys. The properties below are read from them."""
    selected_controls: pd.Series
    """For each control, the share of splits that used it."""
    selected_instruments: pd.Series
    instrument_rank: int | None
    """How many instruments are left when those that other columns span are not counted."""
    split_spread: pd.Series
    """For each target, the standard deviation of the splits' estimates over the pooled standard error."""
    cv_curves: dict[str, pd.DataFrame]
    """The first split's cross-validation curves by what they chose, with columns `value` and `loss`."""
    balanced: pd.DataFrame | None
    """Where controls were selected: each target's `estimate`, `std_error` and `dof` with the others balanced."""
    selected: pd.DataFrame | None
    """Where the main estimates are the balanced ones: the same, if only the selected controls matter."""
    notes: dict[str, str]
    """What the method did, in a sentence for each topic, such as "Controls"."""
    learners: pd.DataFrame | None = None
    """With a learner, a row for each variable: the share that each learner explained out of fold, and its weight."""

    @property
    def conventional_f(self) -> pd.Series | None:
        """The classical F of all the instruments in the least-squares first stage, given the other regressors."""
        return self._statistic("conventional_f").by_name

    @property
    def robust_f(self) -> pd.Series | None:
        """The joint F of all the instruments in each regressor's own first stage, under the fit's kind of error."""
        return self._statistic("robust_f").by_name

    @property
    def effective_f(self) -> pd.Series | None:
        """That of Montiel Olea and Pflueger (2013) in each regressor's own first stage, under the fit's errors."""
        return self._statistic("effective_f").by_name

    @property
    def conditional_f(self) -> pd.Series | None:
        """`robust_f` for each regressor given the others (Sanderson and Windmeijer 2016)."""
        return self._statistic("conditional_f").by_name

    @property
    def r_squared(self) -> float | None:
        """One less the structural residuals' share of the outcome's variance. With instruments it can be negative."""
        return self._statistic("r_squared").value

    @property
    def within_r_squared(self) -> float | None:
        """The same, of the variance that absorbed effects leave."""
        return self._statistic("within_r_squared").value

    @property
    def strength(self) -> pd.Series | None:
        """The F of the instruments as this method uses them, by which it warns. `strength_name` says which it is.

        For each endogenous target, conditional on the other endogenous regressors. The median over splits.
        """
        return self._statistic("strength").by_name

    first_stage_f = strength

    @property
    def strength_name(self) -> str:
        return self._statistic("strength").label

    @property
    def weak_below(self) -> float | None:
        """The F under which instruments count as weak."""
        return self._statistic("strength").weak_below

    @property
    def overidentification(self) -> ChiSquareTest | None:
        found = self._statistic("overidentification")
        if found.value is None or found.p_value is None:
            return None
        return ChiSquareTest(found.test, found.value, int(found.df[0]), found.p_value)

    @property
    def omega(self) -> float | None:
        """The paper's ω, on the columns as the method saw them. The median over splits."""
        return self._statistic("omega").value

    @property
    def findings(self) -> dict[str, FurtherCheck]:
        """The statistics that have no attribute of their own."""
        further = {key: found for key, found in self.statistics.items() if not hasattr(Diagnostics, key)}
        return {key: FurtherCheck(found.label, found.value, found.p_value) for key, found in further.items()}

    def _statistic(self, key: str) -> Statistic:
        """A result can lack one, if it is older than the check or was fitted without the checks."""
        return self.statistics.get(key) or Statistic(key)
