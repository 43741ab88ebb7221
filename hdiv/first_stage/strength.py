"""How strong the instruments are: the classical F, the effective F, and the robust F of a fitted instrument."""

from functools import partial

import numpy as np

from hdiv.arrays import Floats, Ints, positive
from hdiv.controls.exogenous import Exogenous
from hdiv.controls.kept import iv_inverse, projected
from hdiv.controls.regressors import few, keeps_endogenous
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import HC3, Influence
from hdiv.dependence.units import LEAST_SEEN, Independent
from hdiv.linalg.jackknife import nullity, own_fit
from hdiv.linalg.projection import Projection
from hdiv.linalg.rank import generalised_inverse

WEAK_BELOW = 10.0
WEAK_BELOW_LEFT_OUT = 20.0
"""Each pair of rows enters a leave-out F twice, which doubles it when the instruments are irrelevant."""
MOST_FOR_ANDERSON_RUBIN = 10
"""Its power falls with each instrument, since each is a degree of freedom."""
_MOST_FORMED = 1000
"""Coded instruments are formed as columns only up to this many."""


def can_estimate(moments: int, dependence: Dependence) -> bool:
    """Whether the covariance matrix of so many moments is well estimated, as joint tests of the instruments need."""
    are_few = few(moments, dependence.rows) or moments <= 3
    return moments == 1 or (are_few and 2 * moments <= dependence.count)


def why_not_estimable(moments: int, dependence: Dependence) -> str:
    """What `can_estimate` found lacking."""
    if 2 * moments > dependence.count:
        return (
            f"{moments:,} instruments need two {dependence.describe().unit}s each, and there are {dependence.count:,}"
        )
    return f"{moments:,} instruments need ten rows each, and there are {dependence.rows:,}"


def suits_anderson_rubin(instruments: int, dependence: Dependence) -> bool:
    return instruments <= MOST_FOR_ANDERSON_RUBIN and can_estimate(instruments, dependence)


def conditional_mixes(fitted: Floats) -> tuple[Floats, Floats]:
    """For each regressor's 2SLS residual on the others: what the instruments explain of it, and its coefficients."""
    inverse, determined = generalised_inverse(fitted.T @ fitted)
    explained = 1 / np.where(determined, inverse.diagonal(), np.inf)
    return explained, inverse * explained


def conditional_noise(fitted: Floats, unexplained: Floats) -> tuple[Floats, Floats]:
    """For each regressor, net of the others: the sum of squares that the instruments explain, and the errors left."""
    explained, mixes = conditional_mixes(fitted)
    return explained, unexplained @ mixes


def conditional_f(D: Floats, design: Exogenous, dof: int) -> Floats:
    """The classical first-stage F of each regressor, given the others (Sanderson and Windmeijer 2016)."""
    explained, noise = conditional_noise(*projected(D, design))
    return explained / _restrictions(D, design) / positive((noise**2).sum(axis=0) / dof)


def effective_f(design: Exogenous, fitted: Floats, unexplained: Floats, dof: int, dependence: Dependence) -> Floats:
    """aᵀa/tr V, where a holds the first stage's coefficients on orthonormal instruments, and V their covariance.

    This is the F of Montiel Olea and Pflueger (2013). With one instrument it is the square of the first stage's t, and
    with classical errors it is the classical F. Each regressor is given the others.
    """
    explained, noise = conditional_noise(fitted, unexplained)
    traces = total_variances(design, noise, dof, dependence)
    return explained / _restrictions(fitted, design) / positive(traces / max(design.instrument_rank, 1))


def total_variances(design: Exogenous, noise: Floats, dof: int, dependence: Dependence) -> Floats:
    """tr V for each column of first-stage residuals, or NaN where they cannot show it."""
    # The first two never form the instruments, of which there may be thousands.
    if dependence.is_classical:
        return max(design.instrument_rank, 1) * (noise**2).sum(axis=0) / dof
    if isinstance(dependence, Independent):
        return dependence.joined_variances(partial(_score_traces, design, noise)) * dependence.hc1_factor(dof)
    basis = design.orthonormal_instruments
    covs = (dependence.regression_variance(basis, column, design.everything, dof)[0] for column in noise.T)
    return np.array([np.trace(cov) for cov in covs])


