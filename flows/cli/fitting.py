"""The commands that run in this process, without Prefect."""

import sys
from dataclasses import asdict
from typing import Annotated

from typer import Option

from hdiv.flows.cli import options as o


def fit(
    data: o.Data,
    formula: o.Formula = None,
    outcome: o.Outcome = None,
    endogenous: o.Endogenous = None,
    controls: o.Controls = None,
    instruments: o.Instruments = None,
    targets: o.Targets = None,
    method: o.Method = "refit",
    splits: o.Splits = 15,
    seed: o.Seed = 0,
    standardize: o.Standardize = True,
    tuning: o.Tuning = None,
    cov: o.Cov = "robust",
    cluster: o.Cluster = None,
    absorb: o.Absorb = None,
    weights: o.Weights = None,
    keep: o.Keep = None,
    where: o.Where = None,
    read: o.Read = None,
    level: o.Level = 0.95,
    lincom: Annotated[list[str] | None, Option(help="Estimate a combination, such as 'd1 - d2'.")] = None,
    wald: Annotated[list[str] | None, Option(help="Test restrictions jointly, such as 'd1 = 0, d2 = 0'.")] = None,
    simultaneous: Annotated[
        bool, Option("--simultaneous", help="Add joint intervals and Romano-Wolf p-values.")
    ] = False,
    n_jobs: o.Jobs = -1,
    cache: o.Cache = o.DEFAULT_CACHE,
    no_cache: o.NoCache = False,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Fit one model to a data file."""
    settings = o.fit_settings(locals())
    from hdiv.analysis import Analysis
    from hdiv.files import check_folder, write_files
    from hdiv.output import Output, Requests
    from hdiv.pipeline.store import open_store
    from hdiv.report.progress import progress_bar
    from hdiv.spec import Spec

    requests = Requests(level, lincom or (), wald or (), simultaneous)
    if out is not None:
        check_folder("out", out)
    analysis = Analysis.from_data(data, Spec.of(**settings), open_store(None if no_cache else cache))
    with progress_bar(f"{method} splits") as advance:
        output = Output(analysis.run(n_jobs, advance), requests)
    if out is not None:
        write_files(out, output.files(analysis, data, out))
        print(f"Saved the result and report.html in {out}", file=sys.stderr)
    if json:
        o.print_json(output.document)
    else:
        print(output.text())


def series(
    data: o.Data,
    formula: o.Formula = None,
    outcome: o.Outcome = None,
    endogenous: o.Endogenous = None,
    controls: o.Controls = None,
    instruments: o.Instruments = None,
    basis: Annotated[str, Option(help="bspline, polynomial or wavelet.")] = "bspline",
    terms: Annotated[int | None, Option(help="Series terms. By default chosen from the data.")] = None,
    instrument_terms: Annotated[int | None, Option(help="Terms for each instrument.")] = None,
    method: o.Method = "refit",
    splits: o.Splits = 15,
    seed: o.Seed = 0,
    standardize: o.Standardize = True,
    tuning: o.Tuning = None,
    cov: o.Cov = "robust",
    cluster: o.Cluster = None,
    absorb: o.Absorb = None,
    weights: o.Weights = None,
    keep: o.Keep = None,
    where: o.Where = None,
    read: o.Read = None,
    level: o.Level = 0.95,
    n_jobs: o.Jobs = -1,
    cache: o.Cache = o.DEFAULT_CACHE,
    no_cache: o.NoCache = False,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Estimate a curve in one endogenous variable, with bands."""
    settings = o.fit_settings(locals())
    from hdiv.files import write_files
    from hdiv.report.document import FORMAT
    from hdiv.series.fit import fit_series

    stored = None if no_cache else cache
    found = fit_series(
        data, basis=basis, terms=terms, instrument_terms=instrument_terms, n_jobs=n_jobs, cache=stored, **settings
    )
    tables = {"curve": found.curve(None, level), "derivative": found.derivative(None, level)}
    if out is not None:
        files: dict[str, str | bytes] = {f"{name}.csv": t.rename_axis("at").to_csv() for name, t in tables.items()}
        write_files(out, files | {"curve.png": found.plot(level)._repr_png_()})
    if json:
        head = {"format": FORMAT, "method": method, "terms": found.terms, "warnings": list(map(asdict, found.warnings))}
        o.print_json(head | {name: t.rename_axis("at").reset_index().to_dict("list") for name, t in tables.items()})
    else:
        print(found.summary(level))
