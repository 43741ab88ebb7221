"""The task that runs a batch of a simulation's replications."""

from collections.abc import Callable

from hdiv.pipeline.store import store_at
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.simulate.plan import Plan
from hdiv.simulate.replication import Row, replicate
from hdiv.tasks.references import check_version, local_for
from hdiv.tasks.stages import named_task


def _replications(token: str, version: str, plan: Callable[[], Plan], cache: str, numbers: list[int]) -> list[Row]:
    """The plan comes inside a function, where Prefect does not search it for futures."""
    check_version(version)
    local, store, rows = local_for(token), store_at(cache), []
    with single_threaded_blas():
        for number in numbers:
            rows += replicate(plan(), number, store)
            local.step()
    return rows


replications = named_task(_replications, "replications")
