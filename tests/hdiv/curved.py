"""A small table whose controls act along curves, and regressors that let a test see what a learner is given."""

from functools import cache
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

CONTROLS = ["x_0", "x_1", "x_2"]
MODEL = {"outcome": "y", "endogenous": "d", "controls": CONTROLS, "instruments": "z", "splits": 1, "n_jobs": 1}
BINARY = MODEL | {"outcome": "gain", "endogenous": "treated", "instruments": "offer"}


@cache
def table(n=400, seed=0):
    """d moves y by 1, and so does `treated` move `gain`. Straight lines put both far too high."""
    rng = np.random.default_rng(seed)
    W, (u, v, e), more = rng.standard_normal((n, 3)), rng.standard_normal((3, n)), rng.standard_normal((n, 12))
    curve = W[:, 0] ** 2 + W[:, 1] * W[:, 2] / 2
    judge = np.clip(np.rint(4 * np.tanh(curve - 1) + 3 * rng.standard_normal(n)), -7, 7).astype(int)
    d = curve + e + 0.6 * u + 0.8 * v
    offer = 1 * (rng.random(n) < expit(1.3 * np.tanh(curve - 1)))
    treated = 1 * (2 * offer - 1 + 0.7 * v > 0)
    columns = {"y": d + curve + u, "d": d, "z": curve + e, "gain": treated + 2 * curve + v + u, "treated": treated}
    columns |= {"offer": offer, "w": rng.uniform(0.5, 2, n), "g": rng.integers(40, size=n), "h": np.arange(n) % 7}
    columns |= {"t": np.arange(n) // 4, "lat": rng.uniform(30, 45, n), "lon": rng.uniform(-110, -80, n)}
    columns |= {
        "judge": [f"judge {j}" for j in judge],
        "sentence": judge / 3 + v,
        "crime": judge / 3 + v + 2 * curve + u,
    }
    columns |= {"region": rng.choice(["north", "south", "west"], n)}
    blocks = {"x_": W * [1, 10, 1] + [0, 50, 0], "e_": more + (curve + e)[:, None], "s_": rng.dirichlet([0.2] * 20, n)}
    frames = [pd.DataFrame(block).add_prefix(prefix) for prefix, block in blocks.items()]
    return pd.concat([pd.DataFrame(columns), *frames], axis=1)


def quadratic():
    """A quick learner that can fit the table's curve exactly."""
    return make_pipeline(PolynomialFeatures(2), LinearRegression())


class Spy(RegressorMixin, BaseEstimator):
    """Predicts `value`, or raises it, and notes each call of `fit`."""

    calls: ClassVar[list] = []

    def __init__(self, value=0.0, from_call=0):
        self.value = value
        self.from_call = from_call

    def fit(self, X, y, sample_weight=None):
        self.calls.append((X, y, sample_weight))
        self.value_ = self.value if len(self.calls) > self.from_call else 0.0
        if isinstance(self.value_, BaseException):
            raise self.value_
        return self

    def predict(self, X):
        return np.full(len(X), self.value_)
