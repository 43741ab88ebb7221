"""The data on which speed is measured."""

import numpy as np
import pandas as pd

from hdiv.cars import car_data
from hdiv.simulate.designs import ar1, errors

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
JUDGES_PER_COURT = 10
PERIODS = 40


def cars() -> pd.DataFrame:
    return car_data().rename(columns={"price": "d"})


def simulated(n: int, controls: int, instruments: int = 1, seed: int = 0) -> pd.DataFrame:
    """Correlated normal columns, of which one instrument and two controls matter."""
    rng = np.random.default_rng(seed)
    Z = ar1(rng, n, instruments + controls)
    u, v = errors(rng, n, 0.5)
    frame = pd.DataFrame(Z, columns=[f"z_{j}" for j in range(instruments)] + [f"x_{j}" for j in range(controls)])
    d = frame.z_0 + 0.5 * frame.x_0 + v
    return pd.concat([frame, pd.DataFrame({"d": d, "y": d + frame.x_0 + frame.x_1 + u})], axis=1)


def court_cases(n: int, courts: int) -> pd.DataFrame:
    """Cases assigned at random to the judges of their court. A cell is a court in a period, and d is a conviction."""
    rng = np.random.default_rng(0)
    court = rng.integers(courts, size=n)
    judge = court * JUDGES_PER_COURT + rng.integers(JUDGES_PER_COURT, size=n)
    cell = court * PERIODS + rng.integers(PERIODS, size=n)
    severity = 0.4 * rng.standard_normal(courts * JUDGES_PER_COURT)[judge]
    effect = 0.5 * rng.standard_normal(courts * PERIODS)[cell]
    u, v = errors(rng, n, 0.5)
    d = (severity + effect + v > 0).astype(float)
    return pd.DataFrame({"y": d + effect + u, "d": d, "judge": judge, "cell": cell})
