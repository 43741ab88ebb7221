"""IV on some of the regressors, for the stages of `refit` that select among them."""

import numpy as np

from hdiv.arrays import NONE, Bools, Floats, Ints
from hdiv.methods.refit.first_stage import FirstStage
from hdiv.methods.shared.exogenous import Gram, PartialOut, controls_alone, with_controls
from hdiv.methods.shared.leave_out import LeaveOut
from hdiv.methods.shared.regressors import Regressors
from hdiv.solve.columns import Columns
from hdiv.solve.rank import generalised_inverse, submatrix


class Model(Regressors):
    """R = [fitted endogenous regressors, controls, base levels] as instruments for the actual regressors X."""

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
        controls = controls_alone(Z, gram, kept, clusters, partial_out.base_levels)
        self._base_levels = partial_out.base_levels
        self.design = with_controls(Z, leave_out.controls, gram, partial_out)
        self.unexplained = self.design.controls.residuals(D, is_net=True) - first_stage.instrument
        super().__init__(D - self.unexplained, controls.W, controls.gram, controls.kept, clusters, controls.absorbed)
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
        given = self.m + np.flatnonzero(self._first_stage_controls) if j < self.m else self.other_levels(j)
        return self.plug_in(self.column(j), self.gram[j], given, skip=self.standing_for(j))

    def standing_for(self, j: int) -> Ints:
        """Column j and, if it is a level of a category, the base level against which its coefficient is measured."""
        return np.r_[j, self.m + len(self._base_levels) + self._bases_of(j)]

    def other_levels(self, j: int) -> Ints:
        """A level's coefficient is a contrast with the base level only while the other levels are held fixed."""
        return np.setdiff1d(self.m + np.flatnonzero(self._base_levels[:, self._bases_of(j)].any(axis=1)), [j])

    def as_coded(self, coefficients: Floats) -> Floats:
        """The same fit without the base levels, which is how the user's coefficients are defined."""
        own, of_bases = np.split(coefficients, [self.m + len(self._base_levels)])
        return own + np.r_[np.zeros(self.m), self._base_levels @ of_bases]

    def _bases_of(self, j: int) -> Ints:
        return np.flatnonzero(self._base_levels[j - self.m]) if j >= self.m else NONE
