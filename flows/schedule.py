"""Serve a study as a Prefect deployment.

Prefect's own `serve` replays every late run, stops when the server does, and leaves its runs behind when it is killed.
So the server keeps the timetable, and this loop starts the runs.
"""

import asyncio
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import httpx
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.objects import StateType
from prefect.client.schemas.responses import DeploymentResponse, FlowRunResponse, SetStateStatus
from prefect.client.schemas.schedules import IntervalSchedule
from prefect.deployments.runner import DeploymentApplyError
from prefect.exceptions import ObjectNotFound
from prefect.schedules import Cron, Interval, Schedule
from prefect.settings import get_current_settings
from prefect.states import Cancelled, Pending
from prefect.types.entrypoint import EntrypointType

from hdiv.errors import InputError
from hdiv.files import check_folder
from hdiv.flows.console import stamped
from hdiv.flows.server.connection import BUSY_SECONDS, Connection, NoAnswer, connected, impatient_client, is_busy
from hdiv.flows.server.killed import claim_run, report_abandoned, witness
from hdiv.flows.server.own import child_command, child_environment
from hdiv.flows.study import run_study
from hdiv.pipeline.redaction import masked
from hdiv.pipeline.stage import digest
from hdiv.study.history import RunLog
from hdiv.study.study_file import read_study

_BANNED_IN_NAMES = "/%&><"
_POLL_SECONDS = 2
_FIRST_ANSWER_SECONDS = 40
"""At a machine's start the user's server may come up after us. Later we wait for it without limit."""
_RESTART_SECONDS = 60
"""Our own server is restarted after failing for so long, even though its process lives."""
_STOP_SECONDS = 20
_SIGN_OFF_TRIES = 4
_PAGE = 100
_CANCELLED = "The run was cancelled in Prefect."
_PAUSED = "The schedule was paused in Prefect. Nothing fires until you resume it there, or start this command again."

Say = Callable[[str], None]
Register = Callable[[SyncPrefectClient], DeploymentResponse]


def timetable(cron: str | None, interval: float | None, timezone: str | None) -> Schedule:
    """When a study runs, from the flags of `hdiv schedule`."""
    if (cron is None) == (interval is None):
        raise InputError("Give exactly one of --cron and --interval.")
    if interval is not None and interval < 1:
        raise InputError(f"--interval must be at least a second, not {interval:g}.")
    try:
        ZoneInfo(timezone or "UTC")
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone {timezone!r} is unknown. Name one such as Europe/Paris.") from None
    # Left unsaid, `active` would keep the value that the server has from an earlier start.
    if cron is None:
        return Interval(interval or 0, timezone=timezone, active=True)
    from prefect.server.schemas.schedules import CronSchedule  # slow to import

    try:
        asyncio.run(CronSchedule(cron=cron).get_dates(1))  # without this Prefect accepts 30 February
        return Cron(cron, timezone=timezone, active=True)
    except ValueError:
        raise InputError(
            f"--cron {cron!r} is not a cron expression, or names no real date. '0 6 * * *' is every day at 06:00."
        ) from None


def serve_study(path: Path, schedule: Schedule, name: str | None, port: int | None, say: Say) -> None:
    """Runs until it is interrupted. Each run is a new process, which reads the study file and its data afresh."""
    path = path.absolute()
    name = _deployment_name(name, path)
    out = read_study(path).out
    check_folder("out", out)
    with _until_interrupted(), connected(schedules=True, port=port) as connection, ExitStack() as stack:
        if not connection.own:
            _wait_for_first_answer(connection, say)
            stack.enter_context(witness())
        RunLog(out).create()
        scheduler = _Scheduler(connection, partial(_register, path, schedule, name), out, say)
        stack.callback(scheduler.stop)
        while not scheduler.step():
            time.sleep(_POLL_SECONDS)
        ui = masked(get_current_settings().ui_url or connection.url.removesuffix("/api"))
        say(f"Serving {run_study.name}/{name}. Results go to {out}\nPrefect UI: {ui}\nStop with Ctrl-C.")
        while True:
            time.sleep(_POLL_SECONDS)
            scheduler.step()


