"""What a simulation design returns, and the designs of the paper's section 4.

Each draws Z first, so that on one replication's random numbers all designs with the same Z share Θ̂.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from hdiv.arrays import Floats, Ints

_ROWS = 100
_DENSE_CONTROLS = np.linspace(1, 3, 50)
_POWERS = np.arange(1, 11)


class Draw(NamedTuple):
    """One simulated sample. `beta` holds the true coefficients of [endogenous, controls]."""

    y: Floats
    endogenous: Floats
    controls: Floats
    instruments: Floats
    beta: Floats
    effects: Ints | None = None
    """Each row's label in a set of fixed effects to absorb."""
    clusters: Ints | None = None


Design = Callable[[Generator], Draw]


def replication_rng(seed: int, replication: int) -> Generator:
    """The same for every design and method, so that they are compared on common random numbers."""
    return np.random.default_rng([seed, replication])


def ar1(rng: Generator, n: int, k: int, rho: float = 0.5) -> Floats:
    """Standard normal columns with correlation rho^|j - k|."""
    x = rng.standard_normal((n, k))
    for j in range(1, k):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    return x


def errors(rng: Generator, n: int, rho: float) -> tuple[Floats, Floats]:
    """Standard normal structural and first-stage errors with correlation rho."""
    u = rng.standard_normal(n)
    return u, rho * u + np.sqrt(1 - rho**2) * rng.standard_normal(n)


def linear_draw(D: Floats, W: Floats, E: Floats, leading_beta: Floats, u: Floats) -> Draw:
    """y = [D, W] β + u, where β is `leading_beta` followed by zeros."""
    D, E = D.reshape(len(u), -1), E.reshape(len(u), -1)
    beta = np.r_[leading_beta, np.zeros(D.shape[1] + W.shape[1] - len(leading_beta))]
    return Draw(np.c_[D, W] @ beta + u, D, W, E, beta)


def linear(rng: Generator, *, p: int, rho: float, alpha: float) -> Draw:
    """Table 1: one instrument of strength `alpha`, and 50 controls that matter."""
    Z = ar1(rng, _ROWS, p)
    u, v = errors(rng, _ROWS, rho)
    E, W = Z[:, :1], Z[:, 1:]
    d = _first_stage(E, W, alpha) + np.sqrt(1 - alpha**2) * v
    return linear_draw(d, W, E, np.r_[2, _DENSE_CONTROLS], u)


def random_support(rng: Generator, *, p: int, alpha: float) -> Draw:
    """Table 2: as Table 1 at rho = 0.5, but 14 controls matter, drawn afresh in each replication."""
    Z = ar1(rng, _ROWS, p)
    u, v = errors(rng, _ROWS, 0.5)
    E, W = Z[:, :1], Z[:, 1:]
    controls = np.zeros(p - 1)
    controls[rng.choice(p - 1, 14, replace=False)] = np.linspace(1, 3, 14)
    d = _first_stage(E, W, alpha) + np.sqrt(1 - alpha**2) * v
    return linear_draw(d, W, E, np.r_[2, controls], u)


def heteroskedastic(rng: Generator, *, p: int, q: int, blocks: bool, alpha: float = 1.0) -> Draw:
    """Tables 3 and 4. With `blocks`, the instruments are independent of the controls."""
    excluded = q - p + 1
    Z = np.c_[ar1(rng, _ROWS, excluded), ar1(rng, _ROWS, p - 1)] if blocks else ar1(rng, _ROWS, q)
    E = Z[:, :excluded]
    W = Z[:, excluded:]
    epsilon, v = errors(rng, _ROWS, 0.5)
    explained = _first_stage(E, W, alpha)
    # At the paper's alpha = 1 this is Φ(X₁). Below it, Φ(X₁) would correlate the error with the instruments.
    u = epsilon * np.sqrt(0.5 + ndtr(explained))
    return linear_draw(explained + np.sqrt(1 - alpha**2) * v, W, E, np.r_[2, _DENSE_CONTROLS], u)


def series(rng: Generator, *, p: int, polynomial_instruments: bool = False) -> Draw:
    """Table 5: the regressors are (x/j)ʲ for j = 1 to 10, and only the square matters."""
    Z = ar1(rng, _ROWS, p)
    u, v = errors(rng, _ROWS, 0.5)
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
