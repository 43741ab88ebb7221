"""Robust AR and CLR sets, by a search over the continuously updated (CUE) statistic.

That is S(a) = g(a)ᵀV(a)⁻¹g(a), where g(a) holds the moments of the residual Y·a. The coefficients β stand for
a = (1, −β). S is the same for any multiple of a, so infinite β are ordinary points. Every function takes many points at
once, along the first axis.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.special import chdtr, fdtr

from hdiv.arrays import Bools, Floats, positive
from hdiv.inference.moments import Moments
from hdiv.inference.weak_iv import ROUNDING, WHOLE_LINE, Pieces, conditional_level, small_sample_level

_STARTS = 3
_MOST_STEPS = 60
_LONGEST_STEP = 0.5
_SETTLED_BELOW = 1e-9
"""The fall in S that a step of Newton's method promises."""
_STRONG_FROM = 10.0
"""The robust F from which the other regressors count as well identified."""
_POINTS_ON_THE_LINE = 180
_NEAR_THE_ESTIMATE = np.geomspace(1e-7, 0.5, 30)
"""Strong instruments give a set narrower than the steps over the line, so the search also closes in on the estimate."""
_CUTS = 8
_ROUNDS = 10
"""An end is found by cutting its bracket into so many parts, so many times."""
_CELLS_AT_ONCE = 2**21


