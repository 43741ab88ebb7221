"""What ten times as much of each dimension costs, in time and in memory, for fits, questions and audits."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hdiv
from benchmarks.common import Figure, cpu_seconds, main, peak_bytes
from benchmarks.data import ROLES, simulated
from hdiv.pipeline.threads import single_threaded_blas

LINEAR, SQUARE = 15, 150
"""The most that the time may grow. A Gram matrix of ten times the columns is a hundred times the work."""
_MEMORY_TO_TIME = 0.7
"""Memory may grow as the data do, with a twentieth to spare."""
JUDGES = "y ~ [d ~ C(judge)]"
_SCRATCH = TemporaryDirectory()

Work = Callable[[], Any]
Model = tuple[Any, dict[str, Any]]


class Case(NamedTuple):
    title: str
    """With the smaller size."""
    model: Callable[[int], Model]
    """From the factor 1 or 10."""
    ask: Callable[[hdiv.Result], Any] | None = None
    """A question, which is timed without its fit."""
    most: int = LINEAR
    run: Callable[..., Any] = hdiv.fit


def labelled(rows: int, controls: int = 10, instruments: int = 1, **levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    table = simulated(rows, controls, instruments)
    return table.assign(**{name: rng.integers(count, size=rows) for name, count in levels.items()})


def plain(rows: int, controls: int = 10, instruments: int = 1, **settings: Any) -> Model:
    return labelled(rows, controls, instruments), ROLES | settings


def with_labels(rows: int, levels: dict[str, int], instruments: int = 1, **settings: Any) -> Model:
    return labelled(rows, 10, instruments, **levels), ROLES | settings


def cases(rows: int, judges: int, covariates: int = 2, **settings: Any) -> Model:
    """Courts of ten judges, over twenty years."""
    rng = np.random.default_rng(0)
    judge, (u, v) = rng.integers(judges, size=rows), rng.standard_normal((2, rows))
    d = 1.0 * (0.6 * rng.standard_normal(judges)[judge] + 0.6 * u + 0.8 * v > 0)
    columns = {"y": d + u, "d": d, "judge": judge, "court": judge // 10, "year": rng.integers(20, size=rows)}
    table = pd.DataFrame(rng.standard_normal((rows, covariates))).add_prefix("c_").assign(**columns)
    return table, {"formula": JUDGES, "absorb": "court"} | settings


def places(rows: int) -> Model:
    rng = np.random.default_rng(0)
    table = labelled(rows).assign(lat=rng.uniform(30, 48, rows), lon=rng.uniform(-120, -75, rows))
    return table, ROLES | {"coordinates": ["lat", "lon"]}


def sectors(rows: int, count: int) -> Model:
    rng = np.random.default_rng(0)
    shares = pd.DataFrame(rng.random((rows, count)) * (rng.random((rows, count)) < 0.1)).add_prefix("s_")
    table = labelled(rows).assign(z_0=shares @ rng.standard_normal(count) / np.sqrt(count / 30))
    return pd.concat([table.assign(d=table.d + table.z_0), shares], axis=1), ROLES | {"shares": "s_*"}


def panel(units: int, periods: int) -> Model:
    unit, period = np.divmod(np.arange(units * periods), periods)
    formula = "diff(y) ~ lag(x_0) + [diff(d) ~ diff(z_0)]"
    settings = {"formula": formula, "panel": ["unit", "period"], "cluster": "unit"}
    return labelled(len(unit)).assign(unit=unit, period=period), settings


def groups(rows: int, count: int) -> Model:
    path = Path(_SCRATCH.name, f"{rows}.csv")
    labelled(rows, group=count).to_csv(path, index=False)
    return path, ROLES | {"by": "group"}


def _crossed(k: int, workers: int = 1000, firms: int = 100, towns: int | None = None, **settings: Any) -> Model:
    """The towns grow with the rest, unless their number is given."""
    levels = {"worker": workers * k, "firm": firms * k, "town": towns or 100 * k}
    return with_labels(10_000 * k, levels, absorb=["worker", "firm"], cluster="town", **settings)


def _clustered(k: int, instruments: int = 1) -> Model:
    return with_labels(20_000 * k, {"firm": 40}, instruments, cluster="firm")


FITS = {
    "rows": Case("Rows, from 50,000", lambda k: plain(50_000 * k)),
    "rows_instruments": Case("Rows, from 20,000, with 50 instruments", lambda k: plain(20_000 * k, 10, 50)),
    "controls": Case("Controls, from 100, on 20,000 rows", lambda k: plain(20_000, 100 * k), most=SQUARE),
    "wide": Case("Controls, from 400, on 500 rows", lambda k: plain(500, 400 * k), most=SQUARE),
    "instruments": Case("Instruments, from 50, on 20,000 rows", lambda k: plain(20_000, 10, 50 * k), most=SQUARE),
    "clusters": Case(
        "Clusters, from 1,000, with the rows", lambda k: with_labels(20_000 * k, {"g": 1000 * k}, cluster="g")
    ),
    "large_clusters": Case("Rows, from 20,000, in 40 clusters", _clustered),
    "two_ways": Case(
        "Two ways of clustering, from 200 each, with the rows",
        lambda k: with_labels(20_000 * k, {"g": 200 * k, "h": 200 * k}, cluster=["g", "h"]),
    ),
    "levels": Case(
        "Absorbed levels, from 2,000, with the rows", lambda k: with_labels(20_000 * k, {"g": 2000 * k}, absorb="g")
    ),
    "crossed": Case("Two absorbed effects crossed by clusters, from 10,000 rows", _crossed),
    "crossed_2sls": Case("The same by 2SLS", partial(_crossed, method="2sls")),
    "crossed_large": Case("The same by the default, in 50 clusters", partial(_crossed, towns=50)),
    "crossed_square": Case(
        "The same with two effects of 200 levels each, and 50 clusters, all growing",
        lambda k: _crossed(k, workers=200, firms=200, towns=50 * k),
    ),
    "judges": Case("Judges, from 200, with the rows", lambda k: cases(20_000 * k, 200 * k)),
    "judges_by_judge": Case("The same, clustered by judge", lambda k: cases(20_000 * k, 200 * k, cluster="judge")),
    "judges_two_ways": Case(
        "The same, clustered by judge and year", lambda k: cases(20_000 * k, 200 * k, cluster=["judge", "year"])
    ),
    "judges_two_ways_cells": Case(
        "The same, with an effect for each court in each year",
        lambda k: cases(20_000 * k, 200 * k, cluster=["judge", "year"], absorb="court^year"),
    ),
    "periods": Case(
        "Periods, from 10,000", lambda k: (labelled(10_000 * k).assign(t=range(10_000 * k)), ROLES | {"time": "t"})
    ),
    "places": Case("Places, from 5,000", lambda k: places(5000 * k)),
    "sectors": Case("Sectors, from 100, on 10,000 rows", lambda k: sectors(10_000, 100 * k), most=SQUARE),
    "lags": Case("Units of a panel with lags, from 2,000", lambda k: panel(2000 * k, 10)),
    "groups": Case("Groups of a CSV file, from 10, with the rows", lambda k: groups(5000 * k, 10 * k)),
}
QUESTIONS = {
    "first_stage": Case(
        "`first_stage` with judges clustered by year, from 200",
        lambda k: cases(20_000 * k, 200 * k, cluster="year"),
        hdiv.Result.first_stage,
    ),
    "first_stage_by_judge": Case(
        "The same, clustered by judge", lambda k: cases(20_000 * k, 200 * k, cluster="judge"), hdiv.Result.first_stage
    ),
    "balance": Case("`balance_test` of controls, from 10", lambda k: plain(10_000, 10 * k), hdiv.Result.balance_test),
    "balance_judges": Case(
        "`balance_test` of other covariates with 200 judges, from 10",
        lambda k: cases(20_000, 200, 10 * k),
        lambda result: result.balance_test("c_*"),
    ),
    "joint_balance": Case(
        "`joint_balance_test` with judges, from 200",
        lambda k: cases(20_000 * k, 200 * k),
        lambda result: result.joint_balance_test("c_*"),
    ),
    "monotonicity": Case(
        "`monotonicity_test` with judges, from 200", lambda k: cases(20_000 * k, 200 * k), hdiv.Result.monotonicity_test
    ),
    "influence_rows": Case("`influence` of rows, from 20,000", lambda k: plain(20_000 * k), hdiv.Result.influence),
    "influence": Case("`influence` of 40 clusters, from 20,000 rows", _clustered, hdiv.Result.influence),
    "sensitivity": Case("`sensitivity`, from 20,000 rows", _clustered, lambda result: result.sensitivity("x_0")),
    "direct_effect": Case("`direct_effect`, from 20,000 rows", _clustered, lambda result: result.direct_effect(0, 1)),
    "bootstrap": Case(
        "`wild_bootstrap` by clusters, from 50, with the rows",
        lambda k: with_labels(20_000 * k, {"g": 50 * k}, cluster="g"),
        hdiv.Result.wild_bootstrap,
    ),
    "set": Case(
        "The likelihood-ratio set, from 20,000 rows",
        partial(_clustered, instruments=5),
        lambda result: result.weak_iv_set(test="clr"),
    ),
}
_audit = partial(hdiv.audit, methods="refit", reps=10, placebos=0)
AUDITS = {
    "audit_controls": Case(
        "An audit of ten samples: controls, from 100", lambda k: plain(5000, 100 * k), most=SQUARE, run=_audit
    ),
    "audit_instruments": Case("Its instruments, from 50", lambda k: plain(5000, 10, 50 * k), most=SQUARE, run=_audit),
    "audit_judges": Case(
        "Its judges, from 100, with the rows", lambda k: cases(5000 * k, 100 * k, cluster="judge"), run=_audit
    ),
}


def prepared(case: Case, factor: int) -> Callable[[], Work]:
    """A result remembers its answers, so each question gets a fit of its own."""
    data, settings = case.model(factor)
    fit = partial(case.run, data, **settings, n_jobs=1)
    return lambda: fit if case.ask is None else partial(case.ask, fit())


def measured(case: Case) -> Iterator[Figure]:
    small, large = prepared(case, 1), prepared(case, 10)
    small()()  # loads the libraries
    times = [min(cpu_seconds(new()) for _ in range(repeats)) for new, repeats in ((small, 3), (large, 1))]
    sizes = [peak_bytes(new()) / 1e6 for new in (small, large)]
    time, memory = times[1] / times[0], sizes[1] / sizes[0]
    detail = f"{times[0]:.2g} s to {times[1]:.2g} s; memory {memory:.1f}×, to {sizes[1]:,.0f} MB"
    is_met = time <= case.most and memory <= case.most * _MEMORY_TO_TIME
    yield Figure(case.title, f"{time:.1f}×", f"≤ {case.most}×", is_met, detail)


if __name__ == "__main__":
    with single_threaded_blas():
        main("speed_tenfold", {name: partial(measured, case) for name, case in (FITS | QUESTIONS | AUDITS).items()})
