"""How one entry of a study becomes several specifications: one for each outcome, and for each level of `by`."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hdiv.errors import InputError
from hdiv.fitting.spec import Spec
from hdiv.pipeline.stage import digest
from hdiv.settings import Requests
from hdiv.study.history import FOLDER as HISTORY
from hdiv.study.history import Run, Summary, home_of

MOST_GROUPS = 500
_LONGEST_FOLDER = 60
_LEFT_SIDE = re.compile(r"^(?:`[^`]*`|[^~[`])*~")
_SIGN_IN_A_LEVEL = re.compile(r"=(?:\W|$|.*(?:\W$|(?!, )\W\W|[^\w ,=./'-]))")
"""A folder's name keeps only the words, and -1 is not 1, nor A+ A."""


@dataclass(frozen=True)
class Specification:
    data: Path
    spec: Spec
    requests: Requests
    by: tuple[str, ...] = ()
    transform: str = ""
    """An outcome such as log(y), which is the formula's left side unless the data have a column of that name."""
    family: str = ""
    """For a group of `by`, how its name and those of the other groups begin."""


def by_outcome(name: str, settings: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Names, settings and `Specification.transform`. Each outcome of a list replaces a formula's left side."""
    outcomes = settings.get("outcome")
    if not isinstance(outcomes, list | tuple):
        yield name, settings, ""
        return
    if not outcomes or not all(isinstance(o, str) for o in outcomes) or len(set(outcomes)) < len(outcomes):
        raise InputError(f"outcome takes a column's name, or a list of different ones, not {outcomes!r}.")
    formula = settings.get("formula")
    for outcome in outcomes:
        own, transform = {"outcome": outcome}, ""
        if isinstance(formula, str):
            transform = outcome if "(" in outcome else ""
            left = outcome if outcome.isidentifier() or transform else f"`{outcome}`"
            own = {"formula": f"{left} ~{_LEFT_SIDE.sub('', formula)}"}
        others = {key: value for key, value in settings.items() if key != "outcome"}
        yield _joined(name, outcome), others | own, transform


def expanded(specifications: Mapping[str, Specification], sources: Mapping[Path, Any]) -> dict[str, Specification]:
    """Settle what takes the data, which `sources` holds by path. Each `by` becomes a `where` for each level."""
    return unique(
        group
        for name, asked in specifications.items()
        for group in _groups(name, _with_its_outcome(asked, sources[asked.data]), sources[asked.data])
    )


def unique(named: Iterable[tuple[str, Specification]]) -> dict[str, Specification]:
    specifications: dict[str, Specification] = {}
    for name, asked in named:
        if name in specifications:
            raise InputError(f"Two specifications get the name {name!r}. Rename one, or its outcome.")
        specifications[name] = asked
    return specifications


@contextmanager
def naming(name: str, asked: Specification) -> Iterator[None]:
    """Say which specification an error is in. A group's name and its `where` hold a cell of the data."""
    try:
        yield
    except InputError as error:
        if not name:
            raise
        cells = [repr(name), repr(asked.spec.where)] if asked.family else []
        raise InputError(f"In specification {name!r}: {error}", cells) from None


def lost_groups(
    specifications: Mapping[str, Specification], before: Mapping[str, Summary]
) -> dict[str, dict[str, Summary]]:
    """The groups that were there `before` and are gone, under the name of the first that is left of their family."""
    firsts = {asked.family: name for name, asked in reversed(list(specifications.items())) if asked.family}
    gone = {name: summary for name, summary in before.items() if name not in specifications}
    return {
        first: {name: summary for name, summary in gone.items() if name.startswith(family)}
        for family, first in firsts.items()
    }


def folders(names: Iterable[str], runs: Sequence[Run] = ()) -> dict[str, str]:
    """A folder for each name, distinct even on a disk that ignores case.

    A name that can be a folder is its own. Another keeps the folder that it had in earlier `runs`, and never gets
    one that a different name had, so that a folder holds the same group in every run.
    """
    past = ((name, summary) for run in runs for name, summary in run.results.items())
    holders = {str(home_of(summary)): name for name, summary in past if name and not is_folder_name(name)}
    held = {name: folder for folder, name in holders.items()}
    reserved = {folder.lower() for folder in holders}
    found = {}
    taken = {HISTORY}
    for name in sorted(names, key=lambda name: not is_folder_name(name)):
        if not name or is_folder_name(name):
            folder, is_apt = name, True
        elif name in held:
            folder, is_apt = held[name], True
        else:
            folder = "-".join(re.findall(r"\w+", name))[:_LONGEST_FOLDER]
            is_apt = bool(folder) and folder.lower() not in reserved and not _SIGN_IN_A_LEVEL.search(name)
        found[name] = folder if is_apt and folder.lower() not in taken else f"{folder}_{digest(name)[:6]}"
        taken.add(found[name].lower())
    return found


def is_folder_name(name: str) -> bool:
    return bool(re.fullmatch(r"\w[\w +-]*(?<! )", name))


def _with_its_outcome(asked: Specification, data: Any) -> Specification:
    from hdiv.memory import available_bytes
    from hdiv.read.names import table_names
    from hdiv.read.source import open_table

    if not asked.transform:
        return asked
    if table_names(open_table(data, asked.spec.read, available_bytes())).exact(asked.transform) is None:
        return asked
    formula = f"`{asked.transform}`{str(asked.spec.formula).removeprefix(asked.transform)}"
    return replace(asked, spec=replace(asked.spec, formula=formula), transform="")


def _groups(name: str, asked: Specification, data: Any) -> list[tuple[str, Specification]]:
    from hdiv.sample.model import levels_of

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
    family = _joined(name, f"{asked.by[0]}=") if asked.by else ""
    return [
        (group, replace(asked, spec=replace(asked.spec, where=where), by=(), family=family)) for group, where in groups
    ]


def _joined(name: str, part: str) -> str:
    return f"{name}, {part}" if name else part
