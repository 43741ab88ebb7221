"""Where tasks run: on threads, or on a Dask cluster that has been checked first."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from hdiv.errors import InputError
from hdiv.pipeline.keys import digest
from hdiv.pipeline.store import FileStore
from hdiv.pipeline.threads import thread_count
from hdiv.tasks.references import code_version

_CONNECT_SECONDS, _FIRST_WORKER_SECONDS = 8, 120


@dataclass(frozen=True)
class Workers:
    runner: TaskRunner
    count: int
    are_remote: bool


@contextmanager
def workers(dask: str | None, n_jobs: int | None, store: FileStore) -> Iterator[Workers]:
    count = thread_count(n_jobs)
    if dask is None:
        with ThreadPoolTaskRunner[Any](max_workers=count) as threads:
            yield Workers(threads, count, are_remote=False)
        return
    try:
        from distributed import Client, LocalCluster
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise InputError("dask needs an extra package. Install hdiv[dask].") from None
    with ExitStack() as stack:
        if dask == "local":
            cluster = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            dask = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(Client(dask, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {dask!r}. Give its address as tcp://HOST:8786, or 'local'."
            ) from error
        count = _checked_threads(client, store)
        runner = stack.enter_context(DaskTaskRunner(address=dask, client_kwargs={"set_as_default": False}))
        try:
            yield Workers(runner, count, are_remote=True)
        except BaseException:
            runner.client.close()  # which cancels our tasks, where the runner would wait for them
            raise


def _checked_threads(client: Any, store: FileStore) -> int:
    """Every worker must have this hdiv, read what we write, and reach the Prefect server."""

    # Nested, so that it travels by value and runs even where hdiv is missing.
    def probe(location: str, key: str, api: str, version: str) -> str:
        try:
            import httpx

            from hdiv.pipeline.store import store_at
            from hdiv.tasks.references import code_version
        except ImportError as error:
            return f"cannot import hdiv ({error}). Install hdiv[dask] {version} there"
        if code_version() != version:
            return f"has hdiv version {code_version()}, and this machine {version}. Install the same on both"
        try:
            problem = "" if store_at(location).has("probe", key) else "what we wrote is not there"
        except Exception as error:
            problem = str(error)
        if problem:
            return f"cannot see the store {location!r} ({problem}). Set cache to a shared folder or an s3:// URL"
        try:
            httpx.get(f"{api}/health", timeout=10, verify=False)  # any answer will do, and nothing is sent
        except httpx.TransportError:
            return f"cannot reach Prefect at {api}. Set PREFECT_API_URL to a server that the cluster can reach"
        return ""

    if not client.nthreads():
        try:
            # A task, since an adaptive cluster starts workers only for one.
            client.submit(int, pure=False).result(_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The Dask cluster had no worker for {_FIRST_WORKER_SECONDS} s. Start some.") from None
    key = digest(uuid.uuid4().hex)
    store.put("probe", key, {"mark": np.zeros(1)})
    try:
        answers = client.run(
            probe, store.url, key, get_current_settings().api.url, code_version(), on_error="return"
        )
    finally:
        store.remove("probe", key)
    for worker, answer in answers.items():
        # An OSError is a worker that has just died, which the scheduler deals with.
        if answer and not isinstance(answer, OSError):
            raise InputError(f"The Dask worker {worker} {answer}.")
    return max(sum(client.nthreads().values()), 1)
