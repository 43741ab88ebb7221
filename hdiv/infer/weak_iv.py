"""Confidence sets that hold their level however weak the instruments, by inverting a score test."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import chdtri, fdtri

from hdiv.arrays import Floats


@dataclass(frozen=True)
class ScoreMoments:
    """Enough to test any value b of the one endogenous coefficient, with no rows of the data.

    Instruments come in blocks. A block's summed score is outcome - b · endogenous, with covariance
    cov_outcome - b · cov_cross + b² · cov_endogenous. One block gives the Anderson-Rubin test, or with the
    leave-out instrument alone its score test. Results saved by 0.1.0 can hold a block for each instrument, which gives
    the sup-score test.
    """

    outcome: Floats
    endogenous: Floats
    cov_outcome: Floats
    cov_cross: Floats
    cov_endogenous: Floats
    dof: float = np.inf
    """Of the covariance. Where they are finite, the statistic is Hotelling's T², or for one score a squared t."""

    def answers(self, test: str | None, instruments: int) -> bool:
        """Whether these moments give the test so named. With one instrument, the likelihood ratio is Anderson-Rubin."""
        blocks, size = self.outcome.shape
        is_leave_out = size == 1 and instruments > 1 and np.isfinite(self.dof)
        is_anderson_rubin = blocks == 1 and not is_leave_out
        return test is None or (is_anderson_rubin and (test == "ar" or size == 1))


def confidence_set(moments: ScoreMoments, level: float) -> list[tuple[float, float]]:
    """The values b at which every block's statistic s(b)ᵀV(b)⁻¹s(b) is under its χ² or T² quantile.

    Several blocks share the level by Šidák's rule, which holds for normal scores with any correlation.
    """
    blocks, size = moments.outcome.shape
    if blocks * size == 0 or not moments.cov_endogenous.any():
        return [(-np.inf, np.inf)]
    critical, s, t = chdtri(size, 1 - level ** (1 / blocks)), moments.outcome, moments.endogenous

    if np.isfinite(moments.dof):
        left = moments.dof - size + 1
        critical = fdtri(size, left, level) * size * moments.dof / left

    def outer(a: Floats, b: Floats) -> Floats:
        return a[:, :, None] * b[:, None, :]

    # b is accepted where critical·V(b) - s(b)s(b)ᵀ, a quadratic in b, is positive semidefinite.
    constant = critical * moments.cov_outcome - outer(s, s)
    linear = outer(s, t) + outer(t, s) - critical * moments.cov_cross
    quadratic = critical * moments.cov_endogenous - outer(t, t)
    unit = np.sqrt(np.abs(moments.cov_outcome).sum() / np.abs(moments.cov_endogenous).sum())
    linear, quadratic = linear * unit, quadratic * unit**2
    roots = np.concatenate([_singular_at(*block) for block in zip(constant, linear, quadratic, strict=True)])

    accepted: list[tuple[float, float]] = []
    for lower, upper in pairwise([-np.inf, *np.unique(roots), np.inf]):
        b = np.tan((np.arctan(lower) + np.arctan(upper)) / 2)
        matrices = constant + b * linear + b * b * quadratic
        if (matrices if size == 1 else np.linalg.eigvalsh(matrices)).min() >= 0:
            joins = accepted and accepted[-1][1] == lower
            accepted.append((accepted.pop()[0] if joins else lower, upper))
    return [(float(lower * unit), float(upper * unit)) for lower, upper in accepted]


def _singular_at(constant: Floats, linear: Floats, quadratic: Floats) -> Floats:
    """The real b at which constant + b·linear + b²·quadratic is singular."""
    from scipy.linalg import eigvals

    scale, zero, one = np.abs(constant).max() or 1, np.zeros_like(constant), np.eye(len(constant))
    roots = eigvals(
        np.block([[zero, one], [-constant / scale, -linear / scale]]),
        np.block([[one, zero], [zero, quadratic / scale]]),
    )
    return roots.real[np.isfinite(roots) & (roots.imag == 0)]
