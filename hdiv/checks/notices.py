"""The warnings on a result. docs/reference.md lists their codes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.dependence.units import FEW_UNITS
from hdiv.errors import Notice, listing
from hdiv.inference.diagnostics import Diagnostics
from hdiv.inference.weak_iv import ScoreMoments, confidence_set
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


def cautions(sample: Sample, diagnostics: Diagnostics, splits: int, moments: ScoreMoments | None) -> Iterator[Notice]:
    strength, name = diagnostics.first_stage_f, diagnostics.strength_name
    if strength is not None and strength.empty:
        strength, name = diagnostics.conventional_f, "Classical F"
    weak = pd.Series() if strength is None else strength[strength < diagnostics.weak_below]
    if len(weak):
        measure = name[0].lower() + name[1:]
        cure = (
            " Use weak_iv_set(), which stays valid."
            if len(sample.endogenous) == 1
            else " Use weak_iv_set(target=...) for each."
        )
        yield Notice(
            "weak_instruments",
            f"The instruments are weak for {listing(weak.index)}: the {measure} is "
            f"{'as low as ' if len(weak) > 1 else ''}{weak.min():.3g}, under {diagnostics.weak_below:g}. "
            f"The usual interval cannot be trusted.{cure}",
            cure.lstrip(),
        )
    test = diagnostics.overidentification
    # Weak instruments make the test reject far too often. An empty robust set is then the valid sign.
    if test and test.p_value < 0.01 and (weak.empty or (moments and not confidence_set(moments, 0.99))):
        yield Notice(
            "overidentification",
            f"The overidentification test rejects (p = {test.p_value:.2g}). The instruments disagree, so the "
            "estimate depends on how they are weighted.",
        )
    yield from sample.dependence.warnings()
    # The median of S normal draws has a standard error of 1.25σ/√S.
    spread = diagnostics.split_spread.dropna()
    if splits < (needed := (1.25 * spread.max() / SPLIT_NOISE) ** 2):
        yield Notice(
            "more_splits",
            f"Another seed would move {spread.idxmax()!r} by about {1.25 * spread.max() / splits**0.5:.2f} "
            f"standard errors. Use splits={10 * int(np.ceil(needed / 10))} or more.",
        )


def exact_fit(names: list[str]) -> Iterator[Notice]:
    if names:
        yield Notice(
            "exact_fit",
            f"The rows that determine {listing(names)} are fitted exactly, so the standard error shown is only a bound "
            "on rounding. Check whether the outcome was computed from the regressors.",
        )


def concentrated(names: list[str], units: Floats, kind: str) -> Iterator[Notice]:
    """By the effective number of rows or clusters behind each target."""
    if (are_few := units < FEW_UNITS).any():
        yield Notice(
            "concentrated",
            f"The estimate of {listing(np.array(names)[are_few].tolist())} rests on very few {kind}: in effect "
            f"{units.min():.1f}. Its standard error cannot be trusted.",
        )
