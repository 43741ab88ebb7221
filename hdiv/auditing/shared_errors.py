"""New errors for rows that share shocks across time, space or sectors.

Controls that move slowly take the slow movements out of the residuals e = Mu, and no multipliers can put those back. So
the errors come from a model, u = √a₀·(the residuals with random signs) + Σ √aₖ·Fₖ·(normal shocks), with an Fₖ for each
of the kind's ways of sharing. The variances a are those under which Mu looks like e: it has the same sum of squares,
and the same ‖Fₖᵀe‖². That is the method of simulated moments, and it allows for M whatever the controls are.

The equations are first turned into factors that are uncorrelated both in all and in what rows share (Switzer and
Green 1984). Each gets its own variances, so the endogeneity of the shocks can differ from that of the rows' own noise.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, divisor
from hdiv.controls.exogenous import Exogenous
from hdiv.dependence.base import Dependence, signs
from hdiv.linalg.rank import whitener
from hdiv.linalg.tall import CELLS_AT_ONCE

_DRAWS = 100
"""That many measure the moments of each part, and their covariance."""
_ROUNDS = 3
_UNSEEN_BELOW = 0.05
"""A way of which the residuals keep less cannot be measured, and is left out. Period effects take in a whole one."""
_REPEATED_BELOW = 1e-4
"""A moment is left out if the others leave it only this share of its variance."""
_OUTLYING = (0.25, 0.5, 0.75, 0.9)


class SharedErrors:
    """Draws [u, V], as `Errors` does.

    Args:
        residuals: Those that `design` left.
        by_row: The same, each scaled up for its own leverage.
        ways: Each Fₖ, before its rows get their weights and spreads.
    """

    def __init__(
        self,
        residuals: Floats,
        by_row: Floats,
        design: Exogenous,
        dependence: Dependence,
        ways: Sequence[Any],
        rng: Generator,
    ) -> None:
        self._projection = design.everything
        self._ways = ways
        self._spreads = _spreads(by_row[:, 0], design, dependence)[:, None]
        self._lengths = [np.sqrt((way * way).T @ self._spreads**2) for way in ways]
        """Of the columns of each Fₖ."""
        to_factors = self._to_factors(residuals)
        factors = residuals @ to_factors
        self._from_factors = factors.T @ residuals / len(residuals)
        self._by_row = by_row @ to_factors
        self._by_row /= np.sqrt((self._by_row**2).mean(axis=0))
        expected = np.column_stack([self._simulated(alone, rng).mean(axis=1) for alone in np.eye(1 + len(ways))])
        self._variances = np.column_stack([self._fitted(each, expected, rng) for each in self._moments(factors).T])
        """A row for the rows' own part and for each way, and a column for each factor."""

    @property
    def shared_variance(self) -> float:
        """The share of the outcome's that is due to shocks."""
        parts = self._variances @ self._from_factors[:, 0] ** 2
        return float(parts[1:].sum() / divisor(parts.sum()))

    def draw(self, rng: Generator) -> Floats:
        own = self._by_row * signs(rng, len(self._by_row))
        return self._with_shocks(own, self._variances, rng) @ self._from_factors

    def _with_shocks(self, own: Floats, variances: Floats, rng: Generator) -> Floats:
        """`variances` has a column for each of `own`, or one for all."""
        errors = own * np.sqrt(variances[0])
        for way, lengths, variance in zip(self._ways, self._lengths, variances[1:], strict=True):
            if variance.any():
                shocks = rng.standard_normal((len(lengths), own.shape[1]))
                errors += self._spreads * (way @ shocks) * np.sqrt(variance * len(own) / (lengths**2).sum())
        return errors

    def _sums(self, residuals: Floats) -> Iterator[Floats]:
        """Each Fₖᵀe, for columns of one length, so that a few large sectors or cities do not decide it."""
        scaled = self._spreads * residuals
        for way, lengths in zip(self._ways, self._lengths, strict=True):
            yield way.T @ scaled / divisor(lengths) / np.sqrt(len(lengths))

    def _moments(self, residuals: Floats) -> Floats:
        return np.array([(residuals**2).mean(axis=0), *((sums**2).sum(axis=0) for sums in self._sums(residuals))])

    def _simulated(self, variances: Floats, rng: Generator) -> Floats:
        """The moments of Mu, with a column for each draw."""
        rows, moments = len(self._by_row), []
        at_once = min(CELLS_AT_ONCE // rows + 1, _DRAWS)
        for _ in range(0, _DRAWS, at_once):
            own = self._by_row[:, :1] * signs(rng, rows * at_once).reshape(rows, at_once)
            moments.append(self._moments(self._projection.residuals(self._with_shocks(own, variances[:, None], rng))))
        return np.hstack(moments)

    def _to_factors(self, residuals: Floats) -> Floats:
        white = whitener(residuals.T @ residuals / len(residuals))
        shared = sum(sums.T @ sums for sums in self._sums(residuals @ white))
        vectors = np.linalg.eigh(shared).eigenvectors
        return white @ (vectors * np.copysign(1, vectors[:1]))

    def _fitted(self, observed: Floats, expected: Floats, rng: Generator) -> Floats:
        """By least squares with no negative variance. Each round weights the moments as the last one's fit implies."""
        from scipy.optimize import nnls

        is_seen = expected[0] > _UNSEEN_BELOW
        variances = is_seen / is_seen.sum()
        for _ in range(_ROUNDS):
            white = whitener(np.cov(self._simulated(variances, rng)) * np.outer(is_seen, is_seen), _REPEATED_BELOW)
            variances[is_seen] = nnls(white.T @ expected[:, is_seen], white.T @ observed)[0]
        return variances


def _spreads(residuals: Floats, design: Exogenous, dependence: Dependence) -> Floats:
    """How much each row feels a shock, times √weight.

    One residual says too little. So rows are grouped by how far out their instruments lie, and then by each way of
    blocks. A group's variance departs from the others' only by as much as exceeds chance (James and Stein 1961).
    """
    variances = dependence.constant**2
    outlying = ((design.everything.leverage - design.controls.leverage) / variances * dependence.rows).round(6)
    for groups in (np.searchsorted(np.quantile(outlying, _OUTLYING), outlying), *dependence.blocks):
        variances = variances * (residuals @ residuals / variances.sum())
        excess, totals = residuals**2 - variances, divisor(np.bincount(groups, variances))
        gaps, noise = np.bincount(groups, excess) / totals, (excess**2).mean() * np.bincount(groups) / totals**2
        real = max((gaps**2 - noise).mean(), 0)
        variances = variances * (1 + gaps * real / divisor(real + noise))[groups]
    return np.sqrt(variances)
