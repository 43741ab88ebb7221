"""The inner loops of `selection`. Data come as rows: first those of `first`, then those of `second`."""

import math

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.compiled import kernel
from hdiv.solve.path import subtract

_TINY = 1e-300
_LEAST_UNEXPLAINED = 1e-6
"""A confounder must have this share of its sum of squares outside the chosen columns."""


@kernel(allocates=False)
def subtract_fit(first: Floats, second: Floats, support: Ints, coefficients: Floats, outcome: Floats) -> None:
    """Turn `outcome` into its residuals."""
    for i in range(len(support)):
        c = support[i]
        subtract(outcome, coefficients[i], first[c] if c < len(first) else second[c - len(first)])


@kernel
def score_squares(first: Floats, second: Floats, clusters: Ints, residuals: Floats) -> Floats:
    """Each column's sum of squared scores, over rows or over the way of clustering that gives the larger."""
    count = 0
    for way in range(len(clusters)):
        for r in range(len(residuals)):
            if clusters[way, r] >= count:
                count = clusters[way, r] + 1
    sums = np.empty(count)
    squares = np.empty(len(first) + len(second))
    for c in range(len(squares)):
        column = first[c] if c < len(first) else second[c - len(first)]
        largest = 0.0
        if len(clusters) == 0:
            for r in range(len(residuals)):
                score = column[r] * residuals[r]
                largest += score * score
        for way in range(len(clusters)):
            for g in range(count):
                sums[g] = 0.0
            for r in range(len(residuals)):
                sums[clusters[way, r]] += column[r] * residuals[r]
            total = 0.0
            for g in range(count):
                total += sums[g] * sums[g]
            largest = max(largest, total)
        squares[c] = largest
    return squares


@kernel
def prune(
    inverse: Floats, cross: Floats, total: float, free: Bools, support: Ints, n: int, cutoffs: Floats
) -> tuple[int, float]:
    """Remove the least significant column until all are significant. `inverse` is of the support's Gram matrix.

    Returns how many are left, at the start of `support`, and the mean squared residual.
    """
    k = len(support)
    b = np.empty(k)
    explained = 0.0
    for i in range(k):
        coefficient = 0.0
        for m in range(k):
            coefficient += inverse[i, m] * cross[support[m]]
        b[i] = coefficient
        explained += coefficient * cross[support[i]]
    error = max(total - explained, SPANNED_BELOW * total)

    row = np.empty(k)
    while k > 0:
        # Removing column i adds b[i]² / inverse[i, i] to the error.
        weakest = -1
        loss = math.inf
        for i in range(k):
            variance = max(inverse[i, i], _TINY)
            if not free[support[i]] and b[i] * b[i] <= loss * variance:
                weakest = i
                loss = b[i] * b[i] / variance
        if weakest < 0 or loss > cutoffs[k] * error / (n - k - 1):
            break
        error += loss

        # Sweep it out of the coefficients and the inverse, and move the last column into its place.
        pivot = max(inverse[weakest, weakest], _TINY)
        coefficient = b[weakest]
        for i in range(k):
            row[i] = inverse[weakest, i]
        for i in range(k):
            share = row[i] / pivot
            b[i] -= share * coefficient
            subtract(inverse[i, :k], share, row)
        k -= 1
        support[weakest] = support[k]
        b[weakest] = b[k]
        for i in range(k + 1):
            inverse[weakest, i] = inverse[k, i]
        for i in range(k):
            inverse[i, weakest] = inverse[i, k]
    return k, error


@kernel
def add_confounders(
    gram: Floats, crosses: Floats, totals: Floats, chosen: Ints, count: int, skip: Bools, n: int
) -> int:
    """Extend the first `count` of `chosen` by forward selection, and return their new number.

    Each chosen column is partialled out of `crosses` and `totals` by a step of the Cholesky factorisation.
    """
    p = len(gram)
    factor = np.empty((len(chosen), p))
    unexplained = np.empty(p)
    for c in range(p):
        unexplained[c] = gram[c, c]
    floors = (SPANNED_BELOW * totals[0], SPANNED_BELOW * totals[1])
    rank = 0
    for step in range(len(chosen)):
        if step == count:
            errors = (max(totals[0], floors[0]), max(totals[1], floors[1]))
            chosen[step] = _likeliest_confounder(gram, crosses, errors, unexplained, skip, n - rank - 2)
            if chosen[step] < 0:
                break
            count += 1
        j = chosen[step]
        if unexplained[j] <= SPANNED_BELOW * gram[j, j]:
            continue
        norm = math.sqrt(unexplained[j])
        row = factor[rank]
        for c in range(p):
            row[c] = gram[j, c]
        for i in range(rank):
            subtract(row, factor[i, j], factor[i])
        for c in range(p):
            row[c] /= norm
            unexplained[c] -= row[c] * row[c]
        for v in range(len(totals)):
            along = crosses[v, j] / norm
            totals[v] -= along * along
            subtract(crosses[v], along, row)
        rank += 1
    return count


@kernel(allocates=False, inner=True)
def _likeliest_confounder(
    gram: Floats, crosses: Floats, errors: tuple[float, float], unexplained: Floats, skip: Bools, dof: int
) -> int:
    """The column whose two squared t statistics have the largest sum, if chance seldom gives one so large. Or -1.

    A χ² on two degrees of freedom passes 2 log 2p with probability 1/2p.
    """
    best = -1
    most = 2 * math.log(2 * len(gram))
    for c in range(len(gram)):
        if not skip[c] and unexplained[c] > _LEAST_UNEXPLAINED * gram[c, c]:
            shares = crosses[0, c] * crosses[0, c] / errors[0] + crosses[1, c] * crosses[1, c] / errors[1]
            evidence = dof * shares / unexplained[c]
            if evidence > most:
                best = c
                most = evidence
    return best
