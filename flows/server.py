"""The Prefect server that a flow talks to: the user's if one is configured, and else our own on loopback.

Prefect's temporary server outlives a killed run and loses task states at exit, so we start ours differently.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

import httpx
from filelock import FileLock
from prefect import Flow
from prefect.client.orchestration import get_client
from prefect.context import FlowRunContext
from prefect.settings import get_current_settings, temporary_settings

from hdiv.errors import InputError

# Its stdin is a pipe from us, which closes however we die.
_SERVER = """
import os, signal, sys, threading, time
def watch():
    sys.stdin.read()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(5)
    os._exit(0)
threading.Thread(target=watch, daemon=True).start()
import uvicorn
uvicorn.run("prefect.server.api.server:create_app", factory=True, host="127.0.0.1", port=int(sys.argv[1]),
            log_level="error", timeout_graceful_shutdown=1)
"""
_ALWAYS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_READ_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    # Prefect rounds this down to whole seconds, and at 0 it spins on a core.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT__SERVER_FINAL": "1",
}
_FOR_ONE_RUN = {
    "PREFECT__SERVER_EPHEMERAL": "1",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
}
_FOR_SCHEDULES = {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5", "PREFECT_SERVER_UI_API_URL": "/api"}
_QUIET_CLIENT = {
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": False,
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": False,
}
_START_SECONDS = 240


class ServedFlow(Flow):
    """A flow that, when called, brings a server if it has none."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if FlowRunContext.get():
            return super().__call__(*args, **kwargs)
        with prefect_api():
            return super().__call__(*args, **kwargs)


def served_flow(name: str) -> Callable[[Callable[..., Any]], ServedFlow]:
    return lambda function: ServedFlow(function, name=name, persist_result=False, validate_parameters=False)


@contextmanager
def prefect_api(schedules: bool = False, port: int | None = None) -> Iterator[str]:
    """Yields the API's URL. With `schedules`, our own server also runs the scheduler and the UI."""
    with ExitStack() as stack:
        if url := get_current_settings().api.url:
            _check_reachable(url)
        else:
            url = stack.enter_context(own_server(schedules, port))
        settings: Any = _QUIET_CLIENT | {"PREFECT_API_URL": url}
        stack.enter_context(temporary_settings(settings))
        yield url


@contextmanager
def own_server(schedules: bool = False, port: int | None = None) -> Iterator[str]:
    settings, port = get_current_settings(), _free_port(port)
    url = f"http://127.0.0.1:{port}/api"
    environment = _ALWAYS | (_FOR_SCHEDULES if schedules else _FOR_ONE_RUN)
    environment = settings.to_environment_variables(exclude_unset=True) | dict(os.environ) | environment
    settings.home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile() as log, ExitStack() as stack:
        # Two servers must not set up one database at once.
        with FileLock(settings.home / "hdiv-server.lock"):
            server = subprocess.Popen(
                [sys.executable, "-P", "-c", _SERVER, str(port)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=environment | {"PREFECT_API_URL": url},
                start_new_session=True,  # so that Ctrl-C reaches us first, and the run's last state is recorded
            )
            stack.callback(_stop, server)
            _wait_until_ready(server, url, log)
        stack.callback(_flush)
        yield url


def _free_port(wanted: int | None) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted or 0))
        except (OSError, OverflowError) as error:
            raise InputError(f"Cannot listen on port {wanted}: {error}. Choose another with --port.") from None
        return probe.getsockname()[1]


def _wait_until_ready(server: subprocess.Popen[bytes], url: str, log: IO[bytes]) -> None:
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False, verify=False) as client:  # plain HTTP on loopback: no proxy, no certificates
        while server.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(f"{url}/health").is_success:
                    return
            time.sleep(0.1)
    log.seek(0)
    said = log.read().decode(errors="replace").strip().splitlines()[-3:]
    raise OSError(
        f"The local Prefect server did not start. {' '.join(said)} Set PREFECT_HOME to a new folder, or "
        "PREFECT_API_URL to a running server, or use `hdiv fit`, which needs none."
    )


def _check_reachable(url: str) -> None:
    quick: Any = {"PREFECT_CLIENT_MAX_RETRIES": 0, "PREFECT_API_REQUEST_TIMEOUT": 10}
    with temporary_settings(quick), get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise InputError(
                f"The Prefect server at {url} does not answer ({error}). Start it, or unset PREFECT_API_URL and "
                "hdiv will start its own."
            )


def _flush() -> None:
    """Task states and logs travel in the background, and the server writes them a little later."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=5)
    APILogWorker.drain_all(timeout=5)
    time.sleep(1.5)


def _stop(server: subprocess.Popen[bytes]) -> None:
    try:
        server.communicate(timeout=10)
    except subprocess.TimeoutExpired:
        server.kill()
        server.wait()
