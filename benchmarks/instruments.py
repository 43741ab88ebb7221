"""The coverage of LIML and Fuller, of the further weak-instrument sets, and of first stages after selection."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.common import Figure, by_name, run_named
from benchmarks.inference import figure, fit_draw, shares
from hdiv.simulate.designs import Design, Draw, errors, linear_draw
from hdiv.simulate.panel import APPLIED, faint_wide, sparse_fifth

REPS = 1000
FEWER_REPS = 400
_BIAS_WARNINGS = {"many_instruments", "instruments_within_clusters"}

fitted = partial(fit_draw, splits=1)


def unequal_caseloads(rng: Generator) -> Draw:
    """The judges with few cases have the noisier outcomes, which biases LIML."""
    judge = np.repeat(np.arange(120), [3] * 100 + [35] * 20)
    u, v = errors(rng, len(judge), 0.6)
    d = 0.45 * rng.standard_normal(120)[judge] + v
    y = d + np.where(judge < 100, 1.8, 0.7) * u
    return Draw(y, d[:, None], np.empty((len(y), 0)), np.eye(120)[judge, 1:], np.ones(1))


def cluster_shocks(rng: Generator) -> Draw:
    """Forty instruments vary only between 200 clusters, whose shocks move both the regressor and the outcome."""
    group = np.arange(1000) // 5
    E = rng.standard_normal((200, 40))[group]
    shock_u, shock_v = errors(rng, 200, 0.8)
    d = 0.1 * E.sum(1) + 0.7 * shock_v[group] + rng.standard_normal(1000)
    y = d + 0.7 * shock_u[group] + rng.standard_normal(1000)
    return Draw(y, d[:, None], np.empty((1000, 0)), E, np.ones(1), clusters=group)


def k_class() -> Iterator[Figure]:
    designs = APPLIED | {design.__name__: design for design in (unequal_caseloads, cluster_shocks)}

    def trial(design: str, method: str, cov: str, rng: Generator) -> list[bool]:
        result = fitted(designs[design](rng), method=method, cov=cov)
        lower, upper = result.conf_int().iloc[0]
        return [lower < 1 < upper, any(notice.code in _BIAS_WARNINGS for notice in result.warnings)]

    cases = [("many_moderate", *how, REPS) for how in (("liml", "robust"), ("liml", "classical"), ("fuller", "robust"))]
    others = ("courts", "courts_by_judge", "siblings", "unequal_caseloads", "cluster_shocks")
    for design, method, cov, reps in cases + [(design, "liml", "robust", FEWER_REPS) for design in others]:
        covered, warned = shares(partial(trial, design, method, cov), reps)
        found = figure(f"`{method}` with {cov} errors on `{design}`", covered, reps, 0.93 if warned < 0.5 else 0.01)
        yield found._replace(detail=f"{reps} samples; {warned:.0%} warn of bias")


def heteroskedastic(rng: Generator, strengths: list[float], count: int, groups: int) -> Draw:
    """Each regressor has one instrument with that concentration. The errors' spread depends on the first instrument."""
    n, m = 600, len(strengths)
    group = np.arange(n) % (groups or n)

    def shared(columns: int) -> np.ndarray:
        return (rng.standard_normal((n, columns)) + rng.standard_normal((n, columns))[group]) / np.sqrt(2)

    E, W = shared(count), rng.standard_normal((n, 3))
    u = shared(1)[:, 0] * np.sqrt(0.3 + 0.7 * E[:, 0] ** 2)
    D = E[:, :m] * np.sqrt(np.array(strengths) / n) + 0.6 * u[:, None] + 0.8 * shared(m)
    y = D.sum(1) + W[:, 0] + u
    return Draw(y, D, W, E, np.r_[np.ones(m + 1), 0, 0], clusters=group if groups else None)


