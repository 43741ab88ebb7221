"""hdiv beside the authors' recipe, DoubleML and plain matrix products. The baseline needs R with glmnet."""

import os
import subprocess
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hdiv
from benchmarks.common import ONE_THREAD, PUBLISHED, Figure, cpu_seconds, main, python, reference_file, scratch, seconds
from hdiv.analysis import Analysis
from hdiv.cars import car_data
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.simulate.draw import ar1, errors
from hdiv.spec import Spec

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
TIMED_FIT = """
import sys, time, hdiv, psutil
def fit(path, splits):
    hdiv.fit(path, **{roles}, method=sys.argv[3], splits=splits, n_jobs=1)
fit(sys.argv[1], 1)
before, start = psutil.Process().memory_info().rss, time.process_time()
fit(sys.argv[2], int(sys.argv[4]))
print(time.process_time() - start, before / 1e9)
"""
# One of Θ̂'s pieces is timed and scaled up. The other stages are timed in a fit at that piece's median penalty.
TIMED_WIDE_FIT = """
import time, numpy, hdiv
from hdiv.analysis import Analysis
from hdiv.spec import Spec
job, times = Analysis.from_data("data.parquet", Spec.of(**{roles}, method="paper")).job, [time.process_time()]
def timed(solve, pieces):
    times.append(time.process_time())
    return map(solve, pieces)
penalty = numpy.median(job.pieces("theta", 0, [10], spread=timed)[0].penalties)
piece = time.process_time() - times[1]
hdiv.fit("data.parquet", **{roles}, method="paper", splits=1, n_jobs=1, tuning=dict(theta_penalty=penalty))
print(time.process_time() - times[0] + (job.piece_count("theta") - 1) * piece, penalty)
"""


def cars() -> pd.DataFrame:
    return car_data().rename(columns={"price": "d"})


