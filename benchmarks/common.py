"""Running named measurements, and keeping their figures."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Collection, Iterator, Mapping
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
    target: str = ""
    met: bool | None = None
    """A missed target is printed for the developer. Targets are not published."""
    detail: str = ""


Measurements = Mapping[str, Callable[[], Iterator[Figure]]]
COLUMNS = ["name", "work", "measured", "detail"]


def main(table: str, measurements: Measurements) -> None:
    run_named({table: measurements})


def run_named(tables: Mapping[str, Measurements]) -> None:
    """Run the measurements named on the command line, or all, and replace their rows of the published tables."""
    homes = {name: table for table, measurements in tables.items() for name in measurements}
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(homes)}")
    names = parser.parse_args().names or list(homes)
    if unknown := set(names) - set(homes):
        parser.error(f"no measurement is named {', '.join(unknown)}. Choose from {', '.join(homes)}")
    for name in names:
        measurements = tables[homes[name]]
        figures = []
        for figure in measurements[name]():
            missed = f" MISSED {figure.target}" if figure.met is not None and not figure.met else ""
            print(f"{name}: {figure.work}: {figure.measured} ({figure.detail}){missed}", flush=True)
            figures.append(figure)
        if figures:
            _publish(PUBLISHED / f"{homes[name]}.csv", name, figures, list(measurements))


def _publish(path: Path, name: str, figures: list[Figure], order: list[str]) -> None:
    with FileLock(ROOT / "artifacts" / "benchmarks.lock"):
        old = pd.read_csv(path, dtype=str).to_dict("records") if path.exists() else []
        rows = [row for row in old if row["name"] in order and row["name"] != name]
        rows += [{"name": name} | figure._asdict() for figure in figures]
        pd.DataFrame(sorted(rows, key=lambda row: order.index(row["name"])))[COLUMNS].to_csv(path, index=False)


def record_by_design(path: Path, designs: Collection[str], measure: Callable[[str], pd.DataFrame]) -> None:
    """Measure the designs named on the command line, or all, and replace their rows of a published table."""
    for design in sys.argv[1:] or designs:
        figures = measure(design)
        pooled = {name: each.median() if "length" in str(name) else each.mean() for name, each in figures.items()}
        row = pd.DataFrame([{"reps": len(figures)} | pooled], pd.Index([design], name="design"))
        print(row.round(3).to_dict("index"), flush=True)
        with FileLock(ROOT / "artifacts" / "benchmarks.lock"):
            others = pd.read_csv(path, index_col="design").drop(design, errors="ignore") if path.exists() else None
            table = pd.concat([others, row])
            table.loc[[name for name in designs if name in table.index]].to_csv(path, float_format="%.4g")


def by_name(*measurements: Callable[[], Iterator[Figure]]) -> Measurements:
    return {measurement.__name__: measurement for measurement in measurements}


def faster(work: str, theirs: float, ours: float, target: float) -> Figure:
    ratio = theirs / ours
    return Figure(
        work, f"{ratio:.{0 if ratio > 20 else 1}f}× faster", f"≥ {target}×", ratio >= target, _pair(ours, theirs)
    )


def at_most(work: str, ours: float, unit: float, target: float, kind: str = "s") -> Figure:
    return Figure(work, f"{ours / unit:.2f}×", f"≤ {target}×", ours / unit <= target, _pair(ours, unit, kind))


def memory_under(work: str, peak_gb: float, target: float) -> Figure:
    return Figure(work, f"{peak_gb:.2f} GB", f"< {target} GB", peak_gb < target)


def _pair(ours: float, other: float, kind: str = "s") -> str:
    return " against ".join(f"{value:,.0f} {kind}" if value > 100 else f"{value:.3g} {kind}" for value in (ours, other))


def reference_file(name: str) -> Path | None:
    """A data set that hdiv does not ship, from the folder that HDIV_REFERENCE_DATA names."""
    path = Path(os.environ.get("HDIV_REFERENCE_DATA", ""), name)
    if not path.exists():
        print(f"Skipped: HDIV_REFERENCE_DATA names no folder with {name}.")
        return None
    return path.absolute()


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


def peak_bytes(work: Callable[[], Any]) -> int:
    """Of what Python and NumPy allocate."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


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
