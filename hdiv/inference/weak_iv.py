"""Confidence sets that hold their level however weak the instruments, in the cases that have a closed form.

Those are the score test of one regressor, and the Anderson-Rubin (AR) and conditional likelihood-ratio (CLR) tests with
classical errors. `hdiv.inference.cue` searches for the others.
"""

from functools import cache, reduce
from itertools import pairwise

import numpy as np
from scipy.special import betaincinv, betaln, chdtr, chdtri, fdtr, fdtri

from hdiv.arrays import Floats
from hdiv.inference.moments import ClassicalMoments, Moments, SupScore

Pieces = list[tuple[float, float]]
WHOLE_LINE = (-np.inf, np.inf)
ROUNDING = 1e-12
"""The share of each variable's variance that is added to it as noise, so that an exact fit divides by no 0."""
_NODES = 128
_FAR_TAIL = 1e-10


def score_set(moments: Moments | SupScore, level: float) -> Pieces:
    """The values b of the one endogenous coefficient at which s(b)ᵀV(b)⁻¹s(b) is under its χ² or T² quantile.

    Here s(b) = Hᵀ(y − b·d). With all the instruments for H this is the AR test, and with the leave-out instrument alone
    its score test. In the sup-score test the instruments share the level by Šidák's rule, which holds for normal scores
    with any correlation.
    """
    if isinstance(moments, SupScore):
        sets = (score_set(one, level ** (1 / len(moments.each))) for one in moments.each)
        return reduce(_overlap, sets, [WHOLE_LINE])
    count, V = len(moments.sums), moments.cov
    if not count or not V[count:, count:].any():
        return [WHOLE_LINE]
    critical = chdtri(count, 1 - level)
    if np.isfinite(moments.dof):
        left = moments.dof - count + 1
        critical = fdtri(count, left, level) * count * moments.dof / left

    # b is accepted where critical·V(b) - s(b)s(b)ᵀ, a quadratic in b, is positive semidefinite.
    stacked = moments.sums.ravel(order="F")
    form = critical * V - np.outer(stacked, stacked)
    unit = np.sqrt(np.abs(V[:count, :count]).sum() / np.abs(V[count:, count:]).sum())
    constant = form[:count, :count]
    linear = -(form[:count, count:] + form[count:, :count]) * unit
    quadratic = form[count:, count:] * unit**2

    accepted: Pieces = []
    for lower, upper in pairwise([-np.inf, *np.unique(_singular_at(constant, linear, quadratic)), np.inf]):
        b = np.tan((np.arctan(lower) + np.arctan(upper)) / 2)
        if np.linalg.eigvalsh(constant + b * linear + b * b * quadratic).min() >= 0:
            joins = accepted and accepted[-1][1] == lower
            accepted.append((accepted.pop()[0] if joins else lower, upper))
    return [(float(lower * unit), float(upper * unit)) for lower, upper in accepted]


def _overlap(first: Pieces, second: Pieces) -> Pieces:
    shared = ((max(one[0], other[0]), min(one[1], other[1])) for one in first for other in second)
    return [(lower, upper) for lower, upper in shared if lower <= upper]


def _singular_at(constant: Floats, linear: Floats, quadratic: Floats) -> Floats:
    """The real b at which constant + b·linear + b²·quadratic is singular."""
    from scipy.linalg import eigvals

    scale, zero, one = np.abs(constant).max() or 1, np.zeros_like(constant), np.eye(len(constant))
    roots = eigvals(
        np.block([[zero, one], [-constant / scale, -linear / scale]]),
        np.block([[one, zero], [zero, quadratic / scale]]),
    )
    return roots.real[np.isfinite(roots) & (roots.imag == 0)]


def conditional_level(statistic: Floats, strength: Floats, spare: int) -> Floats:
    """P(LR ≤ statistic), given the instruments' `strength` r and `spare` more instruments than regressors.

    With A ~ χ²(1) and B ~ χ²(spare), LR ≤ z just where A/z + B/(z + r) ≤ 1. This integrates over √A = √z·sin t.
    """
    angles, weights = _quadrature()
    statistic = np.maximum(statistic, 0)[..., None]
    density = np.sqrt(2 * statistic / np.pi) * np.cos(angles) * np.exp(-statistic * np.sin(angles) ** 2 / 2)
    return (density * chdtr(spare, (statistic + np.maximum(strength, 0)[..., None]) * np.cos(angles) ** 2)) @ weights


