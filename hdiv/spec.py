"""A specification: every setting of a fit, checked. Light enough for the command line to import."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

from hdiv.errors import InputError, suggest
from hdiv.methods.registry import METHODS, method_named
from hdiv.read.options import plain_options
from hdiv.validation import whole_number

if TYPE_CHECKING:
    from hdiv.methods.method import Method
    from hdiv.prepare.request import Needs

COVARIANCES = ("robust", "classical")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Overrides for what the methods otherwise choose from the data.

    Penalties and the threshold belong to `method="paper"`. They are the paper's λ, λᶿ, λᴹ and cₙ, on the
    columns as the method sees them: scaled, unless `standardize=False`.
    """

    folds: int | None = None
    """Cross-validation folds: 10 for `paper`, 5 for `refit`."""
    lasso_penalty: float | None = None
    theta_penalty: float | None = None
    theta_m_penalty: float | None = None
    threshold: float | None = None
    shared_node_penalty: bool = False
    """Cross-validate one penalty for all the nodewise regressions of a matrix."""
    cross_fit: bool | None = None
    """Whether `refit` cross-fits its first stage. By default it does, unless instruments are few."""
    controls: str | None = None
    """Whether `refit` should "keep", "select" or "balance" its controls. By default, "auto", it decides."""

    def __post_init__(self) -> None:
        if self.folds is not None:
            object.__setattr__(self, "folds", whole_number("tuning.folds", self.folds, least=2))
        for name in ("lasso_penalty", "theta_penalty", "theta_m_penalty", "threshold"):
            value = getattr(self, name)
            if value is None:
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise InputError(f"tuning.{name} must be a number of at least 0, not {value!r}.")
            object.__setattr__(self, name, float(value))
        _check_flag("tuning.shared_node_penalty", self.shared_node_penalty)
        if self.cross_fit is not None:
            _check_flag("tuning.cross_fit", self.cross_fit)


@dataclass(frozen=True, kw_only=True)
class Spec:
    """The arguments of `hdiv.fit` that decide its numbers. Build one with `Spec.of`."""

    formula: str | None = None
    outcome: str | None = None
    endogenous: tuple[str, ...] = ()
    controls: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    targets: tuple[str, ...] | Literal["all"] | None = None
    method: str = "refit"
    splits: int = 15
    seed: int = 0
    standardize: bool = True
    tuning: Tuning = field(default_factory=Tuning)
    cov: str = "robust"
    cluster: tuple[str, ...] = ()
    absorb: tuple[str, ...] = ()
    weights: str | None = None
    keep: tuple[str, ...] = ()
    where: str | None = None
    read: Mapping[str, Any] = field(default_factory=dict)
    """How to read a file that is ambiguous, such as {"decimal": ","}."""

    @classmethod
    def of(cls, **settings: Any) -> "Spec":
        """Check settings as users give them: None for a default, one name or a list for a list."""
        _check_keys("setting", settings, cls)
        given = {name: value for name, value in settings.items() if value is not None}
        for name in given.keys() & {"endogenous", "controls", "instruments", "cluster", "absorb", "keep"}:
            given[name] = _names(name, given[name])
        if "targets" in given and not (isinstance(given["targets"], str) and given["targets"] == "all"):
            given["targets"] = _names("targets", given["targets"])
        for name, least in (("splits", 1), ("seed", 0)):
            if name in given:
                given[name] = whole_number(name, given[name], least)
        if isinstance(given.get("tuning"), Mapping):
            _check_keys("tuning setting", given["tuning"], Tuning)
            given["tuning"] = Tuning(**given["tuning"])
        return cls(**given)

    def __post_init__(self) -> None:
        for name in ("formula", "outcome", "weights", "where"):
            if not isinstance(getattr(self, name), str | None):
                kind = "text" if name in ("formula", "where") else "the name of one column"
                raise InputError(f"{name} must be {kind}, not {type(getattr(self, name)).__name__}.")
        _check_choice("method", self.method, tuple(METHODS))
        _check_choice("cov", self.cov, COVARIANCES)
        _check_flag("standardize", self.standardize)
        if not isinstance(self.read, Mapping):
            raise InputError(f"read must be a dict such as {{'decimal': ','}}, not {self.read!r}.")
        object.__setattr__(self, "read", plain_options(self.read))
        self._check_roles()
        self._check_tuning()

    def _check_roles(self) -> None:
        if self.formula is not None and (self.outcome or self.endogenous or self.controls or self.instruments):
            raise InputError("Give a formula, or outcome, endogenous, controls and instruments, but not both.")
        if self.formula is None and self.outcome is None:
            raise InputError("Name the outcome column with outcome=, or give a formula.")
        if self.targets == ():
            raise InputError("targets is empty. Name some regressors, say 'all', or leave it out.")
        if len(self.cluster) > 2:
            raise InputError(f"cluster takes one or two columns, not {len(self.cluster)}.")
        if self.cluster and self.cov == "classical":
            raise InputError("cov='classical' ignores clusters. Use cov='robust', or leave out cluster.")

    def _check_tuning(self) -> None:
        if not isinstance(self.tuning, Tuning):
            raise InputError(f"tuning must be a hdiv.Tuning or a dict, not {self.tuning!r}.")
        default = asdict(Tuning())
        for name, value in asdict(self.tuning).items():
            if value is not default[name] and name not in self.estimator.tuning_keys:
                raise InputError(
                    f"tuning.{name} has no effect on method={self.method!r}. Remove it, or change the method."
                )

    @property
    def estimator(self) -> "Method":
        return method_named(self.method)

    @property
    def own_tuning(self) -> Any:
        """The method's own tuning, with its defaults filled in."""
        return self.estimator.tuned(asdict(self.tuning))

    @property
    def needs(self) -> "Needs":
        return self.estimator.needs(self.own_tuning, self.splits)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold and `Spec.of` takes back."""
        return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(self).items()}


def _names(setting: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{setting} takes column names as text, not {value!r:.80}.")
    return tuple(str(name) for name in names)


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{suggest(str(value), choices)}")


def _check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")


def _check_keys(kind: str, given: Iterable[str], record: type) -> None:
    known = [field.name for field in fields(record)]
    for key in given:
        if key not in known:
            raise InputError(f"Unknown {kind} {key!r}.{suggest(str(key), known)}")
