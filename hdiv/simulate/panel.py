"""The calibration panel. Each design's first endogenous coefficient is the one that is judged."""

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats
from hdiv.simulate.applied import APPLIED
from hdiv.simulate.draw import Design, Draw, ar1, errors, linear_draw
from hdiv.simulate.many_controls import MANY_CONTROLS


def _one_instrument(rng: Generator, n: int, p: int, controls: Floats, heteroskedastic: bool = False) -> Draw:
    Z, (u, v) = ar1(rng, n, p), errors(rng, n, 0.5)
    d = 0.75 * Z[:, 0] + Z[:, 1:] @ (0.5 / np.arange(1, p) ** 3) + np.sqrt(1 - 0.75**2) * v
    if heteroskedastic:
        u = u * np.sqrt(0.2 + 0.8 * Z[:, 0] ** 2)
    return linear_draw(d, Z[:, 1:], Z[:, :1], np.r_[2, controls], u)


def dense(rng: Generator, n: int = 100) -> Draw:
    """The paper's Table 1 at rho = 0.5, alpha = 0.75, p = 100."""
    return _one_instrument(rng, n, 100, np.linspace(1, 3, 50))


def dense_wide(rng: Generator, n: int = 100) -> Draw:
    return _one_instrument(rng, n, 200, np.linspace(1, 3, 50))


def sparse(rng: Generator, n: int = 200) -> Draw:
    return _one_instrument(rng, n, 200, np.ones(4))


def wide(rng: Generator, n: int = 100) -> Draw:
    return _one_instrument(rng, n, 300, np.ones(4))


def heteroskedastic(rng: Generator, n: int = 200) -> Draw:
    return _one_instrument(rng, n, 200, np.ones(4), heteroskedastic=True)


def decaying(rng: Generator, n: int = 200) -> Draw:
    return _one_instrument(rng, n, 200, 1 / np.arange(1, 200))


def scattered(rng: Generator, n: int = 100) -> Draw:
    controls = np.zeros(149)
    controls[rng.choice(149, 14, replace=False)] = np.linspace(1, 3, 14)
    return _one_instrument(rng, n, 150, controls)


def overidentified(rng: Generator, n: int = 200) -> Draw:
    W, E, (u, v) = ar1(rng, n, 100), ar1(rng, n, 50), errors(rng, n, 0.6)
    return linear_draw(E[:, :3] @ [0.5, 0.4, 0.3] + 0.3 * W[:, :5].sum(1) + v, W, E, np.ones(6), u)


def many_instruments(rng: Generator, n: int = 250) -> Draw:
    W, E, (u, v) = ar1(rng, n, 5), ar1(rng, n, 100), errors(rng, n, 0.6)
    return linear_draw(0.42 * E @ 0.7 ** np.arange(100) + 0.3 * W[:, 0] + v, W, E, np.ones(3), u)


def collinear(rng: Generator, n: int = 200) -> Draw:
    """Each instrument nearly equals a control, after Chernozhukov, Hansen and Spindler (2015)."""
    W, (u, v), j = ar1(rng, n, 200), errors(rng, n, 0.6), np.arange(1, 201)
    E = W[:, :150] + 0.125 * rng.standard_normal((n, 150))
    controls = np.where(j <= 4, 1 / 9, 1 / j**2)
    controls /= controls.sum()
    return linear_draw(W @ controls + E @ (3 / j[:150] ** 2) + v, W, E, np.r_[0, controls], 2 * u)


def confounded(rng: Generator, n: int = 400) -> Draw:
    """Five controls, each just small enough to escape selection, drive the instrument and the outcome."""
    W, (u, v) = rng.standard_normal((n, 200)), errors(rng, n, 0.5)
    common = 0.2 * W[:, :5].sum(1)
    z = common + rng.standard_normal(n)
    return linear_draw(z + common + v, W, z[:, None], np.r_[0, np.full(5, 0.2)], u)


def ten_endogenous(rng: Generator, n: int = 300) -> Draw:
    W, E, u = ar1(rng, n, 100), ar1(rng, n, 60), rng.standard_normal(n)
    D = np.array([E[:, 5 * k : 5 * k + 6] @ [0.6, 0.4, 0.3, 0, 0, 0.3] + 0.4 * W[:, k] for k in range(10)]).T
    D += 0.5 * u[:, None] + 0.85 * rng.standard_normal((n, 10))
    return linear_draw(D, W, E, np.r_[np.ones(3), np.zeros(7), np.ones(4)], u)


def all_endogenous(rng: Generator, n: int = 200) -> Draw:
    E, u = ar1(rng, n, 240), rng.standard_normal(n)
    D = E[:, :220] + 0.5 * E[:, 3:223] + 0.4 * u[:, None] + 0.6 * rng.standard_normal((n, 220))
    return linear_draw(D, np.zeros((n, 0)), E, np.ones(4), u)


