"""Sums of squared scores: robust, and clustered one way or two."""

from collections.abc import Callable, Iterator

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve.blocks import CELLS_AT_ONCE, row_blocks

Scores = Callable[[slice], Floats]
"""The scores of a block of rows."""

FULL_LEVERAGE = 1 - 1e-6


def unit_scores(scores: Scores, rows: int, width: int, labels: Ints | None) -> Iterator[Floats]:
    """The scores of independent units, which are rows or clusters, some units at a time."""
    if labels is None:
        yield from map(scores, row_blocks(rows, width))
        return
    sums: Floats | None = None
    for block in row_blocks(rows, width):
        part, order = scores(block), np.argsort(labels[block], kind="stable")
        present, starts = np.unique(labels[block][order], return_index=True)
        sums = np.zeros((labels.max() + 1, part.shape[1])) if sums is None else sums
        sums[present] += np.add.reduceat(part[order], starts)
    assert sums is not None
    yield sums


def meat(scores: Scores, rows: int, width: int, labels: Ints | None) -> Floats:
    return np.asarray(sum(units.T @ units for units in unit_scores(scores, rows, width, labels)))


def groupings(clusters: Ints) -> list[Ints | None]:
    """Each way of clustering, or None alone for independent rows."""
    return list(clusters) or [None]


def clustered(one_way: Callable[[Ints | None], Floats], clusters: Ints, at_least_one_way: bool) -> Floats:
    """`one_way` itself, or for two ways V₁ + V₂ - V₁₂ (Cameron, Gelbach and Miller 2011).

    That difference can be small or negative by chance. Where it is not positive, or with `at_least_one_way`
    wherever it is the smaller, the larger one-way variance takes its place.
    """
    parts = [one_way(labels) for labels in groupings(clusters)]
    if len(parts) == 1:
        return parts[0]
    cells = np.unique(clusters[0] * (clusters[1].max() + 1) + clusters[1], return_inverse=True)[1]
    total = parts[0] + parts[1] - one_way(cells)
    variances, floor = np.diag(total), np.maximum(np.diag(parts[0]), np.diag(parts[1]))
    np.fill_diagonal(total, np.where(variances > (floor if at_least_one_way else 0), variances, floor))
    return total


def cluster_factor(clusters: Ints) -> float:
    """G/(G - 1), for the smaller number of clusters."""
    count = int(clusters.max(axis=1).min()) + 1
    return count / (count - 1)


def left_out_residuals(
    basis: Callable[[Ints | slice], Floats], width: int, residuals: Floats, labels: Ints | None
) -> Floats:
    """Each row's residuals from the fit without that row (HC3), or without its cluster (CR3).

    `basis` gives rows of an orthonormal basis of the regressors, and `residuals` has a column for each outcome.
    """
    n = len(residuals)
    if labels is None:
        leverage = np.concatenate([np.einsum("ij,ij->i", b, b) for b in map(basis, row_blocks(n, width))])
        exact = leverage + 1 / n > FULL_LEVERAGE
        adjusted = residuals / np.where(exact, 1, 1 - leverage - 1 / n)[:, None]
        # A row with a dummy of its own has no residual, but its error is no smaller for that.
        adjusted[exact] = np.sqrt((adjusted**2).sum(axis=0) / max(n - exact.sum(), 1))
        return adjusted
    adjusted, order, sizes = np.empty_like(residuals), np.argsort(labels, kind="stable"), np.bincount(labels)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        members = order[starts[sizes == size, None] + np.arange(size)]
        for rows in np.array_split(members, min(members.size * width // CELLS_AT_ONCE + 1, len(members))):
            Q, e = basis(rows.ravel()).reshape(*rows.shape, -1), residuals[rows]
            # Where a cluster has a dummy of its own the residual is 0, and the small ridge keeps it so.
            ridge = np.eye(min(Q.shape[1:])) / FULL_LEVERAGE
            if size <= Q.shape[2]:
                adjusted[rows] = np.linalg.solve(ridge - Q @ Q.mT, e)
            else:
                adjusted[rows] = e + Q @ np.linalg.solve(ridge - Q.mT @ Q, Q.mT @ e)
    return adjusted


def positive_semidefinite(cov: Floats) -> Floats:
    """The same variances, and the same correlations unless they are impossible."""
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    if len(values) == 0 or values[0] > -1e-10:
        return cov
    root = vectors * np.sqrt(np.maximum(values, 0))
    root *= (scale / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T
