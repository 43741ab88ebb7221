"""The flow that runs a study file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hdiv.errors import InputError
from hdiv.files import PartlyReplaced, check_folder
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.comparison import Comparison
from hdiv.flows.announce import publish_changes, publish_table, slug
from hdiv.flows.dispatch import run_analysis, worker_count
from hdiv.flows.server import served_flow
from hdiv.flows.workers import workers
from hdiv.inference.expressions import respelt
from hdiv.memory import available_bytes, spare_process_limit
from hdiv.pipeline.store import FileStore, store_at
from hdiv.read.source import open_source
from hdiv.study.history import RunLog
from hdiv.study.output import Output, check_requests
from hdiv.study.recording import Recording, failures_logged
from hdiv.study.specifications import expanded, naming
from hdiv.study.study_file import Study, read_study
from hdiv.validation import check_keys

_SHARE_FOR_WAITING_SAMPLES = 0.1
"""Of the memory. Samples beyond it are prepared a second time when their turn comes."""


class StudyResults(Comparison):
    """A comparison that also holds each specification's answers to `lincom` and the like."""

    outputs: Mapping[str, Output]


@served_flow("hdiv-study")
def run_study(path: str, overrides: dict[str, Any] | None = None) -> Any:
    """Run a study file, and write its results to its `out` folder.

    Args:
        path: The study file.
        overrides: Study keys that take the place of the file's, such as {"splits": 200}.

    Returns:
        The `Result`, or for several specifications a mapping of them by name that prints as one table.

    Examples:
        >>> from pathlib import Path
        >>> from hdiv.cars import car_data
        >>> from hdiv.flows import run_study
        >>> car_data().to_csv("cars.csv", index=False)
        >>> keys = ['data = "cars.csv"', 'outcome = "y"', 'endogenous = "price"', 'instruments = "z_*"']
        >>> _ = Path("cars.toml").write_text("\\n".join(keys))
        >>> run_study("cars.toml", {"method": "2sls"}).nobs
        2217
    """
    with failures_logged(path, overrides):
        study = read_study(path, overrides)
    check_folder("out", study.out)
    stem = Path(path).stem
    log = RunLog(study.out)
    with log.watching(), _saying_what_was_saved(study):
        record = _fit_all(study, store_at(study.cache), log)
        results = {name: output.result for name, output in record.outputs.items()}
        comparison = StudyResults({name or stem: r for name, r in results.items()}, study.level, study.table)
        comparison.outputs = record.outputs
        # Nothing is written until every specification has succeeded.
        record.write(stem, None if "" in results and study.table is None else comparison)
    publish_changes(stem, study.out, results)
    publish_table(slug(f"hdiv {stem}"), comparison, study.level)
    return results.get("", comparison)


def _fit_all(study: Study, store: FileStore, log: RunLog) -> Recording:
    spare_process_limit()
    # Each file is opened once, so that every specification and report sees one version of it.
    sources = {path: open_source(path) for path in {asked.data for asked in study.specifications.values()}}
    specifications = expanded(study.specifications, sources)
    record = Recording(log, specifications)

    def prepare(name: str) -> Analysis:
        asked = specifications[name]
        with naming(name, asked):
            analysis = Analysis.from_data(sources[asked.data], asked.spec, store)
            check_requests(asked.requests, [*analysis.sample.regressors, *analysis.sample.dropped])
        return analysis

    # A mistake in the last specification must show before the first is computed.
    waiting: dict[str, Analysis] = {}
    room = _SHARE_FOR_WAITING_SAMPLES * available_bytes()
    count = study.n_jobs
    targets: set[str] = set()
    for name in specifications:
        analysis = prepare(name)
        targets.update(analysis.sample.targets)
        count = worker_count(analysis, study.dask, count)
        room -= _size(analysis) if waiting else 0
        if room >= 0:
            waiting[name] = analysis
        del analysis
    if study.table is not None:
        check_keys("table coefficient", [respelt(name, targets) for name in study.table.coefficients or ()], targets)

    with workers(study.dask, count, store) as pool:
        for name, asked in specifications.items():
            analysis = waiting.pop(name) if name in waiting else prepare(name)
            with naming(name, asked):
                output = Output(run_analysis(analysis, pool, name), asked.requests)
                record.add(name, output, analysis, sources[asked.data])
            del analysis
    return record


def _size(analysis: Analysis) -> int:
    shape = analysis.sample.shape
    return 8 * shape.rows * (shape.width - shape.coded)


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
