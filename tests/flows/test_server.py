"""Prefect servers that die, freeze, fill their disk or want a password."""

import inspect
import shutil
import sqlite3
import subprocess
import sys
from base64 import b64encode
from contextlib import closing
from functools import partial
from pathlib import Path

import httpx
import pytest
from prefect import task
from prefect.client.orchestration import get_client
from prefect.events import emit_event
from prefect.events.worker import EventsWorker
from prefect.server.api.server import create_app
from prefect.settings import temporary_settings
from prefect.states import Crashed, Running

import hdiv
from hdiv.flows import run_study
from hdiv.flows.server.connection import Connection, connected, flush_queues, own_server
from hdiv.flows.server.killed import end_run

CHANGED = "Prefect has changed what flows/server relies on"


def test_prefect_still_has_what_we_lean_on(served, prefect_url):
    assert {"ephemeral", "final"} <= set(inspect.signature(create_app).parameters), CHANGED
    emit_event("hdiv.test", {"prefect.resource.id": "hdiv.test"})
    service = EventsWorker.instance()
    assert service in EventsWorker._instances.values(), CHANGED
    assert service._task.get_loop() is service._loop, CHANGED
    assert flush_queues(15)
    with Connection(prefect_url, None, is_lost=True).giving_up() as client, pytest.raises(httpx.TransportError):
        client.hello()


def test_a_wrong_address_is_named_without_its_password(served, prefect_url):
    dead = f"http://me:hunter2@127.0.0.1:{served.free_port()}/api"
    for url, message in ((dead, r"me:\*\*\*@.*does not answer"), (prefect_url.removesuffix("/api"), "ends in /api")):
        with temporary_settings({"PREFECT_API_URL": url}), pytest.raises(hdiv.InputError, match=message):
            run_study(served.study())


def test_a_password_in_the_address_is_sent_and_never_shown_or_stored(served, prefect_url, failing, caplog):
    study = served.study('method = "2sls"')
    failing("/set_state", 500, times=1)  # Prefect puts the error, which quotes the address, in the run's last state
    with temporary_settings({"PREFECT_API_URL": prefect_url.replace("://", "://me:open%40sesame@")}):
        with pytest.raises(OSError, match="HTTP 500") as failure:
            run_study(study)
        with connected(), get_client(sync_client=True) as client:
            assert client.hello().request.headers["Authorization"] == f"Basic {b64encode(b'me:open@sesame').decode()}"
        run_study(study)
    assert "sesame" not in f"{failure.value} {caplog.text}"
    stored = [*Path(served.environment["PREFECT_HOME"]).rglob("*"), *served.folder.rglob("*")]
    assert [path for path in stored if path.is_file() and b"sesame" in path.read_bytes()] == []


def test_a_busy_server_is_tried_again_and_not_taken_for_a_full_disk(served, failing, monkeypatch):
    study = served.study('method = "2sls"')
    monkeypatch.setattr("hdiv.flows.server.connection._RETRY_SECONDS", 0)
    for path in ("/hello", "/flow_runs/"):
        faults = failing(path, 503, times=1)
        assert run_study(study).nobs == 300
        assert not faults
    failing("", 503, times=100)
    with pytest.raises(OSError, match=r"is busy .* try again later\. Nothing was computed"):
        run_study(study)


def test_every_task_of_a_killed_run_is_ended_however_many_pages_they_fill(served, monkeypatch):
    with get_client(sync_client=True) as client:
        run, other = (client.create_flow_run(run_study, state=Running()) for _ in range(2))
        for key, owner in enumerate([run] * 5 + [other]):
            client.create_task_run(task(lambda: None), owner.id, str(key), state=Running())
        monkeypatch.setattr(client, "read_task_runs", partial(client.read_task_runs, limit=2))
        end_run(client, run.id, Crashed())
    for owner, states in ((run, ["CRASHED"] * 5), (other, ["RUNNING"])):
        tasks = served.ask("task_runs", flow_runs={"id": {"any_": [str(owner.id)]}}, limit=2)
        assert [found["state_type"] for found in tasks] == states


@pytest.mark.parametrize(("last_word", "was_killed"), [("stop", False), ("", True)])
def test_a_child_watches_its_parent_without_reading_stdin(last_word, was_killed):
    """On Windows, a read that waits on stdin keeps NumPy from loading."""
    program = """if True:
        import os, queue
        from hdiv.flows.children import watch_parent
        watch_parent((heard := queue.Queue()).put)
        print(heard.get(), os.path.samestat(os.fstat(0), os.stat(os.devnull)))
    """
    child = subprocess.run([sys.executable, "-c", program], input=last_word, capture_output=True, text=True)
    assert child.stdout == f"{was_killed} True\n"


