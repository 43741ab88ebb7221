"""Many rows, many columns, and more data than memory."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from benchmarks.common import PUBLISHED, Figure, at_most, cpu_seconds, peak_bytes, scratch
from benchmarks.data import ROLES, simulated
from benchmarks.timed_fit import fit, fit_apart

_ROWS_IN_A_GROUP = 100_000


def gram_seconds(frame: pd.DataFrame) -> float:
    Z = frame.filter(regex="^[xz]_").to_numpy()
    return cpu_seconds(lambda: Z.T @ Z, 3)


def wide_refit() -> Iterator[Figure]:
    frame = simulated(1000, 5000)
    work = "One default split of 1,000 × 5,000: time, against the product ZᵀZ"
    yield at_most(work, cpu_seconds(fit(frame, splits=1), 3), gram_seconds(frame), 5)


def tall_frame(n: int = 600_000) -> Iterator[Figure]:
    for instruments in (1, 8, 98):
        frame = simulated(n, 198 - instruments, instruments)
        work = f"A default fit of a frame of {n:,} × 200, with {instruments} as instruments: time, against ZᵀZ"
        yield at_most(work, cpu_seconds(fit(frame), 3), gram_seconds(frame), 6)
    sizes = peak_bytes(fit(frame)) / 1e9, frame.memory_usage().sum() / 1e9
    yield at_most("The memory that the last adds, against the frame", *sizes, 1.5, "GB")


def tall(n: int = 1_000_000) -> Iterator[Figure]:
    frame = simulated(n, 100, 98)
    with scratch() as folder:
        frame.to_parquet(folder / "whole.parquet")
        frame.head(n // 10).to_parquet(folder / "tenth.parquet")
        whole = fit_apart(folder / "whole.parquet", **ROLES)
        tenth = fit_apart(folder / "tenth.parquet", **ROLES)
    work = f"A default fit of {n:,} × 200 from Parquet, with 15 splits: time, against one product ZᵀZ"
    yield at_most(work, whole.cpu, gram_seconds(frame), 20)
    yield at_most("Its peak memory, against the data", whole.peak_gb, frame.memory_usage().sum() / 1e9, 3, "GB")
    yield at_most("Its time, against a tenth of the rows", whole.cpu, tenth.cpu, 12)
    yield at_most("Its added memory, against a tenth of the rows", whole.added_gb, tenth.added_gb, 12, "GB")


def beyond_memory(n: int = 10_000_000, limit_gb: float = 3) -> Iterator[Figure]:
    yield from _with_and_without_limit("refit", "A default fit", n, limit_gb)


def beyond_memory_paper(n: int = 10_000_000, limit_gb: float = 3) -> Iterator[Figure]:
    yield from _with_and_without_limit("paper", "One split of `paper`", n, limit_gb, splits=1)


def _with_and_without_limit(method: str, name: str, n: int, limit_gb: float, splits: int = 15) -> Iterator[Figure]:
    """By the wall clock, since waiting for the disk is the cost."""
    with scratch() as folder:
        path = folder / "data.parquet"
        _write_by_groups(path, n)
        limited = fit_apart(path, limit_gb, **ROLES, method=method, splits=splits)
        free = fit_apart(path, **ROLES, method=method, splits=splits)
    work = f"{name} of {n:,} × 100 from Parquet, limited to {limit_gb:g} GB: elapsed time, against no limit"
    yield at_most(work, limited.wall, free.wall, 2)
    gap = max(abs(limited.estimate - free.estimate), abs(limited.std_error - free.std_error)) / free.std_error
    measured = f"{gap:.0e} standard errors" if gap else "none"
    yield Figure("The difference that the limit makes to its estimate and error", measured, "none", gap == 0)


def _write_by_groups(path: Path, n: int) -> None:
    groups = (pa.table(simulated(_ROWS_IN_A_GROUP, 88, 10, seed)) for seed in range(n // _ROWS_IN_A_GROUP))
    first = next(groups)
    with pyarrow.parquet.ParquetWriter(path, first.schema, use_dictionary=False) as writer:
        writer.write_table(first)
        for group in groups:
            writer.write_table(group)


def dependent_errors() -> Iterator[Figure]:
    """Each row has shares in a tenth of the sectors, as in Autor, Dorn and Hanson's data."""
    rng = np.random.default_rng(0)
    in_time = simulated(1_000_000, 10).assign(t=rng.permutation(1_000_000))
    in_space = simulated(100_000, 10).assign(lat=rng.uniform(30, 48, 100_000), lon=rng.uniform(-120, -75, 100_000))
    shares = pd.DataFrame({f"s_{j}": rng.random(50_000) * (rng.random(50_000) < 0.1) / 100 for j in range(2000)})
    in_sectors = simulated(50_000, 10).assign(z_0=10 * shares @ rng.standard_normal(2000))
    in_sectors = pd.concat([in_sectors.assign(d=in_sectors.d + in_sectors.z_0), shares], axis=1)
    cases: list[tuple[str, pd.DataFrame, dict[str, Any], str]] = [
        ("1,000,000 rows in time", in_time, {"time": "t"}, "newey_west(100)"),
        ("100,000 places", in_space, {"coordinates": ["lat", "lon"]}, "conley(300)"),
        ("50,000 rows by 2,000 sectors", in_sectors, {"shares": "s_*"}, "akm"),
    ]
    for label, frame, errors, by_name in cases:
        with scratch() as folder:
            frame.to_parquet(folder / "data.parquet")
            independent = fit_apart(folder / "data.parquet", **ROLES).cpu
            for cov, work in (("robust", f"Dependent errors: {label}"), (by_name, f"The same by `{by_name}`")):
                found = fit_apart(folder / "data.parquet", **ROLES, **errors, cov=cov)
                is_met = found.cpu <= max(3 * independent, 20) and found.peak_gb < 2
                detail = f"{independent:.2g} s with independent errors; {found.peak_gb:.2f} GB at its peak"
                yield Figure(f"{work}, with 10 controls", f"{found.cpu:.1f} s", "20 s and 2 GB", is_met, detail)


def growth() -> Iterator[Figure]:
    """Writes the points of a plot, and no row."""
    sizes = [("n", n, 100) for n in (300, 3000, 30_000, 300_000)] + [("q", 300, q) for q in (50, 100, 200, 400, 800)]
    rows = [
        (axis, n, q, method, cpu_seconds(fit(simulated(n, q - 10, 10), method=method, splits=1)))
        for axis, n, q in sizes
        for method in ("paper", "refit")
    ]
    table = pd.DataFrame(rows, columns=["axis", "n", "q", "method", "seconds"])
    table.to_csv(PUBLISHED / "growth.csv", index=False, float_format="%.3g")
    yield from ()
