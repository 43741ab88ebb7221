"""The one Prefect task, which runs a batch of any work under the name that it is given."""

import time
from collections.abc import Sequence
from functools import cache
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed

from hdiv.errors import ConvergenceError, InputError
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.tasks.references import AtHand, InStore, Interrupted


class Batch:
    """No dataclass, since Prefect would search it for futures, and a Dask worker would log the cache's password."""

    def __init__(self, reference: AtHand | InStore, task: str, items: Sequence[Any]) -> None:
        self.reference = reference
        self.task = task
        self.items = items


class Done:
    """What came of a batch: a result for each of its items. No dataclass either."""

    def __init__(self, results: list[Any], seconds: float) -> None:
        self.results = results
        self.seconds = seconds


@cache
def task_named(name: str) -> Task:
    # The store alone decides what is cached: Prefect's own record could outlive the entry.
    return Task(
        _run_batch,
        name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=2,
        retry_delay_seconds=[1, 3],
        retry_condition_fn=_may_pass,
    )


def _run_batch(batch: Batch | None) -> Any:
    """With no batch, the run ends in the state Cached."""
    if batch is None:
        return Completed(name="Cached")
    reference = batch.reference
    reference.work()  # a worker's first look prepares the data, which the clock must not count
    results = []
    start = time.perf_counter()
    with single_threaded_blas():
        for item in batch.items:
            results.append(reference.work().run(batch.task, item))
            reference.step()
    return Done(results, time.perf_counter() - start)


def _may_pass(task: Any, run: Any, state: Any) -> bool:
    """A network or disk fault may go away. Bad input will not."""
    return not isinstance(state.data, InputError | ConvergenceError | Interrupted)
