"""The paper's Θ̂, by nodewise Lassos, and its thresholded M̂."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.lasso import EXCLUDED
from hdiv.lasso.folds import draw_folds, fold_moments
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.columns import Columns
from hdiv.linalg.content_order import nudges
from hdiv.linalg.rank import generalised_inverse
from hdiv.methods.paper.basis import Recoded
from hdiv.pipeline.stage import Inputs

NO_CURVE = np.empty((2, 0))
NODES_IN_A_PIECE = 250
_GRID_POINTS = 100


@dataclass(frozen=True)
class InverseRows:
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
        from hdiv.lasso.crossval import shared_penalty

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
        from hdiv.lasso.crossval import at_penalty, cross_validated

        if self.penalty is None:
            assert self.moments is not None
            return cross_validated(self.moments, nodes, self.stop_early)
        coefficients = at_penalty(self.gram, self.weights, self.rows, nodes, self.penalty)
        return coefficients, np.full(len(nodes), self.penalty), self.curve

    def inverse_rows(self, nodes: Ints) -> InverseRows:
        """Γⱼ/τⱼ², and a row of zeros where τⱼ² is 0."""
        coefficients, penalties, curve = self.regress(nodes)
        gamma = -coefficients
        gamma[np.arange(len(nodes)), nodes] = 1
        # By the KKT conditions this is the residual sum of squares plus the penalty term.
        tau2 = np.einsum("jc,jc->j", self.gram[nodes], gamma)
        gamma *= (self.divisor / np.where(tau2 > SPANNED_BELOW * self.gram[nodes, nodes], tau2, np.inf))[:, None]
        return sparse_rows(gamma, penalties, curve)


def sparse_rows(matrix: Floats, penalties: Floats, curve: Floats = NO_CURVE) -> InverseRows:
    row, column = np.nonzero(matrix)
    return InverseRows(row.astype(np.int32), column.astype(np.int32), matrix[row, column], penalties, curve)


@dataclass(frozen=True)
class Theta:
    root: Floats
    """The square root of Θ̂'s symmetric part, with negative eigenvalues taken as 0."""
    curve: Floats


def piece_count(inputs: Inputs) -> int:
    return _piece_count(len(inputs["z_ranks"]), inputs["theta_penalty"], inputs["shared_node_penalty"])


def _piece_count(columns: int, penalty: float | None, shared: bool) -> int:
    return 1 if shared or penalty == 0 else max(columns // NODES_IN_A_PIECE, 1)


def theta_rows(
    Z: Columns,
    z_basis: Floats,
    z_ranks: Ints,
    free: Bools,
    constant: Floats,
    units: Ints,
    folds: int,
    theta_penalty: float | None,
    shared_node_penalty: bool,
    rng: Generator,
) -> Callable[[int], InverseRows]:
    """Rows of Θ̂, a piece at a time: Θ̂ⱼ = Γⱼ/τⱼ², from the Lasso of column j of Z on the others (Algorithm 2)."""
    columns = Recoded.of(Z, z_basis)
    n, q = columns.shape
    if theta_penalty == 0:
        # A column that others span has τ² = 0, and a generalised inverse still gives the projection on Z.
        return lambda piece: sparse_rows(generalised_inverse(columns.gram() / n)[0], np.zeros(q))
    free = np.r_[free, np.zeros(q - len(free), bool)]
    nodewise = Nodewise(
        columns, n, free, theta_penalty, rng, folds, units, z_ranks, shared=shared_node_penalty, constant=constant
    )
    nodes = np.array_split(np.arange(q), _piece_count(q, theta_penalty, shared_node_penalty))
    return lambda piece: nodewise.inverse_rows(nodes[piece])


def theta(pieces: list[InverseRows]) -> Theta:
    """Θ̂^½ = V·max(Λ, 0)^½·Vᵀ, where VΛVᵀ = (Θ̂ + Θ̂ᵀ)/2 and Θ̂ ≈ (ZᵀZ/n)⁻¹ (Breunig, Mammen and Simoni, Algorithm 2)."""
    q = sum(len(piece.penalties) for piece in pieces)
    symmetric = np.vstack([piece.dense(q) for piece in pieces])
    symmetric += symmetric.T
    values, vectors = np.linalg.eigh(symmetric)
    vectors *= np.where(values > 1e-15 * values[-1], values / 2, 0) ** 0.25
    return Theta(vectors @ vectors.T, pieces[0].curve)


@dataclass(frozen=True)
class CrossMoment:
    matrix: Floats
    threshold: float
    curve: Floats


def cross_moment(
    X: Columns,
    Z: Columns,
    x_basis: Floats,
    z_basis: Floats,
    units: Ints,
    folds: int,
    threshold: float | None,
    rng: Generator,
) -> CrossMoment:
    """M̂ = ZᵀX/n with the entries under cₙ set to 0 (Breunig, Mammen and Simoni, Algorithm 3).

    Unless it is given, cₙ minimises ‖M̂ on training rows − ZᵀX/n on the others‖, averaged over `folds` draws.
    """
    regressors, instruments = Recoded.of(X, x_basis), Recoded.of(Z, z_basis)
    total = instruments.products(regressors)
    curve = NO_CURVE
    if threshold is None:
        grid = np.linspace(0, np.abs(total).max() / len(X), _GRID_POINTS)
        losses = [_loss(regressors, instruments, total, draw_validation(rng, units), grid) for _ in range(folds)]
        curve = np.vstack([grid, np.mean(losses, axis=0)])
        threshold = float(grid[curve[1].argmin()])
    total /= len(X)
    total[np.abs(total) < threshold] = 0
    return CrossMoment(total, threshold, curve)


def draw_validation(rng: Generator, units: Ints) -> Ints:
    """The rows left once ⌈n(1 - 1/log n)⌉ are taken for training, or that share of the groups."""
    count = int(units.max()) + 1
    chosen = rng.choice(count, max(int(count / np.log(len(units))), 1), replace=False, shuffle=False)
    return np.flatnonzero(np.bincount(chosen, minlength=count)[units])


def _loss(X: Recoded, Z: Recoded, total: Floats, held: Ints, grid: Floats) -> Floats:
    from hdiv.lasso.crossval import threshold_losses

    return threshold_losses(total, Z.products(X, held), len(X) - len(held), len(held), grid)
