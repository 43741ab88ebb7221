"""A ridge regression on the instruments that are not dummies, with its penalty chosen by marginal likelihood."""

import numpy as np

from hdiv.arrays import Bools, Floats
from hdiv.methods.shared.exogenous import Exogenous
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.projection import Projection

PENALTIES = np.geomspace(1e-3, 1e2, 26)
"""For instruments that are net of the unpenalised columns and have length 1."""


class Ridge:
    """The penalised instruments' principal components, net of the controls and of the other instruments."""

    def __init__(self, design: Exogenous, penalised: Bools) -> None:
        free = np.r_[np.ones(design.n_controls, bool), ~penalised]
        self.unpenalised = design.controls if penalised.all() else design.projection(free)
        chosen = np.flatnonzero(~free[design.Z.is_dense])
        coefficients = self.unpenalised.dense_residuals(chosen)
        explained = self.unpenalised.transform.T @ self.unpenalised.gram[:, chosen]
        squares = self.unpenalised.gram.diagonal()[chosen] - (explained**2).sum(axis=0)
        lengths = np.sqrt(np.where(squares > SPANNED_BELOW * design.gram.diagonal()[chosen], squares, np.inf))
        coefficients /= lengths
        self._unit_instruments = coefficients
        if len(chosen) <= self.unpenalised.rows:
            gram = self.unpenalised.gram[np.ix_(chosen, chosen)] - explained.T @ explained
            values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        else:
            net = self.unpenalised.net.times(coefficients)
            values, row_vectors = np.linalg.eigh(net @ net.T)
            vectors = net.T @ (row_vectors / np.sqrt(np.maximum(values, SPANNED_BELOW)))
        is_live = values > SPANNED_BELOW * len(chosen)
        self.values = values[is_live]
        self._transform = coefficients @ (vectors[:, is_live] / np.sqrt(self.values))

    def best_penalty(self, D: Floats) -> float:
        """The λ that makes D likeliest, if each regressor's coefficients are drawn from N(0, σ²/λ)."""
        net = self.unpenalised.residuals(D, is_net=True)
        along = self._transform.T @ self.unpenalised.net.cross(net)
        totals = (net**2).sum(axis=0)
        shares = self.values / (self.values + PENALTIES[:, None])
        errors = np.maximum(totals - shares @ along**2, SPANNED_BELOW * totals + 1e-300)
        dof = self.unpenalised.rows - self.unpenalised.rank
        likelihoods = D.shape[1] * np.log1p(-shares).sum(axis=1) - dof * np.log(errors).sum(axis=1)
        return float(PENALTIES[likelihoods.argmax()])

    def largest_t(self, D: Floats) -> float:
        """The largest t statistic of a regressor on one penalised instrument alone."""
        net = self.unpenalised.residuals(D, is_net=True)
        spreads = np.linalg.norm(net, axis=0) / np.sqrt(max(self.unpenalised.rows - self.unpenalised.rank, 1))
        along = self._unit_instruments.T @ self.unpenalised.net.cross(net)
        return float((np.abs(along) / np.where(spreads > 0, spreads, np.inf)).max())

    def shares(self, penalty: float) -> Floats:
        """How much of each component the fit keeps."""
        return self.values / (self.values + penalty)

    def projection(self, penalty: float) -> Projection:
        def build() -> Projection:
            shrunk = self._transform * np.sqrt(self.shares(penalty))
            return self.unpenalised.with_transform(np.hstack([self.unpenalised.transform, shrunk]))

        return self.unpenalised.memo("ridge", build, version=penalty)


def ridge(design: Exogenous, penalised: Bools) -> Ridge:
    return design.Z.memo("ridge", lambda: Ridge(design, penalised), version=(id(design), penalised.tobytes()))
