"""Errors that are independent and have one variance σ²."""

from dataclasses import replace

import numpy as np

from hdiv.arrays import Floats
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import HC0, HC1, HC3, Influence, JointInfluence, Variance
from hdiv.dependence.units import Independent
from hdiv.linalg.columns import Combination
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import meat, row_blocks


class Classical(Dependence):
    name = cov = "classical"
    is_classical = True

    @property
    def robust(self) -> Dependence:
        return Independent(self.rows)

    def meat(self, influence: Influence) -> Floats:
        """σ̂²HᵀH, with σ̂² = eᵀe/n."""
        gram = influence.classical
        if gram is None:
            gram = meat(influence.weights.__getitem__, self.rows, influence.width, None)
        spreads = np.sqrt((influence.errors**2).mean(axis=0))
        return np.outer(spreads, spreads) * gram

    def sandwich(self, influence: Influence) -> Variance:
        cov, dof = self.meat(influence), np.inf
        match influence.correction:
            case HC0(factor):
                cov *= factor
            case HC1(dof):
                cov *= self.rows / dof
            case HC3():
                assert influence.projection is not None
                cov *= self.rows / influence.projection.residual_trace
                dof = influence.projection.rows_left
        if influence.feedback is not None:
            cov[np.diag_indices_from(cov)] += influence.feedback.classical
        return replace(Variance.of(cov, dof), is_classical=True)

    def joint_variance(self, influence: JointInfluence) -> tuple[Floats, float]:
        """Σ̂ ⊗ I. The second parts of a fitted instrument's scores have no such form, and are taken row by row."""
        if influence.second_part is not None:
            return self.robust.joint_variance(influence)
        errors = influence.residuals.T @ influence.residuals / influence.projection.residual_trace
        return np.kron(errors, np.eye(influence.basis.shape[1])), influence.projection.rows_left

    def table_variances(
        self, weights: Combination, residuals: Floats, projection: Projection, dof: int
    ) -> tuple[Floats, float]:
        if weights.sparse is not None:
            squares = weights.squared_scores(np.ones((self.rows, 1)), None)
        else:
            parts = map(weights.__getitem__, row_blocks(self.rows, max(weights.on_dense.shape)))
            squares = np.sum([(part**2).sum(axis=0) for part in parts], axis=0)
        return np.outer(squares, (residuals**2).sum(axis=0) / dof), np.inf