def slope_strength(projection: Projection, weights: Floats, noise: Floats, dependence: Dependence) -> Floats:
    """The squared t statistic of a first stage whose slope is 1, by its robust or its classical variance if larger."""
    robust = dependence.robust.variance(Influence(weights, noise, projection, HC3())).cov.diagonal()
    classical = (weights**2).sum(axis=0) * (noise**2).sum(axis=0) / projection.rows_left
    return np.where(weights.any(axis=0), 1 / positive(np.maximum(robust, classical)), 0)


def instrument_strength(
    D: Floats,
    instrument: Floats,
    design: Exogenous,
    in_sample_degrees: float | None,
    dependence: Dependence,
    projection: Projection | None = None,
) -> Floats:
    """The robust F of each regressor on its instrument, given the others (Sanderson and Windmeijer 2016).

    Where the regressors are too many to hold the others fixed, each is taken alone. A leave-out instrument that points
    the wrong way has strength 0. `projection` is that on the controls and the instrument, if it is at hand.
    """
    n, m = D.shape
    if m == 0:
        return np.empty(0)
    net_D = design.controls.residuals(D, is_net=True)
    agreement = (instrument * net_D).sum(axis=0)
    if keeps_endogenous(m, n):
        inverse, determined = iv_inverse(instrument, net_D)
        weights = instrument @ (inverse.T * determined)
        projection = projection or design.controls.with_extra(instrument)
        unexplained = net_D - projection.extra @ (projection.extra.T @ net_D)
        noise = conditional_noise(net_D - unexplained, unexplained)[1]
    else:
        weights = instrument / np.where(agreement != 0, agreement, np.inf)
        projection = design.controls
        noise = net_D - weights * (agreement**2 / positive((instrument**2).sum(axis=0)))
    return as_f(slope_strength(projection, weights, noise, dependence), agreement, in_sample_degrees)


def as_f(squared_t: Floats, slopes: Floats, in_sample_degrees: float | None) -> Floats:
    """An in-sample fit is divided by its spare coefficients. A leave-out one counts only if it points the right way."""
    if in_sample_degrees is None:
        return squared_t * (slopes > 0)
    return squared_t / max(in_sample_degrees - len(slopes) + 1, 1)


def _restrictions(D: Floats, design: Exogenous) -> int:
    return max(design.instrument_rank - D.shape[1] + 1, 1)


def _score_traces(design: Exogenous, noise: Floats, labels: Ints | None) -> Floats:
    """Each regressor's `_score_trace`, or NaN where the residuals cannot show it.

    An instrument that lives within one unit, as a judge's dummy does under clusters by judge, has no score at all.
    """
    count = design.instrument_rank
    traces = np.array([_score_trace(design, column, labels) for column in noise.T])
    # Counting such instruments is slow, and needless unless a trace is small.
    are_small = traces < LEAST_SEEN * count * (noise**2).mean(axis=0)
    if are_small.any():
        unseen = nullity(design.everything, labels) - nullity(design.controls, labels)
        traces[are_small & (count - unseen < LEAST_SEEN * count)] = np.nan
    return traces


def _score_trace(design: Exogenous, noise: Floats, labels: Ints | None) -> float:
    """Σ vᵍ·P_gg·vᵍ over units, which is the trace of the covariance of orthonormal instruments' scores."""
    if design.Z.shape[1] - design.n_controls <= _MOST_FORMED:
        instruments = design.orthonormal_instruments
        if design.Z.sets or instruments.shape[1] == design.instrument_rank:
            return float(np.trace(instruments.meat(noise, labels)))
    if not design.Z.sets:
        with_instruments, without = design.everything.basis, design.controls.basis
        return float(np.trace(with_instruments.meat(noise, labels)) - np.trace(without.meat(noise, labels)))
    return own_fit(design.everything, labels, noise) - own_fit(design.controls, labels, noise)
