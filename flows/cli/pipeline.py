"""The commands that run Prefect flows."""

import runpy
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hdiv.errors import InputError, suggest
from hdiv.flows.cli import options as o
from hdiv.flows.console import cache_use, set_up_console


@o.overrides("dask", "splits", "seed", "method", "n_jobs", "cache", "out")
def run(study: o.StudyFile, overrides: dict[str, Any], json: o.Json = False) -> None:
    """Run a study file as a Prefect flow. Flags take the place of the file's keys. The same command resumes it."""
    from hdiv.fitting.result import Result
    from hdiv.study.output import Output
    from hdiv.study.running import failures_logged
    from hdiv.study.study_file import read_study

    with failures_logged(study, overrides):
        plan = read_study(study, overrides)  # a mistake in the file should not wait for a server
        set_up_console()
        from hdiv.flows.study import run_study

        found = run_study(str(study.absolute()), overrides)
    is_single = isinstance(found, Result)
    outputs = {"": Output(found, plan.specifications[""].requests)} if is_single else found.outputs
    print(cache_use(output.result for output in outputs.values()), file=sys.stderr)
    print(f"Saved the results and report.html in {plan.out}", file=sys.stderr)
    if json:
        documents = {name: output.document for name, output in outputs.items()}
        o.print_json(documents[""] if is_single else {"format": 1, "specifications": documents})
    elif is_single:
        print(outputs[""].text())
    else:
        print("\n\n".join([str(found), *(block.text() for block in found.notes())]))
        for name, output in outputs.items():
            print("".join(f"\n{name}:\n{block.text()}\n" for block in output.blocks()), end="")


@o.overrides("methods", "reps", "placebos", "dask", "level", "splits", "seed", "n_jobs", "cache", "out")
def audit(
    study: o.StudyFile,
    overrides: dict[str, Any],
    specification: Annotated[str | None, Option(metavar="NAME", help="Audit only this one. By default all.")] = None,
    json: o.Json = False,
) -> None:
    """Check each method's interval on samples rebuilt from a study's data.

    Flags take the place of the file's keys. The same command resumes it.
    """
    from hdiv.auditing.audit import FORMAT
    from hdiv.auditing.plan import AuditPlan
    from hdiv.report.escape import for_terminal
    from hdiv.study.study_file import read_study

    # A mistake in the file should not wait for a server.
    read = read_study(study, overrides)
    for asked in read.specifications.values():
        AuditPlan.of_study(asked.spec, read.level, read.audit)
    set_up_console()
    from hdiv.flows.audit import run_audit

    found = run_audit(str(study.absolute()), overrides, specification)
    is_single = not isinstance(found, dict)
    where = read.out if is_single and specification is None else f"the specification's folder of {read.out}"
    print(f"Saved audit.html, audit.json, audit.csv and audit.png in {where}", file=sys.stderr)
    if json and is_single:
        o.print_json(found.to_dict())
    elif json:
        o.print_json({"format": FORMAT, "specifications": {name: each.to_dict() for name, each in found.items()}})
    elif is_single:
        print(found)
    else:
        print("\n\n".join(f"== {for_terminal(name)} ==\n\n{each}" for name, each in found.items()))


def demo(
    splits: o.Splits = 200,
    seed: o.Seed = 0,
    published: Annotated[bool, Option("--published", help="Repeat the error in the paper's instruments.")] = False,
    dask: o.Dask = None,
    n_jobs: o.Jobs = -1,
    cache: o.Cache = o.DEFAULT_CACHE,
    out: o.Out = Path("artifacts/demo"),
    json: o.Json = False,
) -> None:
    """Run the paper's study of car demand as a Prefect flow."""
    set_up_console()
    from hdiv.cars.application import PAPER
    from hdiv.fitting.spec import Spec
    from hdiv.flows.demo import TITLE, run_demo
    from hdiv.report.document import document

    Spec.of(outcome="y", splits=splits, seed=seed)
    study = run_demo(splits, seed, published, str(out), cache, dask, n_jobs)
    print(f"Saved report.html, the plots, the results and the elasticities in {out}", file=sys.stderr)
    if json:
        o.print_json(document(study.results[PAPER].record) | {"table": study.table().to_dict("index")})
    else:
        print("\n\n".join([TITLE, *(block.text() for block in study.blocks())]))


def simulate(
    designs: Annotated[
        list[str] | None,
        Argument(
            metavar="[DESIGNS]...",
            help="paper (the default), table1 to table5, added, calibration, a design's name, or FILE.py:FUNCTION.",
        ),
    ] = None,
    reps: Annotated[int, Option(help="Replications.")] = 1000,
    methods: Annotated[list[str] | None, Option("--methods", "--method", help="By default paper and refit.")] = None,
    splits: Annotated[int | None, Option(help="By default 1 for the paper's designs, and 15 for others.")] = None,
    targets: Annotated[str | None, Option(help="The coefficients to judge: first, all, or a rotating fifth.")] = None,
    seed: o.Seed = 2026,
    dask: o.Dask = None,
    n_jobs: o.Jobs = -1,
    cache: o.Cache = o.DEFAULT_CACHE,
    out: o.Out = Path("artifacts/simulation"),
    json: o.Json = False,
) -> None:
    """Run a Monte Carlo study as a Prefect flow. The same command resumes it."""
    from hdiv.simulate.cells import DEFAULT_METHODS, Plan

    wanted = [_own_design(name) if ".py:" in name else name for name in o.listed(designs) or ["paper"]]
    chosen = o.listed(methods) or list(DEFAULT_METHODS)
    Plan.of(wanted, reps, chosen, splits, targets, seed)
    set_up_console()
    from hdiv.flows.simulation import run_simulation

    simulation = run_simulation(wanted, reps, chosen, splits, targets, seed, str(out), cache, dask, n_jobs)
    print(f"Saved the tables and figures in {out}", file=sys.stderr)
    if json:
        o.print_json(simulation.to_dict())
    else:
        print(simulation.to_markdown())


def schedule(
    study: o.StudyFile,
    cron: Annotated[str | None, Option(help="Such as '0 6 * * *'.")] = None,
    interval: Annotated[str | None, Option(help="Seconds, or an amount such as 15m or 6h.")] = None,
    timezone: Annotated[str | None, Option(help="For --cron. By default UTC.")] = None,
    name: Annotated[str | None, Option(help="The deployment's name.")] = None,
    port: Annotated[int | None, Option(help="For the server that hdiv starts. By default any free one.")] = None,
) -> None:
    """Run a study file on a schedule, until interrupted."""
    every = None if interval is None else o.seconds("--interval", interval)
    set_up_console(progress=False)
    from hdiv.flows.schedule import serve_study, timetable

    serve_study(study, timetable(cron, every, timezone), name, port, lambda text: print(text, flush=True))


def _own_design(name: str) -> Any:
    path, _, function = name.rpartition(":")
    if not Path(path).is_file():
        raise InputError(f"There is no file {path!r}.")
    defined = {key: value for key, value in runpy.run_path(path).items() if callable(value)}
    if function not in defined:
        raise InputError(f"{path} defines no function {function!r}.{suggest(function, defined)}")
    return defined[function]
