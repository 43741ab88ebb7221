"""How one entry of a study becomes several specifications: one for each outcome, and for each level of `by`."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hdiv.errors import InputError
from hdiv.pipeline.keys import digest
from hdiv.report.history.log import FOLDER as HISTORY
from hdiv.settings import Requests
from hdiv.spec import Spec

MOST_GROUPS = 500
_LONGEST_FOLDER = 60


@dataclass(frozen=True)
class Specification:
    data: Path
    spec: Spec
    requests: Requests
    by: tuple[str, ...] = ()
    """Columns whose levels are still to be expanded, which takes the data."""


def by_outcome(name: str, settings: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Names and settings. Each outcome of a list takes the place of a formula's left side."""
    outcomes = settings.get("outcome")
    if not isinstance(outcomes, list | tuple):
        yield name, settings
        return
    if not outcomes or not all(isinstance(o, str) for o in outcomes) or len(set(outcomes)) < len(outcomes):
        raise InputError(f"outcome takes a column's name, or a list of different ones, not {outcomes!r}.")
    formula = settings.get("formula")
    for outcome in outcomes:
        own = {"outcome": outcome}
        if isinstance(formula, str):
            left = outcome if outcome.isidentifier() or "(" in outcome else f"`{outcome}`"
            own = {"formula": f"{left} ~{re.sub(r'^[^~[]*~', '', formula)}"}
        yield _joined(name, outcome), {key: value for key, value in settings.items() if key != "outcome"} | own


def by_levels(specifications: Mapping[str, Specification], sources: Mapping[Path, Any]) -> dict[str, Specification]:
    """Each `by` becomes a `where` for each level that occurs. `sources` holds the open data by path."""
    return unique(
        expanded for name, asked in specifications.items() for expanded in _groups(name, asked, sources[asked.data])
    )


def unique(named: Iterable[tuple[str, Specification]]) -> dict[str, Specification]:
    specifications: dict[str, Specification] = {}
    for name, asked in named:
        if name in specifications:
            raise InputError(f"Two specifications get the name {name!r}. Rename one, or its outcome.")
        specifications[name] = asked
    return specifications


def folders(names: Iterable[str]) -> dict[str, str]:
    """A folder for each name, distinct even on a disk that ignores case. A name that can be a folder is its own."""
    found = {}
    taken = {HISTORY}
    for name in sorted(names, key=lambda name: not is_folder_name(name)):
        folder = name if not name or is_folder_name(name) else "-".join(re.findall(r"\w+", name))[:_LONGEST_FOLDER]
        if name and (not folder or folder.lower() in taken):
            folder = f"{folder}_{digest(name)[:6]}"
        taken.add(folder.lower())
        found[name] = folder
    return found


def is_folder_name(name: str) -> bool:
    return bool(re.fullmatch(r"\w[\w +-]*(?<! )", name))


def _groups(name: str, asked: Specification, data: Any) -> list[tuple[str, Specification]]:
    from hdiv.prepare.model import levels_of

    groups = [(name, asked.spec.where)]
    for column in asked.by:
        finer: list[tuple[str, str | None]] = []
        for group, where in groups:
            levels = levels_of(data, column, asked.spec.read, where)
            finer += [(_joined(group, f"{column}={label}"), picks) for label, picks in levels.items()]
            if len(finer) > MOST_GROUPS:
                raise InputError(
                    f"by = {column!r} gives more than {MOST_GROUPS} groups. Choose a column with fewer levels, or "
                    "pick some with where."
                )
        if not finer:
            raise InputError(f"by = {column!r} gives no group: the column is missing in all the rows that are used.")
        groups = finer
    return [(group, replace(asked, spec=replace(asked.spec, where=where), by=())) for group, where in groups]


def _joined(name: str, part: str) -> str:
    return f"{name}, {part}" if name else part
