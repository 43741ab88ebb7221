"""The flow that runs a Monte Carlo study."""

from pathlib import Path
from typing import Any

from hdiv.files import check_folder
from hdiv.flows.announce import publish_markdown
from hdiv.flows.dispatch import batches, counting
from hdiv.flows.server import served_flow
from hdiv.flows.workers import workers
from hdiv.pipeline.store import store_at
from hdiv.simulate.cells import DEFAULT_METHODS, PUBLISHED_REPS, Plan
from hdiv.simulate.panel import RECORD_SEED
from hdiv.simulate.replication import Row
from hdiv.simulate.study import Simulation
from hdiv.tasks.references import Local, code_version, registered
from hdiv.tasks.replications import replications

_BATCHES_PER_WORKER = 10


@served_flow("hdiv-simulation")
def run_simulation(
    designs: Any = "paper",
    reps: int = PUBLISHED_REPS,
    methods: list[str] | None = None,
    splits: int | None = None,
    targets: str | None = None,
    seed: int = RECORD_SEED,
    out: str | None = None,
    cache: str = "artifacts/cache",
    dask: str | None = None,
    n_jobs: int = -1,
) -> Any:
    """`hdiv.simulate.monte_carlo` as a flow that resumes. With `out`, the tables and figures are written there.

    Returns:
        The `Simulation`, whose `table` has the coverage and length of each design's intervals.

    Examples:
        >>> from hdiv.flows import run_simulation
        >>> run_simulation("small", reps=2, methods=["2sls"]).fits
        {'computed': 2, 'cached': 0}
    """
    plan = Plan.of(designs, reps, methods or DEFAULT_METHODS, splits, targets, seed)
    store = store_at(cache)
    if out is not None:
        check_folder("out", Path(out))
    rows: list[Row] = []
    with (
        workers(dask, n_jobs, store) as pool,
        counting("replications", plan.reps) as advance,
        registered(Local(advance=advance)) as token,
    ):
        common = {"token": token, "version": code_version(), "plan": lambda: plan, "cache": store.url}

        def run(parts: list[list[int]]) -> float:
            futures = [pool.runner.submit(replications, common | {"numbers": numbers}) for numbers in parts]
            seconds = 0.0
            for future, numbers in zip(futures, parts, strict=True):
                batch = pool.result(future)
                rows.extend(batch.rows)
                seconds += batch.seconds
                advance(len(numbers) if pool.are_remote else 0)
            return seconds

        # On a cluster, one replication for each worker goes first. What it takes decides the size of the batches.
        first = range(min(pool.count, plan.reps) if pool.are_remote else 0)
        seconds_each = run(batches(first, len(first))) / max(len(first), 1)
        rest = range(len(first), plan.reps)
        run(batches(rest, max(_BATCHES_PER_WORKER * pool.count, pool.batch_count(len(rest), seconds_each))))
    simulation = Simulation.of(plan, rows)
    if out is not None:
        simulation.save(out)
    publish_markdown("hdiv-simulation", simulation.to_markdown())
    return simulation