def sets() -> Iterator[Figure]:
    def trial(test: str | None, design: tuple[list[float], int, int], rng: Generator) -> bool:
        result = fitted(heteroskedastic(rng, *design), method="2sls")
        return any(lower <= 1 <= upper for lower, upper in result.weak_iv_set(target="d0", test=test))

    cases: list[tuple[str, str | None, tuple[list[float], int, int]]] = [
        ("one weak regressor, 5 instruments", "clr", ([5], 5, 0)),
        ("one weak regressor, 5 instruments, 60 clusters", "clr", ([15], 5, 60)),
        ("one weak regressor, 1 instrument, 10 clusters", None, ([15], 1, 10)),
        ("one weak regressor, 3 instruments, 20 clusters", None, ([15], 3, 20)),
        ("a weak target and a strong regressor, 5 instruments", "ar", ([5, 300], 5, 0)),
        ("a weak target and a strong regressor, 5 instruments", "clr", ([5, 300], 5, 0)),
        ("two weak regressors, 5 instruments", "ar", ([5, 5], 5, 0)),
        ("a weak target and a strong regressor, 80 instruments", None, ([20, 600], 80, 0)),
    ]
    warnings.filterwarnings("ignore", "The robust likelihood-ratio test")
    for label, test, design in cases:
        covered = float(shares(partial(trial, test, design), FEWER_REPS))
        yield figure(f"{f'`{test}`' if test else 'The default'}: {label}", covered, FEWER_REPS, 0.93)
    yield from strong_sets()


def strong_sets() -> Iterator[Figure]:
    def trial(test: str, count: int, rng: Generator) -> list[float]:
        result = fitted(heteroskedastic(rng, [2000], count, 50))
        pieces = result.weak_iv_set(test=test)
        lower, upper = result.conf_int().iloc[0]
        return [any(a <= 1 <= b for a, b in pieces), sum(b - a for a, b in pieces) / (upper - lower)]

    for test, count, label in (("ar", 1, "1 instrument"), ("ar", 2, "2 instruments"), ("clr", 5, "5 instruments")):
        covered, ratio = shares(partial(trial, test, count), FEWER_REPS)
        found = figure(f"`{test}`: one strong regressor, {label}, 50 clusters", covered, FEWER_REPS, 0.93)
        yield found._replace(detail=f"{FEWER_REPS} samples; {ratio:.2f} times the default's interval")


def weakly_balanced(rng: Generator, count: int, on_instruments: float, on_regressor: float, on_outcome: float) -> Draw:
    """Next to irrelevant instruments, and 300 controls for 200 rows whose faint effects have these sizes."""
    W, (u, v) = rng.standard_normal((200, 300)), errors(rng, 200, 0.8)
    effects = rng.standard_normal(300) / np.sqrt(300)
    E = on_instruments * (W @ effects)[:, None] + rng.standard_normal((200, count))
    return linear_draw(0.05 * E.sum(1) + on_regressor * W @ effects + v, W, E, np.r_[1, on_outcome * effects], u)


def balanced_sets() -> Iterator[Figure]:
    def trial(design: tuple[int, float, float, float], rng: Generator) -> bool:
        pieces = fitted(weakly_balanced(rng, *design)).weak_iv_set()
        return any(lower <= 1 <= upper for lower, upper in pieces)

    for label, design in {
        "1 weak instrument, faint effects on the regressor alone": (1, 0, 2, 0),
        "1 weak instrument, faint effects on all": (1, 1, 1, 1),
        "3 weak instruments, faint effects on all": (3, 0.7, 1, 1),
        "8 weak instruments, faint effects on all": (8, 0.5, 1, 1),
        "25 weak instruments, faint effects on all": (25, 0.3, 1, 1),
    }.items():
        covered = float(shares(partial(trial, design), REPS))
        yield figure(f"The default: 300 controls for 200 rows, {label}", covered, REPS, 0.92)


def after_selection() -> Iterator[Figure]:
    def trial(design: Design, rng: Generator) -> list[bool]:
        result = fitted(design(rng))
        return [table.lower.item() < 1 < table.upper.item() for table in (result.first_stage(), result.reduced_form())]

    for design, label in ((partial(sparse_fifth, n=200, p=300), "four large ones"), (faint_wide, "all faint")):
        for name, covered in zip(
            ("First stage", "Reduced form"), shares(partial(trial, design), FEWER_REPS), strict=True
        ):
            yield figure(f"{name}: 300 controls for 200 rows, {label}", covered, FEWER_REPS, 0.92)


if __name__ == "__main__":
    weak_sets = by_name(sets, balanced_sets)
    run_named({"k_class": by_name(k_class), "weak_sets": weak_sets, "first_stage": by_name(after_selection)})
