"""What the methods with a leave-out first stage say of it."""

from collections.abc import Iterator

import numpy as np

from hdiv.errors import Notice, listing
from hdiv.first_stage.smoother import FOLDS
from hdiv.linalg.dummies import PROBES
from hdiv.methods.method import Fitted


def leave_out_notes(fitted: Fitted) -> dict[str, str]:
    facts, notes = fitted.splits[0].facts, {}
    if fitted.inputs["cross_fit"]:
        clusters = [list(fitted.sample.dependence.named_blocks)[way] for way in facts["ways"]]
        unit = f"its cluster of {' or '.join(clusters)}" if clusters else "that row"
        if clusters and not facts["is_exact"]:
            unit += f", with the rest of its fold of clusters (there are {FOLDS})"
        regression = "a ridge regression" if facts["is_shrunk"] else "least squares"
        share = np.mean([split.facts.get("by_lasso", False) for split in fitted.splits])
        if share == 1:
            regression = "a cross-fitted Lasso"
        elif share > 0:
            regression += f", or in {share:.0%} of the fits a cross-fitted Lasso,"
        notes["First stage"] = f"Each row is predicted by {regression} that leaves out {unit}."
    elif fitted.sample.endogenous:
        notes["First stage"] = "Least squares on all rows."
    if not facts["is_exact"]:
        notes["Leverages"] = (
            f"Too many levels are linked for exact ones, so they come from {PROBES} random projections."
        )
    return notes


def leave_out_warnings(fitted: Fitted) -> Iterator[Notice]:
    facts = fitted.splits[0].facts
    inside = [name for way, name in enumerate(fitted.sample.dependence.named_blocks) if way not in facts["ways"]]
    if fitted.inputs["cross_fit"] and inside:
        yield Notice(
            "instruments_within_clusters",
            f"Most instruments each live within one cluster of {listing(inside)}, so the others cannot predict it. The "
            "first stage does not leave out those clusters, and the errors are still clustered. That assumes that "
            "first-stage errors are independent within a cluster. A shock that a whole cluster shares would pass for "
            "an instrument.",
        )
