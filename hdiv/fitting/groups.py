"""`by`: the same model for each level of some columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hdiv.errors import InputError
from hdiv.fitting.spec import Spec
from hdiv.sample.model import levels_of

_MOST_GROUPS = 500


def groups_of(data: Any, spec: Spec, by: Sequence[str]) -> dict[str, Spec]:
    """By a name such as "region=east, year=2001", the specification whose `where` picks that group's rows."""
    groups = {"": spec.where}
    for column in dict.fromkeys(by):
        groups = _divided(data, spec, groups, column)
    return {name: replace(spec, where=where) for name, where in groups.items()}


def _divided(data: Any, spec: Spec, groups: dict[str, str | None], column: str) -> dict[str, str | None]:
    finer: dict[str, str | None] = {}
    for group, where in groups.items():
        for label, picks in levels_of(data, column, spec.read, where).items():
            if (name := joined(group, f"{column}={label}")) in finer:
                raise InputError(f"Two groups get the name {name!r}. Rename one of their labels.", [repr(name)])
            finer[name] = picks
        if len(finer) > _MOST_GROUPS:
            raise InputError(
                f"by = {column!r} gives more than {_MOST_GROUPS} groups. Choose a column with fewer levels, or "
                "pick some with where."
            )
    if not finer:
        raise InputError(f"by = {column!r} gives no group: the column is missing in all the rows that are used.")
    return finer


def joined(name: str, part: str) -> str:
    return ", ".join(filter(None, [name, part]))
