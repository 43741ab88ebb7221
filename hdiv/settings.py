"""Every setting, declared once: its type and limits, its default and its help.

`hdiv.fit`, the flags and study files are all checked by these records. The module is light enough for `hdiv --help`.
"""

# ruff: noqa: RUF009  `setting` returns a field

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from annotated_types import Ge, Le

from hdiv.errors import InputError
from hdiv.read.options import plain_options, read_options
from hdiv.validation import Declared, Level, Name, Names, Rule, Text, check_level, one_or_many, setting

DEFAULT_METHOD = "refit"
LEARNERS = ("stack", "boosting", "forest")
POSITIONS = ("time", "coordinates", "shares")
"""The settings that say where rows lie, and so whose errors go together."""
MOST_SPLITS = 10_000
"""Fifty times the paper's 200. The median has long stopped moving by then."""
MOST_REPS = 100_000
"""A coverage is then known to 0.0007."""


def _all_or_names(value: Any) -> Any:
    return value if isinstance(value, str) and value == "all" else one_or_many(value)


def _switch_or_names(value: Any) -> Any:
    return value if isinstance(value, bool) else one_or_many(value)


Splits = Annotated[int, Ge(1), Le(MOST_SPLITS)]
Targets = Annotated[
    tuple[str, ...] | Literal["all"], Rule("{name} takes column names as text, not {value!r:.80}.", _all_or_names)
]
Read = Annotated[Mapping[Any, Any], Rule("{name} must be a dict such as {{'decimal': ','}}, not {value!r}.")]
Hypotheses = Annotated[tuple[str, ...], Rule('{name} takes text such as "d1 - d2 = 0", not {value!r}.', one_or_many)]
Quoted = Annotated[str, Rule("{name} must be text in quotes, not {value!r}.")]
Subtable = Annotated[Mapping[str, Any], Rule("{name} must be a table such as [table], not {value!r}.")]
Benchmarks = Annotated[
    tuple[str, ...] | bool,
    Rule("{name} takes true, or the names of controls, not {value!r:.80}.", _switch_or_names),
]
Range = Annotated[
    tuple[float, float] | tuple[()], Rule("{name} takes two numbers, such as [0, 0.02], not {value!r}.", one_or_many)
]
Reps = Annotated[int, Ge(1), Le(MOST_REPS)]
Placebos = Annotated[int, Ge(0), Le(MOST_REPS)]


@dataclass(frozen=True, kw_only=True)
class Settings(Declared):
    """The arguments of `hdiv.fit` that decide its numbers. `Spec` adds what the method makes of them."""

    formula: Text | None = setting(None, "Such as 'y ~ x1 + [d ~ z1 + z2]', in place of the four roles.")
    outcome: Name | None = setting(None, "The outcome column.", "NAME")
    endogenous: Names = setting((), "Endogenous regressors. Lists take commas, repeats and globs.", "NAMES")
    controls: Names = setting((), "Exogenous regressors, such as 'x_*'.", "NAMES")
    instruments: Names = setting((), "Excluded instruments.", "NAMES")
    targets: Targets | None = setting(None, "Coefficients to report, or all. By default the endogenous ones.", "NAMES")
    method: str = setting(DEFAULT_METHOD, "The estimator.")
    learner: Any = setting(None, f"For controls that act along curves: {', '.join(LEARNERS)}.", "NAME")
    """In Python it may also be a scikit-learn regressor. `Spec` checks it."""
    splits: Splits = setting(15, "Draws of the cross-validation folds to pool.")
    seed: Annotated[int, Ge(0)] = setting(0, "Fixes every draw.")
    standardize: bool = setting(True, "Scale the columns, so that their units do not matter.")
    tuning: Any = setting({}, "Such as folds=5 or controls=keep.", "KEY=VALUE")
    """Each method declares its own keys, so `Spec` checks these."""
    cov: str = setting("robust", "robust, classical, newey_west(LAGS), driscoll_kraay(LAGS), conley(KM) or akm.")
    cluster: Names = setting((), "One or two columns of cluster labels.", "NAMES")
    time: Name | None = setting(None, "A column of times, if errors go together with those nearby in time.", "NAME")
    coordinates: Names = setting((), "Latitude and longitude, if errors go together with those nearby.", "NAMES")
    shares: Names = setting((), "A shift-share design's shares, with a column for each sector.", "NAMES")
    sectors: Any = setting(None, "A table of each share's sector, with its cluster, shock or both.", "FILE")
    """A table or its path. `Spec` reads it into plain lists."""
    absorb: Names = setting((), "Columns whose fixed effects are removed.", "NAMES")
    panel: Names = setting((), "The unit and the time, for lag(), lead() and diff() in a formula.", "NAMES")
    weights: Name | None = setting(None, "A column of analytic weights.", "NAME")
    keep: Names = setting((), "Controls that are never penalised.", "NAMES")
    where: Text | None = setting(None, "Use only the rows that meet this, such as 'age < 80'.", "CONDITION")
    read: Read = setting({}, "For an ambiguous file, such as decimal=,", "KEY=VALUE")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("read", plain_options(self.read))
        read_options(self.read)
        self._unset_empty()
        if self.sectors is not None and not self.shares:
            raise InputError("sectors= describes the columns of shares=, which is not given. Add it, as in 's_*'.")
        if self.formula is not None and (self.outcome or self.endogenous or self.controls or self.instruments):
            raise InputError("Give a formula, or outcome, endogenous, controls and instruments, but not both.")
        if self.formula is None and self.outcome is None:
            raise InputError("Name the outcome column with outcome=, or give a formula.")
        if len(self.panel) > 2:
            raise InputError(f"panel takes the unit and then the time, or the time alone, not {list(self.panel)}.")
        if self.targets == ():
            raise InputError("targets is empty. Name some regressors, say 'all', or leave it out.")

    def _unset_empty(self) -> None:
        """TOML has no None, so "" is how a study's specification drops what it inherits."""
        for name in (*POSITIONS, "sectors", "learner", "panel"):
            value = getattr(self, name)
            if isinstance(value, str | tuple) and value in ("", ("",)):
                self._set(name, getattr(Settings, name))


