"""Which rows are used, and the labels and weights that go with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import InputError, Notice, listing
from hdiv.prepare.columns import Columns, Form
from hdiv.prepare.effects import without_singletons
from hdiv.prepare.labels import crossed

_MANY_MISSING = 1 / 5
"""Losing more than this share of the rows to missing values is a warning."""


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


class Picked(NamedTuple):
    """What `where` says of each row."""

    rows: Bools
    unknown: Bools
    """The rows where a missing value leaves the condition neither true nor false."""
    with_gaps: Sequence[str]
    has_any: Bools
    """The rows with a value in any column that the condition reads."""
    notices: Sequence[Notice]


def choose_rows(
    columns: Columns,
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


def _checked_weights(columns: Columns, name: str, chosen: Bools) -> Floats:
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
