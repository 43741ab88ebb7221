"""A model of the user's data whose coefficients are known, and the samples that it rebuilds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, Ints
from hdiv.prepare.sample import Sample
from hdiv.result import Result
from hdiv.simulate.auditing.controls import has_layers, systematic
from hdiv.simulate.auditing.first_stage import first_stage
from hdiv.solve.columns import Columns


class Truth:
    """y = Dβ + Wγ + u and D = Eπ + Wδ + V, on the real controls W and instruments E.

    Args:
        sample: The real data, with every column.
        variables: Its outcome and endogenous regressors, as they were given.
        reference: A fit whose estimates become β.
    """

    def __init__(self, sample: Sample, variables: Mapping[str, Floats], reference: Result, rng: Generator) -> None:
        m = len(sample.endogenous)
        units = sample.y_scale / sample.x_scale
        self._sample = sample
        self._given = variables
        self._slopes = _estimates(reference, sample.endogenous) / units[:m]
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


def _estimates(reference: Result, names: tuple[str, ...]) -> Floats:
    """A regressor with no estimate gets 0."""
    return reference.params.reindex(names).fillna(0).to_numpy(float)
