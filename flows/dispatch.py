"""Sending work out as Prefect tasks, in batches, to threads or to a Dask cluster."""

import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Protocol

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from hdiv.errors import InputError, install_command
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.result import Result
from hdiv.pipeline.store import FileStore
from hdiv.pipeline.threads import thread_count, thread_map
from hdiv.report.progress import progress_bar, wants_progress
from hdiv.tasks.batches import AtHand, Batch, InStore, Work, task_named
from hdiv.tasks.work import StageWork


class Workers(Protocol):
    """Where tasks run."""

    runner: TaskRunner
    count: int
    are_remote: bool

    def result(self, future: Any) -> Any:
        """Wait for a task."""

    def batch_count(self, items: int, seconds_each: float) -> int:
        """Into how many tasks to divide so many items."""


@dataclass
class _Threads:
    runner: TaskRunner
    count: int
    are_remote: bool = False

    def result(self, future: Any) -> Any:
        return future.result()

    def batch_count(self, items: int, seconds_each: float) -> int:
        return self.count


@contextmanager
def open_workers(dask: str | None, n_jobs: int | None, store: FileStore) -> Iterator[Workers]:
    """Threads of this process, or a Dask cluster that has been checked first."""
    count = thread_count(n_jobs)
    if dask is None:
        with ThreadPoolTaskRunner[Any](max_workers=count) as threads:
            yield _Threads(threads, count)
        return
    if find_spec("prefect_dask") is None:
        raise InputError(f"dask needs an extra package: {install_command('dask')}")
    from hdiv.flows.cluster import cluster_workers

    with cluster_workers(dask, count, store) as cluster:
        yield cluster


def carry_out(
    work: Work,
    plan: Mapping[str, Sequence[Any]],
    workers: Workers,
    store: FileStore,
    label: str,
    seconds_each: float | None = None,
    cached: Collection[str] = (),
) -> dict[str, dict[Any, Any]]:
    """Compute the items that `plan` lists for each task, and return their results, by task and item.

    Args:
        plan: A task comes after those that it needs, so that no thread waits on one behind it in the queue.
        label: For the progress bar.
        seconds_each: What an item takes, which decides the size of a cluster's batches. If it is not known, two items
            for each worker go first and are timed.
        cached: The tasks to show in Prefect as Cached.
    """
    marks = [workers.runner.submit(task_named(task), {"batch": None}) for task in cached]
    results: dict[str, dict[Any, Any]] = {task: {} for task in plan}
    if total := sum(map(len, plan.values())):
        with (
            _counting(label, total) as advance,
            nullcontext(InStore(work, store)) if workers.are_remote else closing(AtHand(work, advance)) as reference,
        ):
            runs = _TaskRuns(work, reference, workers, plan, advance)
            seconds = runs.time_first_items() if workers.are_remote and seconds_each is None else {}
            for task in plan:
                runs.submit_the_rest(task, seconds.get(task, seconds_each or 0))
            runs.wait()
            results = runs.results
    for mark in marks:
        workers.result(mark)
    return results


def run_analysis(analysis: Analysis, workers: Workers, label: str = "") -> Result:
    """A fit, with a task for each of its stages."""
    job = analysis.job
    store = analysis.store
    assert isinstance(store, FileStore)
    plan = job.plan()
    if any(plan.values()):
        if workers.are_remote:
            check_writable(store)
        elif not store.is_writable():  # tasks could not hand their records on
            return analysis.run(workers.count)
    work = StageWork(job, analysis.spec.method)
    if not workers.are_remote:
        threads = analysis.threads(workers.count)
        if job.is_wide(plan, threads):
            work = StageWork(job, analysis.spec.method, thread_map(threads))
            threads = 1
        workers = _Threads(workers.runner, threads)
    cached = [stage for stage, missing in plan.items() if len(missing) < len(job.splits_of(stage))]
    carry_out(work, plan, workers, store, f"{label or analysis.spec.method}: stages × splits", cached=cached)
    return analysis.run(1, plan=plan)


def check_writable(store: FileStore) -> None:
    if not store.is_writable():
        raise InputError(f"Dask workers must write to the cache, and {store.location!r} is read-only.")


class _TaskRuns:
    """The task runs of one plan."""

    def __init__(
        self,
        work: Work,
        reference: AtHand | InStore,
        workers: Workers,
        plan: Mapping[str, Sequence[Any]],
        advance: Callable[[int], None],
    ) -> None:
        self.results: dict[str, dict[Any, Any]] = {task: {} for task in plan}
        self._work = work
        self._reference = reference
        self._workers = workers
        self._plan = plan
        self._advance = advance
        self._pending: list[tuple[Any, str, list[Any]]] = []
        """Each future, its task, and the items of the plan that it completes."""
        self._makers: dict[tuple[str, Any], Any] = {}

    def time_first_items(self) -> dict[str, float]:
        """Carry out two items for each worker, and return the seconds that the quickest of each task took.

        A worker's first item also loads libraries and compiled code, which can take a thousand times as long.
        """
        first = sorted({item for items in self._plan.values() for item in items})[: 2 * self._workers.count]
        for task, items in self._plan.items():
            for item in filter(first.__contains__, items):
                self._submit(task, [item], among=len(items))
        return self.wait()

    def submit_the_rest(self, task: str, seconds_each: float) -> None:
        workers = self._workers
        if rest := [item for item in self._plan[task] if item not in self.results[task]]:
            count = max(self._work.least_batches * workers.count, workers.batch_count(len(rest), seconds_each))
            for items in self._work.batches(rest, min(count, len(rest))):
                self._submit(task, items, among=len(rest))

    def wait(self) -> dict[str, float]:
        """Returns the seconds that the quickest batch of each task took."""
        seconds: dict[str, float] = {}
        for future, task, items in self._pending:
            done = self._workers.result(future)
            self.results[task] |= zip(items, done.results, strict=False)
            seconds[task] = min(done.seconds, seconds.get(task, done.seconds))
            if self._workers.are_remote:  # tasks on our own threads count each item as it ends
                self._advance(len(items))
        self._pending.clear()
        self._makers.clear()
        return seconds

    def _submit(self, task: str, items: list[Any], among: int) -> None:
        """A batch. Where a task has too few items to keep a cluster busy, the parts of each go out first."""
        needs = (self._makers.get(need) for item in items for need in self._work.needs(task, item))
        after = list({id(future): future for future in needs if future is not None}.values())
        workers = self._workers
        are_few = workers.are_remote and among < 2 * workers.count
        parts = self._work.parts(task, items[0], workers.count) if are_few else []
        helpers = [self._start(task, [part], after) for part in parts]
        future = self._start(task, items, [*after, *helpers])
        self._pending += [*((helper, task, []) for helper in helpers), (future, task, items)]
        self._makers |= {(task, item): future for item in items}

    def _start(self, task: str, items: list[Any], after: list[Any]) -> Any:
        return self._workers.runner.submit(task_named(task), {"batch": Batch(self._reference, task, items)}, after)


@contextmanager
def _counting(label: str, total: int) -> Iterator[Callable[..., None]]:
    """Yields a function that adds to a progress bar, from any thread."""
    lock = threading.Lock()
    done = 0
    with progress_bar(label) if wants_progress.get() else nullcontext(lambda done, total: None) as show:

        def advance(steps: int = 1) -> None:
            nonlocal done
            with lock:
                done += steps
                show(min(done, total), total)

        advance(0)
        yield advance
