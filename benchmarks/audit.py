"""Whether an audit flags the methods that undercover and spares the others, and what an audit of the car data costs."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hdiv
from benchmarks import dependent_designs
from benchmarks.common import Figure, at_most, cpu_seconds, run_named
from benchmarks.inference import with_roles
from hdiv.auditing.findings import FAILS
from hdiv.auditing.plan import DEFAULT_METHODS
from hdiv.cars import ROLES as CAR_ROLES
from hdiv.cars import car_data
from hdiv.simulate.designs import replication_rng
from hdiv.simulate.panel import PANEL, RECORD_SEED

SEED = int(os.environ.get("HDIV_BENCHMARK_SEED", RECORD_SEED))
DATA_SETS = 10
REBUILT = int(os.environ.get("HDIV_BENCHMARK_REPS", 50))
"""The samples in each audit."""
TRUE_REPS = 4 * REBUILT
CAR_REPS = 200

METHODS: dict[str, dict[str, Any]] = {
    "refit": {"method": "refit", "splits": 1},
    "refit, selecting": {"method": "refit", "splits": 1, "tuning": {"controls": "select"}},
    "paper": {"method": "paper", "splits": 1},
    "2sls": {"method": "2sls"},
}
DESIGNS = {
    "county_dummies": ["refit", "refit, selecting"],
    "faint": ["refit, selecting"],
    "sparse_fifth": ["refit, selecting"],
    "small": ["refit", "paper"],
    "many_moderate": ["refit", "2sls"],
    "courts": ["2sls"],
    "courts_by_judge": ["refit", "2sls"],
    "unequal_clusters": ["refit"],
    "sparse": ["refit"],
    "faint_wide": ["refit", "refit, selecting"],
    "base_level": ["refit"],
}
NAMED_RULES = {
    "months": "newey_west(4)",
    "months_many_controls": "newey_west(4)",
    "common_shocks": "driscoll_kraay(4)",
    "towns": "conley(200)",
    "industries": "akm",
    "big_industries": "akm",
}
"""Designs with dependent errors. Each is audited with hdiv's own rule, and with this one."""


def data_set(design: str, number: int) -> tuple[pd.DataFrame, dict[str, Any], float]:
    """A table, the arguments that fit it, and the true coefficient."""
    if design in NAMED_RULES:
        case = dependent_designs.DESIGNS[design](replication_rng(SEED, number))
        return case.table, case.model | case.errors | {"n_jobs": 1}, 1.0
    draw = PANEL[design](replication_rng(SEED, number))
    return *with_roles(draw), float(draw.beta[0])


def true_coverage(design: str, method: str, cov: str) -> float:
    """Over new data sets from the design, none of which is audited."""
    hits = 0
    for number in range(DATA_SETS, DATA_SETS + TRUE_REPS):
        frame, arguments, truth = data_set(design, number)
        lower, upper = hdiv.fit(frame, **arguments, **METHODS[method], cov=cov).conf_int().iloc[0]
        hits += lower < truth < upper
    return hits / TRUE_REPS


def audits(design: str, labels: list[str], cov: str) -> pd.DataFrame:
    methods = {label: METHODS[label] for label in labels}
    tables = []
    for number in range(DATA_SETS):
        frame, arguments, _ = data_set(design, number)
        found = hdiv.audit(frame, **arguments, methods=methods, reps=REBUILT, placebos=0, splits=1, cov=cov)
        tables.append(found.table)
    return pd.concat(tables)


def flags(design: str, labels: list[str], cov: str = "robust") -> Iterator[Figure]:
    found = audits(design, labels, cov)
    for method in labels:
        truth = true_coverage(design, method, cov)
        flagged = int((found.verdict[method] == FAILS).sum())
        target, met = "", None
        if truth < 0.6:
            target, met = "≥ 8", flagged >= 8
        elif truth >= 0.94:
            target, met = "≤ 1", flagged <= 1
        least, median, most = np.quantile(found.coverage[method], [0, 0.5, 1])
        detail = (
            f"true coverage {truth:.3f} in {TRUE_REPS} data sets; "
            f"audited {median:.2f}, from {least:.2f} to {most:.2f}, in {REBUILT} samples each"
        )
        work = f"`{design}`, {method}" + ("" if cov == "robust" else f", `{cov}`")
        yield Figure(work, f"fails in {flagged} of {DATA_SETS}", target, met, detail)


def rules(design: str) -> Iterator[Figure]:
    for cov in ("robust", NAMED_RULES[design]):
        yield from flags(design, ["refit"], cov)


def cars() -> Iterator[Figure]:
    """In CPU time on one thread, with the audit's placebos counted."""
    data = car_data()

    def separate_fits(count: int) -> None:
        for method in DEFAULT_METHODS:
            for _ in range(count):
                hdiv.fit(data, **CAR_ROLES, method=method, n_jobs=1)

    separate_fits(1)
    ours = cpu_seconds(lambda: print(hdiv.audit(data, **CAR_ROLES, reps=CAR_REPS, n_jobs=1)))
    work = f"An audit of the car data with {CAR_REPS} samples and three methods, against {CAR_REPS} fits of each"
    yield at_most(work, ours, cpu_seconds(lambda: separate_fits(CAR_REPS)), 1)


if __name__ == "__main__":
    of_methods = {design: partial(flags, design, labels) for design, labels in DESIGNS.items()}
    of_rules = {design: partial(rules, design) for design in NAMED_RULES}
    run_named({"audit": of_methods | {"cars": cars}, "audit_dependent": of_rules})
