"""Which rows are used, and the labels and weights that go with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import InputError, Notice
from hdiv.prepare.effects import without_singletons
from hdiv.read.cells import Column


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


def choose_rows(
    columns: Mapping[str, Column],
    labels: Mapping[str, pd.Categorical],
    cluster: Sequence[str],
    absorb: Sequence[str],
    weights: str | None,
    has_blank_rows: bool,
) -> UsedRows:
    everything = {**labels, **columns}
    total = len(next(iter(everything.values())))
    gaps = {name: gap for name, column in everything.items() if (gap := pd.isna(column)).any()}
    absent = sum(gaps.values(), np.zeros(total, int))
    counted = absent < len(everything) if has_blank_rows else np.ones(total, bool)
    missing = {name: count for name, gap in gaps.items() if (count := int((gap & counted).sum()))}
    used, notices = absent == 0, []
    if weights is not None and (idle := used & ~_positive(columns[weights], weights)).any():
        notices.append(Notice("zero_weights", f"{idle.sum():,} rows with a weight of 0 were dropped."))
        used &= ~idle
    if absorb:
        kept = without_singletons([labels[name].codes for name in absorb], used)
        if alone := int(used.sum() - kept.sum()):
            notices.append(Notice("singletons", f"{alone:,} rows alone in a level of an absorbed effect were dropped."))
        used = kept

    def codes(names: Sequence[str]) -> dict[str, Ints]:
        return {name: pd.factorize(labels[name].codes[used])[0].astype(np.int64) for name in names}

    return UsedRows(
        np.flatnonzero(used),
        None if weights is None else np.asarray(columns[weights])[used],
        codes(cluster),
        codes(absorb),
        int(((absent > 0) & counted).sum()),
        missing,
        tuple(notices),
    )


def _positive(weights: Column, name: str) -> Bools:
    if isinstance(weights, pd.Categorical):
        raise InputError(f"The weights {name!r} hold text. They must be numbers of at least 0.")
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"The weights {name!r} have {weights[bad][0]:g} in data row {bad.argmax() + 1}. They must be finite "
            "and at least 0."
        )
    return weights > 0


def check_enough(rows: UsedRows, least: int, method: str) -> None:
    if len(rows.numbers) < least:
        worst = sorted(rows.missing, key=rows.missing.__getitem__, reverse=True)[:3]
        counts = ", ".join(f"{name!r} in {rows.missing[name]:,}" for name in worst)
        causes = [f"Values are missing for {counts}."] * bool(worst) + [notice.message for notice in rows.notices]
        raise InputError(
            " ".join([f"{method} needs at least {least} complete rows, and has {len(rows.numbers)}.", *causes])
        )
    for name, codes in rows.clusters.items():
        if codes.max() == 0:
            raise InputError(f"{name!r} has only one cluster. Cluster on a column with at least two, and better 30.")
