"""A study's specifications: one for each outcome and each level of `by`, with its name and its folder."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from hdiv.errors import InputError
from hdiv.fitting.groups import groups_of, joined
from hdiv.fitting.spec import Spec
from hdiv.pipeline.stage import digest
from hdiv.read.names import table_names
from hdiv.read.sector_table import read_sectors
from hdiv.read.source import open_source, open_table
from hdiv.settings import Requests
from hdiv.study.history import HISTORY, Run, home_of

_LONGEST_FOLDER = 60
_LEFT_SIDE = re.compile(r"^(?:`[^`]*`|[^~[`])*~")
_SIGN_IN_A_LEVEL = re.compile(r"=(?:\W|$|.*(?:\W$|(?!, )\W\W|[^\w ,=./'-]))")
"""A folder's name keeps only the words, and -1 is not 1, nor A+ A."""


@dataclass(frozen=True)
class Specification:
    data: Any
    """The file's path, and once `expanded` the file itself."""
    spec: Spec
    requests: Requests
    by: tuple[str, ...] = ()
    transform: str = ""
    """An outcome such as log(y), which is the formula's left side unless the data have a column of that name."""
    family: str = ""
    """For a group of `by`, how its name and those of the other groups begin."""
    sectors: str = ""
    """The path of a table of sectors, which is in `spec` once `expanded`."""


def unique(named: Iterable[tuple[str, Specification]]) -> dict[str, Specification]:
    specifications: dict[str, Specification] = {}
    for name, asked in named:
        if name in specifications:
            raise InputError(f"Two specifications get the name {name!r}. Rename one, or its outcome.")
        specifications[name] = asked
    return specifications


@contextmanager
def in_specification(name: str, asked: Specification) -> Iterator[None]:
    """Say which specification an error is in. A group's name and its `where` hold a cell of the data."""
    try:
        yield
    except InputError as error:
        if not name:
            raise
        cells = [repr(name), repr(asked.spec.where)] if asked.family else []
        raise InputError(f"In specification {name!r}: {error}", cells) from None


def by_outcome(name: str, settings: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Names, settings and `Specification.transform`. An outcome, or each of a list, replaces a formula's left side."""
    given, formula = settings.get("outcome"), settings.get("formula")
    if isinstance(given, list | tuple):
        if not given or not all(isinstance(each, str) for each in given) or len(set(given)) < len(given):
            raise InputError(f"outcome takes a column's name, or a list of different ones, not {given!r}.")
        outcomes = {joined(name, outcome): outcome for outcome in given}
    elif isinstance(given, str) and isinstance(formula, str):
        outcomes = {name: given}
    else:
        yield name, settings, ""
        return
    others = {key: value for key, value in settings.items() if key != "outcome"}
    for label, outcome in outcomes.items():
        if isinstance(formula, str):
            transform = outcome if "(" in outcome else ""
            left = outcome if outcome.isidentifier() or transform else f"`{outcome}`"
            yield label, others | {"formula": f"{left} ~{_LEFT_SIDE.sub('', formula)}"}, transform
        else:
            yield label, others | {"outcome": outcome}, ""


def expanded(specifications: Mapping[str, Specification]) -> dict[str, Specification]:
    """Open the data, and settle what depends on them. Each `by` becomes a `where` for each level."""
    # Each file is opened once, so that every specification and report sees one version of it.
    sources = {path: open_source(path) for path in {asked.data for asked in specifications.values()}}
    sectors_in = cache(read_sectors)
    opened = {}
    for name, asked in specifications.items():
        with in_specification(name, asked):
            spec = replace(asked.spec, sectors=sectors_in(asked.sectors)) if asked.sectors else asked.spec
        opened[name] = replace(asked, data=sources[asked.data], spec=spec)
    return unique(group for name, asked in opened.items() for group in _by_group(name, _with_its_outcome(asked)))


def _with_its_outcome(asked: Specification) -> Specification:
    if not asked.transform:
        return asked
    columns = table_names(open_table(asked.data, asked.spec.read))
    if columns.exact(asked.transform) is None:
        return asked
    formula = f"`{asked.transform}`{str(asked.spec.formula).removeprefix(asked.transform)}"
    return replace(asked, spec=replace(asked.spec, formula=formula), transform="")


def _by_group(name: str, asked: Specification) -> Iterator[tuple[str, Specification]]:
    family = joined(name, f"{asked.by[0]}=") if asked.by else ""
    for group, spec in groups_of(asked.data, asked.spec, asked.by).items():
        yield joined(name, group), replace(asked, spec=spec, by=(), family=family)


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
        folder = name if is_folder_name(name) else held.get(name) or _words_of(name)
        is_its_own = folder == name or name in held
        may_mean_another = not folder or folder.lower() in reserved or _SIGN_IN_A_LEVEL.search(name)
        if folder.lower() in taken or (may_mean_another and not is_its_own):
            folder += f"_{digest(name)[:6]}"
        found[name] = folder
        taken.add(folder.lower())
    return found


def is_folder_name(name: str) -> bool:
    return bool(re.fullmatch(r"\w[\w +-]*(?<! )", name))


def _words_of(name: str) -> str:
    return "-".join(re.findall(r"\w+", name))[:_LONGEST_FOLDER]
