"""Least squares on some columns of a Gram matrix, for use inside kernels."""

import math

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.compiled import kernel

NO_CURVATURE = 1e-15
"""The least share of a column's sum of squares that a pivot keeps, so that it can be divided by."""


@kernel(inner=True)
def cholesky(gram: Floats, columns: Ints, spanned_below: float) -> Floats:
    """The lower triangle of L, with LLᵀ = gram[columns, columns].

    A column of which earlier ones leave at most the share `spanned_below` gets an infinite pivot, and so a
    coefficient of 0.
    """
    factor = np.empty((len(columns), len(columns)))
    for i in range(len(columns)):
        j = columns[i]
        for m in range(i + 1):
            rest = gram[j, columns[m]]
            for r in range(m):
                rest -= factor[i, r] * factor[m, r]
            if m < i:
                factor[i, m] = rest / factor[m, m]
            elif rest <= spanned_below * gram[j, j]:
                factor[i, i] = math.inf
            else:
                factor[i, i] = math.sqrt(max(rest, NO_CURVATURE * gram[j, j]))
    return factor


@kernel(inner=True)
def cholesky_solve(factor: Floats, right: Floats, columns: Ints) -> Floats:
    """The x with LLᵀx = right[columns]."""
    x = np.empty(len(columns))
    for i in range(len(x)):
        rest = right[columns[i]]
        for m in range(i):
            rest -= factor[i, m] * x[m]
        x[i] = rest / factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        solved = x[i] / factor[i, i]
        x[i] = solved
        for m in range(i):
            x[m] -= factor[i, m] * solved
    return x


@kernel
def least_squares(gram: Floats, cross: Floats, columns: Ints) -> Floats:
    """The coefficients of `columns`, with 0 for each that earlier ones span."""
    return cholesky_solve(cholesky(gram, columns, SPANNED_BELOW), cross, columns)
