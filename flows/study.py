"""The flow that runs a study file."""

import re
from pathlib import Path
from typing import Any

from hdiv.analysis import Analysis
from hdiv.errors import InputError
from hdiv.files import check_folder, write_files
from hdiv.flows.dispatch import publish_table, run_analysis
from hdiv.flows.server import served_flow
from hdiv.flows.study_file import Study, read_study
from hdiv.flows.workers import workers
from hdiv.output import Output
from hdiv.pipeline.store import store_at
from hdiv.report.comparison import Comparison
from hdiv.report.history import dated_copies


@served_flow("hdiv-study")
def run_study(path: str, overrides: dict[str, Any] | None = None) -> Any:
    """Run a study file, and write its results to its `out` folder.

    Returns the `Result`, or for several specifications a mapping of them by name that prints as one table.
    """
    study = read_study(path, overrides)
    check_folder("out", study.out)
    store, outputs, files = store_at(study.cache), dict[str, Output](), dict[str, str | bytes]()
    with workers(study.dask, study.n_jobs, store) as pool:
        for name, asked in study.specifications.items():
            try:
                analysis = Analysis.from_data(asked.data, asked.spec, store)
                outputs[name] = Output(run_analysis(analysis, pool, name), asked.requests)
                own = outputs[name].files(analysis, asked.data, study.out / name)
            except InputError as error:
                raise InputError(f"In specification {name!r}: {error}") if name else error from None
            files |= {str(Path(name, file)): content for file, content in (own | dated_copies(own)).items()}
    results, stem = {name: output.result for name, output in outputs.items()}, Path(path).stem
    # Nothing is written until every specification has succeeded.
    write_files(study.out, files | _comparison_files(study, Comparison(results, study.level), stem))
    key = "-".join(["hdiv", *re.findall("[a-z0-9]+", stem.lower())])
    publish_table(key, {name or stem: result for name, result in results.items()}, study.level)
    return results.get("") or Comparison(results, study.level)


def _comparison_files(study: Study, comparison: Comparison, title: str) -> dict[str, str]:
    if "" in study.specifications:
        return {}
    from hdiv.report.page import comparison_page

    return {
        "comparison.md": comparison.to_markdown(),
        "comparison.tex": comparison.to_latex(),
        "comparison.csv": comparison.to_csv(),
        "report.html": comparison_page(title, comparison),
    }