@pytest.mark.long_drill
def test_our_own_server_takes_the_settings_in_force_over_the_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_SERVER_DATABASE_CONNECTION_URL", f"sqlite+aiosqlite:///{tmp_path}/unused.db")
    unusable = {"PREFECT_SERVER_DATABASE_CONNECTION_URL": "mysql:///db"}
    with temporary_settings(unusable), pytest.raises(OSError, match=r"did not start.*mysql"), own_server():
        pass


def test_our_own_server_wants_its_password_is_reached_past_a_proxy_and_may_die(served, stalled):
    nowhere = f"http://127.0.0.1:{served.free_port()}"
    environment = {name: value for name, value in served.without_server.items() if "proxy" not in name.lower()}
    environment |= {"HTTP_PROXY": nowhere, "ALL_PROXY": nowhere, "PREFECT_SERVER_API_AUTH_STRING": "admin:letmein"}
    process = served.start("run", stalled.study, env=environment)
    stalled.wait()
    (server,) = served.children(process)
    url = server.environ()["PREFECT_API_URL"]
    with temporary_settings({"PREFECT_API_URL": url}):
        with pytest.raises(hdiv.InputError, match="Set PREFECT_API_AUTH_STRING"):
            run_study(stalled.study)
        with temporary_settings({"PREFECT_API_AUTH_STRING": "admin:letmein"}), connected() as connection:
            connection.check()
    with temporary_settings({"PREFECT_API_URL": url.replace("://", "://admin:letmein@")}), connected() as connection:
        connection.check()
    server.kill()
    stalled.release()
    said = served.last_words(process, status=0)
    assert "local Prefect server at http://127.0.0.1" in said
    assert "(0%) came from the cache" in said
    assert hdiv.load(served.folder / "out").params["d"] == stalled.expected()
    assert [run["state_type"] for run in served.flow_runs()] == ["RUNNING"]
    run_study(stalled.study)
    assert [run["state_type"] for run in served.flow_runs()] == ["COMPLETED", "COMPLETED"]


IMPATIENT = """
import hdiv.flows.cli, hdiv.flows.server.connection
hdiv.flows.server.connection._RETRY_SECONDS = 1
if __name__ == "__main__":
    hdiv.flows.cli.main()
"""


@pytest.mark.long_drill
def test_the_users_server_dies_under_a_cluster(served, prefect_url, stalled, relay):
    (served.folder / "impatient.py").write_text(IMPATIENT)
    server = relay(prefect_url)
    environment = served.environment | {"PREFECT_API_URL": server.url}
    process = served.start("run", stalled.study, "--dask", "local", module="impatient", env=environment)
    stalled.wait()
    server.die()
    stalled.release()
    assert "stopped answering. The run finished all the same" in served.last_words(process, status=0)
    assert hdiv.load(served.folder / "out").params["d"] == stalled.expected()


def test_the_users_server_freezes(served, prefect_url, stalled, relay, monkeypatch, caplog):
    def freeze():
        server.freeze()
        monkeypatch.setattr("hdiv.flows.server.connection._RETRY_SECONDS", 0)

    server = relay(prefect_url)
    with temporary_settings({"PREFECT_API_URL": server.url, "PREFECT_API_REQUEST_TIMEOUT": 3}):
        assert stalled.run(freeze).params["d"] == stalled.expected()
    assert "stopped answering. The run finished all the same" in caplog.text


@pytest.mark.long_drill
@pytest.mark.parametrize("has_database", [False, True])
def test_a_full_disk_under_prefect_home_is_named(served, has_database):
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    home = served.folder / "home"
    home.mkdir()
    mount = f"mount -t tmpfs -o size=30m none {home}"
    if not shutil.which("unshare") or subprocess.run([*private, mount]).returncode:
        pytest.skip("needs a small disk of its own, which this system does not allow")
    with closing(sqlite3.connect(f"{served.environment['PREFECT_HOME']}/prefect.db")) as database:
        database.execute("VACUUM INTO ?", [str(served.folder / "prefect.db")])
    copy = f"cp prefect.db {home}" if has_database else "true"
    # What is freed lets the server start, and is too little for a run.
    fill = f"head -c 80000 /dev/zero > {home}/a; cat /dev/zero > {home}/b 2> /dev/null; rm {home}/a"
    under = [*private, f'{mount}; {copy}; {fill}; exec "$@"', "sh"]
    process = served.start(
        "run", served.study('method = "2sls"'), under=under, env=served.without_server | {"PREFECT_HOME": str(home)}
    )
    assert f"The disk under PREFECT_HOME ({home}) is full" in served.last_words(process, status=1)
