"""Study files: TOML that names data and settings, and never runs code."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from hdiv.errors import InputError, suggest
from hdiv.fitting.spec import Spec
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline.redaction import masked
from hdiv.pipeline.store import is_url
from hdiv.pipeline.threads import thread_count
from hdiv.report.style import TableStyle
from hdiv.settings import DEFAULT_METHOD, Requests
from hdiv.study.history import HISTORY
from hdiv.study.specifications import Specification, by_outcome, is_folder_name, unique
from hdiv.validation import Level, Names, Rule, checked

_Quoted = Annotated[str, Rule("{name} must be text in quotes, not {value!r}.")]
_Table = Annotated[Mapping[str, Any], Rule("{name} must be a table such as [table], not {value!r}.")]

_ROLES = {"outcome", "endogenous", "controls", "instruments"}
_OWN_TYPES: dict[str, Any] = {"data": _Quoted, "by": Names}
_AUDIT_TYPES: dict[str, Any] = {"methods": Names, "reps": int, "placebos": int}
_WHOLE_STUDY_TYPES: dict[str, Any] = {
    **_AUDIT_TYPES,
    "out": _Quoted,
    "cache": _Quoted,
    "dask": _Quoted,
    "n_jobs": int,
    "level": Level,
    "table": _Table,
}
_KEYS = (*_OWN_TYPES, *_WHOLE_STUDY_TYPES, *Spec.names(), *Requests.names())

Keys = dict[str, Any]


@dataclass(frozen=True)
class Study:
    specifications: dict[str, Specification]
    """A study with no [specifications] and one outcome has one, named ""."""
    out: Path
    cache: str
    dask: str | None
    n_jobs: int
    level: float
    table: TableStyle | None
    audit: Keys
    """What only `hdiv audit` reads."""


def read_study(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Paths in the file are relative to it, and those in `overrides` to the working folder. Overrides win."""
    path = Path(path).expanduser().absolute()
    top = _load(path)
    tables = top.pop("specifications", {"": {}})
    if not isinstance(tables, dict) or not tables or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError(f"In {path.name}, write each specification as a table: [specifications.NAME].")
    top = _checked(top, path.name, path.parent)
    forced = _checked_overrides(overrides)
    whole = top | forced
    thread_count(whole.get("n_jobs", -1))
    return Study(
        specifications=unique(_specifications(path, top, tables, forced)),
        out=_out(path, whole),
        cache=whole.get("cache", str(path.parent / "artifacts" / "cache")),
        dask=whole.get("dask"),
        n_jobs=whole.get("n_jobs", -1),
        level=whole.get("level", Requests.level),
        table=TableStyle.of(**whole["table"]) if "table" in whole else None,
        audit={key: whole[key] for key in _AUDIT_TYPES if key in whole},
    )


def out_folder(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Path:
    """Where a study writes, whatever mistakes its other keys hold."""
    path = Path(path).expanduser().absolute()
    own = {key: value for key, value in _load(path).items() if key == "out"}
    return _out(path, _checked(own, path.name, path.parent) | _checked_overrides(overrides))


def _out(path: Path, settings: Keys) -> Path:
    return Path(settings.get("out", path.parent / "artifacts" / path.stem))


def _load(path: Path) -> Keys:
    try:
        content = path.read_bytes()
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        nearest = suggest(path.name, [other.name for other in path.parent.glob("*.toml")])
        raise InputError(f"Cannot read the study file {str(path)!r}: {error.strerror}.{nearest}") from None
    except ValueError as error:
        raise InputError(f"{path.name} is not valid TOML in UTF-8: {error}.") from None


def _specifications(path: Path, top: Keys, tables: Keys, forced: Keys) -> Iterable[tuple[str, Specification]]:
    taken = {HISTORY}
    tuning_keys = {key for table in tables.values() for key in _tuning_keys(top | table)}
    for name, table in tables.items():
        where = f"[specifications.{name}] of {path.name}" if name else path.name
        if (name or len(tables) > 1) and (not is_folder_name(name) or name.lower() in taken):
            raise InputError(f"{where} needs another name. It becomes a folder: use letters, digits, _, + and -.")
        taken.add(name.lower())
        if key := next((key for key in table if key in _WHOLE_STUDY_TYPES), None):
            raise InputError(f"{key!r} applies to the whole study, so move it from {where} to the top of the file.")
        own = _checked(table, where, path.parent)
        settings = _merged(_merged(top, own), forced)
        # Tuning that was written for this very method is taken at its word.
        asked = forced.keys() & {"method", "tuning"}
        is_explicit = len(asked) == 2 or ("tuning" in own and not asked)
        if isinstance(settings.get("tuning"), Mapping) and not is_explicit:
            for_others = tuning_keys - _tuning_keys(settings)
            settings["tuning"] = {key: value for key, value in settings["tuning"].items() if key not in for_others}
        try:
            for label, each, transform in by_outcome(name, settings):
                yield label, _specification(each, transform)
        except InputError as error:
            raise InputError(f"In {where}: {error}") from None


def _checked_overrides(overrides: Mapping[str, Any] | None) -> Keys:
    if not isinstance(overrides, Mapping | None):
        raise InputError(f"overrides must be a dict of study keys, not {masked(repr(overrides))}.")
    return _checked(overrides or {}, "the overrides", Path.cwd())


def _checked(table: Mapping[str, Any], where: str, base: Path) -> Keys:
    """Known keys, with the study's own ones checked and their paths resolved. `Spec` and `Requests` check the rest."""
    types = _OWN_TYPES | _WHOLE_STUDY_TYPES
    found = {}
    for key, value in table.items():
        if key not in _KEYS:
            raise InputError(f"Unknown key {key!r} in {where}.{suggest(key, [*_KEYS, 'specifications'])}")
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if key in types:
            try:
                value = checked(f"{key} in {where}", types[key], value)
            except InputError as error:
                raise InputError(masked(str(error))) from None
        if key in ("data", "out") and is_url(value):
            raise InputError(f"{key} in {where} must be a path on this machine, and not the URL {masked(value)!r}.")
        is_path = key in ("data", "out", "cache") and not is_url(value)
        found[key] = str(base / Path(value).expanduser()) if is_path else value
    return found


def _merged(general: Keys, specific: Keys) -> Keys:
    """A formula replaces inherited roles and the reverse, and tuning is not inherited by another method."""
    replaced = set(_ROLES) if "formula" in specific else {"formula"} if specific.keys() >= _ROLES else set()
    if isinstance(general.get("outcome"), list | tuple) and str(specific.get("formula")).lstrip().startswith("~"):
        replaced.discard("outcome")  # the formula leaves its left side to the list
    if "method" in general and specific.get("method", general["method"]) != general["method"]:
        replaced.add("tuning")
    return {key: value for key, value in general.items() if key not in replaced} | specific


def _tuning_keys(settings: Keys) -> set[str]:
    method = settings.get("method", DEFAULT_METHOD)
    return set(method_named(method).tuning_keys) if method in list(METHODS) else set()


def _specification(settings: Keys, transform: str) -> Specification:
    if "data" not in settings:
        raise InputError('Name the data file, as in data = "cars.csv".')
    spec = Spec.of(**{key: value for key, value in settings.items() if key in Spec.names()})
    requests = Requests.of(**{key: value for key, value in settings.items() if key in Requests.names()})
    by = tuple(dict.fromkeys(settings.get("by", ())))
    return Specification(Path(settings["data"]), spec, requests, by, transform)
