import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

os.environ["DO_NOT_TRACK"] = "1"  # Prefect reads this when it is imported

settings.register_profile("hdiv", derandomize=True, deadline=None, database=None)
settings.load_profile("hdiv")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets and reference values, which the project may not ship."""
    folder = Path(os.environ.get("HDIV_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "reference.json").exists():
        pytest.skip("set HDIV_REFERENCE_DATA to the folder of reference data")
    return folder


@pytest.fixture(scope="session")
def iv_frame():
    """Builds y = d + x_0 - x_1 + u, with d driven by z_0 to z_2, x_0 and u."""

    def build(n=300, controls=8, instruments=6, seed=0, strength=1.0):
        rng = np.random.default_rng(seed)
        W, E, u = (rng.standard_normal((n, controls)), rng.standard_normal((n, instruments)), rng.standard_normal(n))
        d = strength * 0.7 * E[:, :3].sum(1) + 0.5 * W[:, 0] + 0.6 * u + 0.8 * rng.standard_normal(n)
        columns = {"y": d + W[:, 0] - W[:, 1] + u, "d": d}
        columns |= {f"x_{j}": W[:, j] for j in range(controls)} | {f"z_{j}": E[:, j] for j in range(instruments)}
        return pd.DataFrame(columns)

    return build
