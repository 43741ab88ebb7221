"""Out-of-fold prediction of each endogenous regressor, by the best of several Lassos and ridges."""

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import ConvergenceError
from hdiv.solve.cholesky import cholesky_solve, least_squares
from hdiv.solve.compiled import kernel
from hdiv.solve.crossval import set_up
from hdiv.solve.folds import FoldMoments
from hdiv.solve.homotopy import advance, coefficients, start
from hdiv.solve.lasso import STUCK

_LASSO_LEVELS = np.geomspace(1, 0.08, 12)
"""Of σ√(2 log q / n)."""
_REFITTED_LEVELS = 3
_PATIENCE = 2
_RIDGES = (3.0, 0.1, 1e-3)
_WIDEST_RIDGE = 1000


def best_predictors(moments: FoldMoments, m: int) -> tuple[Floats, Floats, Floats]:
    """For the first m columns: coefficients by (column, fold), their out-of-fold correlation, and the Lasso's curve.

    The Lassos suit a few strong instruments, and the ridges many modest ones.
    """
    best, fits, curve = _best_lassos(moments, m)
    last_fits = np.full(m, -np.inf)
    for ridge in _RIDGES if moments.grams.shape[1] - m <= _WIDEST_RIDGE else (np.inf,):
        candidate, ridge_fits = _ridge(moments, m, ridge)
        better = ridge_fits > fits
        best[better], fits[better] = candidate[better], ridge_fits[better]
        # Less shrinkage is tried only while it helps.
        if ridge_fits.sum() < last_fits.sum():
            break
        last_fits = ridge_fits
    return best, fits, curve


@kernel
def _ridge(moments: FoldMoments, m: int, ridge: float) -> tuple[Floats, Floats]:
    folds, columns, _ = moments.held.shape
    found, fits = np.zeros((m, folds, columns)), np.empty(m)
    for f in range(folds):
        gram, used = moments.grams[f + 1], np.flatnonzero(moments.weights[f + 1] >= 0)
        width = len(used) if ridge < np.inf else 0
        inflated = np.empty((width, width))
        for i in range(width):
            for j in range(width):
                inflated[i, j] = gram[used[i], used[j]]
            inflated[i, i] *= 1 + ridge
        factor = np.ascontiguousarray(np.linalg.cholesky(inflated)) if width else inflated
        for k in range(m):
            cross = gram[k][used]
            for i, value in enumerate(cholesky_solve(factor, cross) if width else cross / np.diag(gram)[used]):
                found[k, f, used[i]] = value
    for k in range(m):
        fits[k] = _correlation(moments.held, k, found[k])
    return found, fits


@kernel
def _best_lassos(moments: FoldMoments, m: int) -> tuple[Floats, Floats, Floats]:
    problems, paths = set_up(moments)
    folds, columns, _ = moments.held.shape
    best, fits, curve = np.zeros((m, folds, columns)), np.full(m, -np.inf), np.empty((2, 0))
    shrunk, refitted, unused = np.zeros((folds, columns)), np.zeros((folds, columns)), np.empty(1)
    for k in range(m):
        for f in range(1, folds + 1):
            start(paths[f], problems[f], problems[f].gram[k], k)
        levels = _LASSO_LEVELS * np.sqrt(2 * np.log(columns) * moments.grams[0, k, k]) / moments.rows
        along = np.full(len(levels), -np.inf)
        for g in range(len(levels)):
            for f in range(folds):
                problem, path = problems[f + 1], paths[f + 1]
                if not advance(path, problem, levels[g : g + 1], unused):
                    raise ConvergenceError(STUCK)
                coefficients(path, shrunk[f])
                if g < _REFITTED_LEVELS:
                    support = np.flatnonzero(shrunk[f])
                    refitted[f] = 0.0
                    for i, value in enumerate(least_squares(problem.gram, problem.gram[k], support)):
                        refitted[f, support[i]] = value
            along[g] = _correlation(moments.held, k, shrunk)
            if along[g] > fits[k]:
                best[k], fits[k] = shrunk, along[g]
            fit = _correlation(moments.held, k, refitted) if g < _REFITTED_LEVELS else -np.inf
            if fit > fits[k]:
                best[k], fits[k] = refitted, fit
            if along.max() > 0 and g - along.argmax() >= _PATIENCE:
                break
        if k == 0:
            curve = np.vstack((levels[: g + 1], 1 - np.maximum(along[: g + 1], 0.0) ** 2))
    return best, fits, curve


@kernel
def _correlation(held: Floats, k: int, by_fold: Floats) -> float:
    agreement, predicted, actual = 0.0, 0.0, 0.0
    prediction = np.empty(held.shape[2])
    for f in range(len(held)):
        prediction[:] = 0.0
        for c in range(held.shape[1]):
            coefficient = by_fold[f, c]
            if coefficient != 0:
                for r in range(len(prediction)):
                    prediction[r] += coefficient * held[f, c, r]
        for r in range(len(prediction)):
            agreement += prediction[r] * held[f, k, r]
            predicted += prediction[r] ** 2
            actual += held[f, k, r] ** 2
    return agreement / np.sqrt(predicted * actual) if predicted > 0 else -np.inf
