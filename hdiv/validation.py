"""Checks of arguments against their annotations, which every layer may use.

A setting's annotation is its one rule, for Python, the flags and study files alike. pydantic applies the rule, and
this module words the refusal. pydantic loads on first use, so that `hdiv --help` answers at once.
"""

import inspect
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Literal, Self, Union, get_args, get_origin

from annotated_types import Ge, Gt, Le, Lt

from hdiv.errors import InputError, suggest

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_LEAST_USUAL_LEVEL = 0.5


@dataclass(frozen=True)
class Rule:
    """Goes in an `Annotated` type whose refusal needs its own words, or whose values come in several forms."""

    refusal: str = ""
    """A template of the setting's `name`, and of the `value` given or its `kind`."""
    prepare: Callable[[Any], Any] = lambda value: value
    """Brings a value as users give it to the form of the type."""


def one_or_many(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


Text = Annotated[str, Rule("{name} must be text, not {kind}.")]
Name = Annotated[str, Rule("{name} must be the name of one column, not {kind}.")]
Names = Annotated[tuple[str, ...], Rule("{name} takes column names as text, not {value!r:.80}.", one_or_many)]
Level = Annotated[float, Gt(0), Lt(1), Rule("{name} must lie between 0 and 1, such as 0.95 for 95%, not {value!r}.")]


def checked(name: str, annotation: Any, value: Any) -> Any:
    """`value` in the plain form of its annotation, or an `InputError` that calls it `name`."""
    from pydantic import ValidationError

    if value is None and NoneType in get_args(annotation):
        return None
    annotation = without_none(annotation)
    kind, *marks = get_args(annotation) if get_origin(annotation) is Annotated else (annotation,)
    rule = next((mark for mark in marks if isinstance(mark, Rule)), Rule())
    try:
        return _validator(annotation)(_builtin(rule.prepare(value)))
    except ValidationError as error:
        if error.errors()[0]["type"] == "less_than_equal":
            message = f"{name} must be at most {error.errors()[0]['ctx']['le']:,}, not {value!r}."
        elif rule.refusal:
            message = rule.refusal.format(name=name, value=value, kind=type(value).__name__)
        elif get_origin(kind) is Literal:
            message = _not_among(name, value, get_args(kind))
        else:
            message = f"{name} must be {_expected(kind, marks)}, not {value!r}."
        raise InputError(message) from None


def without_none(annotation: Any) -> Any:
    """X, from the annotation `X | None`."""
    is_optional = get_origin(annotation) in (Union, UnionType) and get_args(annotation)[1:] == (NoneType,)
    return get_args(annotation)[0] if is_optional else annotation


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int, or an error that names the setting."""
    return checked(name, Annotated[int, Ge(least)] if most is None else Annotated[int, Ge(least), Le(most)], value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value` if it is among `choices`, or an error that lists them and suggests the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(_not_among(name, value, choices))
    return str(value)


def check_level(level: Any) -> float:
    """A confidence level strictly between 0 and 1. A low one is probably statsmodels' α, so it gets a warning."""
    level = checked("level", Level, level)
    if level < _LEAST_USUAL_LEVEL:
        warnings.warn(
            f"level={level:g} asks for a {100 * level:g}% interval. For a {100 * (1 - level):g}% interval, "
            f"give level={1 - level:g}.",
            stacklevel=_callers_depth(),
        )
    return level


def check_keys(kind: str, given: Iterable[Any], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"Unknown {kind} {key!r}.{suggest(str(key), known)}")


def setting(default: Any, help: str, metavar: str | None = None, alias: str | None = None) -> Any:
    """A field of a `Declared` record, with what its flag shows in `--help`, and any second spelling of that flag."""
    metadata = {"help": help, "metavar": metavar, "alias": alias}
    if default == {}:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Declared:
    """A record of settings. Building one checks each field against its annotation."""

    _PREFIX: ClassVar[str] = ""
    """What messages put before a field's name."""

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls))

    @classmethod
    def of(cls, /, **settings: Any) -> Self:
        """From settings as users give them: None for a default, and one name or a list for a list."""
        check_keys(f"{cls._PREFIX.replace('.', ' ')}setting", settings, cls.names())
        return cls(**{name: value for name, value in settings.items() if value is not None})

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> Self:
        """From those of `settings` that are its own."""
        return cls.of(**{name: settings[name] for name in cls.names() if name in settings})

    def __post_init__(self) -> None:
        for each in fields(self):
            self._set(each.name, checked(self._PREFIX + each.name, each.type, getattr(self, each.name)))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


@cache
def _validator(annotation: Any) -> Callable[[Any], Any]:
    from pydantic import ConfigDict, TypeAdapter

    return TypeAdapter(annotation, config=ConfigDict(strict=True, allow_inf_nan=False)).validate_python


def _builtin(value: Any) -> Any:
    """NumPy's scalars and other numbers as Python's own, which strict validation asks for and JSON can hold."""
    if isinstance(value, tuple):
        return tuple(map(_builtin, value))
    if getattr(value, "shape", None) == ():
        return value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        return value
    return int(value) if isinstance(value, Integral) else float(value)


def _expected(kind: Any, marks: list[Any]) -> str:
    bounds = [f" of at least {mark.ge}" for mark in marks if isinstance(mark, Ge)]
    bounds += [f" above {mark.gt}" for mark in marks if isinstance(mark, Gt)]
    bounds += [f" below {mark.lt}" for mark in marks if isinstance(mark, Lt)]
    return _KINDS.get(kind, str(kind)) + " and".join(bounds)


def _not_among(name: str, value: Any, choices: Collection[Any]) -> str:
    names = [str(choice) for choice in choices]
    return f"{name} must be one of {', '.join(names)}, not {value!r}.{suggest(str(value), names)}"


def _callers_depth() -> int:
    """The `stacklevel` of the first frame outside hdiv, so that a warning points at the user's line."""
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "hdiv":
        frame = frame.f_back
        depth += 1
    return depth
