"""The task that runs a batch of a simulation's replications."""

import time
from collections.abc import Callable
from typing import NamedTuple

from hdiv.pipeline.store import store_at
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.simulate.cells import Plan
from hdiv.simulate.replication import Row, replicate
from hdiv.tasks.references import check_version, local_for
from hdiv.tasks.stages import named_task


class Batch(NamedTuple):
    rows: list[Row]
    seconds: float


def _replications(token: str, version: str, plan: Callable[[], Plan], cache: str, numbers: list[int]) -> Batch:
    """The plan comes inside a function, where Prefect does not search it for futures."""
    check_version(version)
    local = local_for(token)
    store = store_at(cache)
    rows = []
    start = time.perf_counter()
    with single_threaded_blas():
        for number in numbers:
            rows += replicate(plan(), number, store)
            local.step()
    return Batch(rows, time.perf_counter() - start)


replications = named_task(_replications, "replications")