@dataclass(frozen=True)
class Requests(Declared):
    """What the command line and study files may ask of a result, beyond its coefficient table."""

    level: Level = setting(0.95, "Confidence level.")
    lincom: Hypotheses = setting((), "Estimate a combination, such as 'd1 - d2'.", "TEXT")
    wald: Hypotheses = setting((), "Test restrictions jointly, such as 'd1 = 0, d2 = 0'.", "TEXT")
    simultaneous: bool = setting(False, "Add joint intervals and Romano-Wolf p-values.")
    nlcom: Hypotheses = setting((), "Estimate a function of coefficients, such as 'd1 / (1 - d2)'.", "TEXT")
    first_stage: bool = setting(False, "Add the first stage and the reduced form, and plot them in the report.")
    balance: Names = setting((), "Fit the same model with each of these covariates as the outcome.", "NAMES")
    weak_iv_test: Literal["default", "ar", "clr"] | None = setting(
        None, "Add each target's weak-instrument set by this test: default, ar or clr."
    )
    compliers: Names = setting((), "Add the compliers' share, and their means of these covariates.", "NAMES")
    rotemberg_weights: bool = setting(False, "Add every sector's weight in a shift-share estimate.")
    ols: bool = setting(False, "Add OLS on the same rows.")
    wu_hausman: bool = setting(False, "Add the Wu-Hausman test of whether OLS and IV differ.")
    intercept: bool = setting(False, "Add the intercept.")
    sensitivity: Benchmarks = setting(
        False, "Add how strong an omitted variable must be: true, or controls to compare it with.", "NAMES"
    )
    direct_effect: Range = setting(
        (), "Add the interval if the instruments act directly by so much, such as 0,0.02.", "LOW,HIGH"
    )
    influence: bool = setting(False, "Add the estimate without each cluster or row.")
    wild_bootstrap: bool = setting(False, "Add the wild bootstrap's p-value and set, for few clusters.")
    joint_balance: Names = setting((), "Test these covariates' balance together.", "NAMES")
    monotonicity: bool = setting(False, "Add the test of average monotonicity, for a binary treatment.")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)
        if self.direct_effect and self.direct_effect[0] > self.direct_effect[1]:
            raise InputError(f"direct_effect takes the least effect first, not {list(self.direct_effect)}.")


@dataclass(frozen=True)
class SpecificationKeys(Declared):
    """What a study's specification has beside its `Settings` and `Requests`."""

    data: Quoted | None = setting(None, "The data file.")
    by: Names = setting((), "Columns for each of whose levels the model is fitted.", "NAMES")


@dataclass(frozen=True)
class StudyKeys(Declared):
    """What applies to a whole study."""

    out: Quoted | None = setting(None, "Write the results and their plots here.", "FOLDER")
    cache: Quoted | None = setting(None, "Where stages are kept. It can hold rows of the data.", "FOLDER|URL")
    dask: Quoted | None = setting(None, "A Dask scheduler such as tcp://host:8786, or local.", "ADDRESS")
    n_jobs: int = setting(-1, "Threads, or workers for --dask local; -1 for all cores.")
    level: Level = setting(Requests.level, "Confidence level.")
    table: Subtable | None = setting(None, "How the table of all specifications looks.")


@dataclass(frozen=True)
class AuditKeys(Declared):
    """What only an audit reads of a study."""

    methods: Names | None = setting(None, "By default the study's, with refit, ujive and 2sls.", "NAMES", "--method")
    reps: Reps = setting(200, "Samples to rebuild. By default 200.")
    placebos: Placebos | None = setting(None, "Shuffles of the instruments. By default a quarter of reps.")
