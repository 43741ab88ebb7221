"""The continuously updated statistic S(a) = g(a)ᵀV(a)⁻¹g(a), where g(a) holds the moments of the residual Y·a.

The coefficients β stand for a = (1, −β). S is the same for any multiple of a, so infinite β are ordinary points. Every
function takes many points at once, along the first axis.
"""

import numpy as np

from hdiv.arrays import Floats
from hdiv.infer.evidence import RobustMoments
from hdiv.infer.likelihood_ratio import ROUNDING

_STARTS = 3
_MOST_STEPS = 60
_LONGEST_STEP = 0.5
_SETTLED_BELOW = 1e-9
"""The fall in S that a step of Newton's method promises."""


class Updating:
    """Works on variables that are made uncorrelated, which keeps the search well scaled. `spans` converts to them."""

    def __init__(self, moments: RobustMoments) -> None:
        count, width = moments.sums.shape
        cov = moments.cov.reshape(width, count, width, count).transpose(0, 2, 1, 3)
        self.sizes = np.sqrt(np.einsum("jjkk->j", cov).clip(1e-300))
        """Of the variables. A point is given for the variables divided by these."""
        cov = cov / np.outer(self.sizes, self.sizes)[:, :, None, None]
        scales = np.sqrt(np.einsum("jjkk->k", cov).clip(1e-300))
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
