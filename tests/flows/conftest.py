import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from select import select

import httpx
import psutil
import pytest

import hdiv
from hdiv.fitting.analysis import Analysis
from hdiv.study.study_file import read_study

STUDY = """
data = "data.csv"
out = "out"
outcome = "y"
endogenous = ["d"]
controls = ["x_*"]
instruments = ["z_*"]
"""


@pytest.fixture(scope="session")
def prefect_url():
    from hdiv.flows.server.connection import own_server

    with own_server(schedules=True) as server:
        yield server.url


@pytest.fixture(autouse=True)
def blank_figures(monkeypatch):
    """Drawing would be a third of a run in this process. The commands draw for real, and so does tests/hdiv."""
    monkeypatch.setattr("hdiv.report.figure.Plot.as_file", lambda figure, kind: kind.encode())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class User:
    """Runs the real command in a folder of its own, with none of the developer's cloud settings."""

    def __init__(self, folder):
        self.folder = folder
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("AWS_")} | {"PYTHONUTF8": "1"}
        self.started = []

    def start(self, *arguments, module="hdiv", under=(), **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": self.environment} | options
        # A background job inherits an ignored SIGINT, and a user at a terminal does not.
        options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        command = [*under, sys.executable, "-m", module, *map(str, arguments)]
        self.started.append(subprocess.Popen(command, cwd=self.folder, encoding="utf-8", **options))
        return self.started[-1]

    def run(self, *arguments, status=0, **options):
        process = self.start(*arguments, **options)
        out, err = process.communicate(timeout=600)
        assert process.returncode == status, err
        assert "Traceback" not in err, err
        return err if status else out

    def last_words(self, process, status):
        """The few lines with which a process ends, once a fault has been arranged. Run with -s to see them."""
        start = time.monotonic()
        err = process.communicate(timeout=180)[1]
        print(f"\nEnded after {time.monotonic() - start:.0f} s with:\n{err}")
        assert process.returncode == status, err
        assert "Traceback" not in err, err
        assert len(err.splitlines()) <= 6, err
        return err

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json"))

    def study(self, more=""):
        (self.folder / "study.toml").write_text(STUDY + more)
        return self.folder / "study.toml"

    def fit(self, **settings):
        roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
        return hdiv.fit(self.folder / "data.csv", **roles | settings)

    def ask(self, kind, **body):
        """All that the Prefect server holds of a kind, such as flow_runs. It gives a page at a time."""
        found = page = self.call("POST", f"{kind}/filter", json=body)
        if kind == "events":  # their pages are linked
            while page["next_page"]:
                page = self.call("GET", page["next_page"])
                found["events"] += page["events"]
        else:
            while page := self.call("POST", f"{kind}/filter", json=body | {"offset": len(found)}):
                found += page
        return found

    def call(self, method, path, **options):
        """Prefect's client tries again while the server is busy."""
        from prefect.client.orchestration import SyncPrefectClient

        with SyncPrefectClient(self.environment["PREFECT_API_URL"], httpx_settings={"trust_env": False}) as client:
            return client.request(method, path, **options).json()

    def flow_runs(self):
        """This user's runs that have started, oldest first."""
        found = self.ask("flow_runs", sort="START_TIME_DESC", flow_runs={"start_time": {"is_null_": False}})
        return [run for run in reversed(found) if str(self.folder) in str(run["parameters"])]

    free_port = staticmethod(free_port)

    def children(self, process):
        return psutil.Process(process.pid).children(recursive=True)

    def wait_for_end(self, processes):
        self.wait_until(lambda: all(map(has_ended, processes)))

    def entries(self, stage):
        return list(self.folder.glob(f"artifacts/cache/v1/{stage}/*.arrow"))

    def wait_until(self, condition, seconds=300):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.1)


@pytest.fixture
def user(tmp_path, iv_frame):
    iv_frame().to_csv(tmp_path / "data.csv", index=False)
    yield (user := User(tmp_path))
    for process in user.started:
        process.kill()
        process.wait()


@pytest.fixture
def served(user, prefect_url):
    """A user with a Prefect server, which this process uses too.

    In the environment `without_server`, hdiv starts its own, which shares a database with the one that we ask.
    """
    from prefect.settings import temporary_settings

    user.environment["PREFECT_API_URL"] = prefect_url
    user.without_server = {name: value for name, value in user.environment.items() if name != "PREFECT_API_URL"}
    with temporary_settings({"PREFECT_API_URL": prefect_url}):
        yield user


