"""The kernel K = WWᵀ of the controls along its own eigenvectors, where Ω = I + λK is diagonal.

Factors that the controls share lie along the leading eigenvectors, and their effects are not like the rest. So the
leading tenth is removed outright, and K is scaled to a mean eigenvalue of 1 on what is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdiv.arrays import NONE, Floats, Ints
from hdiv.solve.projection import NEGLIGIBLE
from hdiv.solve.rank import whitener

_LEADING_SHARE = 0.1
_ROUNDING = 1e-12
"""Of the largest eigenvalue."""
_TIED_WITHIN = 1e-8


@dataclass(frozen=True)
class Spectrum:
    vectors: Floats
    """The orthonormal directions that are not removed, as columns."""
    values: Floats
    loadings: Floats
    """The controls along `vectors`. Their kernel is the diagonal matrix of `values`."""
    leading: Floats
    leading_loadings: Floats
    rows_left: int
    """The rows, less the absorbed effects and the directions that are removed."""
    own: Ints
    """Controls that are left out of K, since they stand for the variable that it is to explain."""
    held: Floats
    """Columns along `vectors` that every fit must hold fixed."""

    @classmethod
    def of(cls, W: Floats, absorbed: int, kept: int) -> "Spectrum":
        """For controls that are net of effects of rank `absorbed`, and of which `kept` will be fitted in full."""
        lengths = np.linalg.norm(W, axis=0)
        unit = W / np.where(lengths > 0, lengths, np.inf)
        values, vectors = _eigenpairs(unit)
        # Tied eigenvectors come in any order, so they stay together.
        first_left = values[int(_LEADING_SHARE * max(len(values) - kept, 0))]
        count = int((values > first_left * (1 + _TIED_WITHIN)).sum())
        rows_left = len(W) - absorbed - count
        mean = values[count:].sum() / rows_left
        loadings = vectors.T @ unit
        loadings[count:] *= np.linalg.norm(loadings[count:], axis=0) > NEGLIGIBLE
        loadings /= np.sqrt(mean)
        return cls(
            vectors=vectors[:, count:],
            values=values[count:] / mean,
            loadings=loadings[count:],
            leading=vectors[:, :count],
            leading_loadings=loadings[:count],
            rows_left=rows_left,
            own=NONE,
            held=loadings[count:, :0],
        )

    def without(self, own: Ints) -> "Spectrum":
        """For a control that is itself a target, which must have no part in what is removed.

        Each leading direction is a sum of controls. The few combinations in which the `own` ones appear come back
        among the `vectors`, as the last, and are held fixed without them.
        """
        values = (self.leading_loadings**2).sum(axis=1)
        parts = self.leading_loadings[:, own] / values[:, None]
        back = parts @ whitener(parts.T @ parts)
        back_values, rotation = np.linalg.eigh(back.T * values @ back)
        back = back @ rotation
        loadings = np.vstack([self.loadings, back.T @ self.leading_loadings])
        return replace(
            self,
            vectors=np.hstack([self.vectors, self.leading @ back]),
            values=np.r_[self.values, back_values],
            loadings=loadings,
            leading=self.leading - self.leading @ back @ back.T,
            rows_left=self.rows_left + len(back_values),
            own=own,
            held=np.eye(len(loadings), len(back_values), -len(self.values)) - loadings[:, own] @ parts.T @ back,
        )

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """Its coordinates along `vectors`, and its part that no control explains."""
        along = self.vectors.T @ x
        return along, x - self.vectors @ along - self.leading @ (self.leading.T @ x)

    def carried_over(self, prediction: Floats) -> Floats:
        """A sum of controls from before `without`, less the own controls' part in it."""
        padded = np.pad(prediction, (0, len(self.values) - len(prediction)))
        return self.kernel(padded[:, None] / self.values[:, None])[:, 0]

    def columns(self, controls: Ints, others: Sequence[Floats]) -> Floats:
        """All that a fit on some controls and other columns holds fixed."""
        return np.column_stack([self.held, self.loadings[:, controls], *others])

    def kernel(self, along: Floats) -> Floats:
        """K times some columns. One that only the own controls reach gives exactly 0."""
        whole = self.values[:, None] * along
        others = whole - self._own @ (self._own.T @ along)
        return others * (np.linalg.norm(others, axis=0) > NEGLIGIBLE * np.linalg.norm(whole, axis=0))

    def precision(self, along: Floats, ratios: Floats) -> Floats:
        """Ω⁻¹ times some columns, at each ratio. Woodbury's identity takes the own controls out of K."""
        variances = (1 + ratios[:, None] * self.values)[..., None]
        weighted, own = along / variances, self._own / variances
        if own.size:
            weighted += ratios[:, None, None] * own @ np.linalg.solve(self._capacitance(ratios), own.mT @ along)
        return weighted

    def weighted_squares(self, ratio: float) -> Floats:
        """wᵀΩ⁻¹w for each control."""
        shares = 1 / (1 + ratio * self.values)
        with_own = self._own.T * shares @ self.loadings
        gained = ratio * np.linalg.solve(self._capacitance(np.array([ratio]))[0], with_own) * with_own
        return shares @ self._squared_loadings + gained.sum(axis=0)

    def log_determinants(self, ratios: Floats) -> Floats:
        """log det Ω at each ratio."""
        return np.log1p(ratios[:, None] * self.values).sum(axis=1) + np.linalg.slogdet(self._capacitance(ratios))[1]

    def _capacitance(self, ratios: Floats) -> Floats:
        """I − λOᵀdiag(1 + λk)⁻¹O at each ratio, for the own controls O."""
        shares = ratios[:, None] / (1 + ratios[:, None] * self.values)
        return np.eye(len(self.own)) - self._own.T @ (shares[..., None] * self._own)

    @cached_property
    def _own(self) -> Floats:
        return self.loadings[:, self.own]

    @cached_property
    def _squared_loadings(self) -> Floats:
        return self.loadings**2


def _eigenpairs(W: Floats) -> tuple[Floats, Floats]:
    """Those of WWᵀ that are not 0, the largest first."""
    if W.shape[0] <= W.shape[1]:
        values, vectors = np.linalg.eigh(W @ W.T)
        values, vectors = values[::-1], vectors[:, ::-1]
    else:
        vectors, roots, _ = np.linalg.svd(W, full_matrices=False)
        values = roots**2
    is_live = values > _ROUNDING * values[0]
    return values[is_live], vectors[:, is_live]