def small(rng: Generator, n: int = 500) -> Draw:
    W, E, (u, v) = ar1(rng, n, 8), ar1(rng, n, 3), errors(rng, n, 0.5)
    E += 0.2 * W[:, :3]
    return linear_draw(0.25 * E.sum(1) + 0.1 * W.sum(1) + v, W, E, np.r_[1, np.full(8, 0.1)], u)


def binary(rng: Generator, n: int = 600) -> Draw:
    """A binary treatment, and a binary instrument whose probability depends on the controls."""
    W, (u, v) = ar1(rng, n, 150), errors(rng, n, 0.5)
    z = 1.0 * (0.4 * W[:, :3].sum(1) + rng.logistic(size=n) > 0)
    d = 1.0 * (1.8 * z - 0.9 + 0.3 * W[:, :2].sum(1) + v > 0)
    return linear_draw(d, W, z, np.r_[1, 1 / np.arange(1, 9)], u)


def judges(rng: Generator, n: int = 1000) -> Draw:
    """A binary treatment, and dummies for 40 judges who differ in leniency."""
    W, (u, v), judge = ar1(rng, n, 20), errors(rng, n, 0.6), rng.integers(40, size=n)
    d = 1.0 * (np.linspace(-1, 1, 40)[judge] + 0.3 * W[:, 0] + v > 0)
    return linear_draw(d, W, np.eye(40)[judge, 1:], np.r_[1, np.full(5, 0.4)], u)


def rare_dummies(rng: Generator, n: int = 300) -> Draw:
    """Controls that are 1 in about one to fifteen rows. Ten move the instrument and the outcome."""
    W = 1.0 * (rng.random((n, 150)) < np.tile(np.geomspace(0.05, 0.004, 10), 15))
    (u, v), common = errors(rng, n, 0.5), W[:, :10].sum(1)
    z = common + rng.standard_normal(n)
    return linear_draw(0.8 * z + common + v, W, z, np.r_[1, np.full(10, 1.5)], u)


def heavy_tails(rng: Generator, n: int = 300) -> Draw:
    """Errors with Student's t on 3 degrees of freedom; controls and instruments on 5."""
    W, E = rng.standard_t(5, (n, 150)), rng.standard_t(5, (n, 20))
    E[:, 0] += 0.5 * W[:, 0]
    u = rng.standard_t(3, n)
    d = E[:, :2] @ [0.7, 0.5] + 0.4 * W[:, :3].sum(1) + 0.5 * u + rng.standard_t(3, n)
    return linear_draw(d, W, E, np.ones(6), u)


def correlated(rng: Generator, n: int = 250) -> Draw:
    """Controls that share a factor and are correlated at 0.95 with their neighbours."""
    W, (u, v) = ar1(rng, n, 200, 0.9) + rng.standard_normal((n, 1)), errors(rng, n, 0.5)
    signs = (-1.0) ** np.arange(20) / np.arange(1, 21)
    z = 0.5 * W[:, :20] @ np.abs(signs) + rng.standard_normal(n)
    return linear_draw(0.8 * z + W[:, :20] @ signs + v, W, z, np.r_[1, 2 * signs], u)


def polynomial(rng: Generator, n: int = 400) -> Draw:
    """Powers and products of twelve uncentred variables as controls, and of three as instruments."""

    def terms(x: Floats) -> Floats:
        first, second = np.triu_indices(x.shape[1], 1)
        return np.c_[x, x**2, x**3, x[:, first] * x[:, second]]

    x, (u, v) = rng.uniform(0, 2, (n, 12)), errors(rng, n, 0.5)
    z = rng.uniform(0, 2, (n, 3)) + 0.3 * x[:, :3] ** 2
    d = z[:, 0] + 0.4 * z[:, 1] * z[:, 2] + np.sin(2 * x[:, 0]) + v
    beta = np.zeros(103)
    beta[[0, 1, 2, 13, 15, 25, 37]] = 1, 1, -1, -0.8, 0.5, 0.3, 0.7
    return linear_draw(d, terms(x), terms(z), beta, u)


def modest_instruments(rng: Generator, n: int = 400) -> Draw:
    """Sixty equal instruments, each with a t statistic near 2."""
    W, E, (u, v) = ar1(rng, n, 60), rng.standard_normal((n, 60)), errors(rng, n, 0.6)
    return linear_draw(0.1 * E.sum(1) + 0.3 * W[:, :3].sum(1) + v, W, E, np.ones(4), u)


PANEL: dict[str, Design] = {
    design.__name__: design
    for design in (
        *(dense, dense_wide, sparse, wide, heteroskedastic, decaying, scattered, overidentified),
        *(many_instruments, collinear, confounded, ten_endogenous, all_endogenous, small),
        *(binary, judges, rare_dummies, heavy_tails, correlated, polynomial, modest_instruments),
    )
} | APPLIED | MANY_CONTROLS

RECORD_SEED = 2026
"""The seed of the published figures. The methods were developed on other seeds."""
