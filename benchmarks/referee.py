"""The level and power of the wild bootstrap and of the tests for judges, and the bootstrap's time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import hdiv
from benchmarks.common import Figure, at_most, by_name, cpu_seconds, run_named
from benchmarks.dependent_designs import DESIGNS
from benchmarks.inference import figure, shares
from hdiv.pipeline.threads import single_threaded_blas

REPS, FEWER_REPS = 500, 200
COVARIATES = ["age", "female", "priors", "veteran"]
ONE_FIT = {"splits": 1, "n_jobs": 1}

Model = tuple[pd.DataFrame, dict[str, Any]]


def courts(
    rng: Generator,
    cases: int = 3000,
    judges: int = 60,
    spread: float = 0.2,
    shift: int = 1,
    apart: float = 0.5,
    defiers: float = 0.0,
    sorting: float = 0.0,
    **settings: Any,
) -> Model:
    """Courts of six judges, who detain a case if its risk is above their own bar. Covariates predict that risk.

    Args:
        spread: The judges' rates lie so far either side of a half.
        shift: So many cases go to a judge together, and share a shock.
        apart: How far the outcomes of those who are always or never detained lie from the compliers'.
        defiers: The share of cases for which the judges' order is reversed. Their outcomes are higher.
        sorting: How much older the strict judges' cases are.
    """
    shifts = np.arange(cases) // shift
    judge, shock = (draws[shifts] for draws in (rng.integers(judges, size=cases), rng.standard_normal(cases)))
    strictness = rng.uniform(-1, 1, judges)[judge]
    own = rng.standard_normal((3, cases))
    age, noise, error = (own + shock) / np.sqrt(2) if shift > 1 else own
    female, priors, veteran = rng.random(cases) < 0.3, rng.poisson(1.5, cases), rng.random(cases) < 0.03
    risk = pd.Series(0.5 * age + 0.4 * priors - 0.5 * female + noise).rank(pct=True).to_numpy() - 0.5
    defies = rng.random(cases) < defiers
    d = risk + spread * np.where(defies, -strictness, strictness) > 0
    y = d + apart * np.sign(risk) * (np.abs(risk) > spread) + 5 * defies + error
    table = pd.DataFrame({"y": y, "d": d, "judge": judge, "court": judge // 6, "shift": shifts})
    table = table.assign(age=age + sorting * strictness, female=female, priors=priors, veteran=veteran)
    return table, {"formula": "y ~ [d ~ C(judge)]", "absorb": "court"} | ONE_FIT | settings


JUDGES = {
    "60 judges": courts,
    "300 judges with ten cases each": partial(courts, judges=300, spread=0.35),
    "clustered by judge": partial(courts, cluster="judge"),
    "shifts of five cases": partial(courts, shift=5, spread=0.3, cluster="shift"),
    "`ujive`": partial(courts, method="ujive"),
}


def _rate(work: str, rejects: Callable[[Generator], bool], reps: int, least: float = 0, most: float = 0.08) -> Figure:
    return figure(work, float(shares(rejects, reps)), reps, least, most)


def monotonicity() -> Iterator[Figure]:
    def rejects(design: Callable[[Generator], Model], rng: Generator) -> bool:
        table, model = design(rng)
        return hdiv.fit(table, **model).monotonicity_test().p_value < 0.05

    # Far apart, most bins hold no complier, which is the edge of the hypothesis.
    designs = {name: partial(design, apart=10) for name, design in JUDGES.items()}
    designs["weak judges"] = partial(courts, apart=10, spread=0.08)
    designs["`2sls`"] = partial(courts, apart=10, method="2sls")
    designs["compliers in every bin"] = courts
    for name, design in designs.items():
        yield _rate(f"Monotonicity holds: {name}", partial(rejects, design), FEWER_REPS)
    defying = partial(courts, defiers=0.2, spread=0.4)
    yield _rate("A fifth of the cases defy their judge", partial(rejects, defying), FEWER_REPS, 0.5, 1)


def _dependent(name: str, rng: Generator) -> Model:
    """The covariates are the errors of this sample and of two others, and so depend across rows as errors do."""
    table, model, errors = DESIGNS[name](rng)
    others = [table, DESIGNS[name](rng).table, DESIGNS[name](rng).table]
    return table.assign(**{f"c{j}": each.y - each.d for j, each in enumerate(others)}), model | errors | ONE_FIT


def joint_balance() -> Iterator[Figure]:
    def rejects(design: Callable[[Generator], Model], covariates: Any, rng: Generator) -> bool:
        table, model = design(rng)
        return hdiv.fit(table, **model).joint_balance_test(covariates).p_value < 0.05

    designs = JUDGES | {"judges who do not differ": partial(courts, spread=0), "`2sls`": partial(courts, method="2sls")}
    for name, design in designs.items():
        yield _rate(f"Balance holds: {name}", partial(rejects, design, COVARIATES), REPS)
    for name in ("months", "towns", "industries"):
        yield _rate(f"Balance holds: `{name}`", partial(rejects, partial(_dependent, name), "c?"), REPS)
    sorted_cases = partial(rejects, partial(courts, sorting=0.15), COVARIATES)
    yield _rate("Strict judges get older cases", sorted_cases, FEWER_REPS, 0.5, 1)


def firms(rng: Generator, sizes: np.ndarray, instruments: int = 1, strength: float = 1.0, controls: int = 3) -> Model:
    """Half of the variance of each instrument and error is its firm's."""
    firm = np.repeat(np.arange(len(sizes)), sizes)

    def column(width: int) -> np.ndarray:
        return (rng.standard_normal((len(sizes), width))[firm] + rng.standard_normal((len(firm), width))) / np.sqrt(2)

    Z, (u, v), W = column(instruments), column(2).T, rng.standard_normal((len(firm), controls))
    d = strength * Z.sum(axis=1) / np.sqrt(instruments) + 0.6 * u + 0.8 * v
    table = pd.DataFrame(Z).add_prefix("z").join(pd.DataFrame(W).add_prefix("x")).assign(d=d, y=d + u, firm=firm)
    return table, {"outcome": "y", "endogenous": "d", "controls": "x*", "instruments": "z*", "cluster": "firm"}


