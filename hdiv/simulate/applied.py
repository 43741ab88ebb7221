"""Designs shaped like applied work: dummies, judges, fixed effects and clusters. The true coefficient is 1 in all."""

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, Ints
from hdiv.simulate.designs import Design, Draw, errors


def _draw(
    y: Floats,
    d: Floats,
    W: Floats | None,
    E: Floats,
    controls: Floats | None = None,
    effects: Ints | None = None,
    clusters: Ints | None = None,
) -> Draw:
    """`controls` gives the leading controls' true coefficients. The others are 0."""
    W = np.empty((len(y), 0)) if W is None else W
    beta = np.zeros(1 + W.shape[1])
    leading = np.r_[1, [] if controls is None else controls]
    beta[: len(leading)] = leading
    return Draw(y, d[:, None], W, E.reshape(len(y), -1), beta, effects, clusters)


def _dummies(labels: Ints) -> Floats:
    return np.eye(labels.max() + 1)[labels, 1:]


def _against_first(effects: Floats, labels: Ints) -> Floats:
    return effects[1 : labels.max() + 1] - effects[0]


def faint(rng: Generator, n: int = 500, p: int = 100, share: float = 0.15) -> Draw:
    """Every control moves the instrument and the outcome a little. Together they explain `share` of each."""
    W = rng.standard_normal((n, p))
    u, v = errors(rng, n, 0.6)
    effects = np.full(p, np.sqrt(share / (1 - share) / p))
    z = W @ effects + rng.standard_normal(n)
    return _draw(z + v + W @ effects + u, z + v, W, z, effects)


def faint_half(rng: Generator) -> Draw:
    return faint(rng, 300, 150, 0.1)


def faint_wide(rng: Generator) -> Draw:
    return faint(rng, 200, 300, 0.15)


def county_dummies(rng: Generator, n: int = 600, levels: int = 90) -> Draw:
    """The instrument is valid only within counties, which enter as ordinary dummies."""
    county = rng.integers(levels, size=n)
    effects = 0.5 * rng.standard_normal(levels)
    u, v = errors(rng, n, 0.6)
    z = effects[county] + rng.standard_normal(n)
    return _draw(z + v + effects[county] + u, z + v, _dummies(county), z, _against_first(effects, county))


def sparse_fifth(rng: Generator, n: int = 500, p: int = 100) -> Draw:
    """Selection at its best: four large controls."""
    W = rng.standard_normal((n, p))
    u, v = errors(rng, n, 0.6)
    z = 0.5 * W[:, :2].sum(1) + rng.standard_normal(n)
    d = z + W[:, 2] + v
    return _draw(d + W[:, :4].sum(1) + u, d, W, z, np.ones(4))


def uneven_noise(rng: Generator, n: int = 300, p: int = 120) -> Draw:
    """Many skewed controls, and the rows with most leverage have the most noise."""
    W = np.exp(0.8 * rng.standard_normal((n, p)))
    u, v = errors(rng, n, 0.6)
    z = 0.2 * W[:, :3].sum(1) + rng.standard_normal(n) * (0.5 + 0.4 * W[:, 0])
    return _draw(z + v + 0.3 * W[:, :6].sum(1) + u * (0.4 + 0.4 * W[:, 0]), z + v, W, z, np.full(6, 0.3))


def unequal_clusters(rng: Generator, n: int = 1500, groups: int = 30) -> Draw:
    """The instrument varies only between clusters, and one cluster holds a fifth of the rows."""
    sizes = 1 / np.arange(1, groups + 1) ** 0.9
    group = rng.choice(groups, n, p=sizes / sizes.sum())
    W = rng.standard_normal((n, 20))
    u, v = errors(rng, n, 0.6)
    group_u, group_v = errors(rng, groups, 0.6)
    z = rng.standard_normal(groups)[group]
    d = z + 0.3 * W[:, 0] + v + 0.4 * group_v[group]
    return _draw(d + W[:, 0] + u + 0.5 * group_u[group], d, W, z, np.ones(1), clusters=group)


def few_clusters(rng: Generator) -> Draw:
    return unequal_clusters(rng, 600, 10)


