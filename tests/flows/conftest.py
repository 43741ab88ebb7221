import json
import os
import signal
import subprocess
import sys
import time

import pytest
from prefect.settings import temporary_settings

from hdiv.flows.server import own_server

STUDY = """
data = "data.csv"
out = "out"
outcome = "y"
endogenous = ["d"]
controls = ["x_*"]
instruments = ["z_*"]
"""


@pytest.fixture(scope="session")
def prefect_home(tmp_path_factory):
    return tmp_path_factory.mktemp("prefect")


@pytest.fixture(scope="session")
def prefect_url(prefect_home):
    with temporary_settings({"PREFECT_HOME": prefect_home}), own_server() as url:
        yield url


class User:
    """Runs the real command in a folder of its own, with none of the developer's Prefect or cloud settings."""

    def __init__(self, folder, prefect_home):
        self.folder = folder
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT_", "AWS_"))}
        self.environment |= {"PREFECT_HOME": str(prefect_home), "PYTHONUTF8": "1"}
        self.started = []

    def start(self, *arguments, module="hdiv", **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": self.environment} | options
        # A background job inherits an ignored SIGINT, and a user at a terminal does not.
        options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        command = [sys.executable, "-m", module, *map(str, arguments)]
        self.started.append(subprocess.Popen(command, cwd=self.folder, encoding="utf-8", **options))
        return self.started[-1]

    def run(self, *arguments, status=0, **options):
        process = self.start(*arguments, **options)
        out, err = process.communicate(timeout=400)
        assert process.returncode == status, err
        assert "Traceback" not in err, err
        return err if status else out

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json"))

    def study(self, more=""):
        (self.folder / "study.toml").write_text(STUDY + more)
        return self.folder / "study.toml"

    def entries(self, stage):
        return list(self.folder.glob(f"artifacts/cache/v1/{stage}/*.arrow"))

    def wait_until(self, condition, seconds=200):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.02)


@pytest.fixture
def user(tmp_path, iv_frame, prefect_home):
    iv_frame().to_csv(tmp_path / "data.csv", index=False)
    yield (user := User(tmp_path, prefect_home))
    for process in user.started:
        process.kill()
        process.wait()


@pytest.fixture
def served(user, prefect_url):
    """A user with a Prefect server, which this process uses too."""
    user.environment["PREFECT_API_URL"] = prefect_url
    with temporary_settings({"PREFECT_API_URL": prefect_url}):
        yield user