def bootstrap() -> Iterator[Figure]:
    def rejects(design: Callable[[Generator], Model], rng: Generator) -> tuple[bool, bool]:
        table, model = design(rng)
        result = hdiv.fit(table, **model, **ONE_FIT, method="2sls")
        return result.wild_bootstrap(1, reps=399).p_value <= 0.05, result.lincom("d = 1").p_value < 0.05

    designs = {
        "8 clusters": partial(firms, sizes=np.full(8, 40)),
        "12 clusters of very different sizes": partial(firms, sizes=np.geomspace(5, 200, 12).astype(int)),
        "15 clusters and three instruments": partial(firms, sizes=np.full(15, 30), instruments=3),
        "20 clusters and a weak instrument": partial(firms, sizes=np.full(20, 20), strength=0.15),
    }
    for name, design in designs.items():
        ours, usual = shares(partial(rejects, design), REPS)
        found = figure(f"Wild bootstrap of a true value: {name}", ours, REPS, 0, 0.08)
        yield found._replace(detail=f"{found.detail}; the t test of 2SLS rejects {usual:.3f}")


def bootstrap_time() -> Iterator[Figure]:
    for clusters, instruments in ((20, 1), (50, 1), (50, 3), (500, 1)):
        table, model = firms(np.random.default_rng(0), np.full(clusters, 10**6 // clusters), instruments, controls=10)
        fit = partial(hdiv.fit, table, **model, method="2sls", n_jobs=1)
        with single_threaded_blas():
            result = fit()
            times = cpu_seconds(result.wild_bootstrap, 3), cpu_seconds(fit, 3)
        some = "one instrument" if instruments == 1 else f"{instruments} instruments"
        yield at_most(f"9,999 wild draws on 1,000,000 rows, {clusters} clusters and {some}, over 2SLS", *times, 2)


if __name__ == "__main__":
    run_named({"referee": by_name(monotonicity, joint_balance, bootstrap), "speed_bootstrap": by_name(bootstrap_time)})
