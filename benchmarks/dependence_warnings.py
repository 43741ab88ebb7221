"""How often the warnings `dependent_rows` and `persistent_errors` are given, where they are due and elsewhere."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import hdiv
from benchmarks.common import Figure, by_name, main
from benchmarks.dependent_designs import DESIGNS, Case, months, towns
from benchmarks.inference import figure, shares, with_roles
from hdiv.simulate.panel import PANEL

REPS, FEWER_REPS = 1000, 100
PANEL_DESIGNS = (
    *("small", "binary", "heavy_tails", "rare_dummies", "judges", "county_dummies", "varied_effects"),
    *("courts", "courts_by_judge", "siblings", "unequal_clusters", "few_clusters"),
)

Model = tuple[pd.DataFrame, dict[str, Any]]


def _rate(code: str, design: Callable[[Generator], Model], reps: int) -> float:
    def is_given(rng: Generator) -> bool:
        table, settings = design(rng)
        return code in [warning.code for warning in hdiv.fit(table, **settings | {"splits": 1, "n_jobs": 1}).warnings]

    return float(shares(is_given, reps))


def _untold(name: str, rng: Generator, order: str = "", hidden: tuple[str, ...] = (), **settings: Any) -> Model:
    """Without the design's own setting. `order` is "shuffled", or a column to sort by."""
    table, model, _ = DESIGNS[name](rng)
    if order:
        table = table.sample(frac=1, random_state=rng) if order == "shuffled" else table.sort_values(order)
    return table.drop(columns=list(hidden)), model | settings


def _independent_errors(rng: Generator) -> Model:
    table, model, _ = months(rng, p=50)
    return table.assign(y=table.d + rng.standard_normal(len(table))), model


def _from_panel(name: str, rng: Generator) -> Model:
    return with_roles(PANEL[name](rng))


def dependent_rows() -> Iterator[Figure]:
    due = {
        "`months`": (partial(_untold, "months"), REPS, 0.9),
        "`months`, with no column of times": (partial(_untold, "months", hidden=("month",)), FEWER_REPS, 0.9),
        "`months`, shuffled": (partial(_untold, "months", order="shuffled"), FEWER_REPS, 0.9),
        "`months_many_controls`": (partial(_untold, "months_many_controls"), FEWER_REPS, 0),
        "`common_shocks`": (partial(_untold, "common_shocks"), FEWER_REPS, 0),
        "`common_shocks`, clustered by unit": (partial(_untold, "common_shocks", cluster="unit"), FEWER_REPS, 0),
        "`year_effects`": (partial(_untold, "year_effects"), FEWER_REPS, 0),
        "`towns`": (partial(_untold, "towns"), FEWER_REPS, 0),
        "`towns_many_controls`": (partial(_untold, "towns_many_controls"), FEWER_REPS, 0),
    }
    for label, (design, reps, least) in due.items():
        yield figure(f"Due: {label}", _rate("dependent_rows", design, reps), reps, least)


def independent_rows() -> Iterator[Figure]:
    undue = {
        "`months_independent`": (partial(_untold, "months_independent"), REPS),
        "`months_independent`, sorted by the outcome": (partial(_untold, "months_independent", order="y"), FEWER_REPS),
        "Persistent instruments and 50 controls, with independent errors": (_independent_errors, REPS),
        "`towns_independent`": (partial(_untold, "towns_independent"), FEWER_REPS),
        "`units_alone`, clustered by unit": (partial(_untold, "units_alone", cluster="unit"), FEWER_REPS),
        **{f"`{name}`": (partial(_from_panel, name), FEWER_REPS) for name in PANEL_DESIGNS},
    }
    for label, (design, reps) in undue.items():
        yield figure(f"Not due: {label}", _rate("dependent_rows", design, reps), reps, 0, 0.02)


def _told(design: Callable[[Generator], Case], rng: Generator) -> Model:
    table, model, errors = design(rng)
    return table, model | errors


def _random_walks(rng: Generator) -> Case:
    """Every variable of `months` is one."""
    case = months(rng, rho=0)
    return case._replace(table=case.table.cumsum().assign(month=np.arange(len(case.table))))


def persistent_errors() -> Iterator[Figure]:
    due = {
        "random walks, 200 periods": (_random_walks, 0.5),
        "`months` at a correlation of 0.9": (partial(months, rho=0.9), 0),
        "`towns` with a reach of 2,000 km": (partial(towns, reach=2000), 0),
    }
    for label, (design, least) in due.items():
        yield figure(f"Due: {label}", _rate("persistent_errors", partial(_told, design), FEWER_REPS), FEWER_REPS, least)
    for name in ("months", "months_with_gaps", "days", "common_shocks", "persistent_units", "towns", "towns_weighted"):
        rate = _rate("persistent_errors", partial(_told, DESIGNS[name]), FEWER_REPS)
        yield figure(f"Not due: `{name}`", rate, FEWER_REPS, 0, 0.05)


if __name__ == "__main__":
    main("dependence_warnings", by_name(dependent_rows, independent_rows, persistent_errors))
