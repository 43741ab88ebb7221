"""The records with which every method ends. All are on the sample's scaled columns."""

from dataclasses import dataclass, field

import numpy as np

from hdiv.arrays import Bools, Floats


@dataclass(frozen=True, kw_only=True)
class SplitEstimate:
    """One split's answer, with all that a result shows of earlier stages, so that a rerun reads only this."""

    estimate: Floats
    cov: Floats
    identified: Bools
    """By target. `estimate` may hold a number where this is false; only a replication of the paper uses it."""
    lasso: Floats
    """β̃, for every regressor."""
    used_controls: Bools
    used_instruments: Bools
    omega: float
    """NaN where nothing is endogenous."""
    strength: Floats
    """The first-stage F of each endogenous regressor, or NaN where this method's stages do not give it."""
    curves: dict[str, Floats] = field(default_factory=dict)
    """Cross-validation curves by what they chose: the grid in row 0, the loss in row 1."""
    dof: Floats = field(default_factory=lambda: np.empty(0))
    """Each target's degrees of freedom. Empty means the normal distribution."""
    two_way: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """With two ways of clustering, the parts of `cov` that `hdiv.solve.sandwich.clustered_with_parts` gives."""
    balanced: dict[str, Floats] = field(default_factory=dict)
    """Where controls were selected: each target's `estimate`, `variance` and `dof` with the rest balanced."""
    selected: dict[str, Floats] = field(default_factory=dict)
    """Where the estimate is the balanced one: the same, if only the selected ones matter."""
    facts: dict[str, Floats] = field(default_factory=dict)
    """Whatever the method's own notes and warnings need."""
