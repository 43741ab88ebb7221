"""A model of the user's data whose coefficients are known, and the samples that it rebuilds.

Least squares serves while the controls are few. With many, its noise would pass for confounding, and a ridge regression
would shrink the real confounding away. So the effects have three layers:

1. Clear effects, by least squares.
2. Faint effects that go with the controls' faint effects on the instruments. These bias a method that leaves them out.
3. The other faint effects, at their real total size. The data cannot tell their signs, so each sample has new ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import chdtri

from hdiv.arrays import Bools, Floats, Ints, positive
from hdiv.auditing.faint import Faint
from hdiv.auditing.first_stage import TrueFirstStage, clear_columns, design_of, first_stage, kept_controls
from hdiv.controls.regressors import few
from hdiv.dependence.base import Dependence, signs
from hdiv.fitting.result import Result
from hdiv.linalg.columns import Columns
from hdiv.linalg.jackknife import groupings
from hdiv.linalg.rank import whitener
from hdiv.linalg.tall import meat
from hdiv.sample.sample import Sample

_CHANCE = 0.05
"""The second layer counts by how far it exceeds what chance gives in this share of samples."""
_LEFT_OF_SPANNED = 1e-8


class Truth:
    """y = Dβ + Wγ + u and D = Eπ + Wδ + V, on the real controls W and instruments E.

    Args:
        sample: The real data, with every column.
        variables: Its outcome and endogenous regressors, as they were given.
        reference: A fit whose estimates become β.
        curves: By variable, what was taken from the real data first, and is added to every sample.
    """

    def __init__(
        self,
        sample: Sample,
        variables: Mapping[str, Floats],
        reference: Result,
        rng: Generator,
        curves: Mapping[str, Floats] | None = None,
    ) -> None:
        m = len(sample.endogenous)
        units = sample.y_scale / sample.x_scale
        self._sample = sample
        self._given = {name: values + (curves or {}).get(name, 0) for name, values in variables.items()}
        self.has_curves = any(curve.any() for curve in (curves or {}).values())
        # A regressor with no estimate gets 0.
        self._slopes = reference.params.reindex(sample.endogenous).fillna(0).to_numpy(float) / units[:m]
        D = sample.columns.dense[:, :m]
        self._real = np.column_stack([sample.y, D])
        structural = np.column_stack([sample.y - D @ self._slopes, D])
        completed, base_levels = _with_base_levels(sample)
        self.first_stage = first_stage(completed, structural, rng)
        self.systematic = systematic(completed, structural, self.first_stage)
        of_controls, of_bases = np.split(self.systematic.coefficients, [len(base_levels)])
        coefficients = np.r_[self._slopes, of_controls + base_levels @ of_bases] * units
        self.coefficients = dict(zip(sample.regressors, coefficients.tolist(), strict=True))
        """In the user's units."""

    def draw(self, rng: Generator) -> dict[str, Floats]:
        """A new outcome and new endogenous regressors, in the user's units, with the real ones' means and effects."""
        sample = self._sample
        drawn = self.systematic.draw(rng) + sample.columns.effects.residuals(self.first_stage.errors.draw(rng))
        drawn[:, 0] += drawn[:, 1:] @ self._slopes
        scales = np.r_[sample.y_scale, sample.x_scale[: len(self._slopes)]]
        changes = (drawn - self._real) * scales / sample.constant[:, None]
        names = (sample.outcome, *sample.endogenous)
        return {**self._given, **{name: self._given[name] + changes[:, j] for j, name in enumerate(names)}}


def with_variables(sample: Sample, variables: Mapping[str, Floats], rows: Ints | slice, standardize: bool) -> Sample:
    """What preparing the data afresh would give, without the work on the other columns. `rows` are the sample's."""
    m = len(sample.endogenous)
    given = np.column_stack([variables[name][rows] for name in (sample.outcome, *sample.endogenous)])
    weighted = given * sample.constant[:, None]
    means = sample.constant @ weighted / sample.nobs
    net = sample.columns.effects.residuals((given - means) * sample.constant[:, None])
    scales = np.sqrt((net**2).mean(axis=0)) if standardize else np.ones(1 + m)
    net = np.asfortranarray(net / scales)
    return replace(
        sample.with_variables(net[:, 0], net[:, 1:], weighted / scales if sample.uncentred.size else sample.uncentred),
        y_mean=float(means[0]),
        y_scale=float(scales[0]),
        x_mean=np.r_[means[1:], sample.x_mean[m:]],
        x_scale=np.r_[scales[1:], sample.x_scale[m:]],
    )


