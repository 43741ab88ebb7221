"""Dask and S3, each for real on loopback."""

import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

import hdiv
from hdiv.flows import run_simulation, run_study
from hdiv.simulate import monte_carlo

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def local(user, **settings):
    return hdiv.fit(user.folder / "data.csv", **ROLES, **settings).params["d"]


def test_a_simulation_runs_on_the_cluster(served, cluster):
    settings = {"methods": ["2sls"], "cache": str(served.folder / "cache")}
    found = run_simulation("small", 2, dask=cluster.scheduler.address, **settings)
    assert found.replications.equals(monte_carlo("small", reps=2, methods="2sls").replications)


def test_a_wide_split_spreads_in_pieces(served, cluster, iv_frame):
    iv_frame(40, 500).to_csv(served.folder / "data.csv", index=False)
    study = served.study('method = "paper"\nsplits = 1\ntuning = {folds = 3, threshold = 0.1}')
    found = run_study(study, {"dask": cluster.scheduler.address})
    assert len(served.entries("theta")) == 2 + 1
    assert found.params["d"] == local(served, method="paper", splits=1, tuning={"folds": 3, "threshold": 0.1})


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


def test_killing_a_worker_loses_nothing(served, cluster):
    victim = next(iter(cluster.run(os.getpid).values()))

    def kill():
        served.wait_until(lambda: len(served.entries("first_stage")) >= 3)
        os.kill(victim, signal.SIGKILL)
        return len(served.entries("covariance"))

    with ThreadPoolExecutor() as pool:
        finished_before = pool.submit(kill)
        found = run_study(served.study("splits = 20"), {"dask": cluster.scheduler.address})
    assert finished_before.result() < 20
    assert found.params["d"] == local(served, splits=20)


def test_an_unreachable_scheduler_is_named(served):
    with pytest.raises(hdiv.InputError, match=r"No Dask scheduler answers at 'tcp://127\.0\.0\.1"):
        run_study(served.study(), {"dask": f"tcp://127.0.0.1:{free_port()}"})


def test_a_local_cluster_with_its_store_on_s3(served):
    port = free_port()
    served.start("-H", "127.0.0.1", "-p", port, module="moto.server", stderr=subprocess.DEVNULL)

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    served.wait_until(is_listening)
    served.environment |= {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "FSSPEC_S3_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    study = served.study('method = "2sls"\ncache = "s3://bucket/cache"')
    found = served.json("run", study, "--dask", "local", "--n-jobs", 1)
    assert found["coefficients"]["d"]["estimate"] == local(served, method="2sls")
    assert served.json("cache", "info", "--cache", "s3://bucket/cache")["stages"]["least_squares"]["entries"] >= 1
