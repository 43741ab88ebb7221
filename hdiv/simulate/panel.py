"""The calibration panel: the designs on which the methods' coverage is measured, in three groups."""

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, Ints
from hdiv.simulate.designs import Design, Draw, ar1, errors, linear_draw

RECORD_SEED = 2026
"""The seed of the published figures. The methods were developed on other seeds."""


def _by_name(*designs: Design) -> dict[str, Design]:
    return {design.__name__: design for design in designs}


# General designs: sparse and dense effects, many instruments, several endogenous regressors, and awkward columns.


def _one_instrument(rng: Generator, n: int, p: int, controls: Floats, heteroskedastic: bool = False) -> Draw:
    Z = ar1(rng, n, p)
    u, v = errors(rng, n, 0.5)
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
    W = ar1(rng, n, 100)
    E = ar1(rng, n, 50)
    u, v = errors(rng, n, 0.6)
    return linear_draw(E[:, :3] @ [0.5, 0.4, 0.3] + 0.3 * W[:, :5].sum(1) + v, W, E, np.ones(6), u)


def many_instruments(rng: Generator, n: int = 250) -> Draw:
    W = ar1(rng, n, 5)
    E = ar1(rng, n, 100)
    u, v = errors(rng, n, 0.6)
    return linear_draw(0.42 * E @ 0.7 ** np.arange(100) + 0.3 * W[:, 0] + v, W, E, np.ones(3), u)


def collinear(rng: Generator, n: int = 200) -> Draw:
    """Each instrument nearly equals a control, after Chernozhukov, Hansen and Spindler (2015)."""
    W = ar1(rng, n, 200)
    u, v = errors(rng, n, 0.6)
    j = np.arange(1, 201)
    E = W[:, :150] + 0.125 * rng.standard_normal((n, 150))
    controls = np.where(j <= 4, 1 / 9, 1 / j**2)
    controls /= controls.sum()
    return linear_draw(W @ controls + E @ (3 / j[:150] ** 2) + v, W, E, np.r_[0, controls], 2 * u)


def confounded(rng: Generator, n: int = 400) -> Draw:
    """Five controls, each just small enough to escape selection, drive the instrument and the outcome."""
    W = rng.standard_normal((n, 200))
    u, v = errors(rng, n, 0.5)
    common = 0.2 * W[:, :5].sum(1)
    z = common + rng.standard_normal(n)
    return linear_draw(z + common + v, W, z[:, None], np.r_[0, np.full(5, 0.2)], u)


def ten_endogenous(rng: Generator, n: int = 300) -> Draw:
    W = ar1(rng, n, 100)
    E = ar1(rng, n, 60)
    u = rng.standard_normal(n)
    D = np.array([E[:, 5 * k : 5 * k + 6] @ [0.6, 0.4, 0.3, 0, 0, 0.3] + 0.4 * W[:, k] for k in range(10)]).T
    D += 0.5 * u[:, None] + 0.85 * rng.standard_normal((n, 10))
    return linear_draw(D, W, E, np.r_[np.ones(3), np.zeros(7), np.ones(4)], u)


def all_endogenous(rng: Generator, n: int = 200) -> Draw:
    E = ar1(rng, n, 240)
    u = rng.standard_normal(n)
    D = E[:, :220] + 0.5 * E[:, 3:223] + 0.4 * u[:, None] + 0.6 * rng.standard_normal((n, 220))
    return linear_draw(D, np.zeros((n, 0)), E, np.ones(4), u)


def small(rng: Generator, n: int = 500) -> Draw:
    W = ar1(rng, n, 8)
    E = ar1(rng, n, 3)
    u, v = errors(rng, n, 0.5)
    E += 0.2 * W[:, :3]
    return linear_draw(0.25 * E.sum(1) + 0.1 * W.sum(1) + v, W, E, np.r_[1, np.full(8, 0.1)], u)


def binary(rng: Generator, n: int = 600) -> Draw:
    """A binary treatment, and a binary instrument whose probability depends on the controls."""
    W = ar1(rng, n, 150)
    u, v = errors(rng, n, 0.5)
    z = 1.0 * (0.4 * W[:, :3].sum(1) + rng.logistic(size=n) > 0)
    d = 1.0 * (1.8 * z - 0.9 + 0.3 * W[:, :2].sum(1) + v > 0)
    return linear_draw(d, W, z, np.r_[1, 1 / np.arange(1, 9)], u)


