"""The controls W and the instruments, as projections. Nothing here reads the outcome or an endogenous regressor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.controls.faint import Spectrum
from hdiv.controls.regressors import Regressors
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.columns import Columns, Combination, as_columns
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.linalg.rank import whitener
from hdiv.pipeline.stage import Inputs, Pieces, Stage

_MOST_FORMED = 2**23
_NARROWER_BY = 4
_CELLS_IN_A_PIECE = 2**26
_ROWS_PER_COLUMN_IN_A_PIECE = 100
"""A piece is then far larger than the matrix that stores it."""


@dataclass(frozen=True)
class Gram:
    matrix: Floats
    """ZᵀZ, for the dense columns of Z = [controls, instruments]."""


@dataclass(frozen=True)
class PartialOut:
    coefficients: Floats
    """Of the instruments on the columns of `Controls.alone`. Empty where every control is kept."""
    base_levels: Floats
    """The dummies that the coding of categories left out, as coefficients on the controls. Each has mean square 1."""

    def spanning(self, columns: Bools) -> Bools:
        """The controls that span some columns of `Controls.alone`. A base level takes every level of its category."""
        own, bases = np.split(columns, [len(self.base_levels)])
        return own | self.base_levels[:, bases].any(axis=1)


def _piece_count(Z: Columns) -> int:
    rows, columns = Z.dense.shape
    return max(min(rows * columns // _CELLS_IN_A_PIECE, rows // (_ROWS_PER_COLUMN_IN_A_PIECE * columns + 1)), 1)


def gram_of_rows(Z: Columns) -> Callable[[int], Gram]:
    """ZᵀZ on one of several blocks of rows, so that tall data resume and spread."""
    ends = np.linspace(0, len(Z), _piece_count(Z) + 1).astype(int)

    def of_piece(piece: int) -> Gram:
        rows = Z.dense[ends[piece] : ends[piece + 1]]
        return Gram(rows.T @ rows)

    return of_piece


def gram(pieces: list[Gram]) -> Gram:
    """ZᵀZ = Σ ZᵦᵀZᵦ over the blocks of rows. Every projection on dense columns starts from it."""
    return pieces[0] if len(pieces) == 1 else Gram(np.asarray(sum(piece.matrix for piece in pieces)))


def partial_out(Z: Columns, kept: Bools, base_levels: Floats, blocks: Ints, gram: Gram) -> PartialOut:
    """Each instrument's least-squares coefficients on the controls that a Lasso selects for it.

    This is the post-Lasso of Belloni, Chen, Chernozhukov and Hansen (2012), at their plug-in penalty.
    """
    p = len(kept)
    if kept.all():
        return PartialOut(np.empty((0, 0)), np.empty((p, 0)))
    sizes = np.sqrt((gram.matrix[:p, :p] @ base_levels * base_levels).sum(axis=0) / len(Z))
    base_levels = base_levels / sizes
    candidates = to_select_among(Z, gram, kept, blocks, base_levels)
    coefficients = np.zeros((len(candidates.gram), Z.shape[1] - p))
    for k, instrument in enumerate(Z.dense[:, p:].T):
        cross = gram.matrix[p + k, :p] / len(Z)
        cross = np.r_[cross, cross @ base_levels]
        coefficients[:, k] = candidates.least_squares(cross, candidates.plug_in(instrument, cross, strictness=1.0))
    return PartialOut(coefficients, base_levels)


def to_select_among(Z: Columns, gram: Gram, kept: Bools, blocks: Ints, base_levels: Floats) -> Regressors:
    p, count = base_levels.shape
    own = gram.matrix[:p, :p] / len(Z)
    cross = own @ base_levels
    both = np.block([[own, cross], [cross.T, base_levels.T @ cross]]) if count else own
    kept = np.r_[kept, np.zeros(count, bool)]
    return Regressors(Z.dense[:, :0], _every_level(Z, base_levels), both, kept, blocks, Z.effects.rank)


def _every_level(Z: Columns, base_levels: Floats) -> Floats:
    W = Z.dense[:, : len(base_levels)]
    return Z.memo("levels", lambda: np.asfortranarray(np.hstack([W, W @ base_levels]))) if base_levels.size else W


def _count_pieces(inputs: Inputs) -> int:
    return _piece_count(inputs["Z"])


class Exogenous:
    """Z = [controls, instruments], of which the first `n_controls` are controls. Get one from `exogenous`."""

    def __init__(self, Z: Columns, n_controls: int, gram: Floats | None = None) -> None:
        self.Z = Z.detached()
        self.n_controls = n_controls
        self.is_control = np.arange(Z.shape[1]) < n_controls
        self.gram = Z.dense.T @ Z.dense if gram is None else gram

    @cached_property
    def controls(self) -> Projection:
        """H_W, with the absorbed effects."""
        return self.projection(self.is_control)

    @cached_property
    def everything(self) -> Projection:
        """H_X, on the controls and the instruments."""
        found = self.projection(np.ones(self.Z.shape[1], bool))
        return found.building_on(self.controls) if self.Z.is_dense[self.n_controls :].all() else found

    @cached_property
    def net_instruments(self) -> Combination:
        """M_W times the instruments."""
        return self.controls.column_residuals(self.Z.select(slice(self.n_controls, None)))

    def instrument_rows(self, rows: Ints) -> Floats:
        """Some rows of `net_instruments`. Where it is small, it is formed once for all folds."""
        net = self.net_instruments
        return self._formed_instruments[rows] if net.shape[0] * net.shape[1] <= _MOST_FORMED else net[rows]

    @cached_property
    def _formed_instruments(self) -> Floats:
        return self.net_instruments[:]

    @cached_property
    def orthonormal_instruments(self) -> Combination:
        """A basis of the span of `net_instruments`. Several checks read it, so a narrow one is formed once."""
        basis = self.net_instruments @ whitener(self.net_gram * np.outer(self.varies, self.varies))
        rows, count = basis.shape
        is_narrow = count * _NARROWER_BY <= basis.dense.shape[1] and rows * count <= _MOST_FORMED
        return as_columns(basis[:]) if is_narrow else basis

    @cached_property
    def varies(self) -> Bools:
        """Which instruments the controls do not span."""
        instruments = self.Z.select(slice(self.n_controls, None))
        squares = np.empty(instruments.shape[1])
        squares[instruments.is_dense] = self.gram.diagonal()[~self.is_control[self.Z.is_dense]]
        for s, dummies in enumerate(instruments.sets):
            squares[instruments.set_of == s] = dummies.squares()
        return self.net_gram.diagonal() > SPANNED_BELOW * squares

    @cached_property
    def net_gram(self) -> Floats:
        """Of `net_instruments`."""
        net = self.net_instruments
        if net.sparse is not None:
            return net.meat(np.ones(len(self.Z)), None)
        dense = np.flatnonzero(~self.is_control)
        explained = self.controls.transform.T @ self.gram[:, dense]
        return self.gram[np.ix_(dense, dense)] - explained.T @ explained

    @property
    def instrument_rank(self) -> int:
        if self.Z.sets:
            return self.everything.rank - self.controls.rank
        return self.everything.transform.shape[1] - self.controls.transform.shape[1]

    @property
    def control_rank(self) -> int:
        """Beyond the intercept and the absorbed effects."""
        if self.Z.is_dense[: self.n_controls].all():
            return self.controls.transform.shape[1]
        return self.controls.rank - self.Z.effects.rank

    def projection(self, chosen: Bools) -> Projection:
        """On the chosen columns. It holds all the dense ones, so that one Gram matrix serves."""
        held = chosen | self.Z.is_dense
        # A control that is only rounding noise does no harm, but an instrument would.
        floors = NEGLIGIBLE * ~self.is_control
        return Projection(self.Z.select(np.flatnonzero(held)), self.gram, floors[held], chosen[held])


def exogenous(Z: Columns, n_controls: int, gram: Gram | None = None) -> Exogenous:
    """With every control. The stages of one process share it."""
    # A stage that does not read `gram` must round alike whether or not one that does has run.
    is_pieced = gram is not None and _piece_count(Z) > 1
    return Z.memo(("exogenous", is_pieced), lambda: Exogenous(Z, n_controls, gram.matrix if gram else None))


@dataclass(frozen=True)
class Controls:
    """What stages need of the controls and instruments, whether all the controls are kept or some are chosen."""

    Z: Columns
    kept: Bools
    blocks: Ints
    gram: Gram
    partial_out: PartialOut

    @property
    def instruments(self) -> Floats:
        """As they were given. Where controls are chosen, all columns are dense."""
        return self.Z.dense[:, len(self.kept) :]

    @cached_property
    def alone(self) -> Regressors:
        """The controls and then the base levels, to select among."""
        return to_select_among(self.Z, self.gram, self.kept, self.blocks, self.partial_out.base_levels)

    def spectrum(self) -> Spectrum:
        """That of the columns of `alone`. The stages of one process share it."""
        Z, count = self.Z, int(self.kept.sum())
        return Z.memo("spectrum", lambda: Spectrum.of(self._levels(), Z.effects.rank, count), version=count)

    def design(self, chosen: Bools) -> Exogenous:
        """With the chosen columns of `alone`, and each instrument net of those that were selected for it."""
        if self.kept.all():
            return exogenous(self.Z, len(self.kept), self.gram)
        return self.Z.memo("selected", lambda: self._selected(chosen), version=chosen.tobytes())

    def _selected(self, chosen: Bools) -> Exogenous:
        W, coefficients = self._levels(), self.partial_out.coefficients
        used = coefficients.any(axis=1)
        net = self.instruments - W[:, used] @ coefficients[used]
        net *= (net**2).sum(axis=0) > SPANNED_BELOW * self.gram.matrix.diagonal()[len(self.kept) :]
        return Exogenous(Columns(np.asfortranarray(np.hstack([W[:, chosen], net])), self.Z.effects), int(chosen.sum()))

    def _levels(self) -> Floats:
        return _every_level(self.Z, self.partial_out.base_levels)


def controls(Z: Columns, kept: Bools, blocks: Ints, gram: Gram, partial_out: PartialOut) -> Controls:
    """One argument in place of five."""
    return Controls(Z, kept, blocks, gram, partial_out)


CONTROL_STAGES = (
    Stage("gram", gram, 2, pieces=Pieces(_count_pieces, gram_of_rows, Gram)),
    Stage("partial_out", partial_out, 3),
    Stage("controls", controls, 1, stored=False),
)
