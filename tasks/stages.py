"""One task for each stage. A run of it covers a batch of splits, or some pieces of one wide split."""

import time
from functools import cache
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed

from hdiv.errors import ConvergenceError, InputError
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.tasks.references import Interrupted, local_for, published_job


def may_pass(task: Any, run: Any, state: Any) -> bool:
    """A network or disk fault may go away. Bad input will not."""
    return not isinstance(state.data, InputError | ConvergenceError | Interrupted)


def named_task(function: Any, name: str) -> Task:
    # The store alone decides what is cached: Prefect's own record could outlive the entry.
    return Task(
        function,
        name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=2,
        retry_delay_seconds=[1, 3],
        retry_condition_fn=may_pass,
    )


def compute(token: str, reference: str, stage: str, splits: list[int], pieces: list[int] | None = None) -> Any:
    """Returns the seconds that it took. With no splits to compute, the run ends in the state Cached."""
    if not splits:
        return Completed(name="Cached")
    local = local_for(token)
    job = local.job or published_job(reference)
    start = time.perf_counter()
    with single_threaded_blas():
        for split in splits:
            if pieces is None:
                job.record(stage, split, spread=local.spread)
            else:
                job.pieces(stage, split, pieces)
            local.step()
    return time.perf_counter() - start


@cache
def stage_task(stage: str) -> Task:
    return named_task(compute, stage)