def judges(rng: Generator, n: int = 1000) -> Draw:
    """A binary treatment, and dummies for 40 judges who differ in leniency."""
    W = ar1(rng, n, 20)
    u, v = errors(rng, n, 0.6)
    judge = rng.integers(40, size=n)
    d = 1.0 * (np.linspace(-1, 1, 40)[judge] + 0.3 * W[:, 0] + v > 0)
    return linear_draw(d, W, np.eye(40)[judge, 1:], np.r_[1, np.full(5, 0.4)], u)


def rare_dummies(rng: Generator, n: int = 300) -> Draw:
    """Controls that are 1 in about one to fifteen rows. Ten move the instrument and the outcome."""
    W = 1.0 * (rng.random((n, 150)) < np.tile(np.geomspace(0.05, 0.004, 10), 15))
    u, v = errors(rng, n, 0.5)
    common = W[:, :10].sum(1)
    z = common + rng.standard_normal(n)
    return linear_draw(0.8 * z + common + v, W, z, np.r_[1, np.full(10, 1.5)], u)


def heavy_tails(rng: Generator, n: int = 300) -> Draw:
    """Errors with Student's t on 3 degrees of freedom; controls and instruments on 5."""
    W = rng.standard_t(5, (n, 150))
    E = rng.standard_t(5, (n, 20))
    E[:, 0] += 0.5 * W[:, 0]
    u = rng.standard_t(3, n)
    d = E[:, :2] @ [0.7, 0.5] + 0.4 * W[:, :3].sum(1) + 0.5 * u + rng.standard_t(3, n)
    return linear_draw(d, W, E, np.ones(6), u)


def correlated(rng: Generator, n: int = 250) -> Draw:
    """Controls that share a factor and are correlated at 0.95 with their neighbours."""
    W = ar1(rng, n, 200, 0.9) + rng.standard_normal((n, 1))
    u, v = errors(rng, n, 0.5)
    signs = (-1.0) ** np.arange(20) / np.arange(1, 21)
    z = 0.5 * W[:, :20] @ np.abs(signs) + rng.standard_normal(n)
    return linear_draw(0.8 * z + W[:, :20] @ signs + v, W, z, np.r_[1, 2 * signs], u)


def polynomial(rng: Generator, n: int = 400) -> Draw:
    """Powers and products of twelve uncentred variables as controls, and of three as instruments."""

    def terms(x: Floats) -> Floats:
        first, second = np.triu_indices(x.shape[1], 1)
        return np.c_[x, x**2, x**3, x[:, first] * x[:, second]]

    x = rng.uniform(0, 2, (n, 12))
    u, v = errors(rng, n, 0.5)
    z = rng.uniform(0, 2, (n, 3)) + 0.3 * x[:, :3] ** 2
    d = z[:, 0] + 0.4 * z[:, 1] * z[:, 2] + np.sin(2 * x[:, 0]) + v
    beta = np.zeros(103)
    beta[[0, 1, 2, 13, 15, 25, 37]] = 1, 1, -1, -0.8, 0.5, 0.3, 0.7
    return linear_draw(d, terms(x), terms(z), beta, u)


def modest_instruments(rng: Generator, n: int = 400) -> Draw:
    """Sixty equal instruments, each with a t statistic near 2."""
    W = ar1(rng, n, 60)
    E = rng.standard_normal((n, 60))
    u, v = errors(rng, n, 0.6)
    return linear_draw(0.1 * E.sum(1) + 0.3 * W[:, :3].sum(1) + v, W, E, np.ones(4), u)


GENERAL = _by_name(
    *(dense, dense_wide, sparse, wide, heteroskedastic, decaying, scattered, overidentified),
    *(many_instruments, collinear, confounded, ten_endogenous, all_endogenous, small),
    *(binary, judges, rare_dummies, heavy_tails, correlated, polynomial, modest_instruments),
)


# Shaped like applied work: dummies, judges, fixed effects and clusters. The true coefficient is 1 in all.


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


APPLIED = _by_name(
    *(faint, faint_half, faint_wide, county_dummies, sparse_fifth, uneven_noise, unequal_clusters, few_clusters),
    *(varied_effects, many_weak, many_moderate, birth_quarters, courts, courts_by_judge, courts_by_court),
    *(small_courts, siblings, idle_judges),
)


# More controls than can be kept, where selection alone fails or balancing costs most.


def _faint_effects(rng: Generator, p: int, share: float) -> Floats:
    """Of independent controls, which then explain `share` of a variable whose error has variance 1."""
    return rng.standard_normal(p) * np.sqrt(share / (1 - share) / p)


