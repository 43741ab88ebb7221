"""The rules that select columns, and their kernels. Gram matrices are divided by n, and data come as rows."""

import math
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.lasso import EXCLUDED
from hdiv.lasso.certified import STUCK, least_squares, solve, whole
from hdiv.lasso.path import SIZE, advance, new_path, start, subtract
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.compiled import kernel

LARGEST_SHARE = 0.8
"""No model takes more columns than this share of the rows."""

# The first loadings come from the residuals of so many of the strongest columns, each with at least so many rows.
_FIRST_COLUMNS = 5
_ROWS_PER_FIRST_COLUMN = 5
_MOST_ROUNDS = 6
# Floors, so that an exact fit, or a rare dummy's few small residuals, cannot remove the penalty: of the residuals'
# spread as a share of the outcome's, and of a loading as a share of its value under constant variance.
_LEAST_SPREAD = 1e-5
_LEAST_LOADING = 0.25

_PATH_SHARES = np.array([0.8 * 800.0 ** (-g / 29) for g in range(30)])
"""The penalties at which a path is pruned, as shares of its first knot: evenly in logs from 0.8 to 0.001."""
_WIDEST_FULL_FIT = 500
_MOST_CONFOUNDERS = 50
_TINY = 1e-300
_LEAST_UNEXPLAINED = 1e-6
"""A confounder must have this share of its sum of squares outside the chosen columns."""


class Candidates(NamedTuple):
    """The columns to select among: those of `first`, then those of `second`, each stored as a row."""

    first: Floats
    second: Floats
    gram: Floats
    clusters: Ints


def plug_in(
    candidates: Candidates, outcome: Floats, cross: Floats, free: Bools, skip: Ints, level: float, rows: int
) -> Ints:
    """The Lasso's support at a plug-in penalty, with loadings from its own refitted residuals.

    Belloni, Chen, Chernozhukov and Hansen (2012), and with clusters Belloni, Chernozhukov, Hansen and Kozbur (2016).
    `free` columns are unpenalised, and those in `skip` are left out. `rows` is what the absorbed effects leave.
    """
    gram = candidates.gram
    n = len(outcome)
    scale = np.sqrt(gram.diagonal())
    usable = scale > 0
    usable[skip] = False
    kept = free & usable
    penalised = usable & ~free
    support = _first_support(cross, scale, kept, penalised, n)

    weights = np.where(kept, 0.0, EXCLUDED)
    problem = whole(gram, weights)
    path = new_path(len(gram), 0, min(n, len(gram)))
    no_outcome = np.array([-1])
    least_spread = max(_LEAST_SPREAD * math.sqrt(outcome @ outcome / n), 1e-100)
    for _ in range(_MOST_ROUNDS):
        residuals = outcome.copy()
        subtract_fit(candidates.first, candidates.second, support, least_squares(gram, cross, support), residuals)
        spread = max(math.sqrt(residuals @ residuals / n), least_spread)
        squares = score_squares(candidates.first, candidates.second, candidates.clusters, residuals)
        loadings = np.maximum(np.sqrt(squares / n), _LEAST_LOADING * spread * scale)
        np.multiply(loadings, math.sqrt(n / max(n - len(support) - 1, 1)), out=weights, where=penalised)
        solution = solve(path, problem, cross[None], no_outcome, np.array([level]))[0]
        found = ((solution != 0) | kept).nonzero()[0]
        if len(found) > LARGEST_SHARE * rows or (len(found) == len(support) and (found == support).all()):
            break
        support = found
    return support


