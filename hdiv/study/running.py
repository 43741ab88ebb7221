"""The course of a study's run: prepare and check every specification, fit each, and save all the results or none."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from hdiv.errors import InputError
from hdiv.files import PartlyReplaced, check_folder
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.comparison import Comparison
from hdiv.fitting.result import Result
from hdiv.inference.expressions import respelt
from hdiv.memory import available_bytes, spare_process_limit
from hdiv.pipeline.store import FileStore, store_at
from hdiv.pipeline.threads import thread_count
from hdiv.sample.needs import affordable_workers
from hdiv.study.history import RunLog
from hdiv.study.output import Output, check_requests
from hdiv.study.recording import Recording
from hdiv.study.specifications import Specification, expanded, in_specification
from hdiv.study.study_file import Study, out_folder
from hdiv.validation import check_keys

_SHARE_FOR_WAITING_SAMPLES = 0.1
"""Of the memory. Samples beyond it are prepared a second time when their turn comes."""

Fitter = Callable[[Analysis, str], Result]
"""Fits the specification of that name."""
OpenFitter = Callable[[int, FileStore], AbstractContextManager[Fitter]]
"""Starts so many workers, for as long as the fits take."""


class StudyResults(Comparison):
    """A comparison that also holds each specification's answers to `lincom` and the like."""

    outputs: Mapping[str, Output]


def run_and_save(study: Study, title: str, open_fitter: OpenFitter) -> StudyResults:
    """Nothing is written until every specification has succeeded. A failure is logged in the history."""
    check_folder("out", study.out)
    log = RunLog(study.out)
    with log.watching(), _saying_what_was_saved(study):
        recording = _fit_all(study, title, log, open_fitter)
        results = {name or title: output.result for name, output in recording.outputs.items()}
        comparison = StudyResults(results, study.level, study.table)
        comparison.outputs = recording.outputs
        wants_table = "" not in recording.outputs or study.table is not None
        recording.write(title, comparison if wants_table else None)
    return comparison


@contextmanager
def failures_logged(path: str | Path, overrides: Mapping[str, Any] | None) -> Iterator[None]:
    """For failures before a run begins. A study that has never run gets no folder for them."""
    try:
        yield
    except Exception as error:
        with suppress(InputError):
            if (log := RunLog(out_folder(path, overrides))).exists():
                log.record_failure(error)
        raise


def _fit_all(study: Study, title: str, log: RunLog, open_fitter: OpenFitter) -> Recording:
    store = store_at(study.cache)
    spare_process_limit()
    specifications = expanded(study.specifications)
    if study.table is not None:
        study.table.extra_rows([name or title for name in specifications])  # refuses a row of the wrong length
    recording = Recording(log, specifications)
    waiting, workers = _check_all(study, specifications, store)
    with open_fitter(workers, store) as fit:
        for name, asked in specifications.items():
            analysis = waiting.pop(name) if name in waiting else _prepared(name, asked, store)
            with in_specification(name, asked):
                recording.add(name, Output(fit(analysis, name), asked.requests), analysis, asked.data)
            del analysis  # before the next is prepared
    return recording


def _check_all(
    study: Study, specifications: Mapping[str, Specification], store: FileStore
) -> tuple[dict[str, Analysis], int]:
    """A mistake in the last specification must show before the first is computed.

    Returns the analyses that there is room to keep, and how many workers to start.
    """
    waiting: dict[str, Analysis] = {}
    room = _SHARE_FOR_WAITING_SAMPLES * available_bytes()
    workers = thread_count(study.n_jobs)
    targets: set[str] = set()
    for name, asked in specifications.items():
        analysis = _prepared(name, asked, store)
        shape = analysis.sample.shape
        targets.update(analysis.sample.targets)
        if study.dask == "local":  # each worker holds the sample
            workers = affordable_workers(shape, asked.spec, workers)
        if waiting:
            room -= 8 * shape.rows * (shape.width - shape.coded)
        if room >= 0:
            waiting[name] = analysis
        del analysis
    if study.table is not None:
        check_keys("table coefficient", [respelt(name, targets) for name in study.table.coefficients or ()], targets)
    return waiting, workers


def _prepared(name: str, asked: Specification, store: FileStore) -> Analysis:
    with in_specification(name, asked):
        analysis = Analysis.from_data(asked.data, asked.spec, store)
        check_requests(asked.requests, [*analysis.sample.regressors, *analysis.sample.dropped])
    return analysis


@contextmanager
def _saying_what_was_saved(study: Study) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not isinstance(error, PartlyReplaced):
            error.add_note(f"No results were saved, and any earlier ones in {study.out} are as they were.")
        if not isinstance(error, InputError):
            error.add_note("Finished stages are in the cache, so the same command resumes.")
        raise
