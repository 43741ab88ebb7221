"""Flags that several commands share, and how their text is read. A setting's flag comes from its declaration."""

import inspect
import json
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from typer import Argument, Option

from hdiv.errors import InputError
from hdiv.methods.registry import METHODS
from hdiv.read.options import LIST_OPTIONS
from hdiv.settings import AuditKeys, Requests, Settings, StudyKeys
from hdiv.validation import Declared, one_of, without_none

DEFAULT_CACHE = "artifacts/cache"
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_BYTES = {"": 1, "b": 1, "k": 1e3, "kb": 1e3, "m": 1e6, "mb": 1e6, "g": 1e9, "gb": 1e9, "t": 1e12, "tb": 1e12}
_CHOICES = {"method": METHODS}
"""Settings whose values a registry lists. `Spec` checks them too, but only once the libraries have loaded."""

Command = Callable[..., None]


def _option(record: type[Declared], name: str) -> Any:
    """The flag of one declared setting, for a command that gives it a default of its own."""
    declared = record.__dataclass_fields__[name].metadata
    return Option(help=declared["help"], metavar=declared["metavar"])


Data = Annotated[Path, Argument(metavar="DATA", help="A text, Parquet, Feather, Stata, Excel, SPSS, SAS or R file.")]
StudyFile = Annotated[Path, Argument(metavar="STUDY.toml", help="A study file.")]
Splits = Annotated[int, _option(Settings, "splits")]
Seed = Annotated[int, _option(Settings, "seed")]
Level = Annotated[float, _option(Requests, "level")]
Jobs = Annotated[int, _option(StudyKeys, "n_jobs")]
Cache = Annotated[str, _option(StudyKeys, "cache")]
Dask = Annotated[str | None, _option(StudyKeys, "dask")]
Out = Annotated[Path | None, _option(StudyKeys, "out")]
NoCache = Annotated[bool, Option("--no-cache", help="Keep nothing.")]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]


def flags(parameter: str, record: type[Declared], without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Give a command one flag for each field of `record`. Its `parameter` gets them as a dict for `record.of`."""
    return _with_flags(parameter, [field for field in fields(record) if field.name not in without], has_defaults=True)


def overrides(*names: str) -> Callable[[Command], Command]:
    """Give a command flags for these keys of a study file. Its `overrides` gets those that are given, as a dict."""
    keys = {field.name: field for record in (Settings, StudyKeys, AuditKeys) for field in fields(record)}
    return _with_flags("overrides", [keys[name] for name in names], has_defaults=False)


def listed(values: list[str] | None) -> list[str]:
    r"""Split at commas, but not inside brackets or at \,."""
    parts = (part for value in values or () for part in re.split(r"(?<!\\),(?![^(\[]*[)\]])", value))
    return [part.strip().replace("\\,", ",") for part in parts if part.strip()]


def seconds(flag: str, text: str) -> float:
    return _quantity(flag, text, _SECONDS, "30s, 15m, 6h or 7d")


def size(flag: str, text: str) -> float:
    return _quantity(flag, text, _BYTES, "500MB or 2GB")


def print_json(value: Any) -> None:
    from hdiv.report.document import to_json

    print(to_json(value))


def _with_flags(parameter: str, declared: list[Field[Any]], has_defaults: bool) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_flags(**given: Any) -> None:
            values = {field.name: _value(field, given.pop(field.name)) for field in declared}
            command(**given, **{parameter: {name: value for name, value in values.items() if value is not None}})

        parameters: list[inspect.Parameter] = []
        for own in inspect.signature(command).parameters.values():
            if own.name == parameter:
                parameters += [_flag(field, has_defaults) for field in declared]
            else:
                parameters.append(own.replace(kind=own.KEYWORD_ONLY))
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return with_flags

    return decorate


def _flag(field: Field[Any], has_default: bool) -> inspect.Parameter:
    """Typer only turns the text into a number or a list. The record checks it, so the messages are Python's."""
    kind = without_none(field.type)
    kind = get_args(kind)[0] if get_origin(kind) is Annotated else kind
    default = field.default if has_default else None
    if _reader(field):
        kind = list[str]
        default = None
    elif kind not in (bool, int, float):
        kind = str
    about = field.metadata
    # A switch that is off by default needs no --no- form.
    is_spelt_out = default is False or about["alias"]
    spellings = filter(None, [f"--{field.name.replace('_', '-')}", about["alias"]]) if is_spelt_out else ()
    help = f"One of {', '.join(_CHOICES[field.name])}." if field.name in _CHOICES else about["help"]
    annotation = Annotated[kind | None, Option(*spellings, help=help, metavar=about["metavar"])]  # type: ignore[valid-type]
    return inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _reader(field: Field[Any]) -> Callable[[list[str]], Any] | None:
    return _READERS.get(field.name) or _READERS.get(field.metadata["metavar"])


def _value(field: Field[Any], given: Any) -> Any:
    if given is not None and field.name in _CHOICES:
        return one_of(field.name, given, _CHOICES[field.name])
    read = _reader(field)
    return (read(given) or None) if read and given is not None else given


def _targets(texts: list[str]) -> Any:
    return "all" if listed(texts) == ["all"] else listed(texts)


def _cells(text: str) -> list[str] | str:
    r"""Split at commas, but not at \,. A cell may be empty, and a lone one stands for every column."""
    cells = [cell.strip().replace("\\,", ",") for cell in re.split(r"(?<!\\),", text)]
    return cells if len(cells) > 1 else cells[0]


def _tuning(texts: list[str]) -> dict[str, Any]:
    return {key.replace("-", "_"): _literal(value) for key, value in _pairs("--tuning", listed(texts))}


def _read(texts: list[str]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for typed, value in _pairs("--read", texts):
        key = typed.replace("-", "_")
        options[key] = [*options.get(key, []), value] if key in LIST_OPTIONS else value
    return options


def _levels(texts: list[str]) -> Any:
    values = [_literal(text) for text in listed(texts)]
    return values[0] if len(values) == 1 else values


_READERS: dict[str, Callable[[list[str]], Any]] = {
    "NAMES": listed,
    "TEXT": list,
    "LEVELS": _levels,
    "LOW,HIGH": lambda texts: [_literal(text) for text in listed(texts)],
    "sensitivity": lambda texts: listed(texts) == ["true"] or listed(texts),
    "extra": lambda texts: {label: _cells(cells) for label, cells in _pairs("--extra", texts)},
    "labels": lambda texts: dict(_pairs("--labels", texts)),
    "targets": _targets,
    "tuning": _tuning,
    "read": _read,
}
"""How the texts of a flag that may be repeated are read: by the setting's name, or else by its metavar."""


def _quantity(flag: str, text: str, units: Mapping[str, float], examples: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*) ?([a-z]*)", text.strip().lower())
    if not match or match[2] not in units:
        raise InputError(f"{flag} takes an amount such as {examples}, not {text!r}.")
    return float(match[1]) * units[match[2]]


def _pairs(flag: str, texts: list[str]) -> list[tuple[str, str]]:
    if bad := [text for text in texts if "=" not in text]:
        raise InputError(f"{flag} takes KEY=VALUE, not {bad[0]!r}.")
    return [(key.strip(), value) for key, _, value in (text.partition("=") for text in texts)]


def _literal(text: str) -> Any:
    try:
        return float(text) if "." in text else json.loads(text.lower())
    except ValueError:
        return text
