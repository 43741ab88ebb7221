"""Certified Lasso solutions at given penalties. `hdiv.solve.homotopy` states the problem."""

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import ConvergenceError
from hdiv.solve import EXCLUDED
from hdiv.solve.certify import KKT_TOLERANCE, settle
from hdiv.solve.compiled import kernel
from hdiv.solve.homotopy import Path, Problem, advance, coefficients, new_path, start

STUCK = "The Lasso could not certify its solution. Some columns may be nearly collinear: drop or combine them."


def lasso(
    gram: Floats, cross: Floats, penalty: float, weights: Floats | None = None, rows: int | None = None
) -> Floats:
    """The solution at one penalty. `rows` bounds the Gram matrix's rank, which saves memory."""
    gram, cross = np.ascontiguousarray(gram, float), np.ascontiguousarray(cross, float)
    weights = np.where(np.diag(gram) > 0, 1.0 if weights is None else weights, EXCLUDED)
    path = new_path(len(cross), 0, min(len(cross), rows or len(cross)))
    return solve(path, whole(gram, weights), cross, -1, float(penalty))


@kernel
def whole(gram: Floats, weights: Floats) -> Problem:
    """A problem with no held-out rows."""
    return Problem(gram, weights, np.empty((len(weights), 0)), np.empty(0))


@kernel
def solve(path: Path, problem: Problem, cross: Floats, outcome: int, penalty: float) -> Floats:
    b, weights = np.empty(len(cross)), problem.weights.copy()
    if outcome >= 0:
        weights[outcome] = EXCLUDED
    start(path, problem, cross, outcome)
    advance(path, problem, np.full(1, penalty), np.empty(1))
    coefficients(path, b)
    if not settle(problem.gram, cross, penalty, weights, b) <= KKT_TOLERANCE:
        raise ConvergenceError(STUCK)
    return b
