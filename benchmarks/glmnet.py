"""`paper` beside the authors' recipe on cv.glmnet, which is `baseline.R`. It needs R with glmnet."""

import os
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import (
    ONE_THREAD,
    ROOT,
    Figure,
    cpu_seconds,
    faster,
    memory_under,
    python,
    reference_file,
    scratch,
)
from benchmarks.data import ROLES, cars, simulated
from benchmarks.timed_fit import fit, warm_up
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.spec import Spec

_SAMPLED_NODES = 20
_SAMPLED_WIDE_NODES = 3


def paper_on_cars() -> Iterator[Figure]:
    ours = cpu_seconds(fit(cars(), method="paper", splits=200)) / 200
    with scratch() as folder:
        theirs, _ = _baseline(cars(), folder)
    yield faster("`paper` on the car data, per split over 200, against glmnet", theirs, ours, 150)


def paper_on_hard_cases() -> Iterator[Figure]:
    cases = {"n = 100, p = q = 200": simulated(100, 199)}
    if path := reference_file("eminent_gdp.csv"):
        cases["the eminent-domain data"] = pd.read_csv(path)
    for name, frame in cases.items():
        ours = cpu_seconds(fit(frame, method="paper", splits=1))
        with scratch() as folder:
            analysis = Analysis.from_data(frame, Spec.of(**ROLES, method="paper"))
            _write_system(analysis, folder)
            theirs, _ = _baseline(frame.drop(columns=list(analysis.sample.dropped)), folder, _SAMPLED_NODES)
        yield faster(f"`paper`, one split of {name}, against glmnet", theirs, ours, 50)


def wide_paper(n: int = 1000, controls: int = 5000) -> Iterator[Figure]:
    frame = simulated(n, controls)
    with scratch() as folder:
        frame.to_parquet(folder / "data.parquet")
        program = "import sys; from benchmarks.glmnet import time_wide_fit; time_wide_fit(sys.argv[1])"
        run = python("-c", program, folder, folder=ROOT)
        theirs, theta = _baseline(frame, folder, _SAMPLED_WIDE_NODES)
    ours = float(run.output)
    figure = faster(f"`paper`, one split of {n:,} × {controls:,}, against glmnet", theirs, ours, 60)
    yield figure._replace(detail=f"{figure.detail}; {theta / ours:.0f}× against its Θ̂ alone")
    yield memory_under("Its peak memory", run.peak_gb, 4)


def time_wide_fit(folder: str) -> None:
    """Print the CPU seconds of a split.

    The middle one of Θ̂'s pieces is timed and scaled up. The other stages are timed in a fit at its median penalty.
    """
    warm_up("paper")
    path = Path(folder, "data.parquet")
    job = Analysis.from_data(path, Spec.of(**ROLES, method="paper")).job
    pieces = job.piece_count("theta")
    times = [time.process_time()]

    def after_moments(solve: Callable[[int], Any], numbers: Iterable[int]) -> Iterable[Any]:
        times.append(time.process_time())
        return map(solve, numbers)

    penalty = np.median(job.pieces("theta", 0, [pieces // 2], spread=after_moments)[0].penalties)
    piece = time.process_time() - times[1]
    del job
    analysis = Analysis.from_data(path, Spec.of(**ROLES, method="paper", splits=1, tuning={"theta_penalty": penalty}))
    analysis.run(n_jobs=1)
    print(time.process_time() - times[0] + (pieces - 1) * piece)
    _write_system(analysis, Path(folder))


def _write_system(analysis: Analysis, folder: Path) -> None:
    """Θ̂^½ [Zᵀy/n, M̂], on which a baseline that only samples Θ̂'s rows goes on."""
    sample = analysis.sample
    moments = np.c_[
        analysis.job.inputs["Z"].cross(sample.y) / sample.nobs, analysis.job.record("cross_moment", 0).matrix
    ]
    (analysis.job.record("theta", 0).root @ moments).tofile(folder / "data.csv.system")


def _baseline(frame: pd.DataFrame, folder: Path, nodes: int | None = None) -> tuple[float, float]:
    """glmnet's CPU seconds for one split, and for its Θ̂ alone. With `nodes`, so many are timed and scaled up."""
    frame.to_csv(folder / "data.csv", index=False)
    command = ["Rscript", str(Path(__file__).with_name("baseline.R")), str(folder / "data.csv"), "d"]
    printed = subprocess.check_output(command + [str(nodes)] * bool(nodes), env=os.environ | ONE_THREAD)
    total, theta = map(float, printed.split())
    return total, theta
