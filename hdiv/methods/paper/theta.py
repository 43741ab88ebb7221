"""Θ̂, the nodewise inverse of ZᵀZ/n (the paper's Algorithm 2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.paper.basis import Recoded
from hdiv.methods.paper.nodewise import Nodewise, Rows, sparse_rows
from hdiv.pipeline.stage import Inputs
from hdiv.solve.columns import Columns
from hdiv.solve.rank import generalised_inverse

NODES_IN_A_PIECE = 250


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
) -> Callable[[int], Rows]:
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


def theta(pieces: list[Rows]) -> Theta:
    """Θ̂^½ = V·max(Λ, 0)^½·Vᵀ, where VΛVᵀ = (Θ̂ + Θ̂ᵀ)/2 and Θ̂ ≈ (ZᵀZ/n)⁻¹ (Breunig, Mammen and Simoni, Algorithm 2)."""
    q = sum(len(piece.penalties) for piece in pieces)
    symmetric = np.vstack([piece.dense(q) for piece in pieces])
    symmetric += symmetric.T
    values, vectors = np.linalg.eigh(symmetric)
    vectors *= np.where(values > 1e-15 * values[-1], values / 2, 0) ** 0.25
    return Theta(vectors @ vectors.T, pieces[0].curve)
