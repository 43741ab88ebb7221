"""The instruments' effect on the endogenous regressors at its real strength, and the errors around it."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, positive
from hdiv.auditing.errors import PROBES, Errors, errors_like
from hdiv.auditing.faint import Faint
from hdiv.auditing.shared_errors import SharedErrors
from hdiv.controls.exogenous import Exogenous, exogenous
from hdiv.controls.faint import Spectrum, effects_on
from hdiv.controls.kept import projected
from hdiv.controls.regressors import Regressors, few
from hdiv.errors import InputError
from hdiv.linalg.columns import Columns
from hdiv.linalg.rank import whitener
from hdiv.sample.needs import can_keep
from hdiv.sample.sample import Sample, exogenous_columns

_CROWDED_ABOVE = 0.75
"""With more columns than this share of the rows, least squares leaves too little to learn the errors from."""
_LEAST_SPARE_ROWS = 5
_INSTRUMENT_WEIGHTS = (0.1, 0.5, 1.0, 2.0, 10.0)
"""Candidates for the size of a faint instrument's effect, over that of a faint control's."""


@dataclass(frozen=True)
class TrueFirstStage:
    errors: Errors | SharedErrors
    signal: Floats
    """The instruments' part of each regressor, net of the controls that the first stage holds fixed."""
    index: Floats
    """The same before the controls are removed, Eπ. It is formed from the dense instruments alone."""
    fitted_index: Floats
    """Eπ̂, before it is brought down to its real strength."""
    real_share: Floats
    """For each regressor, the share of the fitted first stage's sum of squares that is not noise."""


def design_of(sample: Sample) -> Exogenous:
    return exogenous(exogenous_columns(sample.columns, len(sample.endogenous)), len(sample.controls))


def first_stage(sample: Sample, variables: Floats, rng: Generator) -> TrueFirstStage:
    """`variables` is [y − Dβ, D]."""
    design = design_of(sample)
    D = variables[:, 1:]
    faint_signal = faint_index = np.zeros_like(D)
    if design.Z.shape[1] > _CROWDED_ABOVE * sample.rows_left and not design.Z.sets:
        design, variables, faint_signal, faint_index = _thinned(sample, design, variables)
    if sample.nobs - design.everything.rank < _LEAST_SPARE_ROWS:
        raise InputError(
            f"The controls, instruments and effects leave only {sample.nobs - design.everything.rank} of the "
            f"{sample.nobs:,} rows to learn the errors from, so the data cannot be rebuilt. Use fewer, or keep fewer."
        )
    errors = errors_like(variables, design, sample.dependence, sample.constant, rng)
    if not D.size:
        return TrueFirstStage(errors, D, D, D, np.empty(0))

    fitted = projected(D, design)[0]
    noise = np.zeros((D.shape[1],) * 2)
    for _ in range(PROBES):
        drawn = errors.draw(rng)[:, 1:]
        fitted_noise = design.controls.residuals(drawn) - design.everything.residuals(drawn)
        noise += fitted_noise.T @ fitted_noise / PROBES
    shrinkage = _shrinkage(fitted.T @ fitted, noise)
    signal = fitted @ shrinkage
    is_instrument = ~design.is_control[design.Z.is_dense]
    index = design.Z.dense @ (design.everything.coefficients(D) * is_instrument[:, None])
    real_share = (signal**2).sum(axis=0) / positive((fitted**2).sum(axis=0))
    return TrueFirstStage(
        errors, signal + faint_signal, index @ shrinkage + faint_index, index + faint_index, real_share
    )


def clear_columns(sample: Sample, design: Exogenous, kept: Bools, variables: Floats) -> Bools:
    """Among the first columns of Z, those that are `kept` or, by the default method's rule, large for some variable."""
    if kept.all():
        return kept
    count = len(kept)
    dense, absorbed = design.Z.dense[:, :count], design.Z.effects.rank
    gram = design.gram[:count, :count] / sample.nobs
    regressors = Regressors(dense[:, :0], dense, gram, kept, sample.dependence.blocks, absorbed)
    spectrum = Spectrum.of(dense, absorbed, int(kept.sum()))
    clear = kept.copy()
    for variable in np.ascontiguousarray(variables.T[variables.any(axis=0)]):
        selected = regressors.plug_in(variable, regressors.cross(variable), regressors.pruned_path(variable))
        found = clear.copy()
        found[effects_on(variable, spectrum, selected, np.flatnonzero(kept)).large] = True
        if found.sum() <= _CROWDED_ABOVE * sample.rows_left:
            clear = found
    return clear


def kept_controls(sample: Sample) -> Bools:
    """Those that the user keeps, and any few that are targets."""
    is_target = np.isin(sample.controls, sample.targets)
    are_few = few(len(sample.controls), sample.rows_left)
    return sample.keep | are_few | (is_target & few(is_target.sum(), sample.rows_left))


def _shrinkage(explained: Floats, noise: Floats) -> Floats:
    """R with Rᵀ·explained·R = explained − noise, or 0 in the directions where that is negative.

    A fitted first stage is stronger than the true one by the noise that it fitted.
    """
    white = whitener(explained)
    noise_shares, directions = np.linalg.eigh(white.T @ noise @ white)
    kept = directions * np.sqrt(np.maximum(1 - noise_shares, 0)) @ directions.T
    return white @ kept @ white.T @ explained


def _thinned(sample: Sample, design: Exogenous, variables: Floats) -> tuple[Exogenous, Floats, Floats, Floats]:
    """A design of the clear columns alone, for data that least squares would fit all but exactly.

    Also returns the variables with the other columns' faint effects whitened away, and the faint instruments' part of
    each regressor, net of that design and whole.
    """
    keeps_instruments = can_keep(len(sample.instruments), sample.rows_left)
    kept = np.r_[kept_controls(sample), np.full(len(sample.instruments), keeps_instruments)]
    clear = clear_columns(sample, design, kept, variables)
    dense = design.Z.dense
    thin = Exogenous(Columns(np.asfortranarray(dense[:, clear]), design.Z.effects), int(clear[design.is_control].sum()))
    rest = thin.everything.residuals(dense[:, ~clear])
    is_instrument = ~design.is_control[~clear]
    dof = max(sample.nobs - thin.everything.rank, 1)
    are_mixed = is_instrument.any() and not is_instrument.all()
    weights = [np.where(is_instrument, weight, 1) for weight in (_INSTRUMENT_WEIGHTS if are_mixed else [1])]
    models = [Faint(rest * weight, dof) for weight in weights]

    whitened = variables.copy()
    signal, index = np.zeros((2, *variables.shape))
    for j, left in enumerate(thin.everything.residuals(variables).T):
        best = int(np.argmin([model.deviances(left).min() for model in models]))
        model = models[best]
        ratio = model.ratio(left)
        whitened[:, j] += model.whitened(left, ratio) - left
        effects = model.coefficients(left, ratio) * weights[best] * is_instrument
        real = model.total(left, ratio) * (model.sizes @ is_instrument) / positive(model.sizes.sum())
        effects *= np.sqrt(real / positive(((rest @ effects) ** 2).sum()))
        signal[:, j] = rest @ effects
        index[:, j] = dense[:, ~clear] @ effects
    return thin, whitened, signal[:, 1:], index[:, 1:]
