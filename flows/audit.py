"""The flow that audits a study file."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prefect import get_run_logger

from hdiv.auditing.api import conduct
from hdiv.auditing.audit import Audit, markdown
from hdiv.auditing.plan import AuditPlan, Trial
from hdiv.auditing.subject import Subject
from hdiv.auditing.trials import TrialRecord, Trials
from hdiv.errors import InputError
from hdiv.files import check_folder
from hdiv.flows.announce import publish_markdown
from hdiv.flows.dispatch import carry_out, check_writable, open_workers
from hdiv.flows.server.served import served_flow
from hdiv.pipeline.store import FileStore, store_at
from hdiv.pipeline.threads import thread_count
from hdiv.report.progress import wants_progress
from hdiv.sample.needs import affordable_threads, affordable_workers
from hdiv.study.history import RunLog
from hdiv.study.specifications import expanded, folders, in_specification
from hdiv.study.study_file import Study, read_study
from hdiv.tasks.work import TrialWork
from hdiv.validation import one_of

_TASK = "audit_trials"


@served_flow("hdiv-audit")
def run_audit(path: str, overrides: dict[str, Any] | None = None, specification: str | None = None) -> Any:
    """`hdiv.audit` of a study file, as a flow that resumes. Each audit is saved beside its specification's results.

    Args:
        path: The study file.
        overrides: Study keys that take the place of the file's, such as {"reps": 1000, "dask": "local"}.
        specification: The name of the one specification to audit. By default all are.

    Returns:
        The `Audit`, or for several specifications a dict of them by name.

    Examples:
        >>> from pathlib import Path
        >>> from hdiv.cars import baseline_data
        >>> from hdiv.flows import run_audit
        >>> baseline_data().to_csv("baseline.csv", index=False)
        >>> keys = ['data = "baseline.csv"', 'formula = "y ~ x_air + [price ~ z_own_one + z_rival_one]"']
        >>> _ = Path("baseline.toml").write_text("\\n".join(keys))
        >>> run_audit("baseline.toml", {"methods": "2sls", "reps": 4}).fits
        {'computed': 5, 'cached': 0}
    """
    study = read_study(path, overrides)
    check_folder("out", study.out)
    store = store_at(study.cache)
    if study.dask is not None:
        check_writable(store)
    specifications = expanded(study.specifications)
    folder_of = folders(specifications, RunLog(study.out).read())
    if specification is not None and "" in specifications:
        raise InputError(f"{Path(path).name} has no named specifications. Leave out specification.")
    names = list(specifications) if specification is None else [one_of("specification", specification, specifications)]
    plans = {name: AuditPlan.of_study(specifications[name].spec, study.level, study.audit) for name in names}

    audits = {}
    for name, plan in plans.items():
        with in_specification(name, specifications[name]):
            subject = Subject.read(specifications[name].data, plan.base)
            audits[name] = _audit(name, Trials(subject, plan, store, study.n_jobs), study, store)
        audits[name].save(study.out / folder_of[name])
        publish_markdown(f"hdiv audit {Path(path).stem} {name}", markdown(audits[name]))
    return audits.get("", audits) if specification is None else audits[specification]


def _audit(name: str, trials: Trials, study: Study, store: FileStore) -> Audit:
    count = thread_count(study.n_jobs)
    if study.dask is None:
        count = min(count, affordable_threads(trials.base.shape, trials.plan.base))
    elif study.dask == "local":
        count = affordable_workers(trials.base.shape, trials.plan.base, count)

    def say(text: str) -> None:
        text = f"{name}: {text}" if name else text
        get_run_logger().info(text)
        if wants_progress.get():
            print(text, file=sys.stderr, flush=True)

    with open_workers(study.dask, count, store) as workers:

        def in_tasks(some: Sequence[Trial], seconds_each: float) -> dict[Trial, TrialRecord]:
            # Sorted by method, so that each batch is dealt some of each.
            return carry_out(TrialWork(trials), {_TASK: sorted(some)}, workers, store, "fits", seconds_each)[_TASK]

        return conduct(trials, in_tasks, workers.count, say)
