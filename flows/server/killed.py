"""Telling Prefect about runs that could not report their own end, which it would show as Running for ever."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import TaskRunFilter
from prefect.client.schemas.objects import State, StateType
from prefect.client.schemas.sorting import TaskRunSort
from prefect.exceptions import ObjectNotFound
from prefect.settings import get_current_settings

from hdiv.flows.server.own import child_command, child_environment
from hdiv.pipeline.claims import Claim, abandoned

_KILLED = "The run's process was killed, or its machine stopped."
_UNFINISHED = [StateType.PENDING, StateType.RUNNING]
_KEEP_SECONDS = 30 * 86_400
"""How long a note waits for its own server, when it is not the one that we are talking to."""


def claim_run(flow_run_id: UUID) -> Claim:
    """If it is abandoned, the run is reported as crashed, or with the `state` and `message` that were left."""
    return Claim(_folder(), {"flow_run": str(flow_run_id), "state": StateType.CRASHED.value, "message": _KILLED})


def report_abandoned(client: SyncPrefectClient) -> None:
    for found in abandoned(_folder()):
        ending: State = State(type=found.note["state"], message=found.note["message"])
        try:
            end_run(client, UUID(found.note["flow_run"]), ending)
        except ObjectNotFound:
            with suppress(OSError):
                if time.time() - found.path.stat().st_mtime < _KEEP_SECONDS:
                    continue
        found.forget()


def end_run(client: SyncPrefectClient, flow_run_id: UUID, ending: State) -> None:
    """Give a final state to a flow run and its tasks, where they have none."""
    state = client.read_flow_run(flow_run_id).state
    if state is not None and state.is_final():
        return
    for task_id in _unfinished_tasks(client, flow_run_id):
        client.set_task_run_state(task_id, State(type=ending.type, message=ending.message), force=True)
    # Last, so that the next report takes up one that was cut short.
    client.set_flow_run_state(flow_run_id, ending, force=True)


@contextmanager
def witness() -> Iterator[None]:
    """A small process that reports at once if this one is killed. Our own server does that itself."""
    process = subprocess.Popen(
        child_command("witness"),
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=child_environment() | {"PREFECT_CLIENT_MAX_RETRIES": "1"},
        start_new_session=True,
    )
    try:
        yield
    finally:
        process.kill()
        process.communicate()


def _unfinished_tasks(client: SyncPrefectClient, flow_run_id: UUID) -> list[UUID]:
    """The server gives them a page at a time."""
    this_run: Any = {"any_": [flow_run_id]}
    unfinished: Any = {"type": {"any_": _UNFINISHED}}
    wanted = TaskRunFilter(flow_run_id=this_run, state=unfinished)
    found: list[UUID] = []
    while page := client.read_task_runs(task_run_filter=wanted, sort=TaskRunSort.ID_DESC, offset=len(found)):
        found += [task.id for task in page]
    return found


def _folder() -> Path:
    return get_current_settings().home / "hdiv-runs"