def varied_effects(rng: Generator, n: int = 2000, sites: int = 20) -> Draw:
    """The effect differs between the instruments' compliers. The target is their average, as 2SLS weights it."""
    site = rng.integers(sites, size=n)
    z = rng.integers(2, size=n) - 0.5
    u, v = errors(rng, n, 0.6)
    d = 0.8 * z + v
    effects = 1 + 2.0 * (-1) ** np.arange(sites)
    return _draw(effects[site] * d + u, d, _dummies(site), np.eye(sites)[site] * z[:, None])


def many_weak(rng: Generator, n: int = 800, k: int = 100, concentration: float = 50) -> Draw:
    """The concentration parameter is spread evenly over the instruments."""
    W = rng.standard_normal((n, 10))
    E = rng.standard_normal((n, k))
    u, v = errors(rng, n, 0.8)
    d = E.sum(1) * np.sqrt(concentration / n / k) + 0.3 * W[:, 0] + v
    return _draw(d + W[:, 0] + u, d, W, E, np.ones(1))


def many_moderate(rng: Generator) -> Draw:
    return many_weak(rng, concentration=100)


def birth_quarters(rng: Generator, n: int = 4000, states: int = 40) -> Draw:
    """Quarter-by-state instruments, state dummies as controls, and errors whose spread differs by state."""
    state = rng.integers(states, size=n)
    quarter = rng.integers(4, size=n)
    u, v = errors(rng, n, 0.5)
    E = np.eye(4 * states)[4 * state + quarter][:, np.arange(4 * states) % 4 > 0]
    effects = np.sin(np.arange(states))
    d = 0.14 * quarter * (1 + np.cos(state)) + effects[state] + v
    return _draw(d + effects[state] + u * (0.6 + state % 2), d, _dummies(state), E, _against_first(effects, state))


def _courts(rng: Generator, n: int = 2400, count: int = 30, each: int = 4, spread: float = 0.45) -> tuple[Draw, Ints]:
    """Judges are drawn at random within a court, whose effect is absorbed. Also returns each row's judge."""
    judge = rng.integers(count * each, size=n)
    u, v = errors(rng, n, 0.6)
    court = judge // each
    leniency = np.tile(np.linspace(-1, 1, each), count) * spread
    effects = rng.standard_normal(count)
    d = 1.0 * (leniency[judge] + 0.2 * effects[court] + v > 0)
    return _draw(d + effects[court] + u, d, None, _dummies(judge), effects=court), judge


def courts(rng: Generator) -> Draw:
    return _courts(rng)[0]


def courts_by_judge(rng: Generator) -> Draw:
    draw, judge = _courts(rng)
    return draw._replace(clusters=judge)


def courts_by_court(rng: Generator) -> Draw:
    draw = courts(rng)
    return draw._replace(clusters=draw.effects)


def small_courts(rng: Generator) -> Draw:
    """Ten cases a court, so that the absorbed groups are small."""
    return _courts(rng, n=1500, count=150, each=2, spread=0.8)[0]


def siblings(rng: Generator, families: int = 400, schools: int = 40, k: int = 40) -> Draw:
    """Family effects are absorbed, and errors are clustered by school, which cuts across families."""
    n = 2 * families
    family = np.arange(n) // 2
    school = rng.integers(schools, size=n)
    u, v = errors(rng, n, 0.6)
    school_u, school_v = errors(rng, schools, 0.6)
    E = rng.standard_normal((n, k))
    effect = rng.standard_normal(families)[family]
    d = E.sum(1) * np.sqrt(300 / n / k) + effect + v + 0.3 * school_v[school]
    return _draw(d + effect + u + 0.3 * school_u[school], d, None, E, effects=family, clusters=school)


def idle_judges(rng: Generator) -> Draw:
    """The judges do not differ at all, so a fit must say that its instruments are weak."""
    draw, judge = _courts(rng, spread=0)
    return draw._replace(clusters=judge)


APPLIED: dict[str, Design] = {
    design.__name__: design
    for design in (
        *(faint, faint_half, faint_wide, county_dummies, sparse_fifth, uneven_noise, unequal_clusters, few_clusters),
        *(varied_effects, many_weak, many_moderate, birth_quarters, courts, courts_by_judge, courts_by_court),
        *(small_courts, siblings, idle_judges),
    )
}
