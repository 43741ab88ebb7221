"""Dask, for real on loopback."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import pytest
from distributed import Client, LocalCluster

import hdiv
from hdiv.flows import run_simulation, run_study
from hdiv.simulate import monte_carlo

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_a_simulation_runs_on_the_cluster(served, cluster):
    settings = {"methods": ["2sls"], "cache": str(served.folder / "cache")}
    found = run_simulation("small", 2, dask=cluster.scheduler.address, **settings)
    assert found.replications.equals(monte_carlo("small", reps=2, methods="2sls").replications)


UNGUARDED = """
from hdiv.flows import run_study
print("started")
print(run_study("study.toml", {"dask": "local", "n_jobs": 1}).params["d"])
"""


def test_a_script_without_a_main_guard_runs_once_on_local_workers(served):
    served.study('method = "2sls"')
    (served.folder / "script.py").write_text(UNGUARDED)
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=served.folder, env=served.environment, capture_output=True, text=True)
    assert "Traceback" not in done.stderr
    assert done.stdout.split() == ["started", str(served.fit(method="2sls").params["d"])]


def test_a_wide_split_spreads_in_pieces(served, cluster, iv_frame):
    iv_frame(40, 500).to_csv(served.folder / "data.csv", index=False)
    study = served.study('method = "paper"\nsplits = 1\ntuning = {folds = 3, threshold = 0.1}')
    found = run_study(study, {"dask": cluster.scheduler.address})
    assert len(served.entries("theta")) == 2 + 1
    assert found.params["d"] == served.fit(method="paper", splits=1, tuning={"folds": 3, "threshold": 0.1}).params["d"]


def test_workers_that_differ_are_refused(served, cluster):
    def pretend(version):
        from hdiv.tasks.references import code_version

        hdiv.__version__ = version
        code_version.cache_clear()

    overrides = {"dask": cluster.scheduler.address}
    with pytest.raises(hdiv.InputError, match="cannot see the store"):
        run_study(served.study('cache = "memory://only-here"'), overrides)
    cluster.run(pretend, "0.0.1")
    try:
        with pytest.raises(hdiv.InputError, match=r"has hdiv version 0\.0\.1"):
            run_study(served.study(), overrides)
    finally:
        cluster.run(pretend, hdiv.__version__)


def test_an_open_default_client_does_not_take_the_work(served, cluster):
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK) as other, Client(other):
        run_study(served.study('method = "2sls"'), {"dask": cluster.scheduler.address})
        assert not other.scheduler.transition_log
    assert served.entries("least_squares")


def test_killing_a_worker_loses_nothing(served, cluster, stalled):
    (victim,) = cluster.run(os.getpid).values()
    with ThreadPoolExecutor() as pool:
        found = pool.submit(copy_context().run, run_study, stalled.study, {"dask": cluster.scheduler.address})
        stalled.wait()
        os.kill(victim, signal.SIGKILL)
        stalled.release()
    assert found.result().params["d"] == stalled.expected()
    assert victim not in cluster.run(os.getpid).values()


@pytest.mark.parametrize(
    ("scheme", "message"),
    [("tcp", r"No Dask scheduler answers at 'tcp://127\.0\.0\.1"), ("tls", "tls:// needs its certificates")],
)
def test_an_unreachable_scheduler_is_named(served, monkeypatch, scheme, message):
    monkeypatch.setattr("hdiv.flows.cluster._CONNECT_SECONDS", 1)
    with pytest.raises(hdiv.InputError, match=message):
        run_study(served.study('method = "2sls"'), {"dask": f"{scheme}://127.0.0.1:{served.free_port()}"})


def test_a_password_in_the_address_is_not_shown(served, caplog):
    with pytest.raises(hdiv.InputError, match=r"odd://me:\*\*\*@127"):
        run_study(served.study('method = "2sls"'), {"dask": f"odd://me:sesame@127.0.0.1:{served.free_port()}"})
    assert "sesame" not in f"{caplog.text} {served.flow_runs()}"


def test_a_cluster_with_no_worker_is_named(served, monkeypatch, caplog):
    monkeypatch.setenv("HDIV_WORKER_WAIT_SECONDS", "0")
    with LocalCluster(n_workers=0, **LOOPBACK) as empty, pytest.raises(OSError, match="had no worker"):
        run_study(served.study('method = "2sls"'), {"dask": empty.scheduler_address})
    assert "Waiting up to 0 s" in caplog.text


def test_local_workers_are_as_many_as_fit_in_memory(served, monkeypatch):
    def refuse(n_workers, **others):
        raise hdiv.InputError(f"{n_workers} workers")

    monkeypatch.setattr("hdiv.flows.cluster.LocalCluster", refuse)
    monkeypatch.setenv("HDIV_MEMORY_GB", "2")
    with pytest.raises(hdiv.InputError, match=r"^[1-6] workers"):
        run_study(served.study('method = "2sls"'), {"dask": "local", "n_jobs": 64})


@pytest.mark.drill
def test_an_adaptive_cluster_grows(served, iv_frame):
    iv_frame(400, 120, 30).to_csv(served.folder / "data.csv", index=False)
    with LocalCluster(n_workers=0, **LOOPBACK) as adaptive, Client(adaptive, set_as_default=False) as client:
        adaptive.adapt(minimum=0, maximum=2)
        client.get_task_stream()
        run_study(served.study('method = "paper"\nsplits = 80'), {"dask": adaptive.scheduler_address})
        tasks = client.get_task_stream()
    assert len({task["worker"] for task in tasks}) >= 2
    assert len(tasks) > 6 * 3, "a fixed worker gets a first split and two batches of each stage"


@pytest.mark.drill
def test_a_task_that_kills_its_workers_is_named(served, cluster, stalled, monkeypatch):
    monkeypatch.setattr(cluster.cluster.scheduler, "allowed_failures", 0)
    (victim,) = cluster.run(os.getpid).values()
    with ThreadPoolExecutor() as pool:
        found = pool.submit(copy_context().run, run_study, stalled.study, {"dask": cluster.scheduler.address})
        stalled.wait()
        os.kill(victim, signal.SIGKILL)
        stalled.release()
    with pytest.raises(OSError, match="using up their memory"):
        found.result()


@pytest.mark.drill
@pytest.mark.parametrize(
    ("victim", "fault", "message"),
    [
        ("worker", signal.SIGKILL, "had no worker for 40 s"),
        ("scheduler", signal.SIGKILL, "stopped answering"),
        ("scheduler", signal.SIGSTOP, "stopped answering"),
    ],
    ids=["lost worker", "lost scheduler", "frozen scheduler"],
)
def test_a_lost_cluster_ends_the_run(served, stalled, victim, fault, message):
    port = served.free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = {
        "scheduler": served.serve("scheduler", "--port", port, *local, module="dask", port=port),
        "worker": served.serve("worker", address, "--no-nanny", "--nthreads", 1, *local, module="dask", port=port),
    }
    run = served.start("run", stalled.study, "--dask", address)
    stalled.wait()
    processes[victim].send_signal(fault)
    said = served.last_words(run, status=1)
    assert message in said
    assert "same command resumes" in said
    assert message in served.json("history", stalled.study)["failures"][0]["error"]
