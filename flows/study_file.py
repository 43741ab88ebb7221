"""Study files: TOML that names data and settings, and never runs code."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hdiv.errors import InputError, suggest
from hdiv.output import Requests
from hdiv.pipeline.store import is_url
from hdiv.pipeline.threads import thread_count
from hdiv.read.options import ReadOptions
from hdiv.spec import Spec

_ROLES = ("outcome", "endogenous", "controls", "instruments")
_SPEC_KEYS = tuple(field.name for field in fields(Spec))
_OWN_TYPES: dict[str, Any] = {"data": str, "lincom": str | list, "wald": str | list, "simultaneous": bool}
_STUDY_TYPES: dict[str, Any] = {"out": str, "cache": str, "dask": str, "n_jobs": int, "level": float}
_KINDS = {str: "text in quotes", bool: "true or false", int: "a whole number", float: "a number such as 0.95"}
_NAME = re.compile(r"\w[\w +-]*(?<! )")


@dataclass(frozen=True)
class Specification:
    data: Path
    spec: Spec
    requests: Requests


@dataclass(frozen=True)
class Study:
    specifications: dict[str, Specification]
    """A study with no [specifications] has one, named ""."""
    out: Path
    cache: str
    dask: str | None
    n_jobs: int
    level: float


def read_study(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Paths in the file are relative to it, and those in `overrides` to the working folder. Overrides win."""
    path = Path(path).expanduser().absolute()
    top = _load(path)
    tables = top.pop("specifications", {"": {}})
    if not isinstance(tables, dict) or not tables or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError(f"In {path.name}, write each specification as a table: [specifications.NAME].")
    if not isinstance(overrides, Mapping | None):
        raise InputError(f"overrides must be a dict of study keys, not {overrides!r}.")
    top = _checked(top, path.name, path.parent, _STUDY_TYPES)
    forced = _checked(overrides or {}, "the overrides", Path.cwd(), _STUDY_TYPES)
    whole, specifications = top | forced, dict[str, Specification]()
    for name, table in tables.items():
        where = f"[specifications.{name}] of {path.name}" if name else path.name
        taken = [other.lower() for other in ("history", *specifications)]
        if (name or len(tables) > 1) and (not _NAME.fullmatch(name) or name.lower() in taken):
            raise InputError(f"{where} needs another name. It becomes a folder: use letters, digits, _, + and -.")
        try:
            settings = _merged(_merged(top, _checked(table, where, path.parent, {})), forced)
            specifications[name] = _specification(settings)
        except InputError as error:
            raise error if where in str(error) else InputError(f"In {where}: {error}") from None
    thread_count(whole.get("n_jobs", -1))
    return Study(
        specifications,
        Path(whole.get("out", path.parent / "artifacts" / path.stem)),
        whole.get("cache", str(path.parent / "artifacts" / "cache")),
        whole.get("dask"),
        whole.get("n_jobs", -1),
        whole.get("level", 0.95),
    )


def _load(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        nearest = suggest(path.name, [other.name for other in path.parent.glob("*.toml")])
        raise InputError(f"Cannot read the study file {str(path)!r}: {error.strerror}.{nearest}") from None
    except ValueError as error:
        raise InputError(f"{path.name} is not valid TOML in UTF-8: {error}.") from None


def _checked(table: Mapping[str, Any], where: str, base: Path, more_types: dict[str, Any]) -> dict[str, Any]:
    types, checked = _OWN_TYPES | more_types, {}
    for key, value in table.items():
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if key in _STUDY_TYPES and key not in types:
            raise InputError(f"{key!r} applies to the whole study, so move it from {where} to the top of the file.")
        if key not in types and key not in _SPEC_KEYS:
            raise InputError(f"Unknown key {key!r} in {where}.{suggest(key, [*types, *_SPEC_KEYS, 'specifications'])}")
        if key in types and not isinstance(value, types[key]):
            raise InputError(
                f"{key} in {where} must be {_KINDS.get(types[key], 'text or a list of it')}, not {value!r}."
            )
        is_path = key in ("data", "out") or (key == "cache" and not is_url(value))
        checked[key] = str(base / Path(value).expanduser()) if is_path else value
    return checked


def _merged(general: dict[str, Any], specific: dict[str, Any]) -> dict[str, Any]:
    """A formula replaces inherited roles and the reverse, and tuning is not inherited by another method."""
    replaced = {*_ROLES} if "formula" in specific else {"formula"} if set(_ROLES) <= set(specific) else set()
    if specific.get("method", general.get("method")) != general.get("method") and "method" in general:
        replaced.add("tuning")
    return {key: value for key, value in general.items() if key not in replaced} | specific


def _specification(settings: dict[str, Any]) -> Specification:
    if "data" not in settings:
        raise InputError('Name the data file, as in data = "cars.csv".')
    tests = {key: [v] if isinstance(v := settings.get(key, []), str) else v for key in ("lincom", "wald")}
    for key, texts in tests.items():
        if not all(isinstance(text, str) for text in texts):
            raise InputError(f'{key} takes text such as "d1 - d2 = 0", not {texts!r}.')
    spec = Spec.of(**{key: value for key, value in settings.items() if key in _SPEC_KEYS})
    ReadOptions.of(spec.read)
    requests = Requests(
        settings.get("level", 0.95), tests["lincom"], tests["wald"], settings.get("simultaneous", False)
    )
    return Specification(Path(settings["data"]), spec, requests)
