"""What it costs to start, and what a second thread gains."""

from collections.abc import Iterator

import numpy as np

from benchmarks.common import Figure, at_most, cpu_seconds, faster, python, reference_file, scratch, seconds
from benchmarks.data import cars, simulated
from benchmarks.timed_fit import fit

_CAR_FIT = """
import sys, time, hdiv, hdiv.cars
data = hdiv.cars.car_data()
hdiv.fit(data, outcome="y", endogenous="price", controls="x_*", instruments="z_*", method=sys.argv[1], n_jobs=1)
print(time.process_time())
"""
_LIBRARIES = "import numpy, pandas, pyarrow.csv, scipy.linalg, scipy.special, rich.progress, typer"


def first_fit() -> Iterator[Figure]:
    """A whole process, with no compiled code to load."""
    for method, name in (("refit", "default"), ("paper", "`paper`")):
        with scratch() as folder:
            runs = [python("-c", _CAR_FIT, method, folder=folder, NUMBA_CACHE_DIR=str(folder)) for _ in range(2)]
        first, second = (float(run.output) for run in runs)
        work = f"The first {name} fit of the car data on a new install, with compiling"
        yield Figure(work, f"{first:.1f} s", detail=f"{second:.1f} s in the next process")


def further_splits() -> Iterator[Figure]:
    for name, frame, splits in (("the car data", cars(), 41), ("300 × 600", simulated(300, 600), 4)):
        first, every = (cpu_seconds(fit(frame, method="paper", splits=count), 3) for count in (1, splits))
        yield at_most(
            f"Each further `paper` split of {name}, over the first", (every - first) / (splits - 1), first, 0.2
        )


def start_up() -> Iterator[Figure]:
    if not (path := reference_file("ajr.csv")):
        return
    flags = ["--outcome=GDP", "--endogenous=Exprop", "--controls=Latitude", "--instruments=logMort"]
    commands = (["-m", "hdiv", "fit", path, *flags], ["-c", _LIBRARIES])
    with scratch() as folder:
        runs = [[python(*command, folder=folder).seconds for command in commands] for _ in range(8)]
    work = "`hdiv fit` on 64 rows, second run: elapsed time, against importing its libraries"
    yield at_most(work, *np.median(runs[1:], 0), 1.5)


def threads() -> Iterator[Figure]:
    for name, frame, splits, pairs in (
        ("200 `paper` splits", cars(), 200, 9),
        ("one `paper` split of 300 × 1,500", simulated(300, 1500), 1, 5),
    ):
        fits = [fit(frame, count, method="paper", splits=splits) for count in (1, 2)]
        one, two = np.median([[seconds(work) for work in fits] for _ in range(pairs)], axis=0)
        yield faster(f"Two threads against one: {name}", one, two, 1.7)