def take_newest(client: SyncPrefectClient, deployment_id: UUID) -> FlowRunResponse | None:
    """Mark the next run as ours. Of the timetable's overdue runs only the newest counts: all would read one file."""
    while True:
        now = datetime.now(UTC)
        due = client.get_scheduled_flow_runs_for_deployments([deployment_id], scheduled_before=now, limit=_PAGE)
        due.sort(key=lambda run: run.next_scheduled_start_time or now)
        skipped = [run for run in due if run.auto_scheduled][:-1]
        for run in skipped:
            client.set_flow_run_state(run.id, Cancelled(name="Skipped", message="A newer run was due."))
        if len(due) < _PAGE or not skipped:
            break
    for run in due:
        # The server refuses if another scheduler has taken it.
        if run not in skipped and client.set_flow_run_state(run.id, Pending()).status == SetStateStatus.ACCEPT:
            return run
    return None


class _Run:
    """A run's process. It ends when this one does, since it watches a pipe from us."""

    def __init__(self, flow_run_id: UUID, out: Path, environment: dict[str, str]) -> None:
        self.id = flow_run_id
        self._stack = ExitStack()
        self._claim = self._stack.enter_context(claim_run(flow_run_id))
        self._process = subprocess.Popen(
            child_command("scheduled_run", flow_run_id, out),
            stdin=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # so that Ctrl-C reaches it once, through us
        )

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def end(self, state: StateType | None = None, message: str = "") -> None:
        """Stop the process if need be, and leave word for Prefect, in case the run could not report its own end."""
        self._process.terminate()
        try:
            self._process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
        self._process.communicate()
        with self._stack:
            if state is not None:
                self._claim.leave(state=state.value, message=message)


class _Scheduler:
    def __init__(self, connection: Connection, register: Register, out: Path, say: Say) -> None:
        self._connection = connection
        self._register = register
        self._out = out
        self._say = say
        self._deployment: DeploymentResponse | None = None
        self._is_paused = False
        self._run: _Run | None = None
        self._fault = ""
        self._failing_since = self._last_answer = time.monotonic()
        self._run_environment = child_environment()  # before the next lines turn retries off
        self._clients = ExitStack()
        self._client = self._clients.enter_context(impatient_client())

    def step(self) -> bool:
        """Returns whether runs can fire."""
        if self._run and self._run.exit_code is not None:
            self._finish(self._run)
        try:
            self._poll()
        except ObjectNotFound:  # the server has a new database, or the deployment or the run was deleted
            self._deployment = None
        except httpx.HTTPError as error:
            self._recover(error)
        else:
            if self._fault:
                self._tell("The Prefect server answers again.")
            self._fault = ""
            self._last_answer = time.monotonic()
            return not self._is_paused
        return False

    def stop(self) -> None:
        if self._run:
            self._run.end(StateType.CRASHED, "The schedule was stopped.")
        with self._clients:
            for _ in range(_SIGN_OFF_TRIES):
                try:
                    return self._sign_off()
                except (httpx.HTTPError, ObjectNotFound) as error:
                    if not is_busy(error):
                        return
                time.sleep(_POLL_SECONDS)

    def _sign_off(self) -> None:
        report_abandoned(self._client)
        # Each start makes the schedules anew. If they are not ours, a later start is still serving.
        if (ours := self._deployment) and _schedules(self._client.read_deployment(ours.id)) == _schedules(ours):
            self._client.pause_deployment(ours.id)

    def _poll(self) -> None:
        self._deployment = self._deployment or self._register(self._client)
        self._note_pause(self._client.read_deployment(self._deployment.id))
        report_abandoned(self._client)
        if self._run is None:
            if flow_run := take_newest(self._client, self._deployment.id):
                self._run = _Run(flow_run.id, self._out, self._run_environment)
        elif self._client.read_flow_run(self._run.id).state_type in (StateType.CANCELLING, StateType.CANCELLED):
            self._cancel(self._run)

    def _note_pause(self, deployment: DeploymentResponse) -> None:
        is_paused = deployment.paused or not any(schedule.active for schedule in deployment.schedules)
        if is_paused != self._is_paused:
            self._tell(_PAUSED if is_paused else "The schedule was resumed.")
        self._is_paused = is_paused

    def _cancel(self, run: _Run) -> None:
        run.end(StateType.CANCELLED, _CANCELLED)
        self._run = None
        self._tell(_CANCELLED)
        # To the run itself, being stopped looked like a crash.
        self._client.set_flow_run_state(run.id, Cancelled(message=_CANCELLED), force=True)

    def _finish(self, run: _Run) -> None:
        code = run.exit_code or 0
        self._run = None
        if code < 0:
            message = f"The run was killed by {signal.Signals(-code).name}, perhaps for lack of memory."
            self._tell(f"{message} Earlier results are as they were.")
            run.end(StateType.CRASHED, message)
        elif code > 0:
            run.end(StateType.FAILED, "`hdiv history` says why it failed.")
        else:
            run.end()

    def _recover(self, error: httpx.HTTPError) -> None:
        if is_busy(error) and time.monotonic() - self._last_answer < BUSY_SECONDS:
            return  # the next step tries again
        own = self._connection.own
        if not self._fault:
            self._failing_since = time.monotonic()
            self._fault = self._connection.fault(error)
            self._tell(f"{self._fault} {'It will be restarted' if own else 'Waiting for it'}, and runs will go on.")
        is_overdue = time.monotonic() - self._failing_since > _RESTART_SECONDS
        if own and (is_overdue or not own.is_running):
            try:
                own.start()
            except OSError as failure:
                self._tell(f"{failure} Trying again in {_RESTART_SECONDS} s.")
                time.sleep(_RESTART_SECONDS)
            self._failing_since = time.monotonic()

    def _tell(self, message: str) -> None:
        with suppress(OSError):  # the log may be on the disk that is full
            self._say(stamped(message))


