"""IV with every control kept, given one instrument for each endogenous regressor.

2SLS, LIML, UJIVE and `refit` differ in that instrument, and in little else. With W the controls and Z̃ the instrument
net of them, β̂ = (Z̃ᵀD)⁻¹Z̃ᵀy, and the controls' coefficients are those of y − Dβ̂ on W.
"""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.controls.exogenous import Exogenous
from hdiv.dependence.influence import HC0, HC1, HC3, Feedback, Influence, Lazy
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.linalg.rank import generalised_inverse, ill_posedness


class KeptFit:
    """Each target's estimate is hᵀy, for the weights h that `weights` forms. No target may be a coded column."""

    def __init__(
        self,
        y: Floats,
        D: Floats,
        instrument: Floats,
        design: Exogenous,
        targets: Ints,
        variables: Floats | None = None,
    ) -> None:
        """`variables` is the [y, D] that the instrument meets, if that is not the one net of the absorbed effects."""
        m, controls = D.shape[1], design.controls
        self.instrument = instrument
        self.inverse, determined = iv_inverse(instrument, D if variables is None else variables[:, 1:])
        slopes = self.inverse @ (instrument.T @ (y if variables is None else variables[:, 0]))
        self.residuals = controls.residuals(y - D @ slopes, is_net=True)

        is_dense_control = design.Z.is_dense & design.is_control
        on_controls = controls.coefficients(np.column_stack([y, D]))
        count = int(is_dense_control.sum())
        self.coefficients = np.r_[slopes, np.full(design.n_controls, np.nan)]
        """Of every regressor, but NaN for the coded controls."""
        self.coefficients[m + np.flatnonzero(is_dense_control)] = (on_controls @ np.r_[1, -slopes])[:count]
        self.estimate = self.coefficients[targets]

        is_endogenous = targets < m
        places = (np.cumsum(design.Z.is_dense) - 1)[targets[~is_endogenous] - m]
        self.loadings = np.empty((m, len(targets)))
        """Each target's weights on the instrument."""
        self.loadings[:, is_endogenous] = self.inverse[targets[is_endogenous]].T
        self.loadings[:, ~is_endogenous] = -(on_controls[places, 1:] @ self.inverse).T
        on_net = np.zeros((len(on_controls), len(targets)))
        on_net[:, ~is_endogenous] = controls.transform @ controls.transform[places].T
        self._of_controls = controls.net @ on_net if len(places) else None

        # A control that moves with an endogenous regressor takes up whatever that regressor's coefficient leaves.
        shares = on_controls[places, 1:] * np.sqrt(design.gram.diagonal()[places, None]) / np.linalg.norm(D, axis=0)
        entangled = (np.abs(shares[:, ~determined]) > NEGLIGIBLE).any(axis=1)
        self.identified = np.empty(len(targets), bool)
        self.identified[is_endogenous] = determined[targets[is_endogenous]]
        self.identified[~is_endogenous] = controls.determined()[places] & ~entangled

    def influence(
        self, projection: Projection, correction: HC0 | HC1 | HC3, feedback: Feedback | None = None
    ) -> Influence:
        return Influence(Lazy(self.weights), self.residuals, projection, correction, feedback, self.estimate)

    def weights(self, rows: Ints | slice) -> Floats:
        weights = self.instrument[rows] @ self.loadings
        return weights if self._of_controls is None else weights + self._of_controls[rows]


def iv_inverse(instrument: Floats, D: Floats) -> tuple[Floats, Floats]:
    """(Z̃ᵀD)⁻¹ on the regressors whose instruments earlier ones do not span, and which regressors it determines."""
    gram_inverse, determined = generalised_inverse(instrument.T @ instrument)
    used = np.ix_(*[gram_inverse.diagonal() > 0] * 2)
    inverse = np.zeros_like(gram_inverse)
    inverse[used] = np.linalg.inv((instrument.T @ D)[used])
    return inverse, determined


def projected(D: Floats, design: Exogenous) -> tuple[Floats, Floats]:
    """PD, which is the least-squares first stage net of the controls, and M_X·D, which is what that leaves."""
    unexplained = design.everything.residuals(D, is_net=True)
    fitted = design.controls.residuals(D, is_net=True) - unexplained
    return fitted * (np.linalg.norm(fitted, axis=0) > NEGLIGIBLE * np.linalg.norm(D, axis=0)), unexplained


def omega(fitted: Floats, design: Exogenous) -> float:
    """The paper's ω for the fitted regressors and the controls, or NaN where some controls are coded."""
    p = design.n_controls
    if not design.Z.is_dense[:p].all():
        return np.nan
    cross = design.Z.dense[:, :p].T @ fitted
    return ill_posedness(np.block([[fitted.T @ fitted, cross.T], [cross, design.gram[:p, :p]]]) / len(fitted))
