"""Running named measurements, and keeping their figures."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from filelock import FileLock

ROOT = Path(__file__).parents[1]
PUBLISHED = ROOT / "artifacts" / "published"
CACHE = ROOT / "artifacts" / "cache"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Figure(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool | None
    detail: str = ""


def main(table: str, measurements: Mapping[str, Callable[[], Iterator[Figure]]]) -> None:
    """Run the measurements named on the command line, or all, and replace their rows of a table."""
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(measurements)}")
    path, order = PUBLISHED / f"{table}.csv", {name: i for i, name in enumerate(measurements)}
    for name in parser.parse_args().names or measurements:
        rows = [{"name": name} | figure._asdict() for figure in measurements[name]()]
        print(f"{name}:", *rows, sep="\n", flush=True)
        with FileLock(ROOT / "artifacts" / "benchmarks.lock"):
            old = pd.read_csv(path, dtype=str).to_dict("records") if path.exists() else []
            kept = [row for row in old if row["name"] in order and (row["name"] != name or not rows)]
            pd.DataFrame(sorted(kept + rows, key=lambda row: order[row["name"]])).to_csv(path, index=False)


def reference_file(name: str) -> Path | None:
    """A data set that hdiv does not ship, from the folder that HDIV_REFERENCE_DATA names."""
    path = Path(os.environ.get("HDIV_REFERENCE_DATA", ""), name)
    return path.absolute() if path.exists() else None


def seconds(work: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter) -> float:
    """The median over some repeats."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return float(pd.Series(times).median())


def cpu_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    return seconds(work, repeats, time.process_time)


class Run(NamedTuple):
    output: str
    seconds: float
    peak_gb: float


def python(*arguments: Any, folder: Path | None = None, **environment: str) -> Run:
    """A fresh interpreter, with the peak of the memory that it and its children hold together."""
    import psutil

    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        command = [sys.executable, *map(str, arguments)]
        process = psutil.Popen(command, cwd=folder, stdout=output, env=os.environ | ONE_THREAD | environment)
        while process.poll() is None:
            try:
                # A child that has not yet become another program only mirrors its parent's memory.
                children = [p for p in process.children(recursive=True) if p.cmdline() != command]
                peak = max(peak, sum(p.memory_info().rss for p in [process, *children]))
                process.wait(0.05)
            except (psutil.NoSuchProcess, psutil.TimeoutExpired):
                continue
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Run(output.read(), time.perf_counter() - start, peak / 1e9)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
