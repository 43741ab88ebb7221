"""What learners cost beside DoubleML's, and what the search for curves adds to a default fit."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from threadpoolctl import threadpool_limits

import hdiv
from benchmarks.common import Figure, at_most, scratch, seconds
from hdiv.checks import nonlinear_controls

CONTROLS = ["income", "age", "married"]
MODEL = {"outcome": "assets", "endogenous": "member", "instruments": "eligible", "controls": CONTROLS}
REGRESSORS = {
    "boosting": HistGradientBoostingRegressor(max_depth=3, early_stopping=False),
    "a forest": RandomForestRegressor(50, min_samples_leaf=10, max_features=2, random_state=0),
}
SHAPES = [(1200, 6, 200), (10_000, 20, 40), (200_000, 6, 5), (100_000, 100, 3), (500, 1000, 3)]
"""Rows, controls and repeats."""


class AsClassifier(ClassifierMixin, BaseEstimator):
    """DoubleML takes only classifiers for binary columns. This gives it the very same regressor."""

    def __init__(self, regressor: Any) -> None:
        self.regressor = regressor

    def fit(self, X: Any, y: Any) -> "AsClassifier":
        self.classes_, self.fitted_ = np.array([0.0, 1.0]), clone(self.regressor).fit(X, y)
        return self

    def predict_proba(self, X: Any) -> Any:
        chances = self.fitted_.predict(X)
        return np.column_stack([1 - chances, chances])

    def predict(self, X: Any) -> Any:
        return self.predict_proba(X).argmax(axis=1)


def double_ml(people: pd.DataFrame, regressor: Any, method: str, splits: int, threads: int) -> None:
    import doubleml

    data = doubleml.DoubleMLData(people.drop(columns="effect"), "assets", "member", CONTROLS, "eligible")
    if method == "late":
        binary, one_sided = AsClassifier(regressor), {"always_takers": False, "never_takers": True}
        model = doubleml.DoubleMLIIVM(data, regressor, binary, binary, n_rep=splits, subgroups=one_sided)
    else:
        model = doubleml.DoubleMLPLIV(data, regressor, regressor, regressor, n_rep=splits)
    with warnings.catch_warnings(action="ignore"):
        model.fit(n_jobs_cv=threads)


def learners() -> Iterator[Figure]:
    """10,000 rows, five folds and two splits. The first call of each is not timed."""
    people = hdiv.simulate.savings(10_000)
    for name, regressor in REGRESSORS.items():
        for method in ("refit", "late"):
            for threads in (1, 2):
                yield _beside_double_ml(people, name, regressor, method, threads)


def _beside_double_ml(people: pd.DataFrame, name: str, regressor: Any, method: str, threads: int) -> Figure:
    def ours() -> None:
        hdiv.fit(people, **MODEL, method=method, learner=regressor, splits=2, n_jobs=threads)

    def theirs() -> None:
        double_ml(people, regressor, method, 2, threads)

    with threadpool_limits(1):
        times = np.array([[seconds(ours), seconds(theirs)] for _ in range(4)])[1:]
    work = f"`{method}` with {name} on {threads} thread{'s' * (threads > 1)}, over DoubleML"
    return at_most(work, *np.median(times, axis=0), 1)


def second_outcome() -> Iterator[Figure]:
    people = hdiv.simulate.savings(10_000).assign(rich=lambda table: np.sqrt(table.assets.abs()))
    hdiv.fit(people, **MODEL, method="late", splits=1)
    for method in ("refit", "late"):
        with scratch() as cache:
            settings = MODEL | {"method": method, "learner": "stack", "splits": 3, "n_jobs": 1, "cache": cache}
            first, second = (
                seconds(lambda outcome=outcome, settings=settings: hdiv.fit(people, **settings | {"outcome": outcome}))
                for outcome in ("assets", "rich")
            )
        yield at_most(f"A second outcome of `{method}` with the stack, over the first", second, first, 0.5)


def search_for_curves() -> Iterator[Figure]:
    """The instrument and the outcome bend, which is the slower case."""
    without = [replace(stage, applies=lambda inputs: False) for stage in nonlinear_controls.STAGES]
    for rows, controls, repeats in SHAPES:
        rng = np.random.default_rng(0)
        W, (e, u) = rng.standard_normal((rows, controls)), rng.standard_normal((2, rows))
        z = W[:, 0] ** 2 + e
        table = pd.DataFrame(W).add_prefix("x_").assign(z=z, d=z + u, y=z + W[:, 0] ** 2 + 2 * u)

        def fit(table: pd.DataFrame = table) -> None:
            hdiv.fit(table, outcome="y", endogenous="d", controls="x_*", instruments="z")

        times = []
        for _ in range(repeats + 1):
            with patch.object(nonlinear_controls, "STAGES", without):
                plain = seconds(fit)
            times.append([seconds(fit), plain])
        work = f"A default fit of {rows:,} × {controls:,}, over one with no search for curves"
        yield at_most(work, *np.median(times[1:], axis=0), 1.2)
