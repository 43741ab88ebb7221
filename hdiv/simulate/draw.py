"""What a simulation design returns, and the parts that designs are built from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, Ints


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
