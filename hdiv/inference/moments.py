"""What the instruments say about Y = [outcome, endogenous regressors], in small matrices that hold no rows."""

from dataclasses import dataclass, replace

import numpy as np

from hdiv.arrays import Floats


@dataclass(frozen=True)
class Moments:
    """For some instruments H, with H and Y both net of the controls."""

    sums: Floats
    """HᵀY."""
    cov: Floats
    """Of the columns of `sums`, stacked."""
    dof: float = np.inf
    """Those of the Wishart distribution that `cov` is close to, or inf if it counts as known."""
    units: float = np.inf
    """The rows or clusters, if `cov` is not net of the instruments. That is so only in results saved by 0.2."""

    def times(self, scales: Floats) -> "Moments":
        """Those of Y·diag(scales)."""
        stacked = np.repeat(scales, len(self.sums))
        return replace(self, sums=self.sums * scales, cov=self.cov * np.outer(stacked, stacked))


@dataclass(frozen=True)
class ClassicalMoments:
    """`Moments` whose covariance is `errors` ⊗ I, which stay small however many the instruments."""

    explained: Floats
    """YᵀPY."""
    errors: Floats
    """The covariance of what the instruments and controls leave of Y."""
    instruments: int
    are_many: bool
    """The instruments are too many for `errors` to count as known."""

    def times(self, scales: Floats) -> "ClassicalMoments":
        products = np.outer(scales, scales)
        return replace(self, explained=self.explained * products, errors=self.errors * products)


@dataclass(frozen=True)
class SupScore:
    """What release 0.1.0 saved for many instruments: the moments of each alone. No fit makes these any more."""

    each: list[Moments]
