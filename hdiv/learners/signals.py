"""The doubly robust signals of an instrument's effects, written as an IV with no controls that every variance takes."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from hdiv.arrays import Floats
from hdiv.dependence.influence import HC0, HC3, Influence
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import Projection


@dataclass(frozen=True, eq=False)
class Signals:
    """Row i's signals of the effects on the outcome and on the treatment, over n, are hᵢ·Yᵢ.

    Rules for dependent errors need those two factors apart. h is the inverse-probability weight, as the instrument.
    """

    instrument: Floats
    Y: Floats
    constant: Floats
    """√weight."""
    has_blocks: bool

    @property
    def effects(self) -> Floats:
        """Of the instrument on the outcome and on the treatment."""
        return self.instrument @ self.Y

    @cached_property
    def centred(self) -> Floats:
        """Y, for signals less their means."""
        return self.Y - np.outer(self.constant**2 / self.instrument / len(self.Y), self.effects)

    @cached_property
    def projection(self) -> Projection:
        return Projection(Columns(self.Y[:, :0])).with_extra(self.instrument[:, None])

    def influence(self, residuals: Floats, factor: float = 1.0) -> Influence:
        """Of `factor`·hᵀ`residuals`. Independent rows take the plain sum of squares, and clusters a correction."""
        correction = HC3() if self.has_blocks else HC0()
        return Influence(factor * self.instrument[:, None], residuals, self.projection, correction)

    def content(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
