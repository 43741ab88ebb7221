"""The warnings on a result. docs/reference.md lists their codes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import Notice, listing
from hdiv.infer.diagnostics import Diagnostics
from hdiv.prepare.sample import Sample

FEW_CLUSTERS = 30
SPLIT_NOISE = 0.15
"""The most that another seed should typically move an estimate, in standard errors."""


def unidentified(sample: Sample, cause: str, split_estimates: pd.DataFrame, std_errors: Floats) -> list[Notice]:
    found = [
        Notice("not_identified", f"{name!r} is not identified: {reason}.")
        for name, reason in sample.unidentified.items()
        if name in sample.targets or name in sample.dropped
    ]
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


def cautions(sample: Sample, diagnostics: Diagnostics, splits: int) -> Iterator[Notice]:
    strength = diagnostics.first_stage_f
    if strength is not None and len(weak := strength[strength < diagnostics.weak_below]):
        cure = " Use weak_iv_set(), which stays valid." if len(sample.endogenous) == 1 else ""
        yield Notice(
            "weak_instruments",
            f"The instruments are weak for {listing(weak.index)}: the first-stage F is "
            f"{'as low as ' if len(weak) > 1 else ''}{weak.min():.3g}, under {diagnostics.weak_below:g}. "
            f"The usual interval cannot be trusted.{cure}",
        )
    if (test := diagnostics.overidentification) is not None and test.p_value < 0.01:
        yield Notice(
            "overidentification",
            f"The overidentification test rejects (p = {test.p_value:.2g}). The instruments disagree, so the "
            "estimate depends on how they are weighted.",
        )
    for name, count in sample.n_clusters.items():
        if count < FEW_CLUSTERS:
            yield Notice("few_clusters", f"{name!r} has only {count} clusters, so intervals may be too short.")
    # The median of S normal draws has a standard error of 1.25σ/√S.
    spread = diagnostics.split_spread.dropna()
    if splits < (needed := (1.25 * spread.max() / SPLIT_NOISE) ** 2):
        yield Notice(
            "more_splits",
            f"Another seed would move {spread.idxmax()!r} by about {1.25 * spread.max() / splits**0.5:.2f} "
            f"standard errors. Use splits={10 * int(np.ceil(needed / 10))} or more.",
        )
