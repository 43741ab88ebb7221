"""Carry out an analysis as Prefect tasks."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from hdiv.errors import InputError
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.result import Result
from hdiv.flows.workers import Workers
from hdiv.pipeline.job import Job
from hdiv.pipeline.store import FileStore
from hdiv.pipeline.threads import thread_count, thread_map
from hdiv.report.progress import progress_bar, wants_progress
from hdiv.sample.needs import affordable_workers
from hdiv.tasks.references import Local, publish, registered
from hdiv.tasks.stages import stage_task

_LEAST_PARTS = 8
"""A wide split's pieces go out in at least so many tasks, for workers that have yet to join."""

Plan = dict[str, list[int]]
"""For each stage, the splits to compute."""


def batches(items: Sequence[int], count: int) -> list[list[int]]:
    return [part.tolist() for part in np.array_split(items, min(count, len(items)))] if items else []


@contextmanager
def counting(label: str, total: int) -> Iterator[Callable[..., None]]:
    """Yields a function that adds to a progress bar, from any thread."""
    lock = threading.Lock()
    done = 0
    with progress_bar(label) if total and wants_progress.get() else nullcontext(lambda done, total: None) as show:

        def advance(steps: int = 1) -> None:
            nonlocal done
            with lock:
                done += steps
                show(min(done, total), total)

        advance(0)
        yield advance


def worker_count(analysis: Analysis, dask: str | None, n_jobs: int) -> int:
    """`n_jobs`, or for a local cluster as many of them as fit in memory, since each worker holds the sample."""
    if dask != "local":
        return n_jobs
    return affordable_workers(analysis.sample.shape, analysis.spec, thread_count(n_jobs))


def run_analysis(analysis: Analysis, workers: Workers, label: str = "") -> Result:
    job = analysis.job
    store = analysis.store
    assert isinstance(store, FileStore)
    plan = job.plan()
    total = sum(map(len, plan.values()))
    if total and not store.is_writable():
        # Tasks hand their records on through the store.
        if workers.are_remote:
            raise InputError(f"Dask workers must write to the cache, and {store.location!r} is read-only.")
        return analysis.run(workers.count)
    local = Local()
    with counting(f"{label or analysis.spec.method}: stages × splits", total) as advance, registered(local) as token:
        if workers.are_remote:
            reference = publish(job, analysis.spec.method, store) if total else ""
            _run_on_cluster(_Tasks(job, workers, token, reference), plan, advance)
        else:
            local.job = job
            local.advance = advance
            threads = analysis.threads(workers.count)
            if job.is_wide(plan):
                local.spread = thread_map(threads)
                threads = 1
            tasks = _Tasks(job, workers, token)
            tasks.mark_cached(plan)
            for stage, missing in plan.items():
                tasks.submit(stage, batches(missing, threads))
            tasks.wait()
    return analysis.run(1, plan=plan)


def _run_on_cluster(tasks: "_Tasks", plan: Plan, advance: Callable[[int], None]) -> None:
    """One split for each worker goes first. What it takes decides the size of the other batches."""
    workers = tasks.workers
    first = set(sorted({split for missing in plan.values() for split in missing})[: workers.count])
    tasks.mark_cached(plan)
    rest: Plan = {}
    for stage, missing in plan.items():
        in_pieces = tasks.job.piece_count(stage) > 1 and len(missing) < 2 * workers.count
        pilots = [split for split in missing if split in first or not tasks.job.varies(stage)]
        tasks.submit(stage, [[split] for split in pilots], in_pieces)
        rest[stage] = [split for split in missing if split not in pilots]
    seconds = tasks.wait(advance)
    for stage, missing in rest.items():
        in_pieces = tasks.job.piece_count(stage) > 1 and len(missing) < 2 * workers.count
        count = workers.batch_count(len(missing), seconds.get(stage, 0))
        tasks.submit(stage, batches(missing, count), in_pieces)
    tasks.wait(advance)


class _Tasks:
    """A job's task runs. Submit stage by stage, so that no thread waits on a task behind it in the queue."""

    def __init__(self, job: Job, workers: Workers, token: str, reference: str = "") -> None:
        self.job = job
        self.workers = workers
        self._common = {"token": token, "reference": reference}
        self._pending: list[tuple[Any, str, int]] = []
        """Each future, its stage, and how many splits it completes."""
        self._makers: dict[tuple[str, int], Any] = {}

    def mark_cached(self, plan: Plan) -> None:
        for stage, missing in plan.items():
            if len(missing) < len(self.job.splits_of(stage)):
                self._submit(stage, [])

    def submit(self, stage: str, split_batches: list[list[int]], in_pieces: bool = False) -> None:
        for splits in split_batches:
            pieces = self.job.missing_pieces(stage, splits[0]) if in_pieces else []
            parts = batches(pieces, max(self.workers.count, _LEAST_PARTS))
            future = self._submit(stage, splits, after=[self._submit(stage, splits, part) for part in parts])
            self._makers |= {(stage, split): future for split in splits}

    def wait(self, advance: Callable[[int], None] = lambda steps: None) -> dict[str, float]:
        """Returns the seconds that a split of each stage took."""
        seconds: dict[str, float] = defaultdict(float)
        done = Counter[str]()
        for future, stage, splits in self._pending:
            seconds[stage] += self.workers.result(future) or 0
            done[stage] += splits
            advance(splits)
        self._pending.clear()
        self._makers.clear()
        return {stage: seconds[stage] / count for stage, count in done.items() if count}

    def _submit(self, stage: str, splits: list[int], pieces: list[int] | None = None, after: Sequence[Any] = ()) -> Any:
        job = self.job
        needs = [self._makers.get((up, s if job.varies(up) else 0)) for up in job.upstream[stage] for s in splits]
        wait_for = list({id(future): future for future in [*needs, *after] if future is not None}.values())
        parameters = self._common | {"stage": stage, "splits": splits, "pieces": pieces}
        future = self.workers.runner.submit(stage_task(stage), parameters, wait_for)
        self._pending.append((future, stage, 0 if pieces else len(splits)))
        return future