def _first_support(cross: Floats, scale: Floats, kept: Bools, penalised: Bools, n: int) -> Ints:
    """The kept columns, and the few others that correlate most with the outcome."""
    strengths = np.divide(np.abs(cross), scale, out=np.zeros(len(cross)), where=penalised)
    chosen = kept.copy()
    for _ in range(min(_FIRST_COLUMNS, n // _ROWS_PER_FIRST_COLUMN)):
        strongest = strengths.argmax()
        if strengths[strongest] > 0:
            chosen[strongest] = True
            strengths[strongest] = 0.0
    return chosen.nonzero()[0]


def pruned_path(gram: Floats, cross: Floats, total: float, free: Bools, n: int, cutoffs: Floats) -> Ints:
    """The best by extended BIC of the Lasso path's supports, each pruned backwards.

    It finds many large coefficients, which inflate the plug-in penalty until it selects none of them.
    `total` is the outcome's mean square, and `cutoffs[k]` the squared t statistic that keeps a column in a model of k.
    """
    p = len(cross)
    scale = np.sqrt(gram.diagonal())
    problem = whole(gram, np.where(scale > 0, np.where(free, 0.0, scale), EXCLUDED))
    path = new_path(p, 0, min(p, len(cutoffs)))
    penalties = start(path, problem, cross, -1) * _PATH_SHARES
    choices = p - int(np.count_nonzero(free))
    can_fit_all = p <= min(LARGEST_SHARE * n, _WIDEST_FULL_FIT)
    least_error = total - least_squares(gram, cross, np.arange(p)) @ cross if can_fit_all else 0.0

    best = np.empty(0, np.int64)
    best_score = math.inf
    best_error = total
    size = -1
    no_loss = np.empty(1)
    for g in range(len(penalties) + 1):
        if g > 0:
            if not advance(path, problem, penalties[g - 1 : g], no_loss):
                raise ConvergenceError(STUCK)
            if path.counters[SIZE] >= len(cutoffs) or _is_far_past(path.counters[SIZE], len(best)):
                break
        if path.counters[SIZE] == size:
            continue
        size = int(path.counters[SIZE])
        support = path.active[:size].copy()
        root = path.rows[:size].take(support, axis=1)
        left, error = prune(root.T @ root, cross, total, free, support, n, cutoffs)
        support = support[:left]
        score = _extended_bic(error, n, left - int(np.count_nonzero(free[support])), choices)
        if score < best_score:
            best = support
            best_score = score
            best_error = error
        if can_fit_all and _is_past(size, len(best)) and _fits_as_well_as_all(best_error, len(best), least_error, p, n):
            break
    return np.sort(best)


def _is_past(size: int, best_size: int) -> bool:
    """The path holds well over twice the columns of the best model so far, which is therefore unlikely to grow."""
    return size > 2 * best_size + 10


def _is_far_past(size: int, best_size: int) -> bool:
    """The path holds so many more columns than the best model so far that following it would be a waste."""
    return size > max(100, 4 * best_size + 50)


def _extended_bic(error: float, n: int, chosen: int, choices: int) -> float:
    """(n - 1) log(mean squared residual) + k log n + 2 log C(choices, k), after Chen and Chen (2008)."""
    subsets = math.lgamma(choices + 1) - math.lgamma(chosen + 1) - math.lgamma(choices - chosen + 1)
    fit = (n - 1) * math.log(error) if error > 0 else -math.inf
    return fit + chosen * math.log(n) + 2 * subsets


def _fits_as_well_as_all(error: float, size: int, least_error: float, p: int, n: int) -> bool:
    """The F statistic of all the other columns is within two standard deviations of 1."""
    others = p - size
    dof = n - p - 1
    deviation = math.sqrt(2 / others + 2 / dof)
    return (error - least_error) / others < least_error / dof * (1 + 2 * deviation)


def with_confounders(gram: Floats, crosses: Floats, totals: Floats, given: Ints, skip: Ints, n: int) -> Ints:
    """`given`, and columns that matter jointly for two variables, though for neither enough to be selected.

    `crosses` has a row of products with the columns for each variable, and `totals` their mean squares.
    """
    most = min(max(int(LARGEST_SHARE * n), len(given)), len(given) + _MOST_CONFOUNDERS, len(gram))
    chosen = np.empty(most, np.int64)
    chosen[: len(given)] = given
    is_skipped = np.isin(np.arange(len(gram)), skip)
    count = add_confounders(gram, crosses.copy(), totals.copy(), chosen, len(given), is_skipped, n)
    return chosen[:count]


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
