"""The kinds of work that flows send out in batches: a fit's stages, an audit's trials, a simulation's replications."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from hdiv.auditing.plan import Trial
from hdiv.auditing.subject import Subject
from hdiv.auditing.trials import TrialRecord, Trials
from hdiv.fitting.jobs import build_job, from_portable, portable
from hdiv.pipeline.job import Job, Spread
from hdiv.pipeline.store import FileStore
from hdiv.simulate.cells import Plan
from hdiv.simulate.replication import Row, replicate
from hdiv.tasks.batches import Data, Work

_LEAST_PARTS = 8
"""A wide split's pieces go out in at least so many tasks, for workers that have yet to join."""


class _SomePieces(NamedTuple):
    """Of one wide split."""

    split: int
    pieces: tuple[int, ...]


@dataclass(frozen=True)
class StageWork(Work):
    """Each stage is a task, and its items are splits. They hand their records on through the store."""

    job: Job
    method: str
    spread: Spread = map

    def run(self, task: str, item: int | _SomePieces) -> None:
        if isinstance(item, _SomePieces):
            self.job.pieces(task, item.split, item.pieces)
        else:
            self.job.record(task, item, spread=self.spread)

    def packed(self) -> tuple[list[Data], dict[str, Any]]:
        """An entry for each array, so that specifications share those that they have in common."""
        job = self.job
        inputs = portable(job.inputs)
        arrays = {name: value for name, value in inputs.items() if isinstance(value, np.ndarray)}
        plain = {name: value for name, value in inputs.items() if name not in arrays}
        settings = {"method": self.method, "inputs": plain, "seed": job.seed, "splits": job.splits}
        return [{name: array} for name, array in arrays.items()], settings | {"digests": dict(job.digests)}

    @classmethod
    def unpacked(cls, data: Data, settings: dict[str, Any], store: FileStore) -> Self:
        method = settings["method"]
        inputs = from_portable(settings["inputs"] | data)
        return cls(build_job(method, inputs, settings["seed"], settings["splits"], store, settings["digests"]), method)

    def batches(self, items: Sequence[int], count: int) -> list[list[int]]:
        """Neighbours stay together, so that a batch waits for few of the stage before it."""
        return [part.tolist() for part in np.array_split(items, count)]

    def needs(self, task: str, item: int) -> Iterable[tuple[str, int]]:
        return [(stage, item if self.job.varies(stage) else 0) for stage in self.job.upstream[task]]

    def parts(self, task: str, item: int, workers: int) -> list[_SomePieces]:
        if self.job.piece_count(task) == 1 or not (missing := self.job.missing_pieces(task, item)):
            return []
        count = min(max(workers, _LEAST_PARTS), len(missing))
        return [_SomePieces(item, tuple(pieces)) for pieces in self.batches(missing, count)]


@dataclass(frozen=True)
class TrialWork(Work):
    trials: Trials
    least_batches = 4

    def run(self, task: str, item: Trial) -> TrialRecord:
        return self.trials.run(item)

    def packed(self) -> tuple[list[Data], dict[str, Any]]:
        return [self.trials.subject.arrays()], {"plan": self.trials.plan}

    @classmethod
    def unpacked(cls, data: Data, settings: dict[str, Any], store: FileStore) -> Self:
        return cls(Trials(Subject.from_arrays(data), settings["plan"], store))


@dataclass(frozen=True)
class ReplicationWork(Work):
    """Each worker draws its own samples, so there are no data."""

    plan: Plan
    store: FileStore
    least_batches = 10

    def run(self, task: str, item: int) -> list[Row]:
        return replicate(self.plan, item, self.store)

    def packed(self) -> tuple[list[Data], dict[str, Any]]:
        return [], {"plan": self.plan}

    @classmethod
    def unpacked(cls, data: Data, settings: dict[str, Any], store: FileStore) -> Self:
        return cls(settings["plan"], store)
