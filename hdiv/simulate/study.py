"""`hdiv.simulate.monte_carlo`, and what it returns."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdiv.errors import InputError
from hdiv.files import write_files
from hdiv.pipeline.job import Progress
from hdiv.pipeline.store import open_store
from hdiv.pipeline.threads import single_threaded_blas, thread_count, thread_map
from hdiv.report.escape import spreadsheet_csv
from hdiv.simulate.cells import DEFAULT_METHODS, PUBLISHED_REPS, Plan
from hdiv.simulate.panel import RECORD_SEED
from hdiv.simulate.replication import Row, replicate
from hdiv.simulate.tables import markdown, summarise

if TYPE_CHECKING:
    from hdiv.report.figure import Plot

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The outcome of a Monte Carlo study of 95% intervals."""

    plan: Plan
    replications: pd.DataFrame
    """A row for each design, method and replication."""
    fits: dict[str, int]
    """How many fits were `computed` and how many `cached`."""

    @classmethod
    def of(cls, plan: Plan, rows: Iterable[Row]) -> "Simulation":
        frame = pd.DataFrame(rows).sort_values("replication", kind="stable", ignore_index=True)
        if (frame.error != "").all():
            raise InputError(f"Every fit failed. The first, of {frame.design[0]!r}: {frame.error[0]}")
        cached = int(frame.pop("cached").sum())
        return cls(plan, frame, {"computed": len(frame) - cached, "cached": cached})

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each design and method: coverage, length and bias, with Monte Carlo errors."""
        return summarise(self.replications, self.plan.cells)

    def figures(self) -> dict[str, "Plot"]:
        """By name: the paper's two histogram figures where their cells were run, and those of own designs."""
        from hdiv.simulate.figures import histograms

        return histograms(self.replications, self.plan.cells)

    def to_markdown(self) -> str:
        return markdown(self.plan, self.table, self.replications)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold. What is missing or infinite is None."""
        table = self.table.replace([float("inf")], float("nan"))
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        return {"format": FORMAT, "reps": self.plan.reps, "seed": self.plan.seed, "fits": self.fits, "table": rows}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write table.csv, table.md, replications.parquet and the figures."""
        files: dict[str, str | bytes] = {
            "table.csv": spreadsheet_csv(self.table, float_format="%.5g"),
            "table.md": self.to_markdown(),
            "replications.parquet": self.replications.to_parquet(),
        }
        write_files(Path(folder), files | {f"{name}.png": f._repr_png_() for name, f in self.figures().items()})

    def __repr__(self) -> str:
        return self.to_markdown()


def monte_carlo(
    designs: Any = "paper",
    *,
    reps: int = PUBLISHED_REPS,
    methods: str | Sequence[str] = DEFAULT_METHODS,
    splits: int | None = None,
    targets: str | None = None,
    seed: int = RECORD_SEED,
    n_jobs: int | None = -1,
    cache: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Measure the coverage, length and bias of 95% intervals on simulated samples, in this process.

    Args:
        designs: "paper", "table1" to "table5", "added", "calibration", one design's name or a glob. Or a
            function that takes a NumPy Generator and returns (y, endogenous, controls, instruments, beta).
            Or a list of those, or a dict of functions by name.
        reps: Replications.
        methods: Any of those that `hdiv.fit` takes.
        splits: By default 1 for the paper's designs, as in the paper, and 15 for others, as in `hdiv.fit`.
        targets: "first" judges the first coefficient alone, and "all" also averages coverage over the others.
            "fifth" takes a different fifth of them in each replication, which is faster. By default "all", but for
            the calibration panel.
        seed: Fixes every sample and fold.
        n_jobs: Threads; -1 for all cores. The numbers do not depend on it.
        cache: A folder or an fsspec URL that keeps each fit, so that a study resumes and can be extended.
        progress: A function of the replications done and their total.

    Returns:
        A `Simulation`. Its `table` has a row for each design and method, and `replications` one for each fit.

    Examples:
        >>> from hdiv.simulate import monte_carlo
        >>> monte_carlo("small", reps=5, methods="2sls").table[["design", "method", "reps"]]
          design method  reps
        0  small   2sls     5
    """
    plan = Plan.of(designs, reps, methods, splits, targets, seed)
    store = open_store(cache)
    rows: list[Row] = []

    def run(number: int) -> None:
        rows.extend(replicate(plan, number, store))
        if progress:
            progress(len(rows) // (len(plan.cells) * len(plan.methods)), plan.reps)

    with single_threaded_blas():
        list(thread_map(thread_count(n_jobs))(run, range(plan.reps)))
    return Simulation.of(plan, rows)
