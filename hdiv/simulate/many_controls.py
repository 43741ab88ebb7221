"""Designs with more controls than can be kept, in which selection alone fails or balancing costs most."""

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats
from hdiv.simulate.draw import Design, Draw, errors, linear_draw


def _faint_effects(rng: Generator, p: int, share: float) -> Floats:
    """Of independent controls, which then explain `share` of a variable whose error has variance 1."""
    return rng.standard_normal(p) * np.sqrt(share / (1 - share) / p)


def _diffuse(rng: Generator, n: int, p: int, share: float, large: int = 0) -> Draw:
    """The same faint effects move the instrument and the outcome. So do `large` controls, and as many the outcome."""
    W, (u, v), effects = rng.standard_normal((n, p)), errors(rng, n, 0.6), _faint_effects(rng, p, share)
    z = W @ effects + 0.5 * W[:, :large].sum(1) + rng.standard_normal(n)
    return linear_draw(z + v, W, z, np.r_[1, effects + (np.arange(p) < 2 * large)], u)


def diffuse_tall(rng: Generator) -> Draw:
    """Controls are four fifths of the rows, and explain 30% of the instrument."""
    return _diffuse(rng, 200, 160, 0.3)


def diffuse_wide(rng: Generator) -> Draw:
    """Controls outnumber the rows, and explain half of the instrument."""
    return _diffuse(rng, 200, 300, 0.5)


def sparse_wide(rng: Generator) -> Draw:
    """Four large controls and nothing else, which shows what balancing costs where it was not needed."""
    return _diffuse(rng, 200, 300, 0.0, large=2)


def indicators(rng: Generator, n: int = 200, p: int = 260) -> Draw:
    """The controls are noisy readings of three traits, which confound."""
    traits, (u, v) = rng.standard_normal((n, 3)), errors(rng, n, 0.6)
    trait_of = np.arange(p) % 3
    W = 0.7 * traits[:, trait_of] + rng.standard_normal((n, p))
    z = 0.6 * traits.sum(1) + rng.standard_normal(n)
    # The controls' coefficients are those of the traits' best prediction, which leaves about 2% of their variance.
    effects = 0.5 * 0.7 / (1 + 0.7**2 * np.bincount(trait_of)[trait_of])
    return linear_draw(z + v, W, z, np.r_[1, effects], 0.5 * traits.sum(1) - W @ effects + u)


def base_level(rng: Generator, n: int = 200, p: int = 100, regions: int = 20) -> Draw:
    """One region differs from the rest, in the instrument and in the outcome. It is the one that has no dummy."""
    x, (z, u, v, e) = rng.standard_normal((n, p)), rng.standard_normal((4, n))
    dummies = np.eye(regions)[np.arange(n) % regions]
    z = z + x[:, 0] + 3 * dummies[:, 0]
    beta = np.r_[1, 1, np.zeros(p - 1), np.full(regions - 1, -3)]
    return linear_draw(z + u + v, np.c_[x, dummies[:, 1:]], z, beta, u + e)


def diffuse_uneven(rng: Generator, n: int = 200, p: int = 300) -> Draw:
    """As `diffuse_wide`, with errors that are largest where the instrument is."""
    W, (u, v), effects = rng.standard_normal((n, p)), errors(rng, n, 0.6), _faint_effects(rng, p, 0.5)
    own = rng.standard_normal(n)
    z = W @ effects + own
    return linear_draw(z + v, W, z, np.r_[1, effects], u * np.sqrt(0.2 + 0.8 * own**2))


def diffuse_clustered(rng: Generator, clusters: int = 50, size: int = 5, p: int = 300) -> Draw:
    """Half of the variance of each control, of the instrument's own part and of the errors is common to a cluster."""
    n, labels = clusters * size, np.repeat(np.arange(clusters), size)
    columns = (rng.standard_normal((clusters, p + 3))[labels] + rng.standard_normal((n, p + 3))) / np.sqrt(2)
    W, (own, u, v), effects = columns[:, :p], columns[:, p:].T, _faint_effects(rng, p, 0.4)
    z = W @ effects + own
    return linear_draw(z + 0.6 * u + 0.8 * v, W, z, np.r_[1, effects], u)._replace(clusters=labels)


def diffuse_instruments(rng: Generator, n: int = 300, p: int = 300, count: int = 30) -> Draw:
    """Each of many instruments has faint effects of its own, and shares others with the outcome."""
    W, (u, v), effects = rng.standard_normal((n, p)), errors(rng, n, 0.6), _faint_effects(rng, p, 0.4)
    on_instruments = np.column_stack([0.3 * effects + _faint_effects(rng, p, 0.3) for _ in range(count)])
    E = W @ on_instruments + rng.standard_normal((n, count))
    return linear_draw(E.sum(1) / np.sqrt(count) + v, W, E, np.r_[1, effects], u)


def diffuse_endogenous(rng: Generator, n: int = 250, p: int = 300) -> Draw:
    """Three endogenous regressors, each moved by two of three instruments."""
    W, u = rng.standard_normal((n, p)), rng.standard_normal(n)
    effects = np.column_stack([_faint_effects(rng, p, 0.4) for _ in range(3)])
    E = W @ effects + rng.standard_normal((n, 3))
    D = E + 0.4 * np.roll(E, 1, axis=1) + 0.5 * u[:, None] + 0.7 * rng.standard_normal((n, 3))
    return linear_draw(D, W, E, np.r_[np.ones(3), effects @ [1, -0.5, 0.5]], u)


MANY_CONTROLS: dict[str, Design] = {
    design.__name__: design
    for design in (
        *(diffuse_tall, diffuse_wide, sparse_wide, indicators, base_level),
        *(diffuse_uneven, diffuse_clustered, diffuse_instruments, diffuse_endogenous),
    )
}
