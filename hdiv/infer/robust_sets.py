"""Weak-instrument sets for one of several coefficients, or by the likelihood ratio, under robust errors."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.special import chdtr, fdtr

from hdiv.arrays import Bools, Floats
from hdiv.infer.evidence import RobustMoments
from hdiv.infer.likelihood_ratio import WHOLE_LINE, Pieces, conditional_level, small_sample_level
from hdiv.infer.updating import Updating

_STRONG_FROM = 10.0
"""The robust F from which the other regressors count as well identified."""
_POINTS_ON_THE_LINE = 180
_NEAR_THE_ESTIMATE = np.geomspace(1e-7, 0.5, 30)
"""Strong instruments give a set narrower than the steps over the line, so the search also closes in on the estimate."""
_CUTS = 8
_ROUNDS = 10
"""An end is found by cutting its bracket into so many parts, so many times."""
_CELLS_AT_ONCE = 2**21


def robust_set(moments: RobustMoments, target: int, level: float, by_likelihood_ratio: bool) -> Pieces:
    """The values b of one coefficient that are not rejected, with the others chosen to make S least.

    If the other regressors are well identified, that least S is χ²(instruments − other regressors) (Stock and Wright
    2000), and the likelihood-ratio test is Kleibergen's (2005). If they are not, only χ²(instruments) is known to be
    safe under heteroskedasticity (Dufour and Taamouti 2005). Hotelling's T² takes the place of each χ², to allow for
    the noise in the covariance.
    """
    count, width = len(moments.sums), moments.sums.shape[-1]
    spare = count - (width - 1)
    if spare < 0 or not count:
        return [WHOLE_LINE]
    statistic = Updating(moments)
    axes = np.eye(width)
    others = np.delete(axes, [0, 1 + target], axis=1)
    are_strong = not others.size or _strength(statistic, others, moments) >= _STRONG_FROM
    if by_likelihood_ratio and not are_strong:
        warnings.warn(
            "The robust likelihood-ratio test needs the other endogenous regressors to be well identified, and "
            "they are not. This is the Anderson-Rubin set, which stays valid.",
            stacklevel=4,
        )

    def accepts_some(angles: Floats) -> Bools:
        own = np.outer(np.cos(angles), axes[0]) - np.outer(np.sin(angles), axes[1 + target])
        directions = np.concatenate([own[:, :, None], np.broadcast_to(others, (len(own), *others.shape))], axis=2)
        least, points = statistic.least(statistic.spans(directions))
        if not (by_likelihood_ratio and are_strong and spare):
            return _level(least, spare + 1 if are_strong else count, moments.dof) <= level
        score, strength = statistic.score_and_strength(points)
        gap = least - strength
        ratio = (gap + np.sqrt(gap**2 + 4 * (score * strength).clip(0))) / 2
        if moments.dof is not None:
            return small_sample_level(ratio, strength, spare, moments.dof) <= level
        # The conditional quantile is at most that of χ², beyond which the quadrature need not be accurate.
        return (conditional_level(ratio, strength, spare) <= level) & (_level(ratio, spare + 1, None) <= level)

    def accepts(angles: Floats) -> Bools:
        parts = np.array_split(angles, min(angles.size * count**2 * width // _CELLS_AT_ONCE + 1, angles.size))
        return np.concatenate([accepts_some(part) for part in parts])

    best = statistic.direction(statistic.least(axes[None])[1][0])
    unit = statistic.sizes[0] / statistic.sizes[1 + target]
    pieces = _accepted(accepts, float(np.arctan2(-best[1 + target], best[0])))
    return [(float(lower * unit), float(upper * unit)) for lower, upper in pieces]


def _level(statistic: Floats, count: int, dof: float | None) -> Floats:
    """P(T² ≤ statistic) for so many restrictions. Without degrees of freedom, T² is χ²."""
    if dof is None:
        return chdtr(count, statistic.clip(0))
    left = dof - count + 1
    return fdtr(count, left, statistic.clip(0) * left / (count * dof))


def _strength(statistic: Updating, regressors: Floats, moments: RobustMoments) -> float:
    """The robust F of the combination of some regressors that the instruments predict worst."""
    least = float(statistic.least(statistic.spans(regressors[None]))[0][0])
    count = len(moments.sums) - regressors.shape[1] + 1
    if moments.dof is None:
        # With a covariance that is not net of the instruments, the usual Wald statistic is S/(1 − S/units).
        return least / max(1 - least / moments.units, 1e-9) / count
    return least * (moments.dof - count + 1) / moments.dof / count


def _accepted(accepts: Callable[[Floats], Bools], estimate: float) -> Pieces:
    """The accepted intervals of tan(angle). A piece or a gap that lies between two points searched is missed."""
    near = (estimate + np.r_[-_NEAR_THE_ESTIMATE, 0, _NEAR_THE_ESTIMATE] + np.pi / 2) % np.pi - np.pi / 2
    angles = np.unique(np.r_[np.linspace(-np.pi / 2, np.pi / 2, _POINTS_ON_THE_LINE + 1), near])
    is_accepted = accepts(angles)
    changes = np.flatnonzero(np.diff(is_accepted))
    left = angles[changes]
    width = np.diff(angles)[changes]
    for _ in range(_ROUNDS if len(changes) else 0):
        width /= _CUTS
        inner = left[:, None] + width[:, None] * np.arange(1, _CUTS)
        is_unchanged = accepts(inner.ravel()).reshape(inner.shape) == is_accepted[changes, None]
        left += width * is_unchanged.cumprod(axis=1).sum(axis=1)
    ends = [*[-np.inf] * int(is_accepted[0]), *np.tan(left + width / 2), *[np.inf] * int(is_accepted[-1])]
    return list(zip(ends[::2], ends[1::2], strict=True))
