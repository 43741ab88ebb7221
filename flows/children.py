"""The processes that hdiv starts: python -m hdiv.flows.children PROGRAM ARGUMENT...

None outlives its parent for long. Its stdin is a pipe from the parent, which closes however the parent ends. Each
imports what it needs only after it has begun to watch that pipe.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from uuid import UUID

from hdiv.errors import PLAIN_ERRORS
from hdiv.flows.console import cache_use, explanation, set_up_console, show_warnings, stamped, tune_own_process


def watch_parent(at_end: Callable[[bool], object]) -> None:
    """Call `at_end(was_killed)` on a thread, once the parent has said a last word or has died without one."""
    # The pipe must leave stdin first. On Windows, the libraries in NumPy and SciPy inspect stdin as they load, and
    # would wait behind our read for ever (https://github.com/numpy/numpy/issues/24290).
    pipe = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=lambda: at_end(not os.read(pipe, 1)), daemon=True).start()


def server(port: str, kind: str) -> None:
    """Our own Prefect server, which is "ephemeral" for one run and "lasting" for a schedule."""

    def end(was_killed: bool) -> None:
        threading.Timer(20 if was_killed else 5, os._exit, [0]).start()  # in case it does not end in good order
        try:
            if was_killed:
                _report_the_kill()
        finally:
            os.kill(os.getpid(), signal.SIGTERM)

    watch_parent(end)
    import uvicorn
    from prefect.server.api.server import create_app

    uvicorn.run(
        lambda: create_app(ephemeral=kind == "ephemeral", final=True),
        factory=True,
        host="127.0.0.1",
        port=int(port),
        log_level="error",
        timeout_graceful_shutdown=1,
    )


def witness() -> None:
    """Tells the user's server if the parent is killed. It loads nothing while it waits, so it may wait on stdin."""
    sys.stdin.read()
    _report_the_kill()


def scheduled_run(flow_run_id: str, out: str) -> None:
    """One run of a schedule."""
    watch_parent(lambda was_killed: os._exit(1))
    show_warnings()
    set_up_console(progress=False)
    from prefect.client.orchestration import get_client
    from prefect.exceptions import Abort
    from prefect.flow_engine import run_flow

    from hdiv.fitting.result import Result
    from hdiv.flows.server.served import with_a_server
    from hdiv.flows.study import run_study
    from hdiv.study.history import CHANGE_CODES, RunLog

    def run() -> object:
        with get_client(sync_client=True) as client:
            return run_flow(run_study, flow_run=client.read_flow_run(UUID(flow_run_id)))

    try:
        found = with_a_server(run)
    except Abort:  # it was cancelled before it began
        return
    except PLAIN_ERRORS as error:
        RunLog(Path(out)).record_failure(error)
        sys.exit(stamped(f"The run failed. {explanation(error)}"))
    results = {"": found} if isinstance(found, Result) else found
    print(stamped(f"The run finished. {cache_use(results.values())}"))
    for name, result in results.items():
        for notice in result.warnings:
            if notice.code in CHANGE_CODES:
                print(f"Warning{f' for {name}' if name else ''}: {notice}")


def _report_the_kill() -> None:
    """What this misses, the next run reports."""
    import httpx
    from prefect.client.orchestration import get_client

    from hdiv.flows.server.killed import report_abandoned

    time.sleep(2)  # for the locks to be freed, and the last task states to be written
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
        report_abandoned(client)


if __name__ == "__main__":
    tune_own_process()
    programs: dict[str, Callable[..., None]] = {each.__name__: each for each in (server, witness, scheduled_run)}
    programs[sys.argv[1]](*sys.argv[2:])
