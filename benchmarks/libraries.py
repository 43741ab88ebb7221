"""hdiv beside other Python libraries, on work that both can do."""

import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hdiv
from benchmarks.common import ONE_THREAD, Figure, cpu_seconds, faster, scratch
from benchmarks.data import ROLES, cars, simulated
from benchmarks.timed_fit import fit
from hdiv.arrays import Floats

_REPEATS = 9
_PENALTIES = 100


def refit_on_cars() -> Iterator[Figure]:
    import doubleml
    from sklearn.linear_model import LassoCV

    frame = cars()
    controls = list(frame.filter(regex="^x_"))
    instruments = list(frame.filter(regex="^z_"))
    data = doubleml.DoubleMLData(frame, "y", "d", controls, instruments)
    with warnings.catch_warnings(action="ignore"):
        theirs = cpu_seconds(doubleml.DoubleMLPLIV(data, LassoCV(), LassoCV(), LassoCV()).fit)
    ours = cpu_seconds(fit(frame), _REPEATS)
    yield faster("A default fit of the car data, against one DoubleML PLIV", theirs, ours, 200)


def lasso_path() -> Iterator[Figure]:
    """adelie needs NumPy 1, so HDIV_ADELIE_PYTHON names the Python of another environment that has it."""
    interpreter = os.environ.get("HDIV_ADELIE_PYTHON", sys.executable)
    if subprocess.run([interpreter, "-c", "import adelie"], capture_output=True).returncode:
        print("Skipped: HDIV_ADELIE_PYTHON names no Python with adelie.")
        return
    # The car data are left out: their columns are collinear, and adelie reaches its limit of iterations on them.
    for rows, columns in ((1000, 100), (1000, 500), (200, 1000)):
        frame = simulated(rows, columns - 1)
        X = frame.filter(regex="^[xz]_").to_numpy(float)
        X = (X - X.mean(axis=0)) / X.std(axis=0)
        gram = X.T @ X / len(X)
        cross = frame.d.to_numpy() @ X / len(X)
        # glmnet's grid.
        penalties = np.abs(cross).max() * np.geomspace(1, 0.01 if X.shape[1] > len(X) else 1e-4, _PENALTIES)
        solve = partial(_our_path, gram, cross, penalties, len(X))
        solutions = solve()
        ours = cpu_seconds(solve, _REPEATS)
        with scratch() as folder:
            np.savez(folder / "in.npz", gram=gram, cross=cross, penalties=penalties, repeats=_REPEATS)
            command = [interpreter, "-P", Path(__file__).with_name("adelie_path.py"), "in.npz", "out.npz"]
            subprocess.run(command, cwd=folder, env=os.environ | ONE_THREAD, check=True)
            theirs = dict(np.load(folder / "out.npz"))
        gap = np.sqrt(np.mean((X @ (solutions - theirs["solutions"]).T) ** 2, axis=0)).max() / frame.d.std()
        work = f"A Lasso path of 100 penalties on {rows:,} × {columns:,}, against adelie's `gaussian_cov`"
        figure = faster(work, float(theirs["seconds"]), ours, 1)
        yield figure._replace(detail=f"{figure.detail}; fits within {gap:.1%} of a standard deviation")


def _our_path(gram: Floats, cross: Floats, penalties: Floats, rows: int) -> Floats:
    from hdiv.lasso.certified import whole
    from hdiv.lasso.path import advance, coefficients, new_path, start

    problem = whole(gram, np.ones(len(gram)))
    path = new_path(len(gram), 0, min(len(gram), rows))
    solutions = np.empty((len(penalties), len(gram)))
    no_loss = np.empty(1)
    start(path, problem, cross, -1)
    for g, solution in enumerate(solutions):
        if not advance(path, problem, penalties[g : g + 1], no_loss):
            raise AssertionError("The path got stuck.")
        coefficients(path, solution)
    return solutions


def fixed_effects(n: int = 1_000_000) -> Iterator[Figure]:
    import pyfixest

    rng = np.random.default_rng(1)
    labels = pd.DataFrame({"unit": rng.integers(n // 100, size=n), "period": rng.integers(100, size=n)})
    frame = pd.concat([simulated(n, 10, 3), labels], axis=1)
    controls = " + ".join(frame.filter(regex="^x_"))
    instruments = " + ".join(frame.filter(regex="^z_"))
    ours = partial(hdiv.fit, frame, **ROLES, method="2sls", absorb=["unit", "period"], cluster="unit", n_jobs=1)
    theirs = partial(pyfixest.feols, f"y ~ {controls} | unit + period | d ~ {instruments}", frame, {"CRV1": "unit"})
    # These first calls also keep compiling and importing out of the times.
    np.testing.assert_allclose(ours().params["d"], theirs().coef()["d"], rtol=1e-6)
    work = f"Clustered 2SLS on {n:,} rows with 10 controls and two sets of effects, against pyfixest"
    yield faster(work, cpu_seconds(theirs, 3), cpu_seconds(ours, 3), 3)
