"""How many rows or clusters a sandwich variance really rests on."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.controls.exogenous import exogenous
from hdiv.controls.kept import KeptFit, projected
from hdiv.controls.regressors import keeps_endogenous
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import Lazy
from hdiv.linalg.columns import Columns
from hdiv.pipeline.stage import Inputs


@dataclass(frozen=True)
class EffectiveUnits:
    units: Floats
    """For each target, the effective number of rows or clusters."""


def effective_units(D: Floats, Z: Columns, targets: Ints, n_controls: int, dependence: Dependence) -> EffectiveUnits:
    """Those of `Dependence.effective_units`, for the weights of 2SLS."""
    fit = _least_squares(D, Z, targets, n_controls)
    return EffectiveUnits(dependence.effective_units(Lazy(fit.weights), Z.dense.shape[1]))


def approximate_weights(inputs: Inputs, targets: Ints, instrument: Floats | None) -> Floats:
    """Rows by targets: weights that are spread over the rows as a method's own are, and are those of 2SLS and OLS.

    A method that may have too many columns for least squares gives its `instrument`. Where it leaves regressors out,
    each target stands alone.
    """
    D, Z = inputs["D"], inputs["Z"]
    if instrument is None or (inputs["kept"].all() and keeps_endogenous(D.shape[1], len(D))):
        return _least_squares(D, Z, targets, inputs["n_controls"], instrument).weights(slice(None))
    X = inputs["X"]
    columns = X.dense[:, (np.cumsum(X.is_dense) - 1)[targets]]
    is_endogenous = targets < D.shape[1]
    own = columns.copy()
    own[:, is_endogenous] = instrument[:, targets[is_endogenous]]
    products = (own * columns).sum(axis=0)
    return own / np.where(products != 0, products, np.inf)


def _least_squares(D: Floats, Z: Columns, targets: Ints, n_controls: int, instrument: Floats | None = None) -> KeptFit:
    design = exogenous(Z, n_controls)
    if instrument is None:
        is_iv = Z.shape[1] > n_controls
        instrument = projected(D, design)[0] if is_iv else design.controls.residuals(D, is_net=True)
    return KeptFit(np.zeros(len(D)), D, instrument, design, targets)
