"""Running tasks on a Dask cluster, and noticing when it is gone."""

import logging
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

from distributed import KilledWorker, LocalCluster
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner
from prefect_dask import DaskTaskRunner
from prefect_dask.client import PrefectDaskClient

from hdiv.errors import InputError, install_command
from hdiv.fitting.spec import Spec
from hdiv.flows.console import quieten_libraries, worker_environment
from hdiv.pipeline.redaction import masked
from hdiv.pipeline.store import FileStore
from hdiv.sample.needs import Shape, affordable_workers
from hdiv.tasks.batches import code_version

WAIT_VARIABLE = "HDIV_WORKER_WAIT_SECONDS"
_FIRST_WORKER_SECONDS = 120
_NEXT_WORKER_SECONDS = 40
_CONNECT_SECONDS = 15
_ANSWER_SECONDS = 30
_CLOSE_SECONDS = 5
_LOOK_SECONDS = 3
_TASK_SECONDS = 4
"""A task costs Prefect about 0.25 s. Tasks this long hide that, and still queue up for an adaptive cluster to see."""
_MOST_BATCHES = 500
_SMALL_SAMPLE = Shape(rows=2500, endogenous=1, controls=100, instruments=100)
"""What a local worker of the demo or a simulation holds. A study has already counted its own samples."""


class _Runner(DaskTaskRunner):
    """Uses the client that we checked. Prefect's own would prefer any default client that the user has open."""

    def __init__(self, client: PrefectDaskClient) -> None:
        super().__init__()
        self._checked = client

    @property
    def client(self) -> PrefectDaskClient:
        return self._checked


class ClusterWorkers:
    """The `Workers` of a cluster. Their `count` is that of its threads, when we last looked."""

    are_remote = True

    def __init__(self, runner: _Runner, address: str, is_local: bool) -> None:
        self.runner: TaskRunner = runner
        self.count = 0
        self._client = runner.client
        self._address = masked(address)
        # Our own workers are restarted when they die, however long a busy machine takes over it.
        self._patience = math.inf if is_local else _patience(_NEXT_WORKER_SECONDS)
        self._anchor = None

    def result(self, future: Any) -> Any:
        return self._wait(future.wrapped_future, self._patience).result()

    def batch_count(self, items: int, seconds_each: float) -> int:
        """Enough to even out the workers' speeds, and to give work to those that have yet to join."""
        return max(2 * self.count, min(round(items * seconds_each / _TASK_SECONDS), _MOST_BATCHES))

    def check(self, store: FileStore) -> None:
        """Every worker must have this hdiv, read what we write, and reach the Prefect server."""
        # An adaptive cluster starts a worker only for a task, and keeps one for as long as we hold the result.
        self._anchor = self._client.submit(int, pure=False)
        if not self._count_threads():
            self._wait(self._anchor, _patience(_FIRST_WORKER_SECONDS))
        with store.probe() as key:
            answers = self._client.run(_probe(store.url, key), on_error="return")
        for worker, answer in answers.items():
            # An OSError is a worker that has just died, which the scheduler deals with.
            if answer and not isinstance(answer, OSError):
                raise InputError(f"The Dask worker {worker} {answer}.")
        self._count_threads()

    def explain(self, error: Exception) -> Exception:
        """`error`, or the fault of the cluster behind it."""
        if isinstance(error, KilledWorker):
            return OSError(
                "A task killed several Dask workers in turn, probably by using up their memory. Give each worker "
                "more memory, or use fewer workers."
            )
        if isinstance(error, InputError | _Lost):
            return error
        try:
            self._count_threads()
        except _Lost as lost:
            return lost
        return self._lost_scheduler() if getattr(error, "reason", "") == "scheduler-connection-lost" else error

    def _wait(self, future: Any, patience: float) -> Any:
        empty_since = None
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=_LOOK_SECONDS)
            if self._count_threads():
                empty_since = None
            elif empty_since is None:
                empty_since = time.monotonic()
                limit = f"up to {patience:g} s " if math.isfinite(patience) else ""
                logging.getLogger("hdiv").warning(f"The Dask cluster has no worker. Waiting {limit}for one.")
            elif time.monotonic() - empty_since > patience:
                raise _Lost(
                    f"The Dask cluster at {self._address!r} had no worker for {patience:g} s. Start some, or set "
                    f"{WAIT_VARIABLE} to wait longer."
                )

    def _count_threads(self) -> int:
        if self._client.status != "running":
            raise self._lost_scheduler()
        try:
            threads = sum(self._client.nthreads(callback_timeout=_ANSWER_SECONDS).values())
        except (OSError, RuntimeError, AttributeError):  # the last two when the client closes during the call
            raise self._lost_scheduler() from None
        self.count = max(threads, 1)
        return threads

    def _lost_scheduler(self) -> "_Lost":
        return _Lost(f"The Dask scheduler at {self._address!r} stopped answering. Start it again.")


