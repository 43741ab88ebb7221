"""The designs of the paper's section 4. docs/simulations.md gives our reading where the text is silent.

Each draws Z first, so that on one replication's random numbers all designs with the same Z share Θ̂.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from hdiv.arrays import Floats
from hdiv.simulate.draw import Draw, ar1, errors, linear_draw

_ROWS = 100
_DENSE_CONTROLS = np.linspace(1, 3, 50)
_POWERS = np.arange(1, 11)


def linear(rng: Generator, *, p: int, rho: float, alpha: float) -> Draw:
    """Table 1: one instrument of strength `alpha`, and 50 controls that matter."""
    Z, (u, v) = ar1(rng, _ROWS, p), errors(rng, _ROWS, rho)
    E, W = Z[:, :1], Z[:, 1:]
    d = _first_stage(E, W, alpha) + np.sqrt(1 - alpha**2) * v
    return linear_draw(d, W, E, np.r_[2, _DENSE_CONTROLS], u)


def random_support(rng: Generator, *, p: int, alpha: float) -> Draw:
    """Table 2: as Table 1 at rho = 0.5, but 14 controls matter, drawn afresh in each replication."""
    Z, (u, v) = ar1(rng, _ROWS, p), errors(rng, _ROWS, 0.5)
    E, W = Z[:, :1], Z[:, 1:]
    controls = np.zeros(p - 1)
    controls[rng.choice(p - 1, 14, replace=False)] = np.linspace(1, 3, 14)
    d = _first_stage(E, W, alpha) + np.sqrt(1 - alpha**2) * v
    return linear_draw(d, W, E, np.r_[2, controls], u)


def heteroskedastic(rng: Generator, *, p: int, q: int, blocks: bool, alpha: float = 1.0) -> Draw:
    """Tables 3 and 4. With `blocks`, the instruments are independent of the controls."""
    excluded = q - p + 1
    Z = np.c_[ar1(rng, _ROWS, excluded), ar1(rng, _ROWS, p - 1)] if blocks else ar1(rng, _ROWS, q)
    E, W, (epsilon, v) = Z[:, :excluded], Z[:, excluded:], errors(rng, _ROWS, 0.5)
    explained = _first_stage(E, W, alpha)
    # At the paper's alpha = 1 this is Φ(X₁). Below it, Φ(X₁) would correlate the error with the instruments.
    u = epsilon * np.sqrt(0.5 + ndtr(explained))
    return linear_draw(explained + np.sqrt(1 - alpha**2) * v, W, E, np.r_[2, _DENSE_CONTROLS], u)


def series(rng: Generator, *, p: int, polynomial_instruments: bool = False) -> Draw:
    """Table 5: the regressors are (x/j)ʲ for j = 1 to 10, and only the square matters."""
    Z, (u, v) = ar1(rng, _ROWS, p), errors(rng, _ROWS, 0.5)
    E, W = Z[:, : len(_POWERS)], Z[:, len(_POWERS) :]
    index = E @ np.linspace(1, 0.5, len(_POWERS))
    x = index + W[:, :50] @ _decaying(50) + v / 2
    instruments = _powers(index) if polynomial_instruments else E
    return linear_draw(_powers(x), W, instruments, np.r_[_POWERS == 2, _DENSE_CONTROLS], u)


def _first_stage(E: Floats, W: Floats, alpha: float) -> Floats:
    return alpha * E.sum(axis=1) + W @ _decaying(W.shape[1])


def _decaying(count: int) -> Floats:
    return 0.5 / np.arange(1, count + 1) ** 3


def _powers(x: Floats) -> Floats:
    return (x[:, None] / _POWERS) ** _POWERS
