"""A model of the user's data whose coefficients are known, and the samples that it rebuilds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, Ints
from hdiv.prepare.sample import Sample
from hdiv.result import Result
from hdiv.simulate.auditing.controls import systematic
from hdiv.simulate.auditing.first_stage import first_stage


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
        self.first_stage = first_stage(sample, structural, rng)
        self.systematic = systematic(sample, structural, self.first_stage)
        coefficients = np.r_[self._slopes, self.systematic.coefficients] * units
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


def _estimates(reference: Result, names: tuple[str, ...]) -> Floats:
    """Where controls were selected, the balanced estimates assume less. A regressor with no estimate gets 0."""
    estimates = reference.params
    if reference.diagnostics.balanced is not None:
        estimates = reference.diagnostics.balanced["estimate"].combine_first(estimates)
    return estimates.reindex(names).fillna(0).to_numpy(float)
