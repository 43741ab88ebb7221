"""One run of a schedule, in a process of its own: python -m hdiv.flows.scheduled_run FLOW_RUN_ID OUT."""

import os
import sys
from pathlib import Path
from uuid import UUID

from hdiv.errors import ConvergenceError, InputError
from hdiv.flows.console import cache_use, explanation, set_up_console, show_warnings, stamped
from hdiv.flows.lifeline import watch_parent


def main(flow_run_id: str, out: str) -> None:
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
    except (InputError, ConvergenceError, OSError, MemoryError) as error:
        RunLog(Path(out)).record_failure(error)
        sys.exit(stamped(f"The run failed. {explanation(error)}"))
    results = {"": found} if isinstance(found, Result) else found
    print(stamped(f"The run finished. {cache_use(results.values())}"))
    for name, result in results.items():
        for notice in result.warnings:
            if notice.code in CHANGE_CODES:
                print(f"Warning{f' for {name}' if name else ''}: {notice}")


if __name__ == "__main__":
    main(*sys.argv[1:])
