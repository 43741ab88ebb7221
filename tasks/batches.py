"""The one Prefect task, which runs a batch of any work under the name that it is given.

It finds the work at hand if it runs on the flow's own threads, and else rebuilds it from the store.
"""

import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed

import hdiv
from hdiv.errors import ConvergenceError, InputError
from hdiv.fitting.jobs import stage_versions
from hdiv.linalg.tall import address, shared_matrix
from hdiv.pipeline.stage import digest
from hdiv.pipeline.store import FileStore, store_at
from hdiv.pipeline.threads import single_threaded_blas

_INPUTS = "inputs"

Data = dict[str, np.ndarray]


class Work(ABC):
    """Items, such as splits or replications, that can be computed in any batches and in any process.

    Each item belongs to a task, under whose name Prefect shows it. A new kind of work needs `run`, `packed` and
    `unpacked`, and `hdiv.flows.dispatch.carry_out` does the rest.
    """

    least_batches: ClassVar[int] = 1
    """For each worker. More even out items of unequal cost."""

    @abstractmethod
    def run(self, task: str, item: Any) -> Any:
        """Compute one item. What this returns travels back to the flow, so it must be small."""

    @abstractmethod
    def packed(self) -> tuple[list[Data], dict[str, Any]]:
        """The data, in groups that are each stored as one entry, and the settings, which travel with every task."""

    @classmethod
    @abstractmethod
    def unpacked(cls, data: Data, settings: dict[str, Any], store: FileStore) -> Self:
        """The same work on a worker, from all the groups of data together."""

    def batches(self, items: Sequence[Any], count: int) -> list[list[Any]]:
        """Dealt out in turn, so that every batch takes about as long."""
        return [list(items[first::count]) for first in range(count)]

    def needs(self, task: str, item: Any) -> Iterable[tuple[str, Any]]:
        """The items of earlier tasks that this one reads."""
        return ()

    def parts(self, task: str, item: Any, workers: int) -> list[Any]:
        """Smaller items that workers can compute side by side, and that this one then puts together."""
        return []


class Interrupted(RuntimeError):
    """The flow has stopped, so its tasks stop too."""


class AtHand:
    """Work that tasks share with the flow, since they run on its threads."""

    def __init__(self, work: Work, step: Callable[[], None]) -> None:
        self.step = step
        self._work = work
        self._is_closed = False

    def work(self) -> Work:
        if self._is_closed:
            raise Interrupted
        return self._work

    def close(self) -> None:
        """Tasks that are still queued or running stop before their next item."""
        self._is_closed = True


class InStore:
    """Work whose data are in the store, from which any worker can rebuild it. Data that are there already stay."""

    def __init__(self, work: Work, store: FileStore) -> None:
        groups, self.settings = work.packed()
        self.token = uuid.uuid4().hex
        self.kind = type(work)
        self.version = code_version()
        self.cache = store.url
        # Data that do not fit in memory stay in their file, which workers on this machine map too.
        matrices = {name: array for group in groups for name, array in group.items() if array.ndim == 2}
        self.mapped = {name: found for name, matrix in matrices.items() if (found := address(matrix))}
        held = ({name: array for name, array in group.items() if name not in self.mapped} for group in groups)
        self.keys = [_put(group, store) for group in held if group]

    def work(self) -> Work:
        if self.version != code_version():
            raise InputError(
                f"A worker has hdiv {code_version()}, and the flow {self.version}. Install the same on both."
            )
        return _unpacked(self)

    def step(self) -> None:
        """The flow counts a remote batch when it ends."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InStore) and other.token == self.token

    def __hash__(self) -> int:
        return hash(self.token)


@cache
def code_version() -> str:
    """Equal on two machines only if they compute the same entries."""
    return f"{hdiv.__version__} (stages {digest(stage_versions())[:6]})"


def _put(group: Data, store: FileStore) -> str:
    key = digest({name: digest(array) for name, array in group.items()})
    if not store.has(_INPUTS, key):
        store.put(_INPUTS, key, group)
    return key


@lru_cache(maxsize=2)
def _unpacked(reference: InStore) -> Work:
    """Kept, so that a worker prepares the data once for all of its tasks."""
    store = store_at(reference.cache)
    data = {name: shared_matrix(place) for name, place in reference.mapped.items()}
    for key in reference.keys:
        if (entry := store.get(_INPUTS, key)) is None:
            raise FileNotFoundError(
                f"A worker cannot find the data in the cache {store.location!r}. Check that every worker sees the "
                "cache, and that nobody prunes it during a run."
            )
        data |= entry
    return reference.kind.unpacked(data, reference.settings, store)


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
