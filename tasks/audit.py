"""The task that runs a batch of an audit's trials."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hdiv.auditing.plan import AuditPlan, Trial
from hdiv.auditing.subject import Subject
from hdiv.auditing.trials import TrialRecord, Trials
from hdiv.pipeline.store import FileStore, store_at
from hdiv.tasks.references import check_version, local_for
from hdiv.tasks.stages import named_task

_INPUTS = "inputs"
_OF_FLOWS: dict[str, Trials] = {}
"""By token, for tasks on a flow's own threads."""
_OF_WORKER: dict[str, Trials] = {}
"""The one audit that a worker last took part in, so that it prepares the data once."""


@contextmanager
def sharing(token: str, trials: Trials) -> Iterator[None]:
    _OF_FLOWS[token] = trials
    try:
        yield
    finally:
        del _OF_FLOWS[token]


def publish_subject(subject: Subject, store: FileStore) -> None:
    """Put the data where workers can read them."""
    if not store.has(_INPUTS, subject.key):
        store.put(_INPUTS, subject.key, subject.arrays())


def _audit_trials(
    token: str, version: str, cache: str, subject: str, work: Callable[[], tuple[AuditPlan, list[Trial]]]
) -> Callable[[], dict[Trial, TrialRecord]]:
    """The work comes and goes inside functions, where Prefect does not search it for futures."""
    check_version(version)
    local = local_for(token)
    plan, batch = work()
    trials = _OF_FLOWS.get(token) or _on_worker(token, cache, subject, plan)
    records = {}
    for trial in batch:
        records[trial] = trials.run(trial)
        local.step()
    return lambda: records


def _on_worker(token: str, cache: str, subject: str, plan: AuditPlan) -> Trials:
    if (trials := _OF_WORKER.get(token)) is None:
        _OF_WORKER.clear()
        store = store_at(cache)
        if (arrays := store.get(_INPUTS, subject)) is None:
            raise FileNotFoundError(f"The data are gone from the cache {store.location!r}. Run the command again.")
        trials = _OF_WORKER[token] = Trials(Subject.from_arrays(arrays), plan, store)
    return trials


audit_trials = named_task(_audit_trials, "audit_trials")
