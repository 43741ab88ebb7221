"""How a task finds its job: in this process if the flow runs here, and else through the store."""

import json
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

import numpy as np

import hdiv
from hdiv.errors import InputError
from hdiv.fitting.jobs import build_job, from_portable, portable, stage_versions
from hdiv.linalg.tall import address, shared_matrix
from hdiv.pipeline.job import Job, Spread
from hdiv.pipeline.stage import digest
from hdiv.pipeline.store import FileStore, store_at

_INPUTS = "inputs"


class Interrupted(RuntimeError):
    """The flow has stopped, so its tasks stop too."""


@dataclass
class Local:
    """What tasks on the flow's own threads share with it."""

    job: Job | None = None
    spread: Spread = map
    advance: Callable[[], None] = lambda: None
    stopped: threading.Event = field(default_factory=threading.Event)

    def step(self) -> None:
        self.advance()
        if self.stopped.is_set():
            raise Interrupted


_LOCAL: dict[str, Local] = {}


@contextmanager
def registered(local: Local) -> Iterator[str]:
    """Yields the token under which tasks in this process find `local`."""
    token = uuid.uuid4().hex
    _LOCAL[token] = local
    try:
        yield token
    except BaseException:
        local.stopped.set()  # it stays registered, so that tasks which start late also stop
        raise
    del _LOCAL[token]


def local_for(token: str) -> Local:
    local = _LOCAL.get(token, Local())
    if local.stopped.is_set():
        raise Interrupted
    return local


@cache
def code_version() -> str:
    """Equal on two machines only if they compute the same entries."""
    return f"{hdiv.__version__} (stages {digest(stage_versions())[:6]})"


def publish(job: Job, method: str, store: FileStore) -> str:
    """Put a job's arrays in the store, once, and return a reference from which any worker can rebuild it."""
    inputs = portable(job.inputs)
    arrays = {name: value for name, value in inputs.items() if isinstance(value, np.ndarray)}
    # Data that do not fit in memory stay in their file, which workers on this machine map too.
    mapped = {name: found for name, array in arrays.items() if array.ndim == 2 and (found := address(array))}
    stored = {name: digest(array) for name, array in arrays.items() if name not in mapped}
    for name, key in stored.items():
        if not store.has(_INPUTS, key):
            store.put(_INPUTS, key, {"array": arrays[name]})
    reference = {
        "version": code_version(),
        "store": store.url,
        "method": method,
        "seed": job.seed,
        "splits": job.splits,
        "arrays": stored,
        "mapped": mapped,
        "digests": job.digests,
        "settings": {name: value for name, value in inputs.items() if name not in arrays},
    }
    return json.dumps(reference)


@lru_cache(maxsize=2)
def published_job(reference: str) -> Job:
    found = json.loads(reference)
    check_version(found["version"])
    store = store_at(found["store"])
    inputs = dict[str, Any](found["settings"])
    inputs |= {name: shared_matrix(place) for name, place in found["mapped"].items()}
    for name, key in found["arrays"].items():
        if (entry := store.get(_INPUTS, key)) is None:
            raise FileNotFoundError(
                f"A worker cannot find the data in the cache {store.location!r}. Check that every worker sees the "
                "cache, and that nobody prunes it during a run."
            )
        inputs[name] = entry["array"]
    return build_job(found["method"], from_portable(inputs), found["seed"], found["splits"], store, found["digests"])


def check_version(wanted: str) -> None:
    if wanted != code_version():
        raise InputError(f"A worker has hdiv {code_version()}, and the flow {wanted}. Install the same on both.")
