"""Least squares on some columns of a Gram matrix, for use inside kernels."""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.compiled import kernel

NO_CURVATURE = 1e-15


@kernel
def cholesky(gram: Floats, columns: Ints, skip_spanned: bool) -> Floats:
    """A column that earlier ones span gets an infinite pivot, and so a coefficient of 0, or else a tiny pivot."""
    factor = np.zeros((len(columns), len(columns)))
    for i, j in enumerate(columns):
        for m in range(i + 1):
            rest = gram[j, columns[m]]
            for r in range(m):
                rest -= factor[i, r] * factor[m, r]
            if m < i:
                factor[i, m] = rest / factor[m, m]
            elif skip_spanned and rest <= SPANNED_BELOW * gram[j, j]:
                factor[i, i] = np.inf
            else:
                factor[i, i] = np.sqrt(max(rest, NO_CURVATURE * gram[j, j]))
    return factor


@kernel
def cholesky_solve(factor: Floats, right: Floats) -> Floats:
    x = right.copy()
    for i in range(len(x)):
        rest = x[i]
        for m in range(i):
            rest -= factor[i, m] * x[m]
        x[i] = rest / factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        solved = x[i] = x[i] / factor[i, i]
        for m in range(i):
            x[m] -= factor[i, m] * solved
    return x


@kernel
def least_squares(gram: Floats, cross: Floats, columns: Ints) -> Floats:
    return cholesky_solve(cholesky(gram, columns, True), cross[columns])
