"""The number of series terms, chosen from the data, and the uniform band that allows for the choice.

The rule is that of Chen, Christensen and Kankanala, "Adaptive estimation and uniform confidence bands for nonparametric
structural functions and elasticities". J counts the terms with the constant.

1. J_max is the last J with J √(log J) / s_J ≤ 10 √n, where s_J is the least canonical correlation between the terms and
   the instruments.
2. Each pair J < J₂ has the statistic max |ĝ_J - ĝ_J₂| / se over a grid. θ is the 1 - α quantile of the largest of them
   under Gaussian multipliers, with α = min(0.5, √(log J_max / J_max)).
3. The choice is the least J whose statistics are all at most 1.1 θ, and it is at least one step below J_max.
4. The band is ĝ ± (z + max(0, log log J) θ) se, where z is the quantile of the largest |t| over points and sizes.

The rule misses a bend that is too small for its tests and yet several standard errors deep, and then that band alone
covers as little as 0.4. So we add a step:

5. The band also contains the bands of the next sizes, as `guards` picks them, and so does each point's interval.

Given the data, the multiplier bootstrap of the scores is exactly normal, so it is drawn from their covariance. Where
that has few degrees of freedom, each statistic is carried from t to the normal scale, keeping its tail probability.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hdiv.arrays import Floats
from hdiv.inference import student
from hdiv.linalg.rank import symmetric_root
from hdiv.series.bases import Basis
from hdiv.series.model import GRID_POINTS, Expansion
from hdiv.series.two_stage import SeriesFit, TwoStage, joint_variance

_ILL_POSEDNESS_BOUND = 10
_MARGIN = 1.1
_STRONG = 10
"""The first-stage F from which a size is well identified."""
_IDENTIFIED = 1
"""The first-stage F under which a size's estimate is nothing but noise."""
_DRAWS = 5_000
_TAIL = 0.01
"""Within this share of either end, a few rows decide the fit, and their standard errors cannot be trusted."""
_NO_VARIANCE = 1e-9
"""A standard error under this share of the outcome's spread is rounding noise, as in an exact fit."""

Rows = Callable[[Basis, Floats], Floats]
"""`Basis.values` or `Basis.slopes`."""


@dataclass(frozen=True)
class Size:
    """One size's 2SLS estimate, and its sampling distribution."""

    basis: Basis
    coefficients: Floats
    cov: Floats
    dof: float
    draws: Floats
    """Of the coefficients' error, drawn jointly with the other sizes'."""

    def std_errors(self, R: Floats) -> Floats:
        return _std_errors(R, self.cov)

    def largest_t(self, rows: Rows, at: Floats) -> Floats:
        R = rows(self.basis, at)
        return _largest_t(self.draws @ R.T, self.std_errors(R), 0.0)


@dataclass(frozen=True)
class Choice:
    index: int
    """The chosen size's place among the fits."""
    sizes: Sequence[Size]
    eligible: int
    """How many of the sizes could have been chosen."""
    theta: float
    p_values: dict[int, float]
    """By number of terms: how often chance gives a gap as large as that size's largest from the larger ones."""
    is_rejected: bool
    """The chosen size differs from a larger one, which could not be chosen."""
    is_saturated: bool
    """The largest size has a term for each value of the variable, and so no bias."""

    def critical_value(self, rows: Rows, at: Floats, level: float) -> float:
        """z, on the normal scale."""
        largest = np.max([size.largest_t(rows, at) for size in self.sizes[: self.eligible]], axis=0)
        return float(np.quantile(largest, level))

    def allowance(self, terms: int) -> float:
        """max(0, log log J) θ: the standard errors by which the band widens, for the bias that may remain."""
        return max(0.0, math.log(math.log(terms + 1))) * self.theta


