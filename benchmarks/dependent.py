"""Errors that depend across time, space or sectors: the default method beside the usual rules.

Name designs to measure only those. Each writes its own row, so a run can be split or resumed.
"""

from collections.abc import Iterator
from typing import Any

import pandas as pd

import hdiv
from benchmarks.common import PUBLISHED, record_by_design
from benchmarks.dependent_designs import DESIGNS, Case
from benchmarks.inference import SEED
from hdiv.simulate.designs import replication_rng

TABLE = PUBLISHED / "calibration_dependent.csv"
REPS = 1000
TRUTHS = {"d": 1, "x_0": 1, "x_1": 0}


def usual_rule(case: Case) -> dict[str, Any]:
    """With the lags that Stock and Watson's textbook gives. These rules take no clusters."""
    errors = {name: value for name, value in case.errors.items() if name != "cluster"}
    if "time" in errors:
        return errors | {"cov": f"driscoll_kraay({int(0.75 * case.table[errors['time']].nunique() ** (1 / 3))})"}
    return errors | {"cov": "conley(200)" if "coordinates" in errors else "akm"}


def replicate(design: str, number: int) -> Iterator[tuple[str, float]]:
    case = DESIGNS[design](replication_rng(SEED, number))
    truths = pd.Series({name: value for name, value in TRUTHS.items() if name in case.table})

    def fit(**settings: Any) -> hdiv.Result:
        return hdiv.fit(case.table, **case.model, **settings, seed=number, n_jobs=1)

    def interval(prefix: str, result: hdiv.Result) -> Iterator[tuple[str, float]]:
        lower, upper = result.conf_int().loc["d"]
        yield from {f"{prefix}coverage": lower <= 1 <= upper, f"{prefix}length": upper - lower}.items()

    result = fit(**case.errors, targets=list(truths.index))
    yield from interval("", result)
    yield "joint_rejections", result.wald_test(list(truths.index), truths).p_value < 0.05
    yield "set_coverage", any(lower <= 1 <= upper for lower, upper in result.weak_iv_set(target="d"))
    if test := result.diagnostics.overidentification:
        yield "j_rejections", test.p_value < 0.05
    yield from interval("robust_", fit(cluster=case.errors.get("cluster")))
    if design != "more_industries_than_places":  # which AKM's regression cannot take
        yield from interval("usual_", fit(**usual_rule(case)))


def measure(design: str) -> pd.DataFrame:
    return pd.DataFrame([dict(replicate(design, number)) for number in range(REPS)], dtype=float)


if __name__ == "__main__":
    record_by_design(TABLE, DESIGNS, measure)