def _with_base_levels(sample: Sample) -> tuple[Sample, Floats]:
    """Where effects are sorted into large and faint, each omitted level is one more control. Also its coefficients."""
    m, p = len(sample.endogenous), len(sample.controls)
    if not has_layers(sample) or not sample.base_levels.size:
        return sample, np.empty((p, 0))
    base_levels = sample.base_levels
    regressors, instruments = np.split(sample.columns.dense, [m + p], axis=1)
    dense = np.asfortranarray(np.hstack([regressors, regressors[:, m:] @ base_levels, instruments]))
    names = np.array([f"(base level {k})" for k in range(base_levels.shape[1])], object)
    # A level's coefficient is measured from its base level, whose effect must then be the same in every sample too.
    under_target = base_levels[np.isin(sample.controls, sample.targets)].any(axis=0)
    completed = replace(
        sample,
        columns=Columns(dense, sample.columns.effects),
        controls=(*sample.controls, *names),
        targets=(*sample.targets, *names[under_target]),
        keep=np.r_[sample.keep, np.zeros(len(names), bool)],
    )
    return completed, base_levels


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


def systematic(sample: Sample, variables: Floats, first: TrueFirstStage) -> Systematic:
    """`variables` is [y − Dβ, D]."""
    design = design_of(sample)
    p = len(sample.controls)
    if not has_layers(sample):
        fixed = variables - design.controls.residuals(variables, is_net=True)
        fixed[:, 1:] += first.signal
        is_dense = design.Z.is_dense[:p]
        coefficients = np.full(p, np.nan)
        coefficients[is_dense] = design.controls.coefficients(variables[:, :1])[: is_dense.sum(), 0]
        return Systematic(fixed, coefficients, variables[:, :0], variables[:0], is_layered=False)

    W = design.Z.dense[:, :p]
    of_instruments = np.column_stack([np.zeros(sample.nobs), first.index])
    left = variables - of_instruments
    clear = clear_columns(sample, design, kept_controls(sample), np.hstack([left, first.fitted_index]))
    on_clear = design.projection(np.r_[clear, np.zeros(len(sample.instruments), bool)])
    model = Faint(on_clear.residuals(W[:, ~clear]), max(sample.nobs - on_clear.rank, 1))
    fixed, faint = np.zeros((2, p, variables.shape[1]))
    fixed[~clear], faint[~clear] = _faint_layers(
        model, on_clear.residuals(left), on_clear.residuals(first.fitted_index), sample.dependence
    )
    fixed[clear] = on_clear.coefficients(left - W @ fixed)[:p][clear]
    # A target's coefficient must be the same in every sample.
    is_target: Bools = np.isin(sample.controls, sample.targets)
    fixed[is_target] += faint[is_target]
    faint[is_target] = 0
    return Systematic(of_instruments + W @ fixed, fixed[:, 0], W, faint, is_layered=True)


def _faint_layers(model: Faint, variables: Floats, index: Floats, dependence: Dependence) -> tuple[Floats, Floats]:
    """The coefficients of the second layer and of the third. All arguments are net of the clear controls."""
    on_index = np.zeros((len(model.sizes), index.shape[1]))
    for j, column in enumerate(index.T):
        on_index[:, j] = model.coefficients(column, model.ratio(column))
    confounders = model.columns @ on_index
    in_instruments = max(map(model.evidence, index.T), default=0.0)
    shared, apart = np.zeros((2, len(model.sizes), variables.shape[1]))
    for j, variable in enumerate(variables.T):
        whitened = (model.whitened(values, model.ratio(variable)) for values in (variable, confounders, index))
        slopes = _clear_slopes(*whitened, dependence=dependence, in_both=min(in_instruments, model.evidence(variable)))
        shared[:, j] = on_index @ slopes
        left = variable - confounders @ slopes
        ratio = model.ratio(left)
        effects = model.coefficients(left, ratio)
        apart[:, j] = effects * np.sqrt(model.total(left, ratio) / positive(model.sizes @ effects**2))
    return shared, apart


def _clear_slopes(
    variable: Floats, confounders: Floats, index: Floats, *, dependence: Dependence, in_both: float
) -> Floats:
    """Slopes on the confounders, times 1 − (c/S)², so that mere chance seldom makes a confounder.

    S is their Wald statistic plus twice `in_both`, the evidence that faint effects move both the variable and the
    instruments, and c is its critical value. The instruments' index is held fixed, which takes up any error in β.
    """
    basis = index @ whitener(index.T @ index)
    variable, net = (values - basis @ (basis.T @ values) for values in (variable, confounders))
    varies = (net**2).sum(axis=0) > _LEFT_OF_SPANNED * (confounders**2).sum(axis=0)
    white = whitener(net.T @ net * np.outer(varies, varies))
    count = white.shape[1]
    if not count or not few(count, len(variable)):
        return np.zeros(confounders.shape[1])
    directions = net @ white
    slopes = directions.T @ variable
    scores = directions * (variable - directions @ slopes)[:, None]
    meats = (meat(scores.__getitem__, len(scores), count, labels) for labels in groupings(dependence.blocks))
    variance = max(map(np.trace, meats)) / count
    statistic = slopes @ slopes / positive(variance) + 2 * in_both
    critical = chdtri(count, _CHANCE)
    return white @ slopes * (1 - (critical / max(statistic, critical)) ** 2)
