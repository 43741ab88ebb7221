"""An audit's settings, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from hdiv.errors import InputError
from hdiv.fitting.spec import Spec, Tuning
from hdiv.methods.registry import METHODS, method_named
from hdiv.settings import DEFAULT_METHOD, AuditKeys
from hdiv.validation import check_keys, check_level, one_of, one_or_many

DEFAULT_METHODS = (DEFAULT_METHOD, "ujive", "2sls")
_REPS_PER_PLACEBO = 4
"""A placebo is a whole new fit that shares no work, and a rough share of false claims is enough."""
REAL = "real"
REBUILT = "rebuilt"
PLACEBO = "placebo"

_METHOD_SETTINGS = ("method", "learner", "tuning", "splits")


class Trial(NamedTuple):
    """One fit of one method to one rebuilt or placebo sample."""

    label: str
    kind: str
    number: int


@dataclass(frozen=True)
class AuditPlan:
    base: Spec
    """The default method, with no tuning or learner. It takes every column, and its estimates become the truth."""
    specs: dict[str, Spec]
    """By the label of their row in the table."""
    reps: int
    placebos: int
    level: float

    @classmethod
    def of(
        cls,
        settings: Mapping[str, Any],
        methods: Any = None,
        reps: int = AuditKeys.reps,
        placebos: int | None = None,
        level: float = 0.95,
    ) -> "AuditPlan":
        """`settings` holds arguments of `hdiv.fit`. A `method` among them is audited too."""
        shared = {name: value for name, value in settings.items() if name not in ("method", "tuning")}
        base = Spec.of(**shared | {"learner": None})
        entries = _entries(methods, settings.get("method"))
        tuning = _given_tuning(settings.get("tuning"))
        unused = set(tuning)
        specs = {}
        for label, own in entries.items():
            keys = method_named(one_of("method", own.get("method", DEFAULT_METHOD), METHODS)).tuning_keys
            unused -= set(keys)
            inherited = {key: value for key, value in tuning.items() if key in keys}
            specs[label] = Spec.of(**shared | own | {"tuning": inherited | _given_tuning(own.get("tuning"))})
        if unused:
            raise InputError(f"tuning.{min(unused)} has no effect on any of these methods. Remove it, or add a method.")
        counts = AuditKeys(reps=reps, placebos=placebos)
        placebos = math.ceil(counts.reps / _REPS_PER_PLACEBO) if counts.placebos is None else counts.placebos
        return cls(base, specs, counts.reps, placebos, check_level(level))

    @classmethod
    def of_study(cls, spec: Spec, level: float, keys: AuditKeys) -> "AuditPlan":
        """Unless the study lists `methods`, its own method is added to the usual ones."""
        settings = {name: getattr(spec, name) for name in Spec.names()}
        if not spec.estimator.is_linear:
            settings["learner"] = None
        if keys.methods is not None:
            settings["method"] = None
            if spec.method not in keys.methods:
                settings["tuning"] = None
        return cls.of(settings, keys.methods, keys.reps, keys.placebos, level)


def _entries(methods: Any, method: str | None) -> dict[str, dict[str, Any]]:
    if isinstance(methods, Mapping):
        if not all(isinstance(own, Mapping) for own in methods.values()):
            raise InputError("As a dict, methods maps labels to settings: {'kept': {'tuning': {'controls': 'keep'}}}.")
        entries = {str(label): dict(own) for label, own in methods.items()}
        for own in entries.values():
            check_keys("setting of a method (it takes method, learner, tuning and splits)", own, _METHOD_SETTINGS)
    else:
        names = DEFAULT_METHODS if methods is None else one_or_many(methods)
        entries = {one_of("methods", name, METHODS): {"method": name} for name in names}
    if method is not None and one_of("method", method, METHODS) not in entries:
        entries = {method: {"method": method}} | entries
    if not entries:
        raise InputError(f"methods is empty. Name at least one, such as {DEFAULT_METHOD!r}.")
    return entries


def _given_tuning(tuning: Any) -> dict[str, Any]:
    """The keys that are set."""
    if not isinstance(tuning, Tuning | Mapping | None):
        raise InputError(f"tuning must be a hdiv.Tuning or a dict, not {tuning!r}.")
    if not isinstance(tuning, Tuning):
        tuning = Tuning.of(**{str(key): value for key, value in (tuning or {}).items()})
    return {key.name: value for key in fields(Tuning) if (value := getattr(tuning, key.name)) is not key.default}
