"""The stages of `refit` that do not read the outcome."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.refit.regressors import Regressors, few
from hdiv.solve import EXCLUDED, SPANNED_BELOW
from hdiv.solve.blocks import row_blocks
from hdiv.solve.folds import draw_folds, fold_moments
from hdiv.solve.rank import whitener


@dataclass(frozen=True)
class Gram:
    matrix: Floats
    """Of [endogenous, controls, instruments], divided by n."""

    def controls(self, m: int, p: int) -> Floats:
        return self.matrix[m : m + p, m : m + p]


@dataclass(frozen=True)
class PartialOut:
    coefficients: Floats
    """Of [endogenous, instruments] on the controls."""
    varies: Bools
    """Which of those have any variation left."""


@dataclass(frozen=True)
class FirstStage:
    fitted: Floats
    controls: Bools
    """For each endogenous regressor, the controls that its fitted values must be held against."""
    used_instruments: Bools
    degrees: Floats
    """What divides each regressor's Wald statistic into an F. Infinite if its prediction points the wrong way."""
    curve: Floats


class NetColumns:
    """[endogenous, instruments] less their fit on the controls, formed a block of rows at a time."""

    def __init__(self, columns: Floats, m: int, coefficients: Floats) -> None:
        p = len(coefficients)
        self.D, self.W, self.E = columns[:, :m], columns[:, m : m + p], columns[:, m + p :]
        self.used = slice(None) if (used := coefficients.any(axis=1)).all() else np.flatnonzero(used)
        self.coefficients, self.shape = coefficients[self.used], (len(columns), coefficients.shape[1])

    def __getitem__(self, block: slice) -> Floats:
        net, m = (self.coefficients.T @ self.W[block, self.used].T).T, self.D.shape[1]
        np.subtract(self.D[block], net[:, :m], out=net[:, :m])
        np.subtract(self.E[block], net[:, m:], out=net[:, m:])
        return net

    def gram(self) -> Floats:
        return np.asarray(sum(part.T @ part for part in map(self.__getitem__, row_blocks(*self.shape))))


def is_cross_fitted(n: int, m: int, instruments: int) -> bool:
    """In-sample fits are biased towards OLS in proportion to the spare instruments, less one."""
    return m > 0 and (instruments > m + 2 or not (instruments <= 3 or few(instruments, n)))


def controls_alone(columns: Floats, m: int, gram: Gram, keep: Bools, clusters: Ints) -> Regressors:
    return Regressors(columns[:, :0], columns[:, m : m + len(keep)], gram.controls(m, len(keep)), keep, clusters)


def gram(columns: Floats) -> Gram:
    matrix = columns.T @ columns
    matrix /= len(columns)
    return Gram(matrix)


def partial_out(columns: Floats, n_endogenous: int, keep: Bools, clusters: Ints, gram: Gram) -> PartialOut:
    m, p = n_endogenous, len(keep)
    controls, others = controls_alone(columns, m, gram, keep, clusters), np.r_[:m, m + p : columns.shape[1]]
    crosses = gram.matrix[m : m + p][:, others]
    if controls.kept.all():
        basis = controls.basis(np.arange(p))
        coefficients = basis @ (basis.T @ crosses)
    else:
        from hdiv.solve.cholesky import least_squares

        coefficients = np.zeros_like(crosses)
        for k, (j, cross) in enumerate(zip(others, np.ascontiguousarray(crosses.T), strict=True)):
            support = controls.plug_in(columns[:, j], cross, strictness=1.0)
            coefficients[support, k] = least_squares(controls.gram, cross, support)
    squares = gram.matrix[others, others]
    return PartialOut(coefficients, squares - (coefficients * crosses).sum(axis=0) > SPANNED_BELOW * squares)


def first_stage(
    columns: Floats,
    n_endogenous: int,
    constant: Floats,
    groups: Ints | None,
    folds: int,
    cross_fit: bool,
    partial_out: PartialOut,
    rng: Generator,
) -> FirstStage:
    n, m = len(columns), n_endogenous
    net, usable = NetColumns(columns, m, partial_out.coefficients), partial_out.varies.copy()
    usable[:m] = False
    controls, curve = partial_out.coefficients[:, :m].T != 0, np.empty((2, 0))
    if cross_fit:
        from hdiv.methods.refit.crossfit import best_predictors

        labels = draw_folds(rng, n, folds, groups)
        moments = fold_moments(net, labels, np.zeros(len(usable), bool))
        moments.weights[:, ~usable] = EXCLUDED
        coefficients, correlations, curve = best_predictors(moments, m)
        degrees = np.where(correlations > 0, 1, np.inf)
    else:
        labels, net_gram = np.zeros(n, int), net.gram()
        transform = whitener(net_gram * np.outer(usable, usable))
        coefficients = (net_gram[:m] @ transform @ transform.T)[:, None]
        degrees = np.full(m, max(transform.shape[1] - m + 1.0, 1))
        controls |= partial_out.coefficients[:, m:].any(axis=1) & (usable.sum() <= m + 2)
    predicted, left = np.empty((n, m)), np.empty((n, m))
    for block in row_blocks(*net.shape):
        part = net[block]
        by_fold = (part @ coefficients.reshape(-1, part.shape[1]).T if m else part).reshape(
            len(part), *coefficients.shape[:2]
        )
        predicted[block], left[block] = by_fold[np.arange(len(part)), :, labels[block]], part[:, :m]
    predicted -= np.outer(constant, constant @ predicted / n)
    squares = (predicted**2).sum(axis=0)
    predicted *= (predicted * left).sum(axis=0) / np.where(squares > 0, squares, np.inf)
    fitted = np.asfortranarray(columns[:, :m] - left + predicted)
    return FirstStage(fitted, controls, coefficients[:, :, m:].any(axis=(0, 1)), degrees, curve)
