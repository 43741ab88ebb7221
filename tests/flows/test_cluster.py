"""Dask, for real on loopback."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import hdiv
from hdiv.flows import run_simulation, run_study
from hdiv.flows.cluster import ClusterWorkers
from hdiv.flows.dispatch import carry_out
from hdiv.pipeline.store import store_at
from hdiv.simulate import monte_carlo
from hdiv.study.history import RunLog
from hdiv.tasks.batches import Done
from hdiv.tasks.work import ReplicationWork

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
THREADS = {"processes": False, "protocol": "tcp://", **LOOPBACK}
"""Workers in this process, which need no seconds to load their libraries."""


@pytest.fixture(autouse=True)
def watchful(monkeypatch):
    monkeypatch.setattr("hdiv.flows.cluster._LOOK_SECONDS", 0.3)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


class SlowToStart:
    """Two workers on which an item takes 0.05 s, but each one's first takes 5 s more."""

    count, are_remote = 2, True
    batch_count = ClusterWorkers.batch_count

    def __init__(self):
        self.runner, self.sizes = self, []

    def submit(self, task, parameters, after):
        items = parameters["batch"].items
        self.sizes.append(len(items))
        return Done(items, 0.05 * len(items) + 5 * (len(self.sizes) <= self.count))

    def result(self, future):
        return future


def test_a_workers_slow_start_does_not_cut_the_work_into_tiny_tasks(tmp_path):
    workers, store = SlowToStart(), store_at(tmp_path)
    done = carry_out(ReplicationWork(None, store), {"draws": range(4004)}, workers, store, "draws")
    assert sorted(done["draws"]) == list(range(4004))
    assert workers.sizes == [1] * 4 + [80] * 50


def test_a_simulation_runs_on_the_cluster(served, cluster):
    def own(rng):
        z, u = rng.standard_normal((2, 50))
        return z + 2 * u, z + u, None, z, [1.0]

    settings = {"methods": ["2sls"], "cache": str(served.folder / "cache")}
    found = run_simulation(["small", own], 2, dask=cluster.scheduler.address, **settings)
    assert found.replications.equals(monte_carlo(["small", own], reps=2, methods="2sls").replications)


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


def test_times_and_shares_reach_the_workers(served, cluster):
    frame = pd.read_csv(served.folder / "data.csv")
    shares = frame.filter(like="x_").assign(x_0=frame.z_0 - frame.z_0.min())  # so that they give an instrument
    frame = frame.join([shares.abs().add_prefix("dense_"), shares.clip(0).add_prefix("sparse_")])
    frame.assign(day=pd.date_range("2020", periods=len(frame))).to_csv(served.folder / "data.csv", index=False)
    sectors = {"sector": list(frame.filter(like="sparse_")), "cluster": [0, 0, 1, 1, 2, 2, 3, 3]}
    for keys in ({"time": "day"}, {"shares": "dense_*"}, {"shares": "sparse_*", "sectors": sectors}):
        found = run_study(served.study('method = "2sls"'), {"dask": cluster.scheduler.address, **keys})
        assert found.tidy().equals(served.fit(method="2sls", **keys).tidy())


def test_learners_give_the_same_numbers_on_the_workers(served, cluster):
    frame = pd.read_csv(served.folder / "data.csv")
    frame.assign(d=1 * (frame.d > 0), z_0=1 * (frame.z_0 > 0)).to_csv(served.folder / "data.csv", index=False)
    for keys in ({"learner": "stack"}, {"method": "late", "learner": "boosting"}):
        keys |= {"instruments": "z_0", "splits": 1, "tuning": {"folds": 2}}
        found = run_study(served.study(), {"dask": cluster.scheduler.address, **keys})
        assert found.tidy().equals(served.fit(**keys).tidy())
        assert found.weak_iv_set() == served.fit(**keys).weak_iv_set()


def test_workers_that_differ_are_refused(served, cluster):
    def pretend(version):
        from hdiv.tasks.batches import code_version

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
    with LocalCluster(n_workers=1, **THREADS) as other, Client(other):
        run_study(served.study('method = "2sls"'), {"dask": cluster.scheduler.address})
        assert not other.scheduler.transition_log
    assert served.entries("least_squares")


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


@pytest.mark.long_drill
def test_an_adaptive_cluster_grows(served, monkeypatch):
    monkeypatch.setattr("hdiv.flows.cluster._TASK_SECONDS", 1e-6)
    with LocalCluster(n_workers=0, **THREADS) as adaptive, Client(adaptive, set_as_default=False) as client:
        adaptive.adapt(minimum=0, maximum=2, interval="100ms", target_duration="10ms", wait_count=1000)
        client.get_task_stream()
        run_simulation("small", 25, ["2sls"], cache=str(served.folder / "cache"), dask=adaptive.scheduler_address)
        tasks = client.get_task_stream()
    assert len({task["worker"] for task in tasks}) == 2
    assert len(tasks) >= 25, "two fixed workers get a first replication and ten batches each"


@pytest.mark.long_drill
def test_losing_the_last_worker_ends_the_run(served, stalled, monkeypatch):
    monkeypatch.setattr("hdiv.flows.cluster._NEXT_WORKER_SECONDS", 0.5)
    with LocalCluster(n_workers=1, **THREADS) as small, pytest.raises(OSError, match=r"had no worker for 0\.5 s"):
        (worker,) = small.workers.values()
        stalled.run(lambda: small.sync(worker.close, executor_wait=False), dask=small.scheduler_address)


def test_a_lost_scheduler_ends_the_run(served, cluster, stalled, relay):
    scheduler = relay(cluster.scheduler.address)
    run = served.start("run", stalled.study, "--dask", scheduler.url)
    stalled.wait()
    scheduler.die()
    said = served.last_words(run, status=1)
    assert "stopped answering" in said
    assert "same command resumes" in said
    assert "stopped answering" in RunLog(served.folder / "out").read()[0].error


@pytest.mark.long_drill
def test_a_frozen_scheduler_ends_the_run(served, cluster, stalled, relay, monkeypatch):
    def freeze():
        scheduler.freeze()
        monkeypatch.setattr("hdiv.flows.cluster._ANSWER_SECONDS", 0.5)
        monkeypatch.setattr("hdiv.flows.cluster._CLOSE_SECONDS", 0.5)

    scheduler = relay(cluster.scheduler.address)
    with pytest.raises(OSError, match="stopped answering"):
        stalled.run(freeze, dask=scheduler.url)


def test_killing_a_worker_loses_nothing(served, cluster, stalled):
    (victim,) = cluster.run(os.getpid).values()
    found = stalled.run(lambda: os.kill(victim, signal.SIGKILL), dask=cluster.scheduler.address)
    assert found.params["d"] == stalled.expected()
    assert victim not in cluster.run(os.getpid).values()


@pytest.mark.long_drill
def test_a_task_that_kills_its_workers_is_named(served, cluster, stalled, monkeypatch):
    monkeypatch.setattr(cluster.cluster.scheduler, "allowed_failures", 0)
    (victim,) = cluster.run(os.getpid).values()
    with pytest.raises(OSError, match="using up their memory"):
        stalled.run(lambda: os.kill(victim, signal.SIGKILL), dask=cluster.scheduler.address)
