"""Which rows are used, and what goes with each: its weight, its absorbed effects and its dependence on others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats, Ints
from hdiv.dependence.base import Dependence
from hdiv.dependence.kinds import check_ways, kind_for, parameter_of
from hdiv.errors import InputError, Notice, listing
from hdiv.formula.where import Picked
from hdiv.linalg.linkage import without_singletons
from hdiv.read.labels import crossed
from hdiv.read.names import Names
from hdiv.read.used import Form, Use, UsedColumns
from hdiv.sample.clues import Clues
from hdiv.sample.needs import Needs
from hdiv.sample.positions import Positions
from hdiv.settings import Settings

_MANY_MISSING = 1 / 5
"""Losing more than this share of the rows to missing values is a warning."""
_ROUNDING = 1e-3
"""How far, as a share, a total may be from the sum of cells that were rounded for display."""


@dataclass(frozen=True)
class UsedRows:
    numbers: Ints
    """Their places in the data, from 0."""
    dependence: Dependence
    weights: Floats | None = None
    effects: dict[str, Ints] = field(default_factory=dict)
    n_missing: int = 0
    missing: dict[str, int] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    lost_terms: dict[str, str] = field(default_factory=dict)
    """What a formula names but gives no column for on these rows, with the reason."""
    clues: Clues = field(default_factory=Clues)

    def on(self, kept: Bools) -> "UsedRows":
        return replace(
            self,
            numbers=self.numbers[kept],
            dependence=self.dependence.on(kept),
            clues=self.clues.on(kept),
            weights=None if self.weights is None else self.weights[kept],
            effects={name: pd.factorize(codes[kept])[0].astype(np.int64) for name, codes in self.effects.items()},
        )


class RowColumns(NamedTuple):
    """The columns that describe the rows, and are no terms of the model. A label may cross several columns."""

    kind: type[Dependence]
    labels: Mapping[str, Sequence[str]]
    numbers: Sequence[str]
    positions: Positions
    """These three are what the dependence reads."""
    absorb: Mapping[str, Sequence[str]]
    weights: str | None
    parameter: float | None

    @classmethod
    def of(cls, names: Names, settings: Settings) -> "RowColumns":
        kind = kind_for(settings)
        labels = names.crossings(kind.label_columns(settings), "cluster")
        check_ways(len(labels))
        numbers = names.select(kind.number_columns(settings), f"the {kind.name} errors")
        absorb = names.crossings(settings.absorb, "absorb")
        weights = names.one(settings.weights, "weights") if settings.weights else None
        typed = [settings.outcome, *settings.endogenous, weights, *chain(*labels.values(), *absorb.values())]
        positions = Positions.of(names, settings, {name for each in typed if each and (name := names.exact(each))})
        return cls(kind, labels, numbers, positions, absorb, weights, parameter_of(settings))

    @property
    def uses(self) -> list[Use]:
        numbers = [*([self.weights] if self.weights else []), *self.numbers]
        labels = chain(*self.labels.values(), *self.absorb.values())
        uses = [(name, Form.VALUES) for name in numbers] + [(name, Form.LABELS) for name in labels]
        return uses + self.positions.uses


def choose_rows(columns: UsedColumns, named: RowColumns, picked: Picked | None, has_blank_rows: bool) -> UsedRows:
    chosen = np.ones(columns.total, bool) if picked is None else picked.rows
    is_blank = ~(columns.gaps.has_any | (picked is not None and picked.has_any)) & has_blank_rows
    blank = int((chosen & is_blank).sum())
    missing = {name: count - blank for name, count in columns.gaps.counts.items() if count > blank}
    used = chosen & ~columns.gaps.lacks_any
    n_missing = int(chosen.sum() - used.sum()) - blank
    notices = [] if picked is None else [*picked.notices, *_undecided(picked, is_blank)]
    at_the_ends = int((chosen & columns.gaps.by_design & ~is_blank).sum())
    notices += _many_missing(n_missing - at_the_ends, int(chosen.sum()) - blank - at_the_ends, missing)
    notices += named.positions.warnings(columns, chosen)
    all_weights = None if named.weights is None else _checked_weights(columns, named.weights, chosen)
    if all_weights is not None and (idle := used & (all_weights == 0)).any():
        notices.append(Notice("zero_weights", f"{idle.sum():,} rows with a weight of 0 were dropped."))
        used &= ~idle

    def codes(crossings: Mapping[str, Sequence[str]]) -> dict[str, Ints]:
        return {name: crossed([columns.get(c, Form.LABELS) for c in parts]) for name, parts in crossings.items()}

    effects = codes(named.absorb)
    if effects:
        kept = without_singletons(list(effects.values()), used)
        if alone := int(used.sum() - kept.sum()):
            notices.append(Notice("singletons", f"{alone:,} rows alone in a level of an absorbed effect were dropped."))
        used = kept
    numbers = {name: _numbers(columns, name) for name in named.numbers}
    weights = all_weights if named.kind.reads else None
    dependence = named.kind(columns.total, codes(named.labels), numbers, weights, parameter=named.parameter)
    every = UsedRows(np.arange(columns.total), dependence, all_weights, effects, n_missing, missing, tuple(notices))
    rows = every.on(used)
    return replace(rows, dependence=named.positions.given_to(rows.dependence, columns, used))


def check_enough(rows: UsedRows, needs: Needs) -> None:
    if len(rows.numbers) < needs.least_rows:
        causes = [_worst(rows.missing)] if rows.missing else []
        passed_over = ("many_missing", "missing_positions", "similar_labels")
        causes += [notice.message for notice in rows.notices if notice.code not in passed_over]
        problem = f"{needs.label} needs at least {needs.least_rows} complete rows, and has {len(rows.numbers)}."
        raise InputError(" ".join([problem, *causes]))
    rows.dependence.check()


def _undecided(picked: Picked, is_blank: Bools) -> list[Notice]:
    if not (count := int((picked.unknown & ~is_blank).sum())):
        return []
    cause = f"values of {listing(picked.with_gaps)} are missing" if picked.with_gaps else "a value is not a number"
    message = (
        f"where is neither true nor false in {count:,} of the rows, because {cause}. They were left out. Add "
        "`or missing(x)` to keep such rows, or `and not missing(x)` to leave them out without this warning."
    )
    return [Notice("where_missing", message)]


def _many_missing(lost: int, total: int, missing: Mapping[str, int]) -> list[Notice]:
    if lost <= _MANY_MISSING * total:
        return []
    message = (
        f"{lost:,} of {total:,} rows ({lost / total:.0%}) were dropped as incomplete. {_worst(missing)} Check that "
        "those cells are really missing, and whether the model needs those columns."
    )
    return [Notice("many_missing", message)]


def _worst(missing: Mapping[str, int]) -> str:
    worst = sorted(missing, key=missing.__getitem__, reverse=True)[:3]
    counts = ", ".join(f"{name!r} in {missing[name]:,}" for name in worst)
    return f"Values are missing for {counts}."


def _numbers(columns: UsedColumns, name: str) -> Floats:
    if columns.is_categorical(name):
        raise InputError(f"Column {name!r} holds text, and the standard errors need numbers there.")
    return columns.whole(name)


def _checked_weights(columns: UsedColumns, name: str, chosen: Bools) -> Floats:
    if columns.is_categorical(name):
        raise InputError(f"The weights {name!r} hold text. They must be numbers of at least 0.")
    weights = columns.whole(name)
    if (bad := chosen & ((weights < 0) | np.isinf(weights))).any():
        weight = f"{weights[bad][0]:g}"
        raise InputError(
            f"The weights {name!r} have {weight} in data row {bad.argmax() + 1}. They must be finite and at least 0.",
            cells=[weight],
        )
    return weights


def check_no_totals(columns: Sequence[Floats], used: Ints) -> None:
    """Refuse a last used row that sums the rows above it, or a first one that sums those below.

    `columns` have all the rows of the data, because a spreadsheet's total counts incomplete rows too.
    """
    first, last = used[0], used[-1]
    candidates: list[tuple[int, slice | Ints, str]] = [
        (last, slice(0, last), "above"),
        (first, slice(first + 1, None), "below"),
    ]
    if len(used) <= last:
        candidates.append((last, used[:-1], "above"))
    for row, others, side in candidates:
        if _holds_totals(columns, row, others):
            raise InputError(f"Data row {row + 1} holds the totals of the rows {side} it. Delete it.")


def _holds_totals(columns: Sequence[Floats], row: int, others: slice | Ints) -> bool:
    """Some columns, such as a year, may have no total. Two that do are proof if they dwarf the other cells."""
    with np.errstate(all="ignore"):
        sums = [c for c in columns if c[row] and math.isclose(c[row], _total(c[others]), rel_tol=_ROUNDING)]
    large = sum(abs(column[row]) > 2 * np.nanmax(np.abs(column[others])) for column in sums)
    return len(sums) == len(columns) > 1 or large >= 2 or large == len(columns) == 1


def _total(values: Floats) -> float:
    """Of those that are not missing. `nansum` would copy every column."""
    total = values.sum()
    return float(np.nansum(values) if np.isnan(total) else total)
