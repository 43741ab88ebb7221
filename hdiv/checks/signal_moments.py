"""The moments of a doubly robust fit, which come from its signals where other fits have a linear first stage."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats
from hdiv.checks.moments import InstrumentCoefficients, Overidentification, net_moments
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import Influence
from hdiv.inference.moments import Moments
from hdiv.learners.signals import Signals
from hdiv.linalg.columns import as_columns
from hdiv.pipeline.stage import Stage


@dataclass(frozen=True)
class SignalMoments:
    """What `NetMoments` gives, for a doubly robust fit. Its one instrument leaves nothing to test or to leave out."""

    signals: Signals
    dependence: Dependence
    instrument_count = rank = 1

    @property
    def Y(self) -> Floats:
        return self.signals.Y

    @property
    def joint(self) -> Moments:
        """The set solves (ΣA − bΣB)² ≤ c·‖A − bB‖². Few clusters could then reject no b, so theirs are centred."""
        signals = self.signals
        h = signals.instrument[:, None]
        if signals.has_blocks:
            return net_moments(as_columns(h), self.Y, signals.centred, signals.projection, self.dependence)
        h = h / np.linalg.norm(h)
        return Moments(h.T @ self.Y, self.dependence.meat(Influence(np.tile(h, 2), self.Y)))

    def overidentification(self) -> Overidentification:
        return Overidentification()

    def coefficients(self) -> InstrumentCoefficients:
        """The instrument's mean effects."""
        found = [self.dependence.variance(self.signals.influence(column)) for column in self.signals.centred.T]
        variances, dofs = np.hstack([each.cov for each in found]), np.column_stack([each.dof for each in found])
        return InstrumentCoefficients(self.signals.effects[None], variances, dofs, 1)


def signal_moments(signals: Signals, dependence: Dependence) -> SignalMoments:
    """In place of `hdiv.checks.moments.moments`."""
    return SignalMoments(signals, dependence)


SIGNAL_MOMENTS = Stage("moments", signal_moments, 1, applies=lambda inputs: "signals" in inputs, stored=False)
