"""Controls that confound along curves: the stack beside straight lines and DoubleML, with one split of five folds.

Name designs to measure only those. DoubleML's rows are named as in doubleml_earnings.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import hdiv
from benchmarks.common import PUBLISHED, record_by_design
from benchmarks.curved_designs import DESIGNS, LATE_DESIGNS, Curved
from benchmarks.inference import SEED
from hdiv.simulate.designs import replication_rng

TABLE = PUBLISHED / "calibration_curved.csv"
REPS = 500
THEIRS = "doubleml_"
FOR_DOUBLE_ML = {
    **dict.fromkeys(["earnings", "products", "curves_and_counties", "straight", "villages", "late_offers"], REPS),
    "many_instruments": 50,
}
"""With their samples. It fits a learner to each instrument, and has no effects, time or categories."""
BOOSTING: dict[str, Any] = {"max_iter": 47, "learning_rate": 0.15, "max_depth": 3, "max_bins": 75}
"""As hdiv's own booster is set for these rows."""


def draw(design: str, number: int) -> Curved:
    used_in_development = REPS if design == "villages" else 0
    return (DESIGNS | LATE_DESIGNS)[design](replication_rng(SEED, used_in_development + number))


def judged(prefix: str, lower: float, upper: float) -> Iterator[tuple[str, float]]:
    yield from {f"{prefix}coverage": lower <= 1 <= upper, f"{prefix}length": upper - lower}.items()


def ours(design: str, number: int) -> Iterator[tuple[str, float]]:
    table, model = draw(design, number)
    method = "late" if design in LATE_DESIGNS else "refit"
    result = hdiv.fit(table, **model, method=method, learner="stack", splits=1, seed=number, n_jobs=1)
    yield from judged("", *result.conf_int().loc["d"])
    yield "bias", result.params["d"] - 1
    yield "set_coverage", any(lower <= 1 <= upper for lower, upper in result.weak_iv_set())
    linear = hdiv.fit(table, **model, seed=number, n_jobs=1)
    yield from judged("linear_", *linear.conf_int().loc["d"])
    yield "warned", "nonlinear_controls" in [warning.code for warning in linear.warnings]


def theirs(design: str, number: int) -> Iterator[tuple[str, float]]:
    import doubleml

    table, model = draw(design, number)
    np.random.seed(number)  # DoubleML draws its folds from NumPy's global state.
    controls, instruments = (list(table.filter(like=prefix)) for prefix in ("x_", "z_"))
    data = doubleml.DoubleMLData(table, "y", "d", controls, instruments, cluster_cols=model.get("cluster"))
    regressor, classifier = HistGradientBoostingRegressor(**BOOSTING), HistGradientBoostingClassifier(**BOOSTING)
    if design in LATE_DESIGNS:
        one_sided = {"always_takers": False, "never_takers": True}
        fit = doubleml.DoubleMLIIVM(data, regressor, classifier, classifier, subgroups=one_sided)
    else:
        fit = doubleml.DoubleMLPLIV(data, regressor, regressor, regressor)
    with warnings.catch_warnings(action="ignore"):
        return judged("", *fit.fit().confint().iloc[0])


def measure(name: str) -> pd.DataFrame:
    design = name.removeprefix(THEIRS)
    replicate, reps = (ours, REPS) if design == name else (theirs, FOR_DOUBLE_ML[design])
    return pd.DataFrame([dict(replicate(design, number)) for number in range(reps)], dtype=float)


if __name__ == "__main__":
    record_by_design(TABLE, [*DESIGNS, *LATE_DESIGNS, *(THEIRS + design for design in FOR_DOUBLE_ML)], measure)
