"""The controls' true effects in rebuilt samples. Nothing assumes that few of them matter.

Least squares serves while the controls are few. With many, its noise would pass for confounding, and a ridge regression
would shrink the real confounding away. So the effects have three layers:

1. Clear effects, by least squares.
2. Faint effects that go with the controls' faint effects on the instruments. These bias a method that leaves them out.
3. The other faint effects, at their real total size. The data cannot tell their signs, so each sample has new ones.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import chdtri

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.shared.regressors import few
from hdiv.prepare.sample import Sample
from hdiv.simulate.auditing.errors import signs
from hdiv.simulate.auditing.faint import Faint
from hdiv.simulate.auditing.first_stage import (
    FirstStage,
    clear_columns,
    dense_coefficients,
    design_of,
    kept_controls,
)
from hdiv.solve.rank import whitener
from hdiv.solve.sandwich import groupings, meat

_CHANCE = 0.05
"""The second layer counts by how far it exceeds what chance gives in this share of samples."""


@dataclass(frozen=True)
class Systematic:
    """[y − Dβ, D] without their errors."""

    fixed: Floats
    coefficients: Floats
    """The outcome's, on each control. NaN for those that are held as codes, of which none is a target."""
    W: Floats
    faint: Floats
    """The third layer's coefficients on `W`, for each variable."""
    is_layered: bool

    def draw(self, rng: Generator) -> Floats:
        return self.fixed + self.W @ (self.faint * signs(rng, len(self.faint)))


def has_layers(sample: Sample) -> bool:
    return not (few(len(sample.controls), sample.rows_left) or sample.columns.sets or sample.keep.all())


def systematic(sample: Sample, variables: Floats, first: FirstStage) -> Systematic:
    """`variables` is [y − Dβ, D]."""
    design = design_of(sample)
    p = len(sample.controls)
    if not has_layers(sample):
        fixed = variables - design.controls.residuals(variables, is_net=True)
        fixed[:, 1:] += first.signal
        is_dense = design.Z.is_dense[:p]
        coefficients = np.full(p, np.nan)
        coefficients[is_dense] = dense_coefficients(design.controls, variables[:, :1])[: is_dense.sum(), 0]
        return Systematic(fixed, coefficients, variables[:, :0], variables[:0], is_layered=False)

    W = design.Z.dense[:, :p]
    of_instruments = np.column_stack([np.zeros(sample.nobs), first.index])
    left = variables - of_instruments
    clear = clear_columns(sample, design, kept_controls(sample), np.hstack([left, first.fitted_index]))
    on_clear = design.projection(np.r_[clear, np.zeros(len(sample.instruments), bool)])
    model = Faint(on_clear.residuals(W[:, ~clear]), max(sample.nobs - on_clear.rank, 1))
    fixed, faint = np.zeros((2, p, variables.shape[1]))
    fixed[~clear], faint[~clear] = _faint_layers(
        model, on_clear.residuals(left), on_clear.residuals(first.fitted_index), sample.clusters
    )
    fixed[clear] = dense_coefficients(on_clear, left - W @ fixed)[:p][clear]
    # A target's coefficient must be the same in every sample.
    is_target: Bools = np.isin(sample.controls, sample.targets)
    fixed[is_target] += faint[is_target]
    faint[is_target] = 0
    return Systematic(of_instruments + W @ fixed, fixed[:, 0], W, faint, is_layered=True)


def _faint_layers(model: Faint, variables: Floats, index: Floats, clusters: Ints) -> tuple[Floats, Floats]:
    """The coefficients of the second layer and of the third. All arguments are net of the clear controls."""
    on_index = np.zeros((len(model.sizes), index.shape[1]))
    for j, column in enumerate(index.T):
        on_index[:, j] = model.coefficients(column, model.ratio(column))
    confounders = model.columns @ on_index
    in_instruments = max(map(model.evidence, index.T), default=0.0)
    shared, apart = np.zeros((2, len(model.sizes), variables.shape[1]))
    for j, variable in enumerate(variables.T):
        whitened = (model.whitened(values, model.ratio(variable)) for values in (variable, confounders, index))
        slopes = _clear_slopes(*whitened, clusters=clusters, in_both=min(in_instruments, model.evidence(variable)))
        shared[:, j] = on_index @ slopes
        left = variable - confounders @ slopes
        ratio = model.ratio(left)
        effects = model.coefficients(left, ratio)
        apart[:, j] = effects * np.sqrt(model.total(left, ratio) / max(model.sizes @ effects**2, 1e-300))
    return shared, apart


def _clear_slopes(variable: Floats, confounders: Floats, index: Floats, *, clusters: Ints, in_both: float) -> Floats:
    """Slopes on the confounders, times 1 − (c/S)², so that mere chance seldom makes a confounder.

    S is their Wald statistic plus twice `in_both`, the evidence that faint effects move both the variable and the
    instruments, and c is its critical value. The instruments' index is held fixed, which takes up any error in β.
    """
    basis = index @ whitener(index.T @ index)
    variable, net = (values - basis @ (basis.T @ values) for values in (variable, confounders))
    white = whitener(net.T @ net * np.outer(*[(net**2).sum(axis=0) > 1e-8 * (confounders**2).sum(axis=0)] * 2))
    count = white.shape[1]
    if not count or not few(count, len(variable)):
        return np.zeros(confounders.shape[1])
    directions = net @ white
    slopes = directions.T @ variable
    scores = directions * (variable - directions @ slopes)[:, None]
    meats = (meat(scores.__getitem__, len(scores), count, labels) for labels in groupings(clusters))
    variance = max(map(np.trace, meats)) / count
    statistic = slopes @ slopes / max(variance, 1e-300) + 2 * in_both
    critical = chdtri(count, _CHANCE)
    return white @ slopes * (1 - (critical / max(statistic, critical)) ** 2)
