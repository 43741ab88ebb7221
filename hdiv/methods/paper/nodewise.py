"""Lassos of a matrix's columns on each other, from which the paper builds Θ̂, Θ̂ᴹ and β̃."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.paper.basis import Recoded
from hdiv.solve import EXCLUDED, SPANNED_BELOW
from hdiv.solve.columns import Columns
from hdiv.solve.content_order import nudges
from hdiv.solve.folds import draw_folds, fold_moments

NO_CURVE = np.empty((2, 0))


@dataclass(frozen=True)
class Rows:
    """Some rows of an approximate inverse, without their zeros."""

    row: Ints
    column: Ints
    value: Floats
    penalties: Floats
    """Of each row. Cross-validated ones are per unit of each column's root mean square."""
    curve: Floats

    def dense(self, columns: int) -> Floats:
        matrix = np.zeros((len(self.penalties), columns))
        matrix[self.row, self.column] = self.value
        return matrix


class Nodewise:
    """Regressions that minimise ‖column - others·γ‖²/divisor + 2λ‖γ‖₁, and share their moments.

    `units` and `column_ranks` number the rows and the columns by their content.
    """

    def __init__(
        self,
        data: Columns | Recoded,
        divisor: float,
        free: Bools,
        penalty: float | None,
        rng: Generator,
        folds: int,
        units: Ints,
        column_ranks: Ints,
        *,
        shared: bool = False,
        constant: Floats | None = None,
        regressions: int | None = None,
    ) -> None:
        from hdiv.solve.crossval import shared_penalty

        (self.rows, columns), self.divisor = data.shape, divisor
        self.penalty, self.curve, self.moments = penalty, NO_CURVE, None
        # Exhaustive search is affordable for a few regressions of moderate size.
        self.stop_early = columns > 1000 or (regressions or columns) > 10
        if penalty is not None:
            self.gram = data.gram()
            self.weights = np.where(np.diag(self.gram) > 0, divisor * ~free, EXCLUDED).astype(float)
            return
        on_demand = columns > 1000 and (regressions or columns) * 100 < columns and not shared
        labels = draw_folds(rng, units, folds)
        self.moments = fold_moments(data, labels, free, constant, on_demand)
        self.moments.weights[1:] *= nudges(column_ranks)
        self.gram, self.weights = self.moments.grams[0], self.moments.weights[0]
        if shared:
            self.penalty, self.curve = shared_penalty(self.moments, np.arange(columns))

    def regress(self, nodes: Ints) -> tuple[Floats, Floats, Floats]:
        """The coefficients and penalty of each node, and a cross-validation curve."""
        from hdiv.solve.crossval import at_penalty, cross_validated

        if self.penalty is None:
            assert self.moments is not None
            return cross_validated(self.moments, nodes, self.stop_early)
        coefficients = at_penalty(self.gram, self.weights, self.rows, nodes, self.penalty)
        return coefficients, np.full(len(nodes), self.penalty), self.curve

    def inverse_rows(self, nodes: Ints) -> Rows:
        """Γⱼ/τⱼ², and a row of zeros where τⱼ² is 0."""
        coefficients, penalties, curve = self.regress(nodes)
        gamma = -coefficients
        gamma[np.arange(len(nodes)), nodes] = 1
        # By the KKT conditions this is the residual sum of squares plus the penalty term.
        tau2 = np.einsum("jc,jc->j", self.gram[nodes], gamma)
        gamma *= (self.divisor / np.where(tau2 > SPANNED_BELOW * self.gram[nodes, nodes], tau2, np.inf))[:, None]
        return sparse_rows(gamma, penalties, curve)


def sparse_rows(matrix: Floats, penalties: Floats, curve: Floats = NO_CURVE) -> Rows:
    row, column = np.nonzero(matrix)
    return Rows(row.astype(np.int32), column.astype(np.int32), matrix[row, column], penalties, curve)
