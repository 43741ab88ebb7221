"""Study files: TOML that names data and settings, and never runs code."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hdiv.errors import InputError, suggest
from hdiv.fitting.spec import Spec
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline.redaction import masked
from hdiv.pipeline.store import is_url
from hdiv.pipeline.threads import thread_count
from hdiv.report.style import TableStyle
from hdiv.settings import DEFAULT_METHOD, AuditKeys, Requests, SpecificationKeys, StudyKeys
from hdiv.study.history import HISTORY
from hdiv.study.specifications import Specification, by_outcome, is_folder_name, unique
from hdiv.validation import checked, without_none

_ROLES = {"outcome", "endogenous", "controls", "instruments"}
_WHOLE_STUDY = (*AuditKeys.names(), *StudyKeys.names())
_KEYS = (*SpecificationKeys.names(), *_WHOLE_STUDY, *Spec.names(), *Requests.names())
_OWN_TYPES = {
    key.name: without_none(key.type) for own in (SpecificationKeys, StudyKeys, AuditKeys) for key in fields(own)
}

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
    audit: AuditKeys


def read_study(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Paths in the file are relative to it, and those in `overrides` to the working folder. Overrides win."""
    path = Path(path).expanduser().absolute()
    top = _load(path)
    tables = top.pop("specifications", {"": {}})
    if not isinstance(tables, dict) or not tables or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError(f"In {path.name}, write each specification as a table: [specifications.NAME].")
    top = _checked(top, path.name, path.parent)
    forced = _checked_overrides(overrides)
    whole = StudyKeys.among(top | forced)
    thread_count(whole.n_jobs)
    return Study(
        specifications=unique(_specifications(path, top, tables, forced)),
        out=_out(path, whole.out),
        cache=whole.cache or str(path.parent / "artifacts" / "cache"),
        dask=whole.dask,
        n_jobs=whole.n_jobs,
        level=whole.level,
        table=None if whole.table is None else TableStyle.of(**whole.table),
        audit=AuditKeys.among(top | forced),
    )


def out_folder(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Path:
    """Where a study writes, whatever mistakes its other keys hold."""
    path = Path(path).expanduser().absolute()
    own = {key: value for key, value in _load(path).items() if key == "out"}
    keys = _checked(own, path.name, path.parent) | _checked_overrides(overrides)
    return _out(path, keys.get("out"))


def _out(path: Path, given: str | None) -> Path:
    return Path(given) if given else path.parent / "artifacts" / path.stem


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
        if key := next((key for key in table if key in _WHOLE_STUDY), None):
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
    if isinstance(table.get("outcome"), str) and not _leaves_outcome_open(table.get("formula", "~")):
        raise InputError(f"{where} has both an outcome and a formula with a left side. Remove one of them.")
    found = {}
    for key, value in table.items():
        if key not in _KEYS:
            raise InputError(f"Unknown key {key!r} in {where}.{suggest(key, [*_KEYS, 'specifications'])}")
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if key in _OWN_TYPES:
            try:
                value = checked(f"{key} in {where}", _OWN_TYPES[key], value)
            except InputError as error:
                raise InputError(masked(str(error))) from None
        is_file = key in ("data", "out") or (key == "sectors" and isinstance(value, str) and value != "")
        if is_file and is_url(value):
            raise InputError(f"{key} in {where} must be a path on this machine, and not the URL {masked(value)!r}.")
        is_path = is_file or (key == "cache" and not is_url(value))
        found[key] = str(base / Path(value).expanduser()) if is_path else value
    return found


def _merged(general: Keys, specific: Keys) -> Keys:
    """A formula replaces inherited roles and the reverse, and tuning and sectors go with what they belong to."""
    replaced: set[str] = set()
    if "formula" in specific:
        replaced |= _ROLES
    elif specific.keys() >= _ROLES:
        replaced.add("formula")
    if _leaves_outcome_open(specific.get("formula")):
        replaced.discard("outcome")
    if "method" in general and specific.get("method", general["method"]) != general["method"]:
        replaced.add("tuning")
    if "shares" in specific and not specific["shares"]:
        replaced.add("sectors")
    return {key: value for key, value in general.items() if key not in replaced} | specific


def _leaves_outcome_open(formula: Any) -> bool:
    return str(formula).lstrip().startswith("~")


def _tuning_keys(settings: Keys) -> set[str]:
    method = settings.get("method", DEFAULT_METHOD)
    return set(method_named(method).tuning_keys) if method in list(METHODS) else set()


def _specification(settings: Keys, transform: str) -> Specification:
    own = SpecificationKeys.among(settings)
    if own.data is None:
        raise InputError('Name the data file, as in data = "cars.csv".')
    by = tuple(dict.fromkeys(own.by))
    # A file of sectors waits to be read with the data.
    path = settings["sectors"] if isinstance(settings.get("sectors"), str) and settings.get("shares") else ""
    spec = Spec.among(settings | {"sectors": None} if path else settings)
    return Specification(Path(own.data), spec, Requests.among(settings), by, transform, sectors=path)
