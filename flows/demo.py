"""The flow that runs the paper's application."""

from functools import partial
from pathlib import Path
from typing import Any

from hdiv.cars.application import PAPER, REFIT, car_study
from hdiv.files import check_folder, write_files
from hdiv.fitting.saved import result_files
from hdiv.flows.announce import publish_table
from hdiv.flows.dispatch import open_workers, run_analysis
from hdiv.flows.server.served import served_flow
from hdiv.pipeline.store import store_at
from hdiv.report.document import document
from hdiv.report.page import image, page
from hdiv.report.plots import plot
from hdiv.report.summary import summarise

TITLE = "Logit demand for cars: 2,217 products, 23 controls, 48 instruments"


@served_flow("hdiv-demo")
def run_demo(splits: int, seed: int, published: bool, out: str, cache: str, dask: str | None, n_jobs: int) -> Any:
    check_folder("out", Path(out))
    store = store_at(cache)
    with open_workers(dask, n_jobs, store) as workers:
        study = car_study(partial(run_analysis, workers=workers), store, splits, seed, published)
    parts = [block.html() for block in study.blocks()]
    files: dict[str, str | bytes] = {"elasticities.csv": study.elasticities().to_csv(index=False)}
    for name in (PAPER, REFIT):
        result = study.results[name].record
        figure = plot(result, "splits")
        own = result_files(result, document(result)) | {"splits.png": figure._repr_png_()}
        files |= {f"{result.method}/{file}": content for file, content in own.items()}
        parts.append(summarise(result)._repr_html_())
        if result.is_random:
            parts.append(image(figure, "Estimates over splits"))
        if result.diagnostics.cv_curves:
            parts.append(image(plot(result, "cv"), "Cross-validation curves"))
    write_files(Path(out), files | {"report.html": page(TITLE, parts)})
    publish_table("hdiv-demo", study.results)
    return study
