"""IV on some of the regressors, for the stages of `refit` that select among them."""

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.refit.first_stage import FirstStage
from hdiv.methods.shared.balance import Balance
from hdiv.methods.shared.exogenous import Gram, PartialOut, with_controls
from hdiv.methods.shared.leave_out import LeaveOut
from hdiv.methods.shared.regressors import Regressors
from hdiv.solve.columns import Columns
from hdiv.solve.rank import generalised_inverse, submatrix


class Model(Regressors):
    """R = [fitted endogenous regressors, controls] as instruments for the actual regressors X."""

    def __init__(
        self,
        D: Floats,
        Z: Columns,
        kept: Bools,
        clusters: Ints,
        gram: Gram,
        partial_out: PartialOut,
        leave_out: LeaveOut,
        first_stage: FirstStage,
    ) -> None:
        p = len(kept)
        self.design = with_controls(Z, leave_out.controls, gram, partial_out)
        self.unexplained = self.design.controls.residuals(D, is_net=True) - first_stage.instrument
        super().__init__(D - self.unexplained, Z.dense[:, :p], gram.matrix[:p, :p] / len(Z), kept, clusters)
        self._gap = self.cross(self.unexplained)
        self._first_stage_controls = leave_out.controls
        if not leave_out.is_left_out and partial_out.coefficients.size:
            self._first_stage_controls = leave_out.controls | partial_out.coefficients.any(axis=1)

    def residuals(self, y: Floats, coefficients: Floats) -> Floats:
        """y − Xβ."""
        return y - self.times(coefficients) - self.unexplained @ coefficients[: self.m]

    def iv_inverse(self, columns: Ints) -> tuple[Floats, Bools]:
        """The inverse of RᵀX/n on some columns in rising order, and which of them the others do not span."""
        # Reversed, so that where a fitted regressor adds nothing to the controls it is the one left out.
        inverse, determined = generalised_inverse(submatrix(self.gram, columns[::-1]))
        inverse = np.ascontiguousarray(inverse[::-1, ::-1])
        # Woodbury's identity, since RᵀX differs from the Gram matrix only in the endogenous columns.
        count = int(np.searchsorted(columns, self.m))
        shift = inverse @ self._gap[columns[:, None], columns[:count]]
        return inverse - shift @ np.linalg.solve(np.eye(count) + shift[:count], inverse[:count]), determined[::-1]

    def refit(self, cross: Floats, support: Ints) -> Floats:
        coefficients = np.zeros(len(self.gram))
        coefficients[support] = self.iv_inverse(support)[0] @ cross[support]
        return coefficients

    def node_columns(self, j: int) -> Ints:
        """The columns that predict regressor j's instrument."""
        given = self.m + np.flatnonzero(self._first_stage_controls) if j < self.m else None
        return self.plug_in(self.column(j), self.gram[j], given, skip=j)

    def balanced_row(self, j: int, row: Floats, columns: Ints, balance: Balance) -> Floats:
        """Regressor j's row of the inverse on `columns`, with the controls outside them balanced."""
        balanced = row + balance.shift(self.gram @ row)
        others = columns[columns != j]
        balanced[others] -= self._slopes(balanced)[others] @ self.iv_inverse(others)[0]
        return balanced / self._slopes(balanced)[j]

    def shifted(self, residuals: Floats, j: int, row: Floats, change: float) -> Floats:
        """The residuals once regressor j's coefficient is changed, and the others in its `row` make up for that."""
        return (
            residuals - change / row[j] * (self.times(row) + self.unexplained @ row[: self.m]) if row[j] else residuals
        )

    def _slopes(self, row: Floats) -> Floats:
        """hᵀX/n, for h = R·row."""
        slopes = self.gram @ row
        slopes[: self.m] += row @ self._gap
        return slopes
