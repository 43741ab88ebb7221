"""Certified Lasso solutions at given penalties. `hdiv.solve.path` states the problem."""

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import ConvergenceError
from hdiv.solve import EXCLUDED
from hdiv.solve.certify import KKT_TOLERANCE, settle
from hdiv.solve.compiled import kernel
from hdiv.solve.homotopy import advance, start
from hdiv.solve.path import Path, Problem, coefficients, new_path

STUCK = "The Lasso could not certify its solution. Some columns may be nearly collinear: drop or combine them."


def lasso(
    gram: Floats, cross: Floats, penalty: float, weights: Floats | None = None, rows: int | None = None
) -> Floats:
    """The solution at one penalty. `rows` bounds the Gram matrix's rank, which saves memory."""
    gram = np.ascontiguousarray(gram, float)
    crosses = np.array([cross], float)
    weights = np.where(np.diag(gram) > 0, 1.0 if weights is None else weights, EXCLUDED)
    path = new_path(len(gram), 0, min(len(gram), rows or len(gram)))
    return solve(path, whole(gram, weights), crosses, np.array([-1]), np.array([penalty], float))[0]


def whole(gram: Floats, weights: Floats) -> Problem:
    """A problem on all the columns, with no held-out rows."""
    return Problem(gram, weights, np.empty((len(weights), 0)), np.empty(0), np.arange(len(weights)))


@kernel
def solve(path: Path, problem: Problem, crosses: Floats, outcomes: Ints, penalties: Floats) -> Floats:
    """A row of coefficients for each row of `crosses`, with its outcome (as in `start`) and its penalty."""
    solutions = np.empty((len(crosses), len(problem.weights)))
    weights = np.empty(len(problem.weights))
    no_loss = np.empty(1)
    for i in range(len(crosses)):
        start(path, problem, crosses[i], outcomes[i])
        advance(path, problem, penalties[i : i + 1], no_loss)
        coefficients(path, solutions[i])
        for c in range(len(weights)):
            weights[c] = EXCLUDED if c == outcomes[i] else problem.weights[c]
        if not settle(problem.gram, crosses[i], penalties[i], weights, solutions[i]) <= KKT_TOLERANCE:
            raise ConvergenceError(STUCK)
    return solutions
