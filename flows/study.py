"""The flow that runs a study file."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hdiv.flows.announce import publish_changes, publish_table
from hdiv.flows.dispatch import open_workers, run_analysis
from hdiv.flows.server.served import served_flow
from hdiv.pipeline.store import FileStore
from hdiv.study.running import Fitter, failures_logged, run_and_save
from hdiv.study.study_file import read_study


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
    stem = Path(path).stem
    comparison = run_and_save(study, stem, partial(_fitting_in_tasks, study.dask))
    results = {name: output.result for name, output in comparison.outputs.items()}
    publish_changes(stem, study.out, results)
    publish_table(f"hdiv {stem}", comparison, study.level)
    return results.get("", comparison)


@contextmanager
def _fitting_in_tasks(dask: str | None, count: int, store: FileStore) -> Iterator[Fitter]:
    with open_workers(dask, count, store) as workers:
        yield lambda analysis, name: run_analysis(analysis, workers, name)
