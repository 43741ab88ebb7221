"""What flows, clusters, kills and large files cost."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.csv

import hdiv
from benchmarks.common import Figure, at_most, by_name, faster, main, python, scratch, seconds
from benchmarks.data import ROLES, cars, simulated
from hdiv.flows.server.connection import own_server
from hdiv.flows.server.served import served_flow
from hdiv.flows.study import run_study
from hdiv.read.source import open_table
from hdiv.read.used import read_columns
from hdiv.study.history import Run, RunLog

_KILLS = 30


@contextmanager
def car_study(splits: int) -> Iterator[tuple[Path, str]]:
    """A study file, and a running Prefect server with a new database."""
    from prefect.settings import temporary_settings

    with scratch() as folder, temporary_settings({"PREFECT_HOME": folder}), own_server() as server:
        cars().to_parquet(folder / "cars.parquet")
        keys = ROLES | {"data": "cars.parquet", "method": "paper", "splits": splits}
        (folder / "study.toml").write_text("".join(f"{key} = {value!r}\n" for key, value in keys.items()))
        with temporary_settings({"PREFECT_API_URL": server.url}):
            yield folder / "study.toml", server.url


def flow_overhead() -> Iterator[Figure]:
    nothing = "from prefect import flow; flow(lambda: None, name='empty')()"
    flags = [f"--{role}={names}" for role, names in ROLES.items()]
    with car_study(200) as (study, url):

        def timed(*arguments: object) -> float:
            return python(*arguments, folder=study.parent, PREFECT_API_URL=url, PREFECT_LOGGING_LEVEL="ERROR").seconds

        timed("-m", "hdiv", "run", study, "--splits=2", "--cache=warm", "--out=warm")
        empty = float(np.median([timed("-c", nothing) for _ in range(3)]))
        direct = timed(
            "-m", "hdiv", "fit", "cars.parquet", *flags, "--method=paper", "--splits=200", "--cache=a", "--out=b"
        )
        cold, *cached = (timed("-m", "hdiv", "run", study) for _ in range(4))
        yield at_most("`hdiv run` on 200 car splits, against `hdiv fit` plus an empty flow", cold, direct + empty, 1.2)
        yield at_most("Its cached rerun, against an empty flow", float(np.median(cached)), empty, 2)
        calls = seconds(lambda: run_study(str(study)), 5), seconds(served_flow("empty")(lambda: None), 5)
        yield at_most("The same two flows called in a process that has already imported them", *calls, 2)


def dask_workers() -> Iterator[Figure]:
    with car_study(1) as (study, _):
        numbers = count()

        def timed(workers: int, splits: int) -> float:
            cache = str(study.with_name(f"cache{next(numbers)}"))
            settings = {"dask": "local", "n_jobs": workers, "splits": splits, "cache": cache}
            return seconds(lambda: run_study(str(study), settings))

        per_split = seconds(lambda: hdiv.fit(cars(), **ROLES, method="paper", splits=20, n_jobs=1), 3) / 20
        splits = int(140 / per_split)
        yield faster(f"Two Dask workers against one, {splits:,} car splits", timed(1, splits), timed(2, splits), 1.5)


def kills() -> Iterator[Figure]:
    """Each run is killed at a random moment, and then finished in a store of its own."""
    rng, are_identical = np.random.default_rng(0), list[bool]()
    with car_study(30) as (study, url):

        def start(name: str) -> psutil.Popen:
            command = [sys.executable, "-m", "hdiv", "run", study, "--json", f"--cache=c{name}", f"--out=o{name}"]
            quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            process = psutil.Popen(command, cwd=study.parent, env=os.environ | {"PREFECT_API_URL": url}, **quiet)
            # A kill before the first write would test nothing.
            while not study.with_name(f"c{name}").exists() and process.poll() is None:
                time.sleep(0.01)
            return process

        unbroken = start("unbroken")
        duration = seconds(unbroken.wait)
        expected = json.load(unbroken.stdout)["coefficients"]["d"]
        numbers = count()
        while len(are_identical) < _KILLS:
            process = start(name := str(next(numbers)))
            with suppress(psutil.TimeoutExpired):
                process.wait(rng.uniform(0, duration))
                continue  # It ended first, and so does not count.
            process.kill()
            process.wait()
            resumed = run_study(str(study), {key: str(study.with_name(key[0] + name)) for key in ("cache", "out")})
            found = resumed.params["d"], resumed.std_errors["d"]
            are_identical.append(found == (expected["estimate"], expected["std_error"]))
    work = "Running studies, killed at a random moment, that resumed to identical numbers"
    yield Figure(work, f"{sum(are_identical)} of {_KILLS}", "all", all(are_identical), "30 `paper` splits of the cars")


def long_history() -> Iterator[Figure]:
    def processor_seconds() -> float:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return used.ru_utime + used.ru_stime

    with car_study(1) as (study, _):
        run_study(str(study), {"method": "2sls"})

        def timed() -> float:
            return seconds(lambda: python("-m", "hdiv", "history", study), 5, processor_seconds)

        after_one = timed()
        log = RunLog(study.parent / "artifacts" / "study")
        (first,) = log.read()
        log.append(*(Run.now(repeats=first.id) for _ in range(365 * 24)))
        work = "`hdiv history` after a year of hourly runs on unchanged data, against one run: processor time"
        yield at_most(work, timed(), after_one, 1.5)


def demo_memory() -> Iterator[Figure]:
    with scratch() as folder:
        run = python("-m", "hdiv", "demo", folder=folder, PREFECT_HOME=str(folder))
    work = "`hdiv demo` with its own server: peak memory"
    yield Figure(work, f"{run.peak_gb:.2f} GB", "< 1 GB", run.peak_gb < 1, f"{run.seconds:.0f} s")


def absorb_memory() -> Iterator[Figure]:
    with scratch() as folder:
        rng = np.random.default_rng(0)
        labels = {"unit": rng.integers(10_000, size=200_000), "year": rng.integers(20, size=200_000)}
        pd.concat([simulated(200_000, 100, 10), pd.DataFrame(labels)], axis=1).to_parquet(folder / "data.parquet")
        flags = [f"--{role}={names}" for role, names in ROLES.items()]
        run = python("-m", "hdiv", "fit", "data.parquet", *flags, "--absorb=unit,year", "--cluster=unit", folder=folder)
    work = "200,000 rows, 10,000 absorbed levels, 100 controls: peak memory"
    yield Figure(work, f"{run.peak_gb:.2f} GB", "< 2 GB", run.peak_gb < 2, f"{run.seconds:.0f} s")


def large_csv() -> Iterator[Figure]:
    with scratch() as folder:
        frame, path = simulated(52_000, 97), folder / "data.csv"
        pyarrow.csv.write_csv(pa.concat_tables([pa.table(frame)] * 10), path)
        ours = seconds(lambda: read_columns(open_table(path), list(frame)), 3)
        work = f"Reading a CSV of {path.stat().st_size / 1e9:.1f} GB, against pyarrow"
        yield at_most(work, ours, seconds(lambda: pyarrow.csv.read_csv(path), 3), 2)


if __name__ == "__main__":
    measurements = (flow_overhead, dask_workers, kills, long_history, demo_memory, absorb_memory, large_csv)
    main("operations", by_name(*measurements))