class CueStatistic:
    """Works on variables that are made uncorrelated, which keeps the search well scaled. `spans` converts to them."""

    def __init__(self, moments: Moments) -> None:
        count, width = moments.sums.shape
        cov = moments.cov.reshape(width, count, width, count).transpose(0, 2, 1, 3)
        self.sizes = np.sqrt(positive(np.einsum("jjkk->j", cov)))
        """Of the variables. A point is given for the variables divided by these."""
        cov = cov / np.outer(self.sizes, self.sizes)[:, :, None, None]
        scales = np.sqrt(positive(np.einsum("jjkk->k", cov)))
        cov = cov / np.outer(scales, scales) + ROUNDING * np.eye(width)[:, :, None, None] * np.eye(count)
        self._root = np.linalg.cholesky(np.einsum("ijkk->ij", cov)).T
        white = np.linalg.inv(self._root)
        self._sums = moments.sums / self.sizes / scales[:, None] @ white
        self._cov = np.einsum("ia,jb,ijkl->abkl", white, white, cov, optimize=True)
        self._average_form = self._sums.T @ np.linalg.solve(np.einsum("jjkl->kl", self._cov), self._sums)

    def spans(self, directions: Floats) -> Floats:
        """An orthonormal basis for the columns of each matrix."""
        return np.linalg.qr(self._root @ directions).Q

    def direction(self, point: Floats) -> Floats:
        """The inverse of the change of variables in `spans`."""
        return np.linalg.solve(self._root, point)

    def least(self, spans: Floats) -> tuple[Floats, Floats]:
        """The least S within each span, and the point that gives it.

        S can have several local minima, so the search starts from each of the best few points under classical errors.
        """
        starts = (spans @ np.linalg.eigh(spans.mT @ self._average_form @ spans).eigenvectors[..., :_STARTS]).mT
        count, each, width = starts.shape
        if spans.shape[2] == 1:
            return self._statistic(starts[:, 0]), starts[:, 0]
        values, points = self._descend(starts.reshape(-1, width).copy(), np.repeat(spans @ spans.mT, each, axis=0))
        best = np.arange(count) * each + values.reshape(count, each).argmin(axis=1)
        return values[best], points[best]

    def score_and_strength(self, points: Floats) -> tuple[Floats, Floats]:
        """Kleibergen's (2005) score statistic, and how far the Jacobian is from losing rank.

        Both use the Jacobian net of its covariance with the moments, which makes it independent of them.
        """
        with_residual, inverse, multipliers = self._parts(points)
        across = np.linalg.qr(points[:, :, None], mode="complete").Q[:, :, 1:]
        jacobian = (self._sums - np.einsum("njkl,nl->nkj", with_residual, multipliers)) @ across
        information = jacobian.mT @ inverse @ jacobian
        gradient = jacobian.mT @ multipliers[:, :, None]
        score = (gradient.mT @ np.linalg.pinv(information, hermitian=True) @ gradient)[:, 0, 0]
        shared = np.einsum("nikl,njkl->nij", inverse[:, None] @ with_residual, with_residual @ inverse[:, None])
        noise = (np.einsum("nkl,ijkl->nij", inverse, self._cov) - shared) / len(self._sums)
        variances, axes = np.linalg.eigh(across.mT @ noise @ across)
        white = axes / np.sqrt(variances.clip(ROUNDING))[:, None]
        return score, np.linalg.eigvalsh(white.mT @ information @ white)[:, 0]

    def _parts(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Each variable's moments' covariance with g, then V⁻¹, and then V⁻¹g."""
        with_residual = np.tensordot(points, self._cov, axes=(1, 1))
        inverse = np.linalg.inv(np.einsum("nj,njkl->nkl", points, with_residual))
        return with_residual, inverse, np.einsum("nkl,nl->nk", inverse, points @ self._sums.T)

    def _statistic(self, points: Floats) -> Floats:
        return (self._parts(points)[2] @ self._sums * points).sum(axis=1)

    def _descend(self, points: Floats, projectors: Floats) -> tuple[Floats, Floats]:
        """Newton's method on the unit sphere within each span. A step that does not lower S is cut to a quarter."""
        values = self._statistic(points)
        lengths = np.ones(len(points))
        moving = np.arange(len(points))
        for _ in range(_MOST_STEPS):
            steps, promised = self._newton_steps(points[moving], projectors[moving])
            trials = points[moving] + lengths[moving, None] * steps
            trials /= np.linalg.norm(trials, axis=1, keepdims=True)
            found = self._statistic(trials)
            is_better = found < values[moving]
            points[moving[is_better]] = trials[is_better]
            values[moving[is_better]] = found[is_better]
            lengths[moving] = np.where(is_better, 1, lengths[moving] / 4)
            moving = moving[promised * lengths[moving] > _SETTLED_BELOW]
            if not len(moving):
                break
        return values, points

    def _newton_steps(self, points: Floats, projectors: Floats) -> tuple[Floats, Floats]:
        """The steps, and the fall that each promises. Negative curvature counts as positive, so they lead downhill."""
        with_residual, inverse, multipliers = self._parts(points)
        shifts = np.einsum("njkl,nl->nkj", with_residual + with_residual.mT, multipliers)
        gradient = (self._sums - shifts / 2).mT @ multipliers[:, :, None]
        curvature = np.einsum("nk,nijk->nij", multipliers, np.tensordot(multipliers, self._cov, axes=(1, 3)))
        hessian = (self._sums - shifts).mT @ inverse @ (self._sums - shifts) - (curvature + curvature.mT) / 2
        tangent = projectors - points[:, :, None] * points[:, None]
        values, vectors = np.linalg.eigh(tangent @ hessian @ tangent + np.eye(points.shape[1]) - tangent)
        along = vectors.mT @ (tangent @ gradient)
        moves = along / np.abs(values).clip(ROUNDING)[:, :, None]
        steps = -(tangent @ vectors @ moves)[:, :, 0]
        excess = (np.linalg.norm(steps, axis=1, keepdims=True) / _LONGEST_STEP).clip(1)
        return steps / excess, (along * moves).sum(axis=(1, 2))


def robust_set(moments: Moments, target: int, level: float, by_likelihood_ratio: bool) -> Pieces:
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
    statistic = CueStatistic(moments)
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
        if np.isfinite(moments.dof):
            return small_sample_level(ratio, strength, spare, moments.dof) <= level
        # The conditional quantile is at most that of χ², beyond which the quadrature need not be accurate.
        return (conditional_level(ratio, strength, spare) <= level) & (_level(ratio, spare + 1, np.inf) <= level)

    def accepts(angles: Floats) -> Bools:
        parts = np.array_split(angles, min(angles.size * count**2 * width // _CELLS_AT_ONCE + 1, angles.size))
        return np.concatenate([accepts_some(part) for part in parts])

    best = statistic.direction(statistic.least(axes[None])[1][0])
    unit = statistic.sizes[0] / statistic.sizes[1 + target]
    pieces = accepted(accepts, float(np.arctan2(-best[1 + target], best[0])))
    return [(float(lower * unit), float(upper * unit)) for lower, upper in pieces]


def _level(statistic: Floats, count: int, dof: float) -> Floats:
    """P(T² ≤ statistic) for so many restrictions. With infinite degrees of freedom, T² is χ²."""
    if np.isinf(dof):
        return chdtr(count, statistic.clip(0))
    left = dof - count + 1
    return fdtr(count, left, statistic.clip(0) * left / (count * dof))


def _strength(statistic: CueStatistic, regressors: Floats, moments: Moments) -> float:
    """The robust F of the combination of some regressors that the instruments predict worst."""
    least = float(statistic.least(statistic.spans(regressors[None]))[0][0])
    count = len(moments.sums) - regressors.shape[1] + 1
    # With a covariance that is not net of the instruments, the usual Wald statistic is S/(1 − S/units).
    wald = least / max(1 - least / moments.units, 1e-9)
    return wald * (1 - (count - 1) / moments.dof) / count


def accepted(accepts: Callable[[Floats], Bools], estimate: float) -> Pieces:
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