@pytest.fixture
def failing(monkeypatch):
    """Has this process's requests to a path fail with an HTTP status, so many times, before they reach the server."""

    def arrange(path, status, times):
        send = httpx.HTTPTransport.handle_request
        faults = [status] * times

        def handle(transport, request):
            if faults and request.url.path.endswith(path):
                return httpx.Response(faults.pop(), json={}, headers={"Retry-After": "0"})
            return send(transport, request)

        monkeypatch.setattr(httpx.HTTPTransport, "handle_request", handle)
        return faults

    return arrange


@pytest.fixture
def relay():
    """Puts a `Relay` in front of one of our servers."""
    relays = []

    def to(url):
        relays.append(Relay(url))
        return relays[-1]

    yield to
    for each in relays:
        each.die()


class Relay:
    """Another address for a server on loopback. It can die, freeze and come back, while the server is shared."""

    def __init__(self, url):
        self._target = httpx.URL(url).port
        self._port = free_port()
        self.url = str(httpx.URL(url).copy_with(port=self._port))
        self.start()

    def start(self):
        self._is_frozen = self._is_dead = False
        listener = socket.create_server(("127.0.0.1", self._port))
        self._thread = threading.Thread(target=self._pass_on, args=[listener], daemon=True)
        self._thread.start()

    def freeze(self):
        self._is_frozen = True

    def die(self):
        self._is_dead = True
        self._thread.join()

    def _pass_on(self, listener):
        other_end = {}
        while not self._is_dead:
            for ready in select([] if self._is_frozen else [listener, *other_end], [], [], 0.05)[0]:
                if ready is listener:
                    near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", self._target))
                    other_end |= {near: far, far: near}
                elif ready in other_end and not self._forward(ready, other_end[ready]):
                    other_end.pop(far := other_end.pop(ready)).close()
                    far.close()
        for each in (listener, *other_end):
            each.close()

    @staticmethod
    def _forward(source, target):
        with suppress(OSError):
            target.sendall(received := source.recv(1 << 16))
            return bool(received)
        return False


@pytest.fixture
def stalled(user):
    """A study whose run stops in mid-course until it is released, so that no test has to win a race against it.

    One entry of the cache is a named pipe. The run reads it to make its plan, and then again in a task.
    """
    stall = Stall(user)
    yield stall
    stall.release()


class Stall:
    STAGE = "covariance"
    SETTINGS = 'method = "paper"\nsplits = 4\nn_jobs = 1\n'

    def __init__(self, user):
        self.user = user
        self.study = user.study(self.SETTINGS)
        spec = read_study(self.study).specifications[""].spec
        key = Analysis.from_data(user.folder / "data.csv", spec).job.key(self.STAGE, 3)
        self.pipe = user.folder / "artifacts" / "cache" / "v1" / self.STAGE / f"{key}.arrow"
        self.pipe.parent.mkdir(parents=True)
        os.mkfifo(self.pipe)
        self.writer = None

    def wait(self, unless=lambda: False):
        """Returns when a task is held, with the earlier splits finished."""

        def is_held():
            has_planned = bool(self.user.entries("theta"))
            try:
                writer = os.open(self.pipe, os.O_WRONLY | os.O_NONBLOCK)
            except OSError:  # nobody is reading
                return False
            if has_planned:
                self.writer = writer
            else:
                os.close(writer)  # an empty entry counts as missing
            return has_planned

        self.user.wait_until(lambda: unless() or is_held())

    def run(self, fault, **overrides):
        """Run the study in this process, and call `fault` while it is held."""
        from hdiv.flows import run_study

        with ThreadPoolExecutor() as pool:
            found = pool.submit(copy_context().run, run_study, self.study, overrides)
            try:
                self.wait(unless=found.done)
                fault()
            finally:
                self.release()
        return found.result()

    def release(self):
        if self.pipe.is_fifo():
            self.pipe.unlink()
        if self.writer is not None:
            os.close(self.writer)
            self.writer = None

    def expected(self):
        return self.user.fit(method="paper", splits=4).params["d"]
