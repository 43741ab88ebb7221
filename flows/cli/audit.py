"""`hdiv audit`."""

import sys
from typing import Annotated

from typer import Option

from hdiv.flows.cli import options as o
from hdiv.flows.console import set_up_console

_OVERRIDE = Option(help="In place of the file's.")


def audit(
    study: o.StudyFile,
    methods: Annotated[
        list[str] | None, Option("--methods", "--method", help="By default the study's, with refit, ujive and 2sls.")
    ] = None,
    reps: Annotated[int | None, Option(help="Samples to rebuild. By default 200.")] = None,
    placebos: Annotated[int | None, Option(help="Shuffles of the instruments. By default a quarter of reps.")] = None,
    specification: Annotated[str | None, Option(metavar="NAME", help="Audit only this one. By default all.")] = None,
    dask: o.Dask = None,
    level: Annotated[float | None, _OVERRIDE] = None,
    splits: Annotated[int | None, _OVERRIDE] = None,
    seed: Annotated[int | None, _OVERRIDE] = None,
    n_jobs: Annotated[int | None, _OVERRIDE] = None,
    cache: Annotated[str | None, _OVERRIDE] = None,
    out: Annotated[str | None, _OVERRIDE] = None,
    json: o.Json = False,
) -> None:
    """Check each method's interval on samples rebuilt from a study's data. The same command resumes it."""
    given = {
        "methods": o.listed(methods) if methods else None,
        "reps": reps,
        "placebos": placebos,
        "dask": dask,
        "level": level,
        "splits": splits,
        "seed": seed,
        "n_jobs": n_jobs,
        "cache": cache,
        "out": out,
    }
    overrides = {name: value for name, value in given.items() if value is not None}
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