def _diffuse(rng: Generator, n: int, p: int, share: float, large: int = 0) -> Draw:
    """The same faint effects move the instrument and the outcome. So do `large` controls, and as many the outcome."""
    W = rng.standard_normal((n, p))
    u, v = errors(rng, n, 0.6)
    effects = _faint_effects(rng, p, share)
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
    traits = rng.standard_normal((n, 3))
    u, v = errors(rng, n, 0.6)
    trait_of = np.arange(p) % 3
    W = 0.7 * traits[:, trait_of] + rng.standard_normal((n, p))
    z = 0.6 * traits.sum(1) + rng.standard_normal(n)
    # The controls' coefficients are those of the traits' best prediction, which leaves about 2% of their variance.
    effects = 0.5 * 0.7 / (1 + 0.7**2 * np.bincount(trait_of)[trait_of])
    return linear_draw(z + v, W, z, np.r_[1, effects], 0.5 * traits.sum(1) - W @ effects + u)


def base_level(rng: Generator, n: int = 200, p: int = 100, regions: int = 20) -> Draw:
    """One region differs from the rest, in the instrument and in the outcome. It is the one that has no dummy."""
    x = rng.standard_normal((n, p))
    z, u, v, e = rng.standard_normal((4, n))
    dummies = np.eye(regions)[np.arange(n) % regions]
    z = z + x[:, 0] + 3 * dummies[:, 0]
    beta = np.r_[1, 1, np.zeros(p - 1), np.full(regions - 1, -3)]
    return linear_draw(z + u + v, np.c_[x, dummies[:, 1:]], z, beta, u + e)


def diffuse_uneven(rng: Generator, n: int = 200, p: int = 300) -> Draw:
    """As `diffuse_wide`, with errors that are largest where the instrument is."""
    W = rng.standard_normal((n, p))
    u, v = errors(rng, n, 0.6)
    effects = _faint_effects(rng, p, 0.5)
    own = rng.standard_normal(n)
    z = W @ effects + own
    return linear_draw(z + v, W, z, np.r_[1, effects], u * np.sqrt(0.2 + 0.8 * own**2))


def diffuse_clustered(rng: Generator, clusters: int = 50, size: int = 5, p: int = 300) -> Draw:
    """Half of the variance of each control, of the instrument's own part and of the errors is common to a cluster."""
    n, labels = clusters * size, np.repeat(np.arange(clusters), size)
    columns = (rng.standard_normal((clusters, p + 3))[labels] + rng.standard_normal((n, p + 3))) / np.sqrt(2)
    W = columns[:, :p]
    own, u, v = columns[:, p:].T
    effects = _faint_effects(rng, p, 0.4)
    z = W @ effects + own
    return linear_draw(z + 0.6 * u + 0.8 * v, W, z, np.r_[1, effects], u)._replace(clusters=labels)


def diffuse_instruments(rng: Generator, n: int = 300, p: int = 300, count: int = 30) -> Draw:
    """Each of many instruments has faint effects of its own, and shares others with the outcome."""
    W = rng.standard_normal((n, p))
    u, v = errors(rng, n, 0.6)
    effects = _faint_effects(rng, p, 0.4)
    on_instruments = np.column_stack([0.3 * effects + _faint_effects(rng, p, 0.3) for _ in range(count)])
    E = W @ on_instruments + rng.standard_normal((n, count))
    return linear_draw(E.sum(1) / np.sqrt(count) + v, W, E, np.r_[1, effects], u)


def diffuse_endogenous(rng: Generator, n: int = 250, p: int = 300) -> Draw:
    """Three endogenous regressors, each moved by two of three instruments."""
    W = rng.standard_normal((n, p))
    u = rng.standard_normal(n)
    effects = np.column_stack([_faint_effects(rng, p, 0.4) for _ in range(3)])
    E = W @ effects + rng.standard_normal((n, 3))
    D = E + 0.4 * np.roll(E, 1, axis=1) + 0.5 * u[:, None] + 0.7 * rng.standard_normal((n, 3))
    return linear_draw(D, W, E, np.r_[np.ones(3), effects @ [1, -0.5, 0.5]], u)


MANY_CONTROLS = _by_name(
    *(diffuse_tall, diffuse_wide, sparse_wide, indicators, base_level),
    *(diffuse_uneven, diffuse_clustered, diffuse_instruments, diffuse_endogenous),
)

PANEL = GENERAL | APPLIED | MANY_CONTROLS
