"""The warnings about the estimates themselves. A check has its own, and docs/reference.md lists every code."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import Notice, listing
from hdiv.methods.solution import SplitEstimate
from hdiv.sample.sample import Sample

SPLIT_NOISE = 0.15
"""The most that another seed should typically move an estimate, in standard errors."""


def unidentified(sample: Sample, cause: str, split_estimates: pd.DataFrame, std_errors: Floats) -> list[Notice]:
    found = [
        Notice("not_identified", f"{name!r} is not identified: {reason}.")
        for name, reason in sample.unidentified.items()
        if name in sample.targets or name in sample.dropped
    ]
    if not np.isnan(split_estimates.to_numpy()).any():
        return found
    splits, failures = len(split_estimates), split_estimates.isna().sum()
    table = pd.DataFrame({"failures": failures, "lost": np.isnan(std_errors)})
    table = table[(failures > 0) & ~table.index.isin(sample.unidentified)]
    for (count, lost), group in table.groupby(["failures", "lost"], sort=False):
        where = f" in {count} of {splits} splits" if splits > 1 else ""
        subject = f"{listing(group.index, 50)} {'is' if len(group) == 1 else 'are each'} not identified{where}"
        if lost:
            found.append(Notice("not_identified", f"{subject}: {cause}."))
        else:
            pooled = "Those splits count as infinitely uncertain in the pooled standard error."
            found.append(Notice("unidentified_splits", f"{subject}: {cause}. {pooled}"))
    return found


def more_splits(spread: pd.Series, splits: int) -> Iterator[Notice]:
    # The median of S normal draws has a standard error of 1.25σ/√S.
    spread = spread.dropna()
    if splits < (needed := (1.25 * spread.max() / SPLIT_NOISE) ** 2):
        yield Notice(
            "more_splits",
            f"Another seed would move {spread.idxmax()!r} by about {1.25 * spread.max() / splits**0.5:.2f} "
            f"standard errors. Use splits={10 * int(np.ceil(needed / 10))} or more.",
        )


def replaced(names: list[str], splits: list[SplitEstimate], rule: str) -> Iterator[Notice]:
    """`names` are those of the computed targets."""
    is_replaced = np.any([split.facts.get("is_replaced", np.zeros(len(names))) for split in splits], axis=0)
    if is_replaced.any():
        yield Notice(
            "replaced_variance",
            f"{rule} gives {listing(np.array(names)[is_replaced].tolist())} no usable variance, so that of "
            "cov='robust' is shown in its place. Say so where you report it, or use cov='robust'.",
        )


def exact_fit(names: list[str]) -> Iterator[Notice]:
    if names:
        yield Notice(
            "exact_fit",
            f"The rows that determine {listing(names)} are fitted exactly, so the standard error shown is only a bound "
            "on rounding. Check whether the outcome was computed from the regressors.",
        )
