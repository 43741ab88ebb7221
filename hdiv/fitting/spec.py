"""A specification: the settings of a fit, joined to the method that they name."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import Field, asdict, dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from hdiv.dependence.kinds import kind_for
from hdiv.errors import InputError
from hdiv.learners.learner import Learner
from hdiv.methods.method import Method
from hdiv.methods.registry import METHODS, method_named
from hdiv.read.sector_table import read_sectors
from hdiv.sample.needs import Needs, Request
from hdiv.validation import Declared, checked, one_of

_Record = TypeVar("_Record", bound=type)


def _with_every_methods_keys(record: _Record) -> _Record:
    """Give a class the fields of all the methods' tunings. One that is unset leaves each method its own default."""
    declared: dict[str, list[Field[Any]]] = {}
    for name in METHODS:
        for key in fields(method_named(name).tuning):
            declared.setdefault(key.name, []).append(key)
    for name, keys in declared.items():
        kinds: list[Any] = [key.type for key in keys]
        is_switch = all(key.default is False for key in keys)
        # Where methods differ on a key's type, only `Spec` can check it, since it knows the method.
        kind = kinds[0] if kinds.count(kinds[0]) == len(kinds) else Any
        record.__annotations__[name] = kind if is_switch else kind | None
        setattr(record, name, False if is_switch else None)
    return record


@dataclass(frozen=True, kw_only=True)
@_with_every_methods_keys
class Tuning(Declared):
    """Overrides for what the methods otherwise choose from the data. A dict with the same keys does as well.

    It takes the keys of every method, which docs/reference.md lists. A fit refuses a key that its method lacks.

    Returns:
        A frozen record for the `tuning` argument, in which None leaves a choice to the method.

    Examples:
        >>> import hdiv
        >>> tuning = hdiv.Tuning(folds=3)
        >>> tuning.folds, tuning.threshold
        (3, None)
    """

    _PREFIX = "tuning."

    if TYPE_CHECKING:

        def __init__(self, **keys: Any) -> None: ...
        def __getattr__(self, key: str) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class Spec(Request):
    """Checked settings, with the method's `Tuning`, a `Learner`, and `sectors` as lists. Build one with `Spec.of`."""

    def __post_init__(self) -> None:
        self._set("method", one_of("method", self.method, METHODS))
        super().__post_init__()
        kind_for(self)
        learning = self.estimator.learning
        if self.learner is not None and learning is None:
            raise InputError(f"method={self.method!r} takes no learner. Remove it, or use the default method.")
        learner = learning and learning.default if self.learner is None else self.learner
        self._set("learner", None if learner is None else Learner.of(learner))
        if self.sectors is not None:
            self._set("sectors", read_sectors(self.sectors))
        if isinstance(self.tuning, Mapping):
            self._set("tuning", Tuning.of(**{str(key): value for key, value in self.tuning.items()}))
        if not isinstance(self.tuning, Tuning):
            raise InputError(f"tuning must be a hdiv.Tuning or a dict, not {self.tuning!r}.")
        own = {key.name: key.type for key in fields(self.estimator.tuning)}
        for key in fields(Tuning):
            value = getattr(self.tuning, key.name)
            if value is key.default:
                continue
            if key.name not in own:
                raise InputError(
                    f"tuning.{key.name} has no effect on method={self.method!r}. Remove it, or change the method."
                )
            checked(f"tuning.{key.name}", own[key.name], value)

    @property
    def estimator(self) -> Method:
        return method_named(self.method)

    @cached_property
    def own_tuning(self) -> Any:
        """The method's own tuning, with its defaults filled in."""
        return self.estimator.tuned(asdict(self.tuning))

    @property
    def needs(self) -> Needs:
        return self.estimator.needs(self.own_tuning, self.splits, self.learner is not None)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold. `Spec.of` takes them back, unless the learner is a user's regressor."""
        values = {name: getattr(self, name) for name in self.names()}
        values |= {"tuning": asdict(self.tuning), "learner": self.learner and self.learner.setting}
        return {name: list(value) if isinstance(value, tuple) else deepcopy(value) for name, value in values.items()}
