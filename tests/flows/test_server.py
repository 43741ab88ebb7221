"""Prefect servers that die, freeze, fill their disk or want a password."""

import inspect
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing

import httpx
import pytest
from prefect.events import emit_event
from prefect.events.worker import EventsWorker
from prefect.server.api.server import create_app
from prefect.settings import temporary_settings

import hdiv
from hdiv.flows import run_study
from hdiv.flows.server import own_server
from hdiv.flows.server.connection import Connection
from hdiv.flows.server.queues import flush_queues

CHANGED = "Prefect has changed what flows/server relies on"


def test_prefect_still_has_what_we_lean_on(served, prefect_url):
    assert {"ephemeral", "final"} <= set(inspect.signature(create_app).parameters), CHANGED
    emit_event("hdiv.test", {"prefect.resource.id": "hdiv.test"})
    service = EventsWorker.instance()
    assert service in EventsWorker._instances.values(), CHANGED
    assert service._task.get_loop() is service._loop, CHANGED
    assert flush_queues()
    with Connection(prefect_url, None, is_lost=True).giving_up() as client, pytest.raises(httpx.TransportError):
        client.hello()


def test_a_wrong_address_is_named_without_its_password(served, prefect_url):
    dead = f"http://me:hunter2@127.0.0.1:{served.free_port()}/api"
    for url, message in ((dead, r"me:\*\*\*@.*does not answer"), (prefect_url.removesuffix("/api"), "ends in /api")):
        with temporary_settings({"PREFECT_API_URL": url}), pytest.raises(hdiv.InputError, match=message):
            run_study(served.study())


def test_our_own_server_is_reached_past_a_proxy_and_its_death_loses_nothing(served, stalled):
    nowhere = f"http://127.0.0.1:{served.free_port()}"
    environment = {k: v for k, v in served.environment.items() if "proxy" not in k.lower() and k != "PREFECT_API_URL"}
    process = served.start("run", stalled.study, env=environment | {"HTTP_PROXY": nowhere, "ALL_PROXY": nowhere})
    stalled.wait()
    (server,) = served.children(process)
    server.kill()
    stalled.release()
    said = served.last_words(process, status=0)
    assert "local Prefect server at http://127.0.0.1" in said
    assert "(0%) came from the cache" in said
    assert hdiv.load(served.folder / "out").params["d"] == stalled.expected()
    assert [run["state_type"] for run in served.flow_runs()] == ["RUNNING"]
    run_study(stalled.study)
    assert [run["state_type"] for run in served.flow_runs()] == ["COMPLETED", "COMPLETED"]


@pytest.mark.drill
@pytest.mark.parametrize(("fault", "flags"), [(signal.SIGKILL, ["--dask", "local"]), (signal.SIGSTOP, [])])
def test_the_users_server_dies_or_freezes(user, stalled, fault, flags):
    server = user.start_prefect()
    process = user.start("run", stalled.study, *flags)
    stalled.wait()
    server.send_signal(fault)
    stalled.release()
    assert "stopped answering. The run finished all the same" in user.last_words(process, status=0)
    assert hdiv.load(user.folder / "out").params["d"] == stalled.expected()


@pytest.mark.drill
def test_a_missing_password_is_named(user):
    study = user.study('method = "2sls"')
    guarded = {"PREFECT_SERVER_API_AUTH_STRING": "admin:hunter2"}
    with temporary_settings(guarded), own_server() as url, temporary_settings({"PREFECT_API_URL": url}):
        with pytest.raises(hdiv.InputError, match="Set PREFECT_API_AUTH_STRING"):
            run_study(study)
        with temporary_settings({"PREFECT_API_AUTH_STRING": "admin:hunter2"}):
            assert run_study(study).nobs == 300


@pytest.mark.drill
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
    del served.environment["PREFECT_API_URL"]
    served.environment["PREFECT_HOME"] = str(home)
    under = [*private, f'{mount}; {copy}; {fill}; exec "$@"', "sh"]
    process = served.start("run", served.study('method = "2sls"'), under=under)
    assert f"The disk under PREFECT_HOME ({home}) is full" in served.last_words(process, status=1)
