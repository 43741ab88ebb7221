"""Where tasks run: on threads, or on a Dask cluster that has been checked first."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from hdiv.errors import InputError, install_command
from hdiv.pipeline.store import FileStore
from hdiv.pipeline.threads import thread_count


class Workers:
    """Threads of this process."""

    are_remote = False

    def __init__(self, runner: TaskRunner, count: int) -> None:
        self.runner = runner
        self.count = count

    def result(self, future: Any) -> Any:
        """Wait for a task."""
        return future.result()

    def batch_count(self, items: int, seconds_each: float) -> int:
        """Into how many tasks to divide so many items."""
        return self.count


@contextmanager
def workers(dask: str | None, n_jobs: int | None, store: FileStore) -> Iterator[Workers]:
    count = thread_count(n_jobs)
    if dask is None:
        with ThreadPoolTaskRunner[Any](max_workers=count) as threads:
            yield Workers(threads, count)
        return
    if find_spec("prefect_dask") is None:
        raise InputError(f"dask needs an extra package: {install_command('dask')}")
    from hdiv.flows.cluster import cluster_workers

    with cluster_workers(dask, count, store) as cluster:
        yield cluster
