"""Walk a job in this process."""

from collections.abc import Callable
from typing import Any

from hdiv.pipeline.job import Held, Job
from hdiv.pipeline.threads import single_threaded_blas, thread_map

Progress = Callable[[int, int], None]
"""Called with the number of splits done and the total, perhaps from another thread."""


def run_job(
    job: Job, plan: dict[str, list[int]], threads: int = 1, progress: Progress | None = None
) -> dict[str, list[Any]]:
    """The records of each output stage, by split. Computes what the store lacks."""
    report = progress or (lambda done, total: None)
    varying = [name for name in job.outputs if job.varies(name)]
    splits = range(job.splits if varying else 0)
    inner, outer = (thread_map(threads), thread_map(1)) if job.is_wide(plan) else (thread_map(1), thread_map(threads))
    shared: Held = {}
    done: list[int] = []

    def run_split(split: int) -> dict[str, Any]:
        held = dict(shared)
        records = {name: job.record(name, split, held, inner) for name in varying}
        done.append(split)
        report(len(done), len(splits))
        return records

    with single_threaded_blas():
        report(0, len(splits) or 1)
        read_by_splits = {up for name in job.stages if plan[name] for up in job.upstream[name]}
        for name in job.stages:
            if not job.varies(name) and (name in job.outputs or name in read_by_splits):
                job.record(name, 0, shared, inner)
        by_split = list(outer(run_split, splits))
    if not varying:
        report(1, 1)
    return {name: [r[name] for r in by_split] if name in varying else [shared[name]] for name in job.outputs}
