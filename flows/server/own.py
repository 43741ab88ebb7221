"""The Prefect server that hdiv starts when the user has none.

Prefect's temporary server outlives a killed run and loses task states at exit, so we start ours differently.
"""

import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress

import httpx
from filelock import FileLock
from prefect.settings import get_current_settings

from hdiv.errors import InputError
from hdiv.pipeline.redaction import masked

_ALWAYS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_READ_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    # Prefect rounds this down to whole seconds, and at 0 it spins on a core.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}
_FOR_ONE_RUN = {
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
}
_FOR_SCHEDULES = {
    "PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED": "true",
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5",
    "PREFECT_SERVER_UI_API_URL": "/api",
}
_START_SECONDS = 240
_LOG_LINES = 500
_NEARLY_FULL_BYTES = 1_000_000


def child_command(program: str, *arguments: object) -> list[str]:
    """What starts one of the programs in `hdiv.flows.children`. Its stdin must be a pipe from us."""
    return [sys.executable, "-P", "-m", "hdiv.flows.children", program, *map(str, arguments)]


def child_environment() -> dict[str, str]:
    """Variables that give a new process the Prefect settings that are now in force."""
    return dict(os.environ) | get_current_settings().to_environment_variables(exclude_unset=True)


class OwnServer:
    """A server on loopback. With `schedules`, it also runs the scheduler, automations and the UI."""

    def __init__(self, schedules: bool, port: int | None) -> None:
        settings = get_current_settings()
        port = _free_port(port)
        self.url = f"http://127.0.0.1:{port}/api"
        self.home = settings.home
        self.client_settings = {"PREFECT_API_URL": self.url}
        if password := settings.server.api.auth_string:
            self.client_settings["PREFECT_API_AUTH_STRING"] = password.get_secret_value()
        self._command = child_command("server", port, "lasting" if schedules else "ephemeral")
        tuning = _ALWAYS | (_FOR_SCHEDULES if schedules else _FOR_ONE_RUN)
        self._environment = child_environment() | tuning | self.client_settings
        self._process: subprocess.Popen[str] | None = None
        self._log: deque[str] = deque(maxlen=_LOG_LINES)

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        """Start it, or start it again at the same address."""
        self.stop()
        self._log.clear()
        try:
            self.home.mkdir(parents=True, exist_ok=True)
            # Two servers must not set up one database at once.
            with FileLock(self.home / "hdiv-server.lock"):
                is_ready = self._launch()
        except OSError as error:
            self._log.append(str(error))
            is_ready = False
        if not is_ready:
            self.stop()
            raise OSError(
                self.disk_fault()
                or f"The local Prefect server did not start: {self._last_error()} Set PREFECT_HOME to a new folder, "
                "or PREFECT_API_URL to a running server, or use `hdiv fit`, which needs none."
            )

    def stop(self) -> None:
        if (process := self._process) is None:
            return
        self._process = None
        assert process.stdin is not None
        with suppress(OSError), process.stdin:
            process.stdin.write("stop")
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()

    def disk_fault(self) -> str:
        """A message if the server cannot write its database, and else ""."""
        is_full = False
        with suppress(OSError):
            is_full = shutil.disk_usage(self.home).free < _NEARLY_FULL_BYTES
        log = "".join(self._log.copy())
        if is_full or "disk is full" in log:
            problem = "is full"
        elif "disk I/O error" in log:
            problem = "is full or failing"
        else:
            return ""
        return (
            f"The disk under PREFECT_HOME ({self.home}) {problem}, so Prefect cannot record runs. Free some space, "
            "or set PREFECT_HOME to a folder on another disk."
        )

    def _launch(self) -> bool:
        self._process = process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            env=self._environment,
            start_new_session=True,  # so that Ctrl-C reaches us first, and the run's last state is recorded
        )
        # In memory and bounded, since the disk may be full and the server may run for years.
        reader = threading.Thread(target=self._keep_log, args=[process], daemon=True)
        reader.start()
        deadline = time.monotonic() + _START_SECONDS
        with httpx.Client(trust_env=False, verify=False) as client:  # plain HTTP on loopback: no proxy, no certificates
            while self.is_running and time.monotonic() < deadline:
                with suppress(httpx.TransportError):
                    if client.get(f"{self.url}/health").is_success:
                        return True
                time.sleep(0.1)
        reader.join(5)
        return False

    def _keep_log(self, process: subprocess.Popen[str]) -> None:
        assert process.stdout is not None
        with process.stdout as lines:
            for line in lines:
                self._log.append(line)

    def _last_error(self) -> str:
        lines = [line.strip() for line in self._log.copy() if line.strip()] or ["it gave no reason"]
        exceptions = [line for line in lines if line.partition(":")[0].endswith("Error")]
        return masked((exceptions or lines)[-1])[:300].rstrip(".") + "."


def _free_port(wanted: int | None) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted or 0))
        except (OSError, OverflowError) as error:
            raise InputError(f"Cannot listen on port {wanted}: {error}. Choose another with --port.") from None
        return probe.getsockname()[1]
