"""Fixed effects, removed without dummies."""

from collections.abc import Sequence

import numpy as np

from hdiv.arrays import Bools, Ints
from hdiv.linalg.linkage import connected_groups, dummy_rank


def without_singletons(effects: Sequence[Ints], used: Bools) -> Bools:
    """A row that is alone in a level is fitted exactly, and dropping it can leave another alone."""
    rows = np.flatnonzero(used)
    while True:
        shared = np.all([np.bincount(codes[rows])[codes[rows]] > 1 for codes in effects], axis=0)
        if shared.all():
            return np.isin(np.arange(len(used)), rows)
        rows = rows[shared]


def degrees_of_freedom(effects: Sequence[Ints], clusters: Sequence[Ints] = ()) -> int:
    """The rank of the effects and the intercept. Effects nested in clusters cost nothing beyond the intercept."""
    nested = [
        codes for codes in effects if any(connected_groups(codes, labels) == labels.max() + 1 for labels in clusters)
    ]
    return dummy_rank(effects) - dummy_rank(nested) + 1
