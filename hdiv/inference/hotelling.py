"""How well the covariance of several estimates is itself estimated, for the approximate Hotelling test.

Let q estimates be Hᵀy, in coordinates where HᵀH = I, and let Γ_g = H_gᵀH_g be the share of unit g, a row or a cluster.
With errors that are independent and alike, the entries of the sandwich vary as much in total as those of a Wishart
matrix of

    q(q + 1) / Σ_g [(tr Γ_g)² + tr Γ_g²]

equal units (Pustejovsky and Tipton 2018). That is the same however the restrictions are written, and for one estimate
it is the effective number of `hdiv.dependence.units`. As there, one is taken off for the fit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hdiv.arrays import Floats, Ints, positive
from hdiv.pipeline.threads import single_threaded_blas

_MOST_SAVED = 2**15
_MOST_FORMED = 2**22
"""Numbers, in a saved `Shares` and on the way to it."""


@dataclass(frozen=True)
class Weights:
    """The weights H of the targets' estimates, which only a result that has its data can form."""

    of: Callable[[Ints], Floats]
    """Rows by targets, for the targets at these places, in the user's units."""
    clusters: Ints
    are_quick: bool
    """Whether saving should take the time to form them."""

    @property
    def ways(self) -> list[Ints]:
        """Each row's unit, for each way of clustering or for the rows alone."""
        return list(self.clusters) or [np.arange(self.clusters.shape[1])]


@dataclass(frozen=True)
class Shares:
    """All that the formula needs of H, for any restrictions, and without its rows."""

    loadings: Floats
    """The targets' weights on an orthonormal basis of H."""
    ways: list[Floats]
    """For each way, a stack of mixtures of the Γ_g in that basis. Any square of Γ has the same sum over them."""


@dataclass(frozen=True)
class Concentration:
    """How many units the estimates of a fit with robust or clustered errors rest on."""

    units: Floats
    """Each target's effective number. Where there is nothing finer, the least of those tested stands in."""
    residual_dof: int
    shares: Shares | None = None
    dofs: Floats | None = None
    """Each target's, where errors are not independent between units. They then take the place of the shares."""

    def wishart_dofs(self, R: Floats, weights: Weights | None) -> Floats:
        """The degrees of freedom of the sandwich of Rβ̂: one for each way of clustering, or one for all."""
        used = np.flatnonzero(R.any(axis=0))
        if self.dofs is not None:
            return np.array([_from_dofs(np.minimum(self.dofs[used], self.residual_dof), len(R))])
        with single_threaded_blas():
            if weights is not None:
                basis = _orthonormal(weights.of(used) @ R[:, used].T)
                noise = [_noise_of_rows(basis, labels) for labels in weights.ways]
            elif self.shares is not None:
                basis = _orthonormal(self.shares.loadings @ R.T)
                noise = [_noise(basis.T @ way @ basis) for way in self.shares.ways]
            else:
                return np.minimum([self.units[used].min() - 1], self.residual_dof)
        count = basis.shape[1]
        return np.minimum(count * (count + 1) / positive(noise) - 1, self.residual_dof)

    def for_saving(self, weights: Weights | None) -> "Concentration":
        """With the shares, where they are small."""
        count = len(self.units)
        if weights is None or not weights.are_quick or count == 1:
            return self
        units = max(int(labels.max()) + 1 for labels in weights.ways)
        if units * count**2 > _MOST_FORMED or min(units, count * (count + 1) // 2) * count**2 > _MOST_SAVED:
            return self
        with single_threaded_blas():
            H = weights.of(np.arange(count))
            basis = _orthonormal(H)
            return replace(self, shares=Shares(basis.T @ H, [_mixed_shares(basis, labels) for labels in weights.ways]))


def _from_dofs(dofs: Floats, count: int) -> float:
    """With ν degrees of freedom, a variance varies by 2/ν, and its covariance with another by at most 1/√(νν').

    The restrictions are taken to rest on the targets with the fewest. The result is at least their number, at which a
    test hardly ever rejects.
    """
    fewest = np.sort(dofs)[:count]
    return max(count * (count + 1) / ((1 / fewest).sum() + (fewest**-0.5).sum() ** 2), count)


def _orthonormal(columns: Floats) -> Floats:
    sizes = np.linalg.norm(columns, axis=0)
    basis, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return basis[:, values > 1e-10]


def _noise(shares: Floats) -> float:
    """Σ (tr Γ)² + tr Γ² over a stack of shares."""
    return float((np.einsum("gii->g", shares) ** 2).sum() + (shares**2).sum())


def _noise_of_rows(basis: Floats, labels: Ints) -> float:
    """`_noise`, holding one line of each share at a time."""
    traces = np.bincount(labels, (basis**2).sum(axis=1))
    if len(traces) == len(basis):
        return float(2 * traces @ traces)
    return float(traces @ traces + sum((line**2).sum() for line in _lines_of_shares(basis, labels)))


def _lines_of_shares(basis: Floats, labels: Ints) -> Iterator[Floats]:
    """For each j, line j of every unit's Γ."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    basis = basis[order]
    return (np.add.reduceat(basis * column[:, None], starts) for column in basis.T)


def _mixed_shares(basis: Floats, labels: Ints) -> Floats:
    """The principal components of the shares, which are no more than a symmetric matrix has entries."""
    count = basis.shape[1]
    _, values, directions = np.linalg.svd(np.hstack(list(_lines_of_shares(basis, labels))), full_matrices=False)
    return (values[:, None] * directions)[: count * (count + 1) // 2].reshape(-1, count, count)