def small_sample_level(statistic: Floats, strength: Floats, spare: int, dof: float) -> Floats:
    """`conditional_level`, where the moments' covariance is a Wishart matrix with ν = `dof` degrees of freedom.

    B is then Hotelling's T², so that x = B/(ν + B) is Beta(spare/2, (ν − spare + 1)/2). Given B, A·(ν − spare)/(ν + B)
    is F(1, ν − spare) (Hwang and Sun 2017). This integrates over √x = √(its greatest value)·sin t.
    """
    angles, weights = _quadrature()
    a, b = spare / 2, (dof - spare + 1) / 2
    statistic = np.maximum(statistic, ROUNDING)[..., None]
    bound = statistic + np.maximum(strength, 0)[..., None]
    x = np.minimum(bound / (dof + bound), betaincinv(a, b, 1 - _FAR_TAIL)) * np.sin(angles) ** 2
    density = 2 / np.tan(angles) * np.exp(a * np.log(x) + (b - 1) * np.log1p(-x) - betaln(a, b))
    rest = dof * x / (1 - x)
    most_score = statistic * (1 - rest / bound).clip(0)
    return (density * fdtr(1, dof - spare, most_score * (dof - spare) / (dof + rest))) @ weights


def classical_set(moments: ClassicalMoments, target: int, level: float, by_likelihood_ratio: bool) -> Pieces:
    """{b: AR(b) ≤ c}, where AR(b) is the least uᵀPu/σ̂ᵤ² over u = y − b·(target) − (any mix of the other regressors).

    For Anderson and Rubin's test, c is a quantile of χ²(instruments − other regressors) (Guggenberger, Kleibergen,
    Mavroeidis and Chen 2012). The likelihood ratio's p-value also falls with AR(b), so its set has the same form.
    """
    sizes = np.sqrt(moments.explained.diagonal() + moments.errors.diagonal())
    explained = moments.explained / np.outer(sizes, sizes)
    errors = moments.errors / np.outer(sizes, sizes)
    errors += ROUNDING * np.diag(errors.diagonal() + ROUNDING**0.5)
    spare = moments.instruments - (len(sizes) - 1)
    if spare < 0:
        return [WHOLE_LINE]
    critical = float(chdtri(spare + 1, 1 - level))
    if by_likelihood_ratio and spare:
        critical = _likelihood_ratio_bound(explained, errors, spare, level, critical)
    unit = sizes[0] / sizes[1 + target]
    pieces = _where_not_positive(explained - critical * errors, 1 + target)
    return [(float(lower * unit), float(upper * unit)) for lower, upper in pieces]


def _likelihood_ratio_bound(explained: Floats, errors: Floats, spare: int, level: float, largest: float) -> float:
    """The AR at which the test rejects. For the least roots μ₁ ≤ μ₂, LR = AR − μ₁ and r = μ₂ − LR, as in ivmodels."""
    from scipy.linalg import eigh
    from scipy.optimize import brentq

    shares = eigh(explained, explained + errors, eigvals_only=True)[:2].clip(0, 1 - ROUNDING)
    least, second = shares / (1 - shares)

    def excess(statistic: float) -> float:
        return float(conditional_level(np.array(statistic), np.array(second - statistic), spare)) - level

    return least + brentq(excess, 0, 2 * largest, xtol=1e-12)


def _where_not_positive(form: Floats, target: int) -> Pieces:
    """The b for which aᵀ·form·a ≤ 0 at some a with a₀ = 1 and a_target = −b."""
    own = [0, target]
    others = [j for j in range(len(form)) if j not in own]
    nuisance = form[np.ix_(others, others)]
    cross = form[np.ix_(others, own)]
    if others and np.linalg.eigvalsh(nuisance)[0] <= 0:
        return [WHOLE_LINE]
    (constant, half_slope), (_, curvature) = form[np.ix_(own, own)] - cross.T @ np.linalg.solve(nuisance, cross)
    discriminant = half_slope**2 - constant * curvature
    if discriminant < 0 or curvature == 0:
        return [] if curvature > 0 else [WHOLE_LINE]
    lower, upper = sorted((half_slope + sign * np.sqrt(discriminant)) / curvature for sign in (-1, 1))
    return [(lower, upper)] if curvature > 0 else [(-np.inf, lower), (upper, np.inf)]


@cache
def _quadrature() -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, π/2]."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) * np.pi / 4, weights * np.pi / 4
