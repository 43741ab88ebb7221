"""Hold the large controls fixed, and balance the rest. `hdiv.controls.faint` has the model.

An estimate hᵀy is biased by hᵀWδ, for the faint effects δ on the structural error. Given the instrument, δ has a mean
in proportion to the instrument's own faint effects. So the instrument's ridge prediction is held fixed, as one more
control. What is left of δ is noise of a known shape, and so h comes from generalised least squares.

For independent controls an interval is then about √(1 + p/n) times as long as if the rest were known not to matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdiv.arrays import Floats, Ints, positive
from hdiv.controls.faint import RATIOS, Effects, Spectrum, effects_on
from hdiv.linalg.columns import Columns
from hdiv.linalg.dummies import DummyProjection
from hdiv.linalg.jackknife import EXACT_BELOW
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.linalg.rank import whitener

_ROUNDS = 2


@dataclass(frozen=True)
class Balance:
    """The residual maker M = Ω⁻¹ − Ω⁻¹X(XᵀΩ⁻¹X)⁻¹XᵀΩ⁻¹, for Ω = I + λK.

    X is the leading directions, the large controls of the error and of some instruments, and the instruments'
    predictions. The error's residuals have the covariance σ²M, as those of least squares do.
    """

    spectrum: Spectrum
    error: Effects
    instruments: Sequence[Effects]

    @property
    def large(self) -> Ints:
        large = np.concatenate([each.large for each in (self.error, *self.instruments)])
        return np.setdiff1d(large, self.spectrum.own)

    def __call__(self, values: Floats) -> Floats:
        """M times columns that are net of the absorbed effects. One that X spans gives exactly 0."""
        along, outside = self.spectrum.split(values)
        weighted = along / self._variances[:, None] - self._fitted @ (self._fitted.T @ along)
        net = outside + self.spectrum.vectors @ weighted
        return net * (np.linalg.norm(net, axis=0) > NEGLIGIBLE * np.linalg.norm(values, axis=0))

    def exposures(self, weights: Floats) -> Floats:
        """B, with a row for each control, such that the faint effects add σ²BᵀB to the covariance of the estimates."""
        exposures = np.sqrt(self.error.ratio) * self.spectrum.loadings.T @ (self.spectrum.vectors.T @ weights)
        exposures[self.spectrum.own] = 0
        return exposures

    def doubt(self, weights: Floats, variables: Floats) -> Floats:
        """What the instruments' ratios add, by being estimated, to the covariance of hᵀ times each variable, stacked.

        A prediction at the wrong ratio leaves some of the faint effects unbalanced, in proportion to the variable's
        slope on it (Kackar and Harville 1984).
        """
        spectrum, along = self.spectrum, self.spectrum.vectors.T @ weights
        columns = np.hstack([spectrum.loadings[:, spectrum.own], self._held])
        weighted = columns / self._variances[:, None]
        white = whitener(columns.T @ weighted)
        slopes = white[len(white) - len(self.instruments) :] @ white.T @ weighted.T @ (spectrum.vectors.T @ variables)
        total = np.zeros((variables.shape[1] * weights.shape[1],) * 2)
        for slope, instrument in zip(slopes, self.instruments, strict=True):
            moves = instrument.doubts.T @ along[: len(instrument.doubts)]
            total += np.kron(np.outer(slope, slope), moves.T @ moves)
        return total

    def as_exposed_as(self, weights: Floats) -> "Balance":
        """At the ratio whose residuals hold as much of the faint effects as hᵀy does, for each unit of noise.

        Their mean square then gives the variance of hᵀy whatever the true ratio.
        """
        exposure = self.spectrum.values @ ((self.spectrum.vectors.T @ weights) ** 2).sum(axis=1) / (weights**2).sum()
        candidates = [replace(self, error=replace(self.error, ratio=ratio)) for ratio in RATIOS]
        return min(candidates, key=lambda candidate: abs(candidate._exposure() - exposure))

    def hat(self, instruments: Floats) -> Floats:
        """Q, such that M = I − QQᵀ once the instruments have joined X."""
        spectrum, is_shrunk = self.spectrum, self._variances > 1
        shrunk = spectrum.vectors[:, is_shrunk] * np.sqrt(1 - 1 / self._variances[is_shrunk])
        net = self(instruments)
        joined = net @ whitener(net.T @ instruments)
        return np.hstack([spectrum.leading, shrunk, spectrum.vectors @ self._fitted, joined])

    def _exposure(self) -> float:
        """tr MKM/tr M²."""
        shares, F, values = 1 / self._variances, self._fitted, self.spectrum.values
        squares = shares**2 - 2 * shares * (F**2).sum(axis=1) + (F @ (F.T @ F) * F).sum(axis=1)
        return values @ squares / positive(squares.sum() + self.spectrum.rows_left - len(values))

    @property
    def _variances(self) -> Floats:
        return 1 + self.error.ratio * self.spectrum.values

    @cached_property
    def _held(self) -> Floats:
        """X along the spectrum's vectors, with the predictions last."""
        return self.spectrum.columns(self.large, [each.prediction for each in self.instruments])

    @cached_property
    def _fitted(self) -> Floats:
        """F along the spectrum's vectors, where M = Ω⁻¹ − FFᵀ."""
        weighted = self._held / self._variances[:, None]
        return weighted @ whitener(self._held.T @ weighted)


def fit_balance(
    spectrum: Spectrum, y: Floats, D: Floats, R: Floats, instruments: Sequence[Effects], start: Ints, kept: Ints
) -> Balance:
    """For the error y − Dβ, with the instruments R. β and the error's effects are found in turn.

    Args:
        instruments: The controls' effects on each instrument.
        start: The controls that a Lasso selects for the outcome.
        kept: Those that are held fixed whatever the data say.
    """
    given = np.unique(np.concatenate([kept, *(each.large for each in instruments)]))
    predictions = [each.prediction for each in instruments]
    nothing = np.empty(0)
    error = Effects(np.union1d(start, given), 0.0, 0.0, nothing, nothing)
    for _ in range(_ROUNDS if D.size else 1):
        net = Balance(spectrum, error, instruments)(R)
        weights = net @ whitener(net.T @ R)
        slopes = np.linalg.lstsq(weights.T @ D, weights.T @ y)[0]
        error = effects_on(y - D @ slopes, spectrum, start, given, predictions)
    return Balance(spectrum, error, instruments)


class Smoothing(Projection):
    """H = (projection on the effects) + QQᵀ, for a Q that need not be orthonormal, as in a ridge regression.

    Its rank counts only the directions that it fits in full, since the others still tell the errors' variance.
    """

    def __init__(self, Q: Floats, effects: DummyProjection) -> None:
        super().__init__(Columns(Q[:, :0], effects))
        self.extra = Q
        self._shares = np.linalg.eigvalsh(Q.T @ Q)

    @property
    def rank(self) -> int:
        return self.dummies.rank + int((self._shares > 1 - EXACT_BELOW).sum())

    @property
    def column_rank(self) -> int:
        return round(self._shares.sum())

    @property
    def squared_trace(self) -> float:
        """tr M²."""
        return max(self.rows - self.dummies.rank - (self._shares * (2 - self._shares)).sum(), EXACT_BELOW**2)

    @property
    def residual_trace(self) -> float:
        return max(self.rows - self.dummies.rank - self._shares.sum(), EXACT_BELOW)