def _register(path: Path, schedule: Schedule, name: str, client: SyncPrefectClient) -> DeploymentResponse:
    with suppress(ObjectNotFound):
        schedule = _taking_over(client.read_deployment_by_name(f"{run_study.name}/{name}"), schedule, client)
    deployment = run_study.to_deployment(
        name,
        schedule=schedule,
        paused=False,  # the default keeps the pause that our last stop left
        parameters={"path": str(path)},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    try:
        return client.read_deployment(deployment.apply())
    except DeploymentApplyError as error:
        if isinstance(error.__cause__, httpx.HTTPError):
            raise error.__cause__ from None
        raise InputError(f"Prefect refused the schedule. {error}") from None


def _taking_over(deployment: DeploymentResponse, schedule: Schedule, client: SyncPrefectClient) -> Schedule:
    """The schedule that is to replace those of an earlier start."""
    for earlier in deployment.schedules:
        if earlier.slug:  # someone has named it, and Prefect would refuse to replace it
            client.delete_deployment_schedule(deployment.id, earlier.id)
        # An interval counted from each start would never pass on a machine that restarts more often.
        if isinstance(earlier.schedule, IntervalSchedule) and earlier.schedule.interval == schedule.interval:
            schedule = replace(schedule, anchor_date=earlier.schedule.anchor_date)
    return schedule


def _schedules(deployment: DeploymentResponse) -> set[UUID]:
    return {schedule.id for schedule in deployment.schedules}


def _deployment_name(name: str | None, path: Path) -> str:
    banned = f"[{_BANNED_IN_NAMES}]"
    if not name:
        # Two studies with one file name must not take over each other's deployment.
        return f"{re.sub(banned, '-', path.stem)}-{digest(str(path))[:6]}"
    if re.search(banned, name):
        raise InputError(
            f"--name cannot contain any of {' '.join(_BANNED_IN_NAMES)}. Try {re.sub(banned, '-', name)!r}."
        )
    return name


def _wait_for_first_answer(connection: Connection, say: Say) -> None:
    with suppress(NoAnswer):
        return connection.check()
    say(f"Waiting up to {_FIRST_ANSWER_SECONDS} s for the Prefect server at {masked(connection.url)}.")
    deadline = time.monotonic() + _FIRST_ANSWER_SECONDS
    while time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        with suppress(NoAnswer):
            return connection.check()
    return connection.check()


@contextmanager
def _until_interrupted() -> Iterator[None]:
    """Ctrl-C, and a service manager's SIGTERM, end the block in good order."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, previous)
