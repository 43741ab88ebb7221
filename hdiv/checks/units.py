"""How many rows or clusters a sandwich variance really rests on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.checks.check import Checked
from hdiv.controls.exogenous import exogenous
from hdiv.controls.kept import KeptFit, projected
from hdiv.controls.regressors import keeps_endogenous
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import Lazy
from hdiv.dependence.units import FEW_UNITS
from hdiv.errors import Notice, listing
from hdiv.linalg.columns import Columns
from hdiv.pipeline.stage import Inputs, Stage


@dataclass(frozen=True)
class EffectiveUnits:
    units: Floats
    """For each target, the effective number of rows or clusters."""


def effective_units(D: Floats, Z: Columns, targets: Ints, n_controls: int, dependence: Dependence) -> EffectiveUnits:
    """Those of `Dependence.effective_units`, for the weights of 2SLS."""
    fit = _least_squares(D, Z, targets, n_controls)
    return EffectiveUnits(dependence.effective_units(Lazy(fit.weights), Z.dense.shape[1]))


def _applies(inputs: Inputs) -> bool:
    return not (inputs["counts_units"] or inputs["dependence"].is_classical) and bool(inputs["kept"].all())


STAGE = Stage("effective_units", effective_units, 1, applies=_applies)


def behind_targets(fit: Checked) -> Floats:
    """The rows or clusters behind each computed target: by the stage, or by the method, or else all of them."""
    if STAGE.name in fit.records:
        return fit.median(STAGE.name, "units")
    if fit.method.counts_units:
        return np.median([split.units for split in fit.splits], axis=0)
    return np.full(len(fit.inputs["targets"]), float(fit.sample.dependence.count))


def concentrated(names: list[str], units: Floats, kind: str) -> Iterator[Notice]:
    """By the effective number of rows or clusters behind each target."""
    if (are_few := units < FEW_UNITS).any():
        yield Notice(
            "concentrated",
            f"The estimate of {listing(np.array(names)[are_few].tolist())} rests on very few {kind}: in effect "
            f"{units.min():.1f}. Its standard error cannot be trusted.",
        )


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
