"""The result of a fit as users see it. `Estimates` holds the numbers, and the layers below do the work."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from hdiv.checks import by_row, learners
from hdiv.checks.balance_test import balance_test, joint_balance_test
from hdiv.checks.compliers import compliers
from hdiv.checks.direct_effect import Effect, direct_effect
from hdiv.checks.first_stage import first_stage, reduced_form
from hdiv.checks.influence import influence
from hdiv.checks.intercept import intercept
from hdiv.checks.monotonicity import BINS, MonotonicityTest, monotonicity_test
from hdiv.checks.ols import wu_hausman
from hdiv.checks.rotemberg import rotemberg_weights
from hdiv.checks.sensitivity import Confounding, sensitivity
from hdiv.checks.weak_sets import weak_iv_set
from hdiv.checks.wild_bootstrap import REPS, WildBootstrap, wild_bootstrap
from hdiv.errors import Notice
from hdiv.files import write_files
from hdiv.fitting import saved
from hdiv.inference import hypotheses
from hdiv.inference import simultaneous as jointly
from hdiv.inference.diagnostics import Diagnostics
from hdiv.inference.estimates import Estimates
from hdiv.inference.hypotheses import LinearCombination, WaldTest
from hdiv.report import rows, tables
from hdiv.report.document import document
from hdiv.report.summary import Summary, summarise
from hdiv.validation import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Value = TypeVar("_Value")


class _FromRecord(Generic[_Value]):
    """An attribute that a result takes from its record, which has it under the same name."""

    def __init__(self, doc: str = "") -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result | None", owner: type) -> _Value:
        return self if result is None else getattr(result.record, self._name)  # type: ignore[return-value]


class Sensitivity(Confounding):
    """What `Result.sensitivity` finds, with its contour plot."""

    def plot(self) -> "Figure":
        from hdiv.report.check_plots import contours

        return contours(self)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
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
        ['overidentification', 'dependent_rows', 'nonlinear_controls']
    """

    record: Estimates
    """For hdiv's own use. Its fields may change between releases."""

    params = _FromRecord[pd.Series]("Each target's estimate: the median over splits.")
    std_errors = _FromRecord[pd.Series]("The root of the median over splits of variance + (estimate - median)².")
    dof = _FromRecord[pd.Series]("Of each target's t distribution: the median over splits, and inf for the normal.")
    cov = _FromRecord[pd.DataFrame]("The splits' mean correlation matrix, scaled to `std_errors`.")
    splits = _FromRecord[int]("How many splits were pooled: one where nothing is random.")
    split_estimates = _FromRecord[pd.DataFrame]("Splits by targets, NaN where a split did not identify a target.")
    split_std_errors = _FromRecord[pd.DataFrame]("Splits by targets.")

    method = _FromRecord[str]()
    outcome = _FromRecord[str]()
    outcome_mean = _FromRecord[float | None]("Over the rows used, with their weights. Results saved by 0.1.0 lack it.")
    endogenous = _FromRecord[tuple[str, ...]]()
    controls = _FromRecord[tuple[str, ...]]()
    instruments = _FromRecord[tuple[str, ...]]()
    nobs = _FromRecord[int]()
    n_missing = _FromRecord[int]()
    missing = _FromRecord[dict[str, int]]()
    dropped = _FromRecord[dict[str, str]]()
    n_clusters = _FromRecord[dict[str, int]]()
    absorbed = _FromRecord[dict[str, int]]("The number of levels of each absorbed effect.")

    warnings = _FromRecord[list[Notice]]()
    diagnostics = _FromRecord[Diagnostics]()
    stages = _FromRecord[dict[str, dict[str, int]]]("By stage, how many splits were `computed` and how many `cached`.")
    diagnostic_stages = _FromRecord[dict[str, dict[str, int]]]()

    @property
    def provenance(self) -> dict[str, Any]:
        """`data_hash`, `settings` (with the seed), `versions` and `created`."""
        return self.record.traced

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against 0, under t with `dof` degrees of freedom."""
        return self.record.coefficients(columns=["p_value"]).p_value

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
            return jointly.joint_intervals(self.record, level)
        return self.record.coefficients(level, ["lower", "upper"])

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
        return jointly.adjusted_p_values(self.record)

    def lincom(self, combination: Any, level: float = 0.95) -> LinearCombination:
        """Inference on aᵀβ, from a dict, a vector over the targets, or text such as "d1 - d2 = 0".

        Returns:
            A record with `estimate`, `std_error`, `lower`, `upper`, `p_value`, `dof` and `warnings`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> round(result.lincom("10 * price").estimate, 2)
            -1.36
        """
        return hypotheses.lincom(self.record, combination, level)

    def nlcom(self, expression: str, level: float = 0.95) -> LinearCombination:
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
        return hypotheses.nlcom(self.record, expression, level)

    def wald_test(self, restrictions: Any, value: Any = None) -> WaldTest:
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
        return hypotheses.wald_test(self.record, restrictions, value)

    def first_stage(self, target: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The least-squares regression of an endogenous regressor on all the instruments and the controls.

        Returns:
            A DataFrame with a row for each instrument, and the columns `estimate`, `std_error`, `tstat`, `p_value`,
            `lower` and `upper`. With several regressors and no `target`, the index is (regressor, instrument).

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), "y ~ x_air + [price ~ z_own_one]", method="2sls")
            >>> ratio = result.reduced_form().estimate / result.first_stage().estimate
            >>> bool(abs(ratio["z_own_one"] - result.params["price"]) < 1e-10)
            True
        """
        return first_stage(self.record, target, check_level(level))

    def reduced_form(self, level: float = 0.95) -> pd.DataFrame:
        """The least-squares regression of the outcome on all the instruments and the controls.

        Returns:
            A DataFrame with a row for each instrument, and the columns of `first_stage`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> result.reduced_form().shape
            (10, 6)
        """
        return reduced_form(self.record, check_level(level))

    def residuals(self) -> pd.Series:
        """The outcome less the endogenous regressors' estimated effects, net of the controls and absorbed effects.

        Returns:
            A Series in the outcome's units, with the data's own index and NaN in the rows that were not used.

        Examples:
            >>> import hdiv
            >>> cars = hdiv.cars.baseline_data()
            >>> cars["quality"] = hdiv.fit(cars, **hdiv.cars.ROLES, method="2sls").residuals()
            >>> bool(abs(cars.quality.corr(cars.x_air)) < 1e-10)
            True
        """
        return by_row.residuals(self.record)

    def fitted_instrument(self) -> pd.DataFrame:
        """What the instruments predict of each endogenous regressor, net of the controls and absorbed effects.

        Where the method leaves out each row or cluster in turn, so does this. For judges it is the leave-out leniency.

        Returns:
            A DataFrame with a column for each endogenous regressor, in its units, and the rows of `residuals`.

        Examples:
            >>> import hdiv
            >>> hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="ujive").fitted_instrument().shape
            (2217, 1)
        """
        return by_row.fitted_instrument(self.record)

    def balance_test(self, covariates: str | Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Fit the same model with each covariate as the outcome, and with that covariate left out of the controls.

        Args:
            covariates: Columns of the data or patterns, whether they are controls or not. By default the controls.

        Returns:
            A DataFrame with a row for each covariate, the columns of `first_stage`, and the covariate's `mean` and
            `nobs`. With several endogenous regressors, the index is (regressor, covariate).

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> list(result.balance_test(["x_air", "x_space"]).index)
            ['x_air', 'x_space']
        """
        return balance_test(self.record, covariates, check_level(level))

    def joint_balance_test(self, covariates: str | Sequence[str] | None = None) -> WaldTest:
        """Test that the instruments predict none of the covariates, with all of those left out of the controls.

        Args:
            covariates: As in `balance_test`. The test uses the rows that have them all.

        Returns:
            The same record as `wald_test`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.simulate.savings(), "assets ~ age + income + [member ~ eligible]")
            >>> test = result.joint_balance_test(["age", "income"])  # the better paid are more often eligible
            >>> test.df, test.p_value < 0.01
            (2, True)
        """
        return joint_balance_test(self.record, covariates)

    def monotonicity_test(self, bins: int = BINS) -> MonotonicityTest:
        """For a binary treatment, test that no bin of the outcome holds a negative share of the compliers.

        Returns:
            A record with a `table` of the treated and the untreated compliers' shares, a `p_value` and `warnings`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.simulate.savings(), "assets ~ age + income + [member ~ eligible]")
            >>> round(float(result.monotonicity_test(bins=4).table.estimate["treated"].sum()), 6)
            1.0
        """
        return monotonicity_test(self.record, bins)

    def sensitivity(
        self, benchmarks: str | Sequence[str] | None = None, times: float = 1.0, level: float = 0.95
    ) -> Sensitivity:
        """How strong an omitted variable must be to overturn the estimate (Cinelli and Hazlett 2025).

        Args:
            benchmarks: Controls to compare it with. A category stands for all its dummies.
            times: How many times as strong as a benchmark it may be.

        Returns:
            A record with the `robustness_value`, `bounds` with `lower` and `upper` for each benchmark, and `plot()`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.simulate.savings(), "assets ~ age + income + [member ~ eligible]")
            >>> found = result.sensitivity(benchmarks=["age"])
            >>> bool(found.bounds.lower["age"] < result.weak_iv_set()[0][0])
            True
        """
        return Sensitivity(**vars(sensitivity(self.record, benchmarks, times, check_level(level))))

    def direct_effect(
        self, low: Effect, high: Effect, level: float = 0.95, target: str | None = None
    ) -> tuple[float, float]:
        """The interval if each instrument acts on the outcome directly, by something from `low` to `high`.

        Args:
            low, high: In the outcome's units for a unit of the instrument. Each is a number, or a dict by instrument.
            target: The regressor, if there are several.

        Returns:
            (lower, upper), the ends of the union of the intervals (Conley, Hansen and Rossi 2012).

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.simulate.savings(), "assets ~ age + income + [member ~ eligible]")
            >>> lower, upper = result.direct_effect(0, 0.5)
            >>> bool(lower < result.conf_int().lower["member"])
            True
        """
        return direct_effect(self.record, low, high, check_level(level), target)

    def influence(self, target: str | None = None, by: str | None = None) -> pd.DataFrame:
        """The estimate without each cluster, or if there are none without each row.

        Args:
            target: The regressor, if there are several.
            by: A column whose groups are left out in place of the clusters.

        Returns:
            A DataFrame with a row for each: the `estimate` without it, the `change`, and whether that `is_exact`.

        Examples:
            >>> import hdiv
            >>> cars = hdiv.cars.baseline_data()
            >>> table = hdiv.fit(cars, **hdiv.cars.ROLES, method="2sls", cluster="firm").influence()
            >>> others = hdiv.fit(cars, **hdiv.cars.ROLES, method="2sls", where="firm != 19")
            >>> bool(abs(table.estimate[19] - others.params["price"]) < 1e-10)
            True
        """
        return influence(self.record, target, by)

    def wild_bootstrap(self, value: float = 0, reps: int = REPS, level: float = 0.95) -> WildBootstrap:
        """With few clusters, the wild restricted efficient bootstrap's test that the coefficient equals `value`.

        Returns:
            A record with the `p_value`, the confidence set as `intervals`, the `reps` that were drawn, and `warnings`.

        Examples:
            >>> import hdiv
            >>> model = "y ~ x_air + [price ~ z_own_one]"
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), model, method="2sls", cluster="market")
            >>> result.wild_bootstrap(value=result.params["price"]).p_value
            1.0
        """
        return wild_bootstrap(self.record, value, reps, check_level(level))

    def wu_hausman(self) -> WaldTest:
        """Test that the endogenous regressors are exogenous, under the fit's own kind of error.

        Returns:
            The same record as `wald_test`.

        Examples:
            >>> import hdiv
            >>> hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls").wu_hausman().p_value < 0.01
            True
        """
        return wu_hausman(self.record)

    def intercept(self, level: float = 0.95) -> LinearCombination:
        """The outcome where every regressor is 0. A fit with absorbed effects has none.

        Returns:
            The same record as `lincom`.

        Examples:
            >>> import hdiv
            >>> cars = hdiv.cars.baseline_data()
            >>> result = hdiv.fit(cars, "y ~ x_air", method="ols")
            >>> bool(abs(result.intercept().estimate - cars.y[cars.x_air == 0].mean()) < 1e-10)
            True
        """
        return intercept(self.record, check_level(level))

    def compliers(self, covariates: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Describe the rows whose binary treatment the instruments move, on whom the estimate rests.

        Args:
            covariates: Columns of the data or patterns, whether they are controls or not. By default the controls.

        Returns:
            A DataFrame with a row for each covariate: the compliers' mean as `estimate`, its `std_error`, the sample's
            `mean`, and the compliers' `share` of the rows, which needs one binary instrument.

        Examples:
            >>> import hdiv
            >>> table = hdiv.fit(hdiv.simulate.savings(), "assets ~ age + [member ~ eligible]").compliers("income")
            >>> bool(table.estimate["income"] > table["mean"]["income"])
            True
        """
        return compliers(self.record, covariates)

    def folds(self) -> pd.DataFrame:
        """With a learner, the fold in which each row was held out.

        Returns:
            A DataFrame with the rows of `residuals`, and for each split a column of numbers from 1.

        Examples:
            >>> import hdiv
            >>> people = hdiv.simulate.savings(500)
            >>> result = hdiv.fit(people, "assets ~ age + [member ~ eligible]", learner="stack", splits=1)
            >>> result.folds()[0].value_counts().tolist()
            [100, 100, 100, 100, 100]
        """
        return learners.folds(self.record)

    def propensity(self) -> pd.Series:
        """With `method="late"`, each row's chance that the instrument is 1: the splits' mean, before it is clipped.

        Returns:
            A Series with the rows of `residuals`.

        Examples:
            >>> import hdiv
            >>> people = hdiv.simulate.savings(500)
            >>> result = hdiv.fit(people, "assets ~ income + [member ~ eligible]", method="late", splits=1)
            >>> bool(abs(result.propensity().mean() - people.eligible.mean()) < 0.01)
            True
        """
        return learners.propensity(self.record)

    def weak_iv_set(
        self, level: float = 0.95, target: str | None = None, test: str | None = None
    ) -> list[tuple[float, float]]:
        """A confidence set for one endogenous regressor's coefficient, which holds however weak the instruments.

        Args:
            target: The regressor, if there are several.
            test: "ar" for Anderson and Rubin's, or "clr" for the conditional likelihood ratio. By default it is
                Anderson and Rubin's for up to ten instruments, and for more the score of the leave-out instrument.

        Returns:
            The set's intervals in order, each as (lower, upper). An end may be infinite. The list is empty if the data
            reject every value, which suggests an invalid instrument.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), "y ~ x_air + [price ~ z_own_one]", method="2sls")
            >>> ((lower, upper),) = result.weak_iv_set()
            >>> bool(lower < result.params["price"] < upper)
            True
        """
        return weak_iv_set(self.record, check_level(level), target, test)

    def rotemberg_weights(self) -> pd.DataFrame:
        """The sectors on which a shift-share estimate rests (Goldsmith-Pinkham, Sorkin and Swift 2020).

        The shocks are the `shock` of `sectors`, or else those that the instrument implies, given the shares.

        Returns:
            A DataFrame with a row for each sector: its `weight`, and the `estimate` with its share as the only
            instrument. The weights sum to 1, and the weighted estimates to the IV estimate.

        Examples:
            >>> import hdiv, numpy as np, pandas as pd
            >>> rng = np.random.default_rng(0)
            >>> shares = pd.DataFrame(rng.dirichlet(np.ones(30), 300)).add_prefix("s_")
            >>> z, u = shares @ rng.normal(size=30), rng.normal(size=300)
            >>> places = shares.assign(z=z, d=9 * z + u, y=9 * z + 2 * u)
            >>> result = hdiv.fit(places, "y ~ [d ~ z]", shares="s_*")
            >>> table = result.rotemberg_weights()
            >>> bool(abs(table.weight @ table.estimate - result.params["d"]) < 1e-10)
            True
        """
        return rotemberg_weights(self.record)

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
        return tables.tidy(self.record, check_level(level))

    def summary(self, level: float = 0.95) -> Summary:
        """The model, the coefficients, the diagnostics and the warnings.

        Returns:
            An object that prints as text, and that a notebook shows as HTML.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> str(result.summary()).splitlines()[0]
            'Two-stage least squares (method: 2sls)'
        """
        return summarise(self.record, check_level(level))

    def plot(self, kind: str = "coefficients", level: float = 0.95, **options: Any) -> "Figure":
        """Draw the "coefficients", the estimates over "splits", the "cv" curves, or one of the checks.

        Those are the "first_stage" in bins, the "leniency" as a histogram, "sensitivity" and "influence". The last two
        take the options of the methods so named.

        Returns:
            A matplotlib Figure, which opens no window. Keep it with `savefig`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> result.plot().axes[0].get_xlabel()
            'Effect on y'
        """
        from hdiv.report.plots import plot

        return plot(self.record, kind, check_level(level), **options)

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
        write_files(Path(folder).expanduser(), saved.result_files(self.record, document(self.record)))

    def __reduce__(self) -> tuple[type, tuple[Estimates]]:
        return Result, (saved.without_rows(self.record),)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    # What maketables looks for

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.record.errors.name, "clustervar": "+".join(self.n_clusters) or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(rows.MAKETABLES_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return rows.maketables_keys(self.record)

    def __maketables_stat__(self, key: str) -> Any:
        return rows.maketables_values(self.record).get(key)


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save`, `--out` or a study wrote, in this release or an earlier one.

    Returns:
        The `Result`. It holds no data, so it cannot estimate coefficients that were not its targets.

    Examples:
        >>> import hdiv
        >>> hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls").save("demand")
        >>> hdiv.load("demand").params.round(3).to_dict()
        {'price': -0.136}
    """
    return Result(saved.read_record(Path(folder).expanduser()))
