"""Balance what the controls that were not selected add up to.

Let C be those controls net of the selected ones, and K = CCᵀ. Weights h become (I − cK)h, with c = tr K/tr K². If the
controls' effects are many, small and drawn alike, the bias that they cause is then 0 on average. For independent
controls that multiplies the variance by about 1 + p/n.
"""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.methods.shared.regressors import Regressors

BALANCE_ABOVE = 0.5
"""The evidence above which `controls="auto"` balances. With no faint effects, about a quarter of samples do."""
STRONG_ABOVE = 3.3
"""The evidence that chance gives in under 1% of samples."""
_MOST_FAINT = 0.5
"""The largest share of the residual variance that is put down to faint effects."""


class Balance:
    """For the regressors that `model` leaves out, net of `others`, which is the model without its target."""

    def __init__(self, regressors: Regressors, model: Ints, others: Ints) -> None:
        self._regressors = regressors
        self._is_rest = np.arange(len(regressors.gram)) >= regressors.m
        self._is_rest[model] = False
        self._basis = regressors.basis(others)
        self._dof = regressors.n - 1 - self._basis.shape[1]
        gram, rest = regressors.gram, self._is_rest
        # K/n has the eigenvalues of G − BBᵀ, for the Gram matrix G of the rest and their overlap B with the basis.
        overlap = (gram[:, others] @ self._basis[others]) * rest[:, None]
        self._trace = gram.diagonal() @ rest - (overlap**2).sum()
        squares = regressors.squared_norm(rest) - 2 * ((gram @ overlap) * overlap).sum()
        self._squares = squares + ((overlap.T @ overlap) ** 2).sum()
        self._spread = self._squares - self._trace**2 / self._dof
        self.is_possible = self._trace > 1e-8 * gram.diagonal() @ rest and self._dof > 1

    def shift(self, cross: Floats) -> Floats:
        """The coefficients on the controls that −cKh adds, before the selected ones are removed. `cross` is Rᵀh/n."""
        return -self._trace / self._squares * (cross.T * self._is_rest).T

    def evidence(self, values: Floats) -> float:
        """The score statistic for many small effects on a variable. It is about standard normal if there are none."""
        net = values - self._regressors.times(self._basis @ (self._basis.T @ self._regressors.cross(values)))
        cross = self._regressors.cross(net)[self._is_rest]
        if not self.is_possible or self._spread <= 1e-10 * self._squares or net @ net <= 1e-14 * (values @ values):
            return 0.0
        return float((cross @ cross / (net @ net / len(net)) * self._dof - self._trace) / np.sqrt(2 * self._spread))

    def variance_share(self, row: Floats, evidence: float) -> float:
        """What is left of the variance of balanced weights h = R·row, given the `evidence` for effects on the outcome.

        The residuals hold those effects, and a sandwich counts them as noise. They really enter through hᵀKh, which
        balancing has made small.
        """
        typical = self._trace / self._dof
        faint_share = np.clip(evidence * np.sqrt(2 / max(self._spread, 1e-300)) * typical, 0, _MOST_FAINT)
        cross = self._regressors.gram @ row
        exposure = (cross[self._is_rest] ** 2).sum() / (row @ cross) / typical
        return float(1 - faint_share * max(1 - exposure, 0))
