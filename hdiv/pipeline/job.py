"""A job, which binds a graph of stages to inputs, splits and a store, and how it is run in this process."""

import threading
import zlib
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from hdiv.pipeline import codec
from hdiv.pipeline.stage import PIECES, RNG, Inputs, Stage, digest, parameters
from hdiv.pipeline.store import Store
from hdiv.pipeline.threads import single_threaded_blas, thread_map

Spread = Callable[[Callable[[int], Any], Iterable[int]], Iterable[Any]]
"""Like the built-in `map`, perhaps on threads."""

Held = dict[str, Any]
"""Records already in memory, by stage, for one split."""
Progress = Callable[[int, int], None]
"""Called with the number of splits done and the total, perhaps from another thread."""


class Job:
    """Knows each entry's key, what is missing, and how to compute it. Runners decide when and where.

    A stage with nothing random in it or before it has the one split 0, which all splits then read.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        outputs: Sequence[str],
        inputs: Inputs,
        seed: int,
        splits: int,
        store: Store | None,
        digests: dict[str, str] | None = None,
    ) -> None:
        _check_names(stages, inputs)
        self.graph = {stage.name: stage for stage in stages}
        self.stages = {stage.name: stage for stage in stages if stage.stored}
        """The stored ones of the `graph`. Only they are planned, counted and run as tasks."""
        self.outputs, self.inputs, self.seed, self.splits, self.store = outputs, inputs, seed, splits, store
        self.digests = {} if digests is None else digests
        self.upstream: dict[str, list[str]] = {}
        """The stored stages that each reads, also by way of those that are not stored."""
        for stage in stages:
            read = ([name] if name in self.stages else self.upstream.get(name, []) for name in stage.reads)
            self.upstream[stage.name] = sorted(set(chain.from_iterable(read)))
        self._keys: dict[tuple[str, int], str] = {}
        self._random = {stage.name for stage in stages if stage.is_random(inputs)}
        self._first_split: Held = {}
        self._first_split_lock = threading.RLock()
        self._varies: dict[str, bool] = {}
        for name in self.graph:
            self._varies[name] = name in self._random or any(self._varies[up] for up in self.upstream[name])

    def splits_of(self, stage: str) -> range:
        return range(self.splits if self._varies[stage] else 1)

    def varies(self, stage: str) -> bool:
        return self._varies[stage]

    def input_digest(self, name: str) -> str:
        if name not in self.digests:
            self.digests[name] = digest(self.inputs[name])
        return self.digests[name]

    def key(self, stage: str, split: int) -> str:
        entry = (stage, split if self._varies[stage] else 0)
        if entry not in self._keys:
            definition = self.graph[stage]
            reads = {
                name: self.key(name, split) if name in self.graph else self.input_digest(name)
                for name in definition.reads
            }
            draw = [self.seed, split] if stage in self._random else None
            self._keys[entry] = digest([*definition.identity, reads, draw])
        return self._keys[entry]

    def plan(self) -> dict[str, list[int]]:
        """For each stage, in order, the splits that are needed and have no intact entry."""
        needed = {name: set(self.splits_of(name)) if name in self.outputs else set() for name in self.stages}
        missing: dict[str, list[int]] = {}
        for name in reversed(self.stages):
            missing[name] = [split for split in sorted(needed[name]) if not self._has(name, split)]
            for up in self.upstream[name]:
                needed[up] |= {split if self._varies[up] else 0 for split in missing[name]}
        return {name: missing[name] for name in self.stages}

    def counts(self, plan: dict[str, list[int]]) -> dict[str, dict[str, int]]:
        """How many splits of each stage a plan computes, and how many it does not have to."""
        return {
            name: {"computed": len(splits), "cached": len(self.splits_of(name)) - len(splits)}
            for name, splits in plan.items()
        }

    def record(self, stage: str, split: int, held: Held | None = None, spread: Spread = map) -> Any:
        """A stage's record: from `held`, else from the store, else computed and stored.

        Whatever it needs is found the same way, so an entry that vanishes mid-run is simply recomputed.
        """
        held = {} if held is None else held
        if stage not in held and stage not in self.stages:
            held[stage] = self._run(stage, split, held, spread)
        elif stage not in held:
            definition = self.stages[stage]
            record = self._load(stage, split, definition.record)
            if record is None and self._varies[stage] and self._is_settled(stage, held, spread):
                for up in filter(self.varies, self.upstream[stage]):
                    self.record(up, split, held, spread)  # stored, so that another outcome finds it
                record = self._from_first_split(stage, held, spread)
                self._save(stage, split, record)
            elif record is None:
                record = self._compute(stage, split, held, spread)
            held[stage] = record
        return held[stage]

    def piece_count(self, stage: str) -> int:
        pieces = self.stages[stage].pieces
        return pieces.count(self.inputs) if pieces else 1

    def is_wide(self, plan: dict[str, list[int]], threads: int) -> bool:
        """Whether threads divide parts and not splits: parts share gigabytes, or splits would leave threads idle."""
        divided = [stage.pieces for stage in self.stages.values() if stage.pieces and self.piece_count(stage.name) > 1]
        return any(plan.values()) and any(pieces.share_memory or self.splits < threads for pieces in divided)

    def missing_pieces(self, stage: str, split: int) -> list[int]:
        return [piece for piece in range(self.piece_count(stage)) if not self._has(stage, split, piece)]

    def pieces(
        self, stage: str, split: int, numbers: Iterable[int], held: Held | None = None, spread: Spread = map
    ) -> list[Any]:
        """Some parts of one split of a stage, loaded or computed. A stage's only part is not stored."""
        definition = self.stages[stage].pieces
        assert definition is not None
        stored = self.piece_count(stage) > 1
        records = {i: self._load(stage, split, definition.record, i) if stored else None for i in numbers}
        if missing := [piece for piece, record in records.items() if record is None]:
            held = {} if held is None else held
            solve = definition.prepare(**self._arguments(definition.prepare, stage, split, held, spread))

            def compute(piece: int) -> Any:
                record = solve(piece)
                if stored:
                    self._save(stage, split, record, piece)
                return record

            records |= zip(missing, spread(compute, missing), strict=True)
        return list(records.values())

    def _run(self, stage: str, split: int, held: Held, spread: Spread) -> Any:
        run = self.graph[stage].run
        return run(**self._arguments(run, stage, split, held, spread))

    def _compute(self, stage: str, split: int, held: Held, spread: Spread) -> Any:
        record = self._run(stage, split, held, spread)
        self._save(stage, split, record)
        return record

    def _is_settled(self, stage: str, held: Held, spread: Spread) -> bool:
        """Whether every random stage up to this one has been told that one split is enough."""
        if not all(self._is_settled(up, held, spread) for up in self.upstream[stage] if self._varies[up]):
            return False
        source = self.stages[stage].settled_by
        return stage not in self._random or (source is not None and self.record(source, 0, held, spread).is_final)

    def _from_first_split(self, stage: str, held: Held, spread: Spread) -> Any:
        with self._first_split_lock:
            if stage not in self._first_split:
                record = self._load(stage, 0, self.stages[stage].record)
                if record is None:
                    varying = filter(self.varies, self.upstream[stage])
                    upstream = {up: self._from_first_split(up, held, spread) for up in varying}
                    record = self._compute(stage, 0, held | upstream, spread)
                self._first_split[stage] = record
            return self._first_split[stage]

    def _arguments(
        self, function: Callable[..., Any], stage: str, split: int, held: Held, spread: Spread
    ) -> dict[str, Any]:
        arguments: dict[str, Any] = {}
        for parameter in parameters(function):
            name = self.graph[stage].bind.get(parameter, parameter)
            if name == RNG:
                # A stage whose key has no seed must not draw: None makes that an error.
                entropy = [self.seed, split, zlib.crc32(stage.encode())]
                arguments[parameter] = np.random.default_rng(entropy) if stage in self._random else None
            elif name == PIECES:
                arguments[parameter] = self.pieces(stage, split, range(self.piece_count(stage)), held, spread)
            elif name in self.graph:
                arguments[parameter] = self.record(name, split, held, spread)
            else:
                arguments[parameter] = self.inputs[name]
        return arguments

    def _entry_key(self, stage: str, split: int, piece: int | None) -> str:
        key = self.key(stage, split)
        return key if piece is None else digest([key, piece])

    def _has(self, stage: str, split: int, piece: int | None = None) -> bool:
        return self.store is not None and self.store.has(stage, self._entry_key(stage, split, piece))

    def _load(self, stage: str, split: int, record: type, piece: int | None = None) -> Any:
        arrays = None if self.store is None else self.store.get(stage, self._entry_key(stage, split, piece))
        return None if arrays is None else codec.restore(record, arrays)

    def _save(self, stage: str, split: int, record: Any, piece: int | None = None) -> None:
        if self.store is not None:
            self.store.put(stage, self._entry_key(stage, split, piece), codec.flatten(record))


