"""Many faint effects, none of which a test would find: how much they add up to, and what they leave.

The ridge regressions of the methods give each column length 1, and `hdiv.controls.faint` also removes the leading
directions. A rebuilt sample needs the effects in every direction, and instruments weighted apart from controls.
"""

import numpy as np

from hdiv.arrays import Floats, positive
from hdiv.linalg import SPANNED_BELOW

_RATIOS = np.r_[0, np.geomspace(0.01, 1000, 41)]
"""The candidates for the faint effects' variance over the errors'."""
_AS_LIKELY = 1.0
"""Ratios within so much of the least deviance lie within one standard error of the best."""


class Faint:
    """The model x = Cγ + e, with γ and e independent draws of mean 0. Its best predictor is a ridge regression.

    Var x = σ²(I + r·K), where K is CCᵀ scaled to a mean eigenvalue of 1, and r is called the ratio.

    Args:
        columns: C, net of whatever is fitted in full.
        dof: The rows, less the rank of that.
    """

    def __init__(self, columns: Floats, dof: int) -> None:
        self.columns = columns
        self._dof = dof
        self.sizes = (columns**2).sum(axis=0)
        is_tall = len(columns) > columns.shape[1]
        values, vectors = np.linalg.eigh(columns.T @ columns if is_tall else columns @ columns.T)
        is_live = values > SPANNED_BELOW * len(columns)
        self._squares = values[is_live]
        vectors = vectors[:, is_live]
        self._directions = columns @ (vectors / np.sqrt(self._squares)) if is_tall else vectors
        self._values = self._squares * dof / positive(self._squares.sum())

    def deviances(self, x: Floats) -> Floats:
        """−2 log likelihood at each candidate ratio, but for a constant."""
        variances = 1 + _RATIOS[:, None] * self._values
        left = x @ x - (1 - 1 / variances) @ (self._directions.T @ x) ** 2
        left = np.maximum(left, positive(SPANNED_BELOW * (x @ x)))
        return np.log(variances).sum(axis=1) + self._dof * np.log(left)

    def ratio(self, x: Floats) -> float:
        """The likeliest ratio. Where columns outnumber rows the likelihood can be flat, and errors get the doubt."""
        deviances = self.deviances(x)
        is_flat = len(self._values) >= self._dof
        return float(_RATIOS[np.argmax(deviances <= deviances.min() + _AS_LIKELY * is_flat)])

    def evidence(self, x: Floats) -> float:
        """The likelihood ratio statistic for any faint effects."""
        deviances = self.deviances(x)
        return float(deviances[0] - deviances.min())

    def whitened(self, values: Floats, ratio: float) -> Floats:
        """(I + rK)^−½ times the values. For x itself, these are residuals with the errors' own variance."""
        taken = 1 - 1 / np.sqrt(1 + ratio * self._values)
        return values - self._directions @ ((self._directions.T @ values).T * taken).T

    def coefficients(self, x: Floats, ratio: float) -> Floats:
        """Those of the ridge regression. For a ratio of 0, those for the least positive candidate."""
        scaled = max(ratio, _RATIOS[1]) * self._values
        along = (self._directions.T @ x) * scaled / (1 + scaled) / self._squares
        return self.columns.T @ (self._directions @ along)

    def total(self, x: Floats, ratio: float) -> float:
        """The sum of squares of Cγ. A ridge fit has less, and a least-squares fit more."""
        return ratio * float((self.whitened(x, ratio) ** 2).sum()) * bool(len(self._values))