def supported_fits(two_stage: TwoStage, expansions: Iterable[Expansion]) -> list[SeriesFit]:
    """The fits up to J_max. The smallest is kept however ill-posed it is, since there is nothing below it."""
    fits: list[SeriesFit] = []
    for expansion in expansions:
        if fits and expansion.basis.terms <= fits[-1].basis.terms:
            continue  # ties among the values merged the new knots with the old
        fit = two_stage.fit(expansion)
        if fit is None:
            break
        J = fit.basis.terms + 1
        noise = J * math.sqrt(math.log(J)) / fit.least_correlation
        if fits and noise > _ILL_POSEDNESS_BOUND * math.sqrt(len(two_stage.y)):
            break
        fits.append(fit)
    return fits


def choose(fits: Sequence[SeriesFit], two_stage: TwoStage) -> Choice:
    """Steps 2 and 3."""
    model = two_stage.model
    variance = joint_variance([fit.influence for fit in fits], model.rows)
    cov = variance.cov
    draws = np.random.default_rng(model.spec.seed).standard_normal((_DRAWS, len(cov))) @ symmetric_root(cov)
    ends = np.cumsum([fit.basis.terms for fit in fits])
    places = [np.arange(end - fit.basis.terms, end) for fit, end in zip(fits, ends, strict=True)]
    sizes = [
        Size(fit.basis, fit.coefficients, cov[np.ix_(own, own)], variance.dof[own].min(), draws[:, own])
        for fit, own in zip(fits, places, strict=True)
    ]

    values = np.unique(model.x)
    grid = values if len(values) <= GRID_POINTS else model.grid(_TAIL)
    noise = _NO_VARIANCE * two_stage.y.std()
    observed = np.zeros(len(fits))
    simulated = np.zeros(_DRAWS)
    for small, large in combinations(range(len(fits)), 2):
        both = np.r_[places[small], places[large]]
        R = np.hstack([fits[small].basis.values(grid), -fits[large].basis.values(grid)])
        std_errors = _std_errors(R, cov[np.ix_(both, both)])
        gap = R @ np.r_[fits[small].coefficients, fits[large].coefficients]
        largest = student.to_normal(_largest_t(gap, std_errors, noise), variance.dof[both].min())
        observed[small] = max(observed[small], largest)
        simulated = np.maximum(simulated, _largest_t(draws[:, both] @ R.T, std_errors, noise))

    largest_J = fits[-1].basis.terms + 1
    alpha = min(0.5, math.sqrt(math.log(largest_J) / largest_J))
    theta = float(np.quantile(simulated, 1 - alpha))
    first_accepted = int(np.argmax(observed <= _MARGIN * theta))
    is_saturated = largest_J >= len(values)
    eligible = len(fits) if is_saturated else max(len(fits) - 1, 1)
    p_values = {fit.basis.terms: float((simulated >= t).mean()) for fit, t in zip(fits[:-1], observed, strict=False)}
    index = min(first_accepted, eligible - 1)
    return Choice(index, sizes, eligible, theta, p_values, first_accepted > index, is_saturated)


def guards(fits: Sequence[SeriesFit], chosen: int) -> list[int]:
    """The larger sizes whose bands the chosen one's contain: the next, and the one after if it is identified at all."""
    following = chosen + 1
    if following == len(fits):
        return []
    if following + 1 < len(fits) and fits[following + 1].strength >= _IDENTIFIED:
        return [following, following + 1]
    return [following]


def has_unchecked_slope(fits: Sequence[SeriesFit], chosen: int) -> bool:
    """The smallest size was chosen, and the instruments are weak for the next.

    Even the guards' bands can then miss the slope of a sharp bend.
    """
    return chosen == 0 and len(fits) > 1 and fits[1].strength < _STRONG


def _std_errors(R: Floats, cov: Floats) -> Floats:
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", R @ cov, R), 0))


def _largest_t(errors: Floats, std_errors: Floats, noise: float) -> Floats:
    """Over the last axis, leaving out the points whose standard error is not above `noise`."""
    return (np.abs(errors) / np.where(std_errors > noise, std_errors, np.inf)).max(axis=-1, initial=0.0)