def needed_for(outputs: Iterable[str], stages: Sequence[Stage]) -> list[Stage]:
    """The stages that some outputs depend on, with those, in their order."""
    needed = set(outputs)
    for stage in reversed(stages):
        if stage.name in needed:
            needed.update(stage.reads)
    return [stage for stage in stages if stage.name in needed]


def _check_names(stages: Sequence[Stage], inputs: Inputs) -> None:
    """Each name that a stage reads must mean one thing: an input, or one earlier stage."""
    known = set(inputs)
    for stage in stages:
        if stage.name in known and not stage.replaces_input:
            raise ValueError(f"The stage {stage.name!r} has the name of an input or of another stage. Rename it.")
        if unknown := sorted(set(stage.reads) - known):
            raise ValueError(f"The stage {stage.name!r} reads {unknown[0]!r}, which is no input and no earlier stage.")
        known.add(stage.name)


def run_job(
    job: Job, plan: dict[str, list[int]], threads: int = 1, progress: Progress | None = None
) -> dict[str, list[Any]]:
    """The records of each output stage, by split. Computes what the store lacks."""
    report = progress or (lambda done, total: None)
    varying = [name for name in job.outputs if job.varies(name)]
    splits = range(job.splits if varying else 0)
    inner, outer = map(thread_map, (threads, 1) if job.is_wide(plan, threads) else (1, threads))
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
