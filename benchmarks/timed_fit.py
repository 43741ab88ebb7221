"""Fits that are timed, in this process or in one of their own."""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil

import hdiv
from benchmarks.common import ROOT, python
from benchmarks.data import ROLES, simulated


class Timing(NamedTuple):
    cpu: float
    wall: float
    estimate: float
    std_error: float
    peak_gb: float
    added_gb: float
    """The part of the peak that the fit added to a process that had loaded its libraries."""


def warm_up(method: str) -> None:
    """A small fit, so that importing and loading compiled code are not timed."""
    hdiv.fit(simulated(100, 30, 20), **ROLES, method=method, splits=1)


def fit(frame: pd.DataFrame, n_jobs: int = 1, **settings: Any) -> Callable[[], Any]:
    warm_up(settings.get("method", "refit"))
    return partial(hdiv.fit, frame, **ROLES, n_jobs=n_jobs, **settings)


def fit_apart(path: Path, limit_gb: float | None = None, read_first: bool = False, **settings: Any) -> Timing:
    """One thread of a new process fits a file.

    Args:
        limit_gb: Its limit on data, as `ulimit -d` sets it.
        read_first: The file is a CSV, and the time to read it does not count.
    """
    request = json.dumps({"path": str(path), "read_first": read_first, "settings": settings})
    # The limit is set before any library loads, as a shell would set it.
    limit = f"resource.setrlimit(resource.RLIMIT_DATA, ({int(limit_gb * 2**30)},) * 2)" if limit_gb else "pass"
    program = f"import resource; {limit}; from benchmarks.timed_fit import answer; answer()"
    run = python("-c", program, request, folder=ROOT)
    *numbers, before_gb = json.loads(run.output)
    return Timing(*numbers, run.peak_gb, run.peak_gb - before_gb)


def answer() -> None:
    """The other side of `fit_apart`."""
    request = json.loads(sys.argv[1])
    warm_up(request["settings"].get("method", "refit"))
    data = pd.read_csv(request["path"]) if request["read_first"] else request["path"]
    before_gb = psutil.Process().memory_info().rss / 1e9
    cpu = time.process_time()
    wall = time.perf_counter()
    result = hdiv.fit(data, n_jobs=1, **request["settings"])
    times = [time.process_time() - cpu, time.perf_counter() - wall]
    print(json.dumps([*times, result.params.iloc[0], result.std_errors.iloc[0], before_gb]))
