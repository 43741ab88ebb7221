"""The flow that runs a Monte Carlo study."""

from pathlib import Path
from typing import Any

from hdiv.files import check_folder
from hdiv.flows.announce import publish_markdown
from hdiv.flows.dispatch import carry_out, open_workers
from hdiv.flows.server.served import served_flow
from hdiv.pipeline.store import store_at
from hdiv.simulate.cells import DEFAULT_METHODS, PUBLISHED_REPS, Plan
from hdiv.simulate.panel import RECORD_SEED
from hdiv.simulate.study import Simulation
from hdiv.tasks.work import ReplicationWork

_TASK = "replications"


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
    with open_workers(dask, n_jobs, store) as workers:
        done = carry_out(ReplicationWork(plan, store), {_TASK: range(plan.reps)}, workers, store, _TASK)
    simulation = Simulation.of(plan, [row for rows in done[_TASK].values() for row in rows])
    if out is not None:
        simulation.save(out)
    publish_markdown("hdiv-simulation", simulation.to_markdown())
    return simulation
