"""The rules by which `refit` selects columns. Gram matrices are divided by n, and data come as rows."""

import math
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.solve import EXCLUDED, SPANNED_BELOW
from hdiv.solve.cholesky import least_squares
from hdiv.solve.compiled import kernel
from hdiv.solve.homotopy import active_inverse, advance, new_path, size, start
from hdiv.solve.lasso import STUCK, solve, whole

LARGEST_SHARE = 0.8
"""No model takes more columns than this share of the rows."""


class Candidates(NamedTuple):
    """The columns to select among: those of `first`, then those of `second`, each stored as a row."""

    first: Floats
    second: Floats
    gram: Floats
    clusters: Ints


@kernel(inline="always")
def _column(candidates: Candidates, c: int) -> Floats:
    split = len(candidates.first)
    return candidates.first[c] if c < split else candidates.second[c - split]


@kernel
def plug_in(candidates: Candidates, outcome: Floats, cross: Floats, free: Bools, skip: int, level: float) -> Ints:
    """The Lasso's support at a plug-in penalty, with loadings from its own refitted residuals.

    Belloni, Chen, Chernozhukov and Hansen (2012), and with clusters Belloni, Chernozhukov, Hansen and Kozbur (2016).
    """
    gram, n, p = candidates.gram, len(outcome), len(cross)
    scale = np.sqrt(np.diag(gram))
    usable = (scale > 0) & (np.arange(p) != skip)
    starting = free & usable
    strengths = np.where(usable & ~free, np.abs(cross) / scale, 0.0)
    for _ in range(min(5, n // 5)):
        starting[strengths.argmax()] |= strengths.max() > 0
        strengths[strengths.argmax()] = 0.0
    support, path = np.flatnonzero(starting), new_path(p, 0, min(n, p))
    for _ in range(6):
        residuals, refit = outcome.copy(), least_squares(gram, cross, support)
        for i, c in enumerate(support):
            column = _column(candidates, c)
            for r in range(n):
                residuals[r] -= refit[i] * column[r]
        # The floors keep an exact fit, or a rare dummy's few small residuals, from removing the penalty.
        spread = max(np.sqrt((residuals**2).mean()), 1e-5 * np.sqrt((outcome**2).mean()), 1e-100)
        loadings = np.maximum(_loadings(candidates, residuals), 0.25 * spread * scale)
        loadings *= np.sqrt(n / max(n - len(support) - 1, 1))
        weights = np.where(usable, np.where(free, 0.0, loadings), EXCLUDED)
        found = np.flatnonzero((solve(path, whole(gram, weights), cross, -1, level) != 0) | (free & usable))
        if np.array_equal(found, support) or len(found) > LARGEST_SHARE * n:
            break
        support = found
    return support


@kernel
def _loadings(candidates: Candidates, residuals: Floats) -> Floats:
    """The root mean square of each column's score, over rows or over the clusters that give the larger."""
    squares, clusters = np.zeros(len(candidates.gram)), candidates.clusters
    sums = np.empty(clusters.max() + 1 if len(clusters) else 0)
    for c in range(len(squares)):
        column, total = _column(candidates, c), 0.0
        for r in range(0 if len(clusters) else len(residuals)):
            total += (column[r] * residuals[r]) ** 2
        for labels in clusters:
            sums[:] = 0.0
            for r in range(len(residuals)):
                sums[labels[r]] += column[r] * residuals[r]
            total = max(total, (sums**2).sum())
        squares[c] = total
    return np.sqrt(squares / len(residuals))


@kernel
def pruned_path(gram: Floats, cross: Floats, total: float, free: Bools, n: int, cutoffs: Floats) -> Ints:
    """The best by extended BIC (Chen and Chen 2008) of the Lasso path's supports, each pruned backwards.

    It finds many large coefficients, which inflate the plug-in penalty until it selects none of them.
    `cutoffs[k]` is the squared t statistic that keeps a column in a model of k.
    """
    p, scale = len(cross), np.sqrt(np.diag(gram))
    problem = whole(gram, np.where(scale > 0, np.where(free, 0.0, scale), EXCLUDED))
    path = new_path(p, 0, min(p, len(cutoffs)))
    top = start(path, problem, cross, -1)
    best, best_score, best_rest, last_size = np.empty(0, np.int64), np.inf, total, -1
    can_fit_all = p <= min(LARGEST_SHARE * n, 500)
    least_rest = total - (least_squares(gram, cross, np.arange(p)) * cross).sum() if can_fit_all else 0.0
    for g in range(31):
        if g > 0 and not advance(path, problem, np.full(1, 0.8 * top * 800.0 ** ((1 - g) / 29)), np.empty(1)):
            raise ConvergenceError(STUCK)
        if g > 0 and (size(path) >= len(cutoffs) or size(path) > max(100, 4 * len(best) + 50)):
            break
        if size(path) == last_size:
            continue
        last_size = size(path)
        support, rest = _pruned(active_inverse(path), cross, total, free, path.active[:last_size].copy(), n, cutoffs)
        choices, k = p - free.sum(), (~free[support]).sum()
        subsets = math.lgamma(choices + 1) - math.lgamma(k + 1) - math.lgamma(choices - k + 1)
        score = (n - 1) * np.log(rest) + k * np.log(n) + 2 * subsets
        if score < best_score:
            best, best_score, best_rest = support, score, rest
        if (
            can_fit_all
            and last_size > 2 * len(best) + 10
            and _fits_as_well_as_all(best_rest, len(best), least_rest, p, n)
        ):
            break
    return np.sort(best)


@kernel
def _fits_as_well_as_all(rest: float, k: int, least_rest: float, p: int, n: int) -> bool:
    """The F statistic of all the other columns is within two standard deviations of 1."""
    return (rest - least_rest) / (p - k) < least_rest / (n - p - 1) * (1 + 2 * np.sqrt(2 / (p - k) + 2 / (n - p - 1)))


@kernel
def _pruned(
    inverse: Floats, cross: Floats, total: float, free: Bools, support: Ints, n: int, cutoffs: Floats
) -> tuple[Ints, float]:
    """Remove the least significant column until all are significant. Also returns the mean squared residual."""
    k, b = len(support), (inverse * cross[support]).sum(axis=1)
    rest = max(total - (b * cross[support]).sum(), SPANNED_BELOW * total)
    while k > 0:
        weakest, loss = -1, np.inf
        for i in range(k):
            if not free[support[i]] and b[i] ** 2 <= loss * max(inverse[i, i], 1e-300):
                weakest, loss = i, b[i] ** 2 / max(inverse[i, i], 1e-300)
        if weakest < 0 or loss > cutoffs[k] * rest / (n - k - 1):
            break
        row, pivot, coefficient = (inverse[weakest, :k].copy(), max(inverse[weakest, weakest], 1e-300), b[weakest])
        for i in range(k):
            share, target = row[i] / pivot, inverse[i]
            b[i] -= share * coefficient
            for m in range(k):
                target[m] -= share * row[m]
        k, rest = k - 1, rest + loss
        support[weakest], b[weakest] = support[k], b[k]
        for i in range(k + 1):
            inverse[weakest, i] = inverse[k, i]
        for i in range(k):
            inverse[i, weakest] = inverse[i, k]
    return support[:k], rest


@kernel
def with_confounders(gram: Floats, crosses: Floats, totals: Floats, given: Ints, skip: int, n: int) -> Ints:
    """`given`, and columns that matter jointly for two variables, though for neither enough to be selected."""
    p = len(gram)
    most = min(max(int(LARGEST_SHARE * n), len(given)), len(given) + 50, p)
    rows, chosen, rank = np.empty((most, p)), list(given), 0
    crosses, totals, left, floors = (crosses.copy(), totals.copy(), np.diag(gram).copy(), SPANNED_BELOW * totals)
    for step in range(most):
        if step == len(chosen):
            best = _likeliest_confounder(gram, crosses, np.maximum(totals, floors), left, skip, n - rank - 2)
            if best < 0:
                break
            chosen.append(best)
        j = chosen[step]
        if left[j] <= SPANNED_BELOW * gram[j, j]:
            continue
        row, norm = rows[rank], np.sqrt(left[j])
        row[:] = gram[j]
        for i in range(rank):
            overlap = rows[i, j]
            for c in range(p):
                row[c] -= overlap * rows[i, c]
        row /= norm
        left -= row**2
        for v in range(2):
            along = crosses[v, j] / norm
            totals[v] -= along**2
            crosses[v] -= along * row
        rank += 1
    return np.array(chosen)


@kernel
def _likeliest_confounder(gram: Floats, crosses: Floats, totals: Floats, left: Floats, skip: int, dof: int) -> int:
    """The column whose two squared t statistics have the largest sum, if chance seldom gives one so large. Or -1."""
    best, most = -1, 2 * np.log(2 * len(gram))
    for c in range(len(gram)):
        if c != skip and left[c] > 1e-6 * gram[c, c]:
            evidence = dof * (crosses[0, c] ** 2 / totals[0] + crosses[1, c] ** 2 / totals[1]) / left[c]
            if evidence > most:
                best, most = c, evidence
    return best
