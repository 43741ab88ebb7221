"""Sums of squared scores: robust, and clustered one way or two."""

from collections.abc import Callable, Iterator

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.linalg.tall import row_blocks

Scores = Callable[[slice], Floats]
"""The scores of a block of rows."""

_NARROW = 16
"""So few columns are summed sooner one by one than by sorting their rows."""


def unit_scores(scores: Scores, rows: int, width: int, labels: Ints | None) -> Iterator[Floats]:
    """The scores of independent units, which are rows or clusters, some units at a time."""
    if labels is None:
        yield from map(scores, row_blocks(rows, width))
        return
    sums: Floats | None = None
    for block in row_blocks(rows, width):
        part = scores(block)
        if sums is None:
            sums = np.zeros((labels.max() + 1, part.shape[1]))
        if part.shape[1] <= _NARROW and len(sums) <= len(part):
            for total, column in zip(sums.T, part.T, strict=True):
                total += np.bincount(labels[block], column, len(sums))
        else:
            order = np.argsort(labels[block], kind="stable")
            present, starts = np.unique(labels[block][order], return_index=True)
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
    return clustered_with_parts(one_way, clusters, at_least_one_way)[0]


def clustered_with_parts(
    one_way: Callable[[Ints | None], Floats], clusters: Ints, at_least_one_way: bool
) -> tuple[Floats, Floats]:
    """`clustered`, and for two ways the stack of V₁, V₂ and V₁ + V₂ - V₁₂. For fewer ways the stack is empty.

    A floor under each estimate's variance is none under a combination's, so tests of combinations need the parts. They
    are divided by the products of the standard errors, and so stay right when a method rescales those.
    """
    parts = [one_way(labels) for labels in groupings(clusters)]
    if len(parts) == 1:
        return parts[0], np.empty((0, *parts[0].shape))
    total = parts[0] + parts[1] - one_way(intersection(clusters))
    stack = np.array([*parts, total])
    variances, floor = np.diag(total), np.maximum(np.diag(parts[0]), np.diag(parts[1]))
    np.fill_diagonal(total, np.where(variances > (floor if at_least_one_way else 0), variances, floor))
    scale = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), np.inf))
    return total, stack / np.outer(scale, scale)


def intersection(clusters: Ints) -> Ints:
    """Codes for the rows that share both of two clusters."""
    return np.unique(clusters[0] * (clusters[1].max() + 1) + clusters[1], return_inverse=True)[1]


def cluster_factor(clusters: Ints) -> float:
    """G/(G - 1), for the smaller number of clusters."""
    count = int(clusters.max(axis=1).min()) + 1
    return count / (count - 1)


def positive_semidefinite(cov: Floats) -> Floats:
    """The same variances, and the same correlations unless they are impossible."""
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    if len(values) == 0 or values[0] > -1e-10:
        return cov
    root = vectors * np.sqrt(np.maximum(values, 0))
    root *= (scale / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T