class _Lost(ConnectionError):
    """The cluster is gone."""


@contextmanager
def cluster_workers(address: str, local_count: int, store: FileStore) -> Iterator[ClusterWorkers]:
    """The cluster at `address`, or for "local" one of `local_count` processes."""
    quieten_libraries()
    is_local = address == "local"
    with ExitStack() as stack:
        if is_local:
            stack.enter_context(_script_not_rerun())
            address = stack.enter_context(_local_cluster(local_count)).scheduler_address
        client = _connect(address)
        stack.callback(_close, client)
        cluster = ClusterWorkers(stack.enter_context(_Runner(client)), address, is_local)
        try:
            cluster.check(store)
            yield cluster
        except Exception as error:
            if (explained := cluster.explain(error)) is error:
                raise
            raise explained from None


@contextmanager
def _script_not_rerun() -> Iterator[None]:
    """A new worker would run the user's script again, and with it the flow, unless the script had a main guard.

    Workers need nothing from it, since Dask sends its functions by value. Python leaves alone one named __main__.
    """
    script = sys.modules["__main__"]
    spec = getattr(script, "__spec__", None)
    script.__spec__ = ModuleSpec("__main__", loader=None)
    try:
        yield
    finally:
        script.__spec__ = spec


def _local_cluster(count: int) -> LocalCluster:
    return LocalCluster(
        n_workers=affordable_workers(_SMALL_SAMPLE, Spec.of(outcome="y"), count),
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        env=worker_environment(),
        silence_logs=logging.CRITICAL,
    )


def _connect(address: str) -> PrefectDaskClient:
    try:
        return PrefectDaskClient(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception:  # a bad scheme, missing certificates and another kind of server each raise their own
        if address.startswith("tls://"):
            raise InputError(
                f"Cannot connect to the Dask scheduler at {masked(address)!r}. tls:// needs its certificates: set "
                "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, and the same with CLIENT__CERT and CLIENT__KEY for CA_FILE."
            ) from None
        raise InputError(
            f"No Dask scheduler answers at {masked(address)!r}. Give its address as tcp://HOST:8786, or 'local'."
        ) from None


def _close(client: PrefectDaskClient) -> None:
    """This also cancels our tasks."""
    with suppress(OSError):
        client.close(timeout=_CLOSE_SECONDS)


def _patience(default: float) -> float:
    text = os.environ.get(WAIT_VARIABLE) or str(default)
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"{WAIT_VARIABLE} must be a number of seconds, not {text!r}.")


def _probe(cache: str, key: str | None) -> Any:
    """The check that each worker runs. It is nested so that it travels by value, and runs where hdiv is missing.

    It takes no arguments, since a worker logs those of a function that fails, and the cache's URL may hold a password.
    """
    api = str(get_current_settings().api.url)
    version = code_version()
    install = install_command("dask")

    def probe() -> str:
        try:
            from hdiv.tasks.batches import code_version
        except ImportError as error:
            return f"cannot import hdiv ({error}). Install version {version} there: {install}"
        if code_version() != version:
            return f"has hdiv version {code_version()}, and this machine {version}. Install the same on both"
        from hdiv.flows.server.connection import is_reachable
        from hdiv.pipeline.redaction import masked
        from hdiv.pipeline.store import why_unseen

        if problem := why_unseen(cache, key):
            return f"cannot see the store {masked(cache)!r} ({problem}). Set cache to a shared folder or an s3:// URL"
        if not is_reachable(api):
            return f"cannot reach Prefect at {masked(api)}. Set PREFECT_API_URL to a server that the cluster can reach"
        return ""

    return probe
