"""Which rows are used, and the labels and weights that go with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import InputError, Notice, listing
from hdiv.formula.where import Picked
from hdiv.read.labels import crossed
from hdiv.read.used import Form, UsedColumns
from hdiv.sample.effects import without_singletons

_MANY_MISSING = 1 / 5
"""Losing more than this share of the rows to missing values is a warning."""
_ROUNDING = 1e-3
"""How far, as a share, a total may be from the sum of cells that were rounded for display."""


@dataclass(frozen=True)
class UsedRows:
    numbers: Ints
    """Their places in the data, from 0."""
    weights: Floats | None = None
    clusters: dict[str, Ints] = field(default_factory=dict)
    effects: dict[str, Ints] = field(default_factory=dict)
    n_missing: int = 0
    missing: dict[str, int] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    lost_terms: dict[str, str] = field(default_factory=dict)
    """What a formula names but gives no column for on these rows, with the reason."""


def choose_rows(
    columns: UsedColumns,
    cluster: Mapping[str, Sequence[str]],
    absorb: Mapping[str, Sequence[str]],
    weights: str | None,
    picked: Picked | None,
    has_blank_rows: bool,
) -> UsedRows:
    """`cluster` and `absorb` give, for each of their names, the columns that it crosses."""
    chosen = np.ones(columns.total, bool) if picked is None else picked.rows
    is_blank = ~(columns.gaps.has_any | (picked is not None and picked.has_any)) & has_blank_rows
    blank = int((chosen & is_blank).sum())
    missing = {name: count - blank for name, count in columns.gaps.counts.items() if count > blank}
    used = chosen & ~columns.gaps.lacks_any
    n_missing = int(chosen.sum() - used.sum()) - blank
    notices = [] if picked is None else [*picked.notices, *_undecided(picked, is_blank)]
    notices += _many_missing(n_missing, int(chosen.sum()) - blank, missing)
    all_weights = None if weights is None else _checked_weights(columns, weights, chosen)
    if all_weights is not None and (idle := used & (all_weights == 0)).any():
        notices.append(Notice("zero_weights", f"{idle.sum():,} rows with a weight of 0 were dropped."))
        used &= ~idle
    labels = {
        name: crossed([columns.get(c, Form.LABELS) for c in parts]) for name, parts in {**cluster, **absorb}.items()
    }
    if absorb:
        kept = without_singletons([labels[name] for name in absorb], used)
        if alone := int(used.sum() - kept.sum()):
            notices.append(Notice("singletons", f"{alone:,} rows alone in a level of an absorbed effect were dropped."))
        used = kept
    codes = {name: pd.factorize(column[used])[0].astype(np.int64) for name, column in labels.items()}
    return UsedRows(
        numbers=np.flatnonzero(used),
        weights=None if all_weights is None else all_weights[used],
        clusters={name: codes[name] for name in cluster},
        effects={name: codes[name] for name in absorb},
        n_missing=n_missing,
        missing=missing,
        notices=tuple(notices),
    )


def check_enough(rows: UsedRows, least: int, method: str) -> None:
    if len(rows.numbers) < least:
        causes = [_worst(rows.missing)] if rows.missing else []
        causes += [notice.message for notice in rows.notices if notice.code not in ("many_missing", "similar_labels")]
        raise InputError(
            " ".join([f"{method} needs at least {least} complete rows, and has {len(rows.numbers)}.", *causes])
        )
    for name, codes in rows.clusters.items():
        if codes.max() == 0:
            raise InputError(f"{name!r} has only one cluster. Cluster on a column with at least two, and better 30.")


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
        sums = [c for c in columns if c[row] and np.isclose(c[row], np.nansum(c[others]), rtol=_ROUNDING, atol=0)]
    large = sum(abs(column[row]) > 2 * np.nanmax(np.abs(column[others])) for column in sums)
    return len(sums) == len(columns) > 1 or large >= 2 or large == len(columns) == 1
