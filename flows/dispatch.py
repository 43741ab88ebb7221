"""Carry out an analysis as Prefect tasks."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from prefect.artifacts import create_table_artifact

from hdiv.analysis import Analysis
from hdiv.flows.workers import Workers
from hdiv.pipeline.job import Job
from hdiv.pipeline.store import FileStore
from hdiv.pipeline.threads import thread_map
from hdiv.report.progress import progress_bar, wants_progress
from hdiv.report.tables import coefficients
from hdiv.result import Result
from hdiv.tasks.references import Local, publish, registered
from hdiv.tasks.stages import stage_task

_MOST_ARTIFACT_ROWS = 500


def batches(items: Sequence[int], count: int) -> list[list[int]]:
    return [part.tolist() for part in np.array_split(items, min(count, len(items)))] if items else []


@contextmanager
def counting(label: str, total: int) -> Iterator[Callable[..., None]]:
    """Yields a function that adds to a progress bar, from any thread."""
    lock, done = threading.Lock(), 0
    with progress_bar(label) if total and wants_progress.get() else nullcontext(lambda done, total: None) as show:

        def advance(steps: int = 1) -> None:
            nonlocal done
            with lock:
                done += steps
                show(min(done, total), total)

        advance(0)
        yield advance


def run_analysis(analysis: Analysis, workers: Workers, label: str = "") -> Result:
    job, plan = analysis.job, analysis.job.plan()
    assert isinstance(analysis.store, FileStore)
    total, slots, local, reference = sum(map(len, plan.values())), workers.count, Local(), ""
    if workers.are_remote:
        reference = publish(job, analysis.spec.method, analysis.store) if total else ""
    else:
        local.job, slots = job, analysis.threads(workers.count)
        if job.is_wide(plan):
            local.spread, slots = thread_map(slots), 1
    with counting(f"{label or analysis.spec.method}: stages × splits", total) as advance, registered(local) as token:
        local.advance = advance
        for future, steps in _submit(job, plan, workers, slots, {"token": token, "reference": reference}):
            future.result()
            advance(steps if workers.are_remote else 0)
    return analysis.run(1, plan=plan)


def _submit(
    job: Job, plan: dict[str, list[int]], workers: Workers, slots: int, common: dict[str, str]
) -> list[tuple[Any, int]]:
    """Stage by stage, so that no thread waits on a task behind it in the queue. Returns futures and their splits."""
    futures: list[tuple[Any, int]] = []
    makers: dict[tuple[str, int], Any] = {}

    def submit(stage: str, splits: list[int], after: list[Any], pieces: list[int] | None = None) -> Any:
        needs = [makers.get((up, s if job.varies(up) else 0)) for up in job.upstream[stage] for s in splits]
        wait_for = list({id(future): future for future in [*needs, *after] if future is not None}.values())
        parameters = common | {"stage": stage, "splits": splits, "pieces": pieces}
        futures.append((workers.runner.submit(stage_task(stage), parameters, wait_for), 0 if pieces else len(splits)))
        return futures[-1][0]

    for stage, missing in plan.items():
        if len(missing) < len(job.splits_of(stage)):
            submit(stage, [], [])
        in_pieces = workers.are_remote and job.piece_count(stage) > 1 and len(missing) < 2 * slots
        # On a cluster, smaller batches even out the workers' speeds.
        for batch in batches(missing, 2 * slots if workers.are_remote else slots):
            parts = batches(job.missing_pieces(stage, batch[0]), slots) if in_pieces else []
            future = submit(stage, batch, [submit(stage, batch, [], pieces) for pieces in parts])
            makers |= {(stage, split): future for split in batch}
    return futures


def publish_table(key: str, results: dict[str, Result], level: float = 0.95) -> None:
    rows = [
        {"model": model, "method": result.method, "coefficient": name}
        | {column: None if np.isnan(value) else float(value) for column, value in row.items()}
        for model, result in results.items()
        for name, row in coefficients(result, level).head(_MOST_ARTIFACT_ROWS).iterrows()
    ]
    create_table_artifact(rows, key=key, description=f"Estimates with {level:.0%} intervals")
