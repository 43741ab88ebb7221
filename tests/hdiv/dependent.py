"""A small table whose errors depend in every way at once, and its 2SLS fit written out with dense matrices."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

MODEL = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_0"}
OURS = {"time": {"time": "t"}, "space": {"coordinates": ["lat", "lon"]}, "shares": {"shares": "s_*"}}
NAMED = {
    "driscoll_kraay": {"time": "t", "cov": "driscoll_kraay(3)"},
    "conley": {"coordinates": ["lat", "lon"], "cov": "conley(400)"},
    "akm": {"shares": "s_*", "cov": "akm"},
}


@cache
def table(n=240, controls=3, instruments=12, sectors=30, seed=0):
    """Rows share 60 periods with gaps, and 80 places. Every instrument is a shift-share one."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.choice(90, 60, replace=False))[np.arange(n) % 60]
    lat, lon = rng.uniform([35, -110], [45, -80], (80, 2))[rng.integers(80, size=n)].T
    shares = rng.dirichlet(np.full(sectors, 0.1), n)
    E, W = shares @ rng.standard_normal((sectors, instruments)), rng.standard_normal((n, controls))
    u = np.sin(times / 5) + np.cos(lon / 4) + shares @ rng.standard_normal(sectors) + rng.standard_normal(n)
    d = 3 * E[:, 0] + E[:, 1:].sum(axis=1) / 2 + u / 3 + rng.standard_normal(n)
    columns = {"y": d + W[:, 0] + u, "d": d, "t": times, "lat": lat, "lon": lon, "w": rng.uniform(0.2, 3, n)}
    columns |= {"g": rng.integers(35, size=n), "h": rng.integers(6, size=n), "d_2": 3 * E[:, 1] + u + W[:, 1] ** 2}
    blocks = [pd.DataFrame(block).add_prefix(prefix) for prefix, block in {"x_": W, "z_": E, "s_": shares}.items()]
    return pd.concat([pd.DataFrame(columns), *blocks], axis=1)


class Dense(NamedTuple):
    h: np.ndarray
    e: np.ndarray
    M: np.ndarray
    root: np.ndarray
    """√weight."""
    dof: int


def dense_fit(data, weights=None, absorb=None):
    root = np.ones(len(data)) if weights is None else np.sqrt(data[weights] / data[weights].mean()).to_numpy()
    effects = pd.get_dummies(data[absorb]) if absorb else np.ones(len(data))
    W = np.column_stack([effects, data.filter(like="x_")]) * root[:, None]
    M = np.eye(len(data)) - W @ np.linalg.pinv(W)
    y, d, z = (M @ (root * data[name].to_numpy()) for name in ("y", "d", "z_0"))
    h = z / (z @ d)
    return Dense(h, y - d * (h @ y), M - np.outer(z, z) / (z @ z), root, len(data) - W.shape[1] - 1)


def kilometres(data):
    """By the haversine formula."""
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)
    half = (
        np.sin((lat - lat[:, None]) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(half.clip(0, 1)))
