"""The commands that run in this process, without Prefect."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hdiv.flows.cli import options as o
from hdiv.report.style import TableStyle
from hdiv.settings import Requests, Settings
from hdiv.validation import check_level, one_of


@o.flags("settings", Settings)
@o.flags("asked", Requests)
def fit(
    data: o.Data,
    settings: dict[str, Any],
    asked: dict[str, Any],
    n_jobs: o.Jobs = -1,
    cache: o.Cache = o.DEFAULT_CACHE,
    no_cache: o.NoCache = False,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Fit one model to a data file."""
    # A slip in the flags need not wait for the libraries to load.
    Settings.of(**settings)
    requests = Requests.of(**asked)
    from hdiv.files import check_folder, write_files
    from hdiv.fitting.analysis import Analysis
    from hdiv.fitting.spec import Spec
    from hdiv.pipeline.store import open_store
    from hdiv.report.progress import progress_bar
    from hdiv.study.output import BESIDE_A_REPORT, REPORT, Output, check_requests

    if out is not None:
        check_folder("out", out)
    analysis = Analysis.from_data(data, Spec.of(**settings), open_store(None if no_cache else cache))
    check_requests(requests, [*analysis.sample.regressors, *analysis.sample.dropped])
    with progress_bar(f"{analysis.spec.method} splits") as advance:
        output = Output(analysis.run(n_jobs, advance), requests)
    if out is not None:
        files = output.files(analysis, data, out)
        write_files(out, files, remove=BESIDE_A_REPORT if REPORT in files else ())
        print(f"Saved the result and report.html in {out}", file=sys.stderr)
    if json:
        o.print_json(output.document)
    else:
        print(output.text())


@o.flags("settings", Settings, without=["targets"])
def series(
    data: o.Data,
    settings: dict[str, Any],
    basis: Annotated[str, Option(help="bspline, polynomial or wavelet.")] = "bspline",
    terms: Annotated[int | None, Option(help="Series terms. By default chosen from the data.")] = None,
    instrument_terms: Annotated[int | None, Option(help="Terms for each instrument.")] = None,
    levels: Annotated[bool, Option("--levels", help="Show the curve in levels, not centred on 0.")] = False,
    level: o.Level = 0.95,
    n_jobs: o.Jobs = -1,
    cache: o.Cache = o.DEFAULT_CACHE,
    no_cache: o.NoCache = False,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Estimate a curve in one endogenous variable, with bands."""
    Settings.of(**settings)
    check_level(level)
    from hdiv.files import check_folder, write_files
    from hdiv.report.document import FORMAT, plain
    from hdiv.series.fit import fit_series

    if out is not None:
        check_folder("out", out)
    stored = None if no_cache else cache
    found = fit_series(
        data, basis=basis, terms=terms, instrument_terms=instrument_terms, n_jobs=n_jobs, cache=stored, **settings
    )
    centered = not levels
    tables = {"curve": found.curve(None, level, centered), "derivative": found.derivative(None, level)}
    if out is not None:
        files: dict[str, str | bytes] = {f"{name}.csv": t.rename_axis("at").to_csv() for name, t in tables.items()}
        write_files(out, files | {"curve.png": found.plot(level, centered)._repr_png_()})
    if json:
        warnings = plain(found.warnings)
        head = {
            "format": FORMAT,
            "method": found.result.method,
            "terms": found.terms,
            "centered": centered,
            "warnings": warnings,
        }
        o.print_json(head | {name: t.rename_axis("at").reset_index().to_dict("list") for name, t in tables.items()})
    else:
        print(found.summary(level, centered))


@o.flags("style", TableStyle)
def compare(
    folders: Annotated[list[Path], Argument(metavar="FOLDER...", help="Saved results, or a study's out folder.")],
    style: dict[str, Any],
    level: o.Level = 0.95,
    format: Annotated[str, Option(help="text, markdown, latex, html or csv.")] = "text",
) -> None:
    """Print saved results side by side, as a table for a paper."""
    chosen = TableStyle.of(**style)
    from hdiv.fitting.comparison import Comparison
    from hdiv.study.history import saved_results

    format = one_of("format", format, ("text", "markdown", "latex", "html", "csv"))
    comparison = Comparison(saved_results(folders), level, chosen)
    print(comparison if format == "text" else getattr(comparison, f"to_{format}")().rstrip("\n"))