def simulated(n: int, controls: int, instruments: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    Z, (u, v) = ar1(rng, n, instruments + controls), errors(rng, n, 0.5)
    frame = pd.DataFrame(Z, columns=[f"z_{j}" for j in range(instruments)] + [f"x_{j}" for j in range(controls)])
    d = frame.z_0 + 0.5 * frame.x_0 + v
    return pd.concat([frame, pd.DataFrame({"d": d, "y": d + frame.x_0 + frame.x_1 + u})], axis=1)


def fit(frame: pd.DataFrame, n_jobs: int = 1, **settings: Any) -> Callable[[], Any]:
    # A small fit first, so that loading compiled code is not timed.
    hdiv.fit(simulated(100, 30, 20), **ROLES, method=settings.get("method", "refit"), splits=1)
    return partial(hdiv.fit, frame, **ROLES, n_jobs=n_jobs, **settings)


def fit_apart(frame: pd.DataFrame, method: str, splits: int) -> tuple[float, float, float]:
    """From Parquet, in a new process: CPU seconds, peak gigabytes, and the part of that which the fit added."""
    with scratch() as folder:
        simulated(100, 30, 20).to_parquet(folder / "small.parquet")
        frame.to_parquet(folder / "data.parquet")
        run = python(
            "-c", TIMED_FIT.format(roles=ROLES), "small.parquet", "data.parquet", method, splits, folder=folder
        )
    cpu, before = map(float, run.output.split())
    return cpu, run.peak_gb, run.peak_gb - before


def baseline(frame: pd.DataFrame, nodes: int | None = None, **tuning: float) -> tuple[float, float]:
    """glmnet's CPU seconds for one split, and for its Θ̂ alone."""
    with scratch() as folder:
        if nodes:
            analysis = Analysis.from_data(frame, Spec.of(**ROLES, method="paper", tuning=tuning))
            sample, job = analysis.sample, analysis.job
            moments = np.c_[sample.y @ sample.Z / sample.nobs, job.record("cross_moment", 0).matrix]
            (job.record("theta", 0).root @ moments).tofile(folder / "data.csv.system")
            frame = frame.drop(columns=list(sample.dropped))
        frame.to_csv(folder / "data.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_name("baseline.R")), str(folder / "data.csv"), "d"]
        printed = subprocess.check_output(command + [str(nodes)] * bool(nodes), env=os.environ | ONE_THREAD)
    total, theta = map(float, printed.split())
    return total, theta


def faster(work: str, theirs: float, ours: float, target: float) -> Figure:
    ratio = theirs / ours
    return Figure(work, f"{ratio:.{0 if ratio > 20 else 2}f}×", f"≥ {target}×", ratio >= target, _pair(ours, theirs))


def at_most(work: str, ours: float, unit: float, target: float, kind: str = "s") -> Figure:
    return Figure(work, f"{ours / unit:.2f}×", f"≤ {target}×", ours / unit <= target, _pair(ours, unit, kind))


def _pair(ours: float, other: float, kind: str = "s") -> str:
    return " against ".join(f"{value:,.0f} {kind}" if value > 100 else f"{value:.3g} {kind}" for value in (ours, other))


def gram_seconds(frame: pd.DataFrame) -> float:
    Z = frame.filter(regex="^[xz]_").to_numpy()
    return cpu_seconds(lambda: Z.T @ Z, 3)


def paper_on_cars() -> Iterator[Figure]:
    ours = cpu_seconds(fit(cars(), method="paper", splits=200)) / 200
    yield faster("`paper` on the car data, per split over 200, against glmnet", baseline(cars())[0], ours, 150)


def paper_on_hard_cases() -> Iterator[Figure]:
    cases = {"n = 100, p = q = 200": simulated(100, 199)}
    if path := reference_file("eminent_gdp.csv"):
        cases["the eminent-domain data"] = pd.read_csv(path)
    for name, frame in cases.items():
        ours = cpu_seconds(fit(frame, method="paper", splits=1))
        yield faster(f"`paper`, one split of {name}, against glmnet", baseline(frame, 20)[0], ours, 50)


def refit_on_cars() -> Iterator[Figure]:
    import doubleml
    from sklearn.linear_model import LassoCV

    frame = cars()
    controls, instruments = (list(frame.filter(regex=f"^{prefix}_")) for prefix in "xz")
    data = doubleml.DoubleMLData(frame, "y", "d", controls, instruments)
    with warnings.catch_warnings(action="ignore"):
        theirs = cpu_seconds(doubleml.DoubleMLPLIV(data, LassoCV(), LassoCV(), LassoCV()).fit)
    yield faster("A default fit of the car data, against one DoubleML PLIV", theirs, cpu_seconds(fit(frame), 9), 200)


def wide_refit() -> Iterator[Figure]:
    frame = simulated(1000, 5000)
    yield at_most("`refit`, 1,000 × 5,000, against ZᵀZ", cpu_seconds(fit(frame, splits=1), 3), gram_seconds(frame), 10)


def wide_paper() -> Iterator[Figure]:
    frame = simulated(1000, 5000)
    with scratch() as folder:
        frame.to_parquet(folder / "data.parquet")
        run = python("-c", TIMED_WIDE_FIT.format(roles=ROLES), folder=folder)
    ours, penalty = map(float, run.output.split())
    theirs, theta = baseline(frame, 3, theta_penalty=penalty)
    figure = faster("`paper`, 1,000 × 5,000, against glmnet", theirs, ours, 60)
    yield figure._replace(detail=f"{figure.detail}; {theta / ours:.0f}× against its Θ̂ alone")
    yield Figure("`paper`, 1,000 × 5,000: peak memory", f"{run.peak_gb:.2f} GB", "< 4 GB", run.peak_gb < 4)


def tall() -> Iterator[Figure]:
    frame = simulated(1_000_000, 100, 98)
    size, products = frame.memory_usage().sum() / 1e9, 15 * gram_seconds(frame)
    (cpu, peak, added), tenth = fit_apart(frame, "refit", 15), fit_apart(frame.head(100_000), "refit", 15)
    yield at_most("A default fit of 1,000,000 × 200 from Parquet, against 15 ZᵀZ", cpu, products, 5)
    yield at_most("Its peak memory, against the data", peak, size, 3, "GB")
    yield at_most("Its time, against a tenth of the rows", cpu, tenth[0], 12)
    yield at_most("Its added memory, against a tenth of the rows", added, tenth[2], 12, "GB")


def threads() -> Iterator[Figure]:
    for name, frame, splits, pairs in (
        ("200 `paper` splits", cars(), 200, 9),
        ("one split of 300 × 1,500", simulated(300, 1500), 1, 5),
    ):
        fits = [fit(frame, count, method="paper", splits=splits) for count in (1, 2)]
        one, two = np.median([[seconds(work) for work in fits] for _ in range(pairs)], axis=0)
        yield faster(f"Two threads against one: {name}", one, two, 1.8)


def start_up() -> Iterator[Figure]:
    if not (path := reference_file("ajr.csv")):
        return
    command = ["-m", "hdiv", "fit", path, "--outcome=GDP", "--endogenous=Exprop", "--controls=Latitude"]
    bare = ["-c", "import numpy, pandas, pyarrow.csv, scipy.linalg, scipy.special, rich.progress, typer"]
    with scratch() as folder:
        runs = [
            [python(*a, folder=folder).seconds for a in ([*command, "--instruments=logMort"], bare)] for _ in range(8)
        ]
    yield at_most("`hdiv fit` on 64 rows, second run, against importing its libraries", *np.median(runs[1:], 0), 1.5)


def growth() -> Iterator[Figure]:
    sizes = [("n", n, 100) for n in (300, 3000, 30_000, 300_000)] + [("q", 300, q) for q in (50, 100, 200, 400, 800)]
    rows = [
        (axis, n, q, method, cpu_seconds(fit(simulated(n, q - 10, 10), method=method, splits=1)))
        for axis, n, q in sizes
        for method in ("paper", "refit")
    ]
    table = pd.DataFrame(rows, columns=["axis", "n", "q", "method", "seconds"])
    table.to_csv(PUBLISHED / "growth.csv", index=False, float_format="%.3g")
    yield from ()


if __name__ == "__main__":
    measured = (
        paper_on_cars,
        paper_on_hard_cases,
        refit_on_cars,
        wide_paper,
        wide_refit,
        tall,
        threads,
        start_up,
        growth,
    )
    with single_threaded_blas():
        main("speed", {f.__name__: f for f in measured})
