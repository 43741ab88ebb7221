"""Serve a study as a Prefect deployment."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from prefect import serve
from prefect.schedules import Cron, Interval
from prefect.settings import get_current_settings

from hdiv.errors import InputError
from hdiv.flows.server import prefect_api
from hdiv.flows.study import run_study
from hdiv.flows.study_file import read_study
from hdiv.pipeline.keys import digest


def serve_study(
    path: Path,
    cron: str | None,
    interval: float | None,
    timezone: str | None,
    name: str | None,
    port: int | None,
    announce: Callable[[str], None],
) -> None:
    """Runs until it is interrupted. Each run is a new process, which reads the study file and its data afresh."""
    path, schedule = path.absolute(), _schedule(cron, interval, timezone)
    out = read_study(path).out
    with prefect_api(schedules=True, port=port) as api:
        # Two studies with one file name must not take over each other's deployment.
        name = name or f"{re.sub('[/%&><]', '-', path.stem)}-{digest(str(path))[:6]}"
        deployment: Any = run_study.to_deployment(name, schedule=schedule, parameters={"path": str(path)})
        deployment.entrypoint = "hdiv.flows.run_study"
        deployment._entrypoint_type = "module_path"
        ui = get_current_settings().ui_url or api.removesuffix("/api")
        announce(f"Serving {run_study.name}/{name}. Results go to {out}\nPrefect UI: {ui}\nStop with Ctrl-C.")
        serve(deployment, limit=1, print_starting_message=False, query_seconds=min(interval or 5, 5))


def _schedule(cron: str | None, interval: float | None, timezone: str | None) -> Any:
    if (cron is None) == (interval is None):
        raise InputError("Give exactly one of --cron and --interval.")
    if interval is not None and interval < 1:
        raise InputError(f"--interval must be at least a second, not {interval:g}.")
    try:
        ZoneInfo(timezone or "UTC")
    except (KeyError, ValueError):
        raise InputError(f"--timezone {timezone!r} is unknown. Name one such as Europe/Paris.") from None
    try:
        return Cron(cron, timezone=timezone) if cron is not None else Interval(interval or 0, timezone=timezone)
    except ValueError:
        raise InputError(f"--cron {cron!r} is not a cron expression. '0 6 * * *' is every day at 06:00.") from None
