"""How many rows or clusters a sandwich variance really rests on."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.methods.shared.exogenous import exogenous
from hdiv.methods.shared.kept import KeptFit, projected
from hdiv.solve.columns import Columns
from hdiv.solve.sandwich import groupings, unit_scores


@dataclass(frozen=True)
class Influence:
    units: Floats
    """For each target, the effective number of rows or clusters."""


def influence(D: Floats, Z: Columns, targets: Ints, n_controls: int, clusters: Ints) -> Influence:
    """(Σγ_g)²/Σγ_g², with γ_g the sum of unit g's squared 2SLS weights (after Carter, Schnepel and Steigerwald)."""
    design = exogenous(Z, n_controls)
    is_iv = Z.shape[1] > n_controls
    instrument = projected(D, design)[0] if is_iv else design.controls.residuals(D, is_net=True)
    fit = KeptFit(np.zeros(len(D)), D, instrument, design, targets)
    effective = []
    for labels in groupings(clusters):
        total, squares = np.zeros((2, len(targets)))
        for shares in unit_scores(lambda rows: fit.weights(rows) ** 2, len(D), Z.dense.shape[1], labels):
            total += shares.sum(axis=0)
            squares += (shares**2).sum(axis=0)
        effective.append(np.where(squares > 0, total**2 / np.maximum(squares, 1e-300), np.inf))
    return Influence(np.min(effective, axis=0))
