"""Kills, full disks, shared stores and schedules, with real processes."""

import json
import resource
import signal
from functools import partial

import pandas as pd
import psutil

import hdiv
from hdiv.flows import run_study

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


def unbroken(user, splits):
    return hdiv.fit(user.folder / "data.csv", **ROLES, method="paper", splits=splits, n_jobs=1).params["d"]


def have_ended(processes):
    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(has_ended, processes))


def test_a_stopped_run_leaves_no_server_and_resumes(served):
    study, done = served.study('method = "paper"\nsplits = 150'), 0
    # Ctrl-C against the user's server, and then a kill with hdiv's own.
    for stop in (signal.SIGINT, signal.SIGKILL):
        process = served.start("run", study, "--n-jobs", 1)
        served.wait_until(lambda before=done: len(served.entries("theta")) > before)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        served.wait_until(partial(have_ended, children), 30)
        assert not (served.folder / "out").exists()
        served.environment.pop("PREFECT_API_URL", None)
        done = len(served.entries("theta"))
    assert children
    resumed = run_study(study, {"n_jobs": 1})
    assert resumed.stages["theta"] == {"computed": 150 - done, "cached": done}
    assert resumed.params["d"] == unbroken(served, 150)


def test_a_full_disk_keeps_the_last_results(user):
    command = ["fit", "data.csv", "--formula", "y ~ x_0 + [d ~ z_0]", "--out", "out"]
    hdiv.fit(user.folder / "data.csv", **ROLES, method="ols").save(user.folder / "out")
    before = {path: path.read_bytes() for path in (user.folder / "out").iterdir()}

    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, 15_000))

    assert "Free some space" in user.run(*command, "--cov", "classical", status=1, preexec_fn=small_files_only)
    assert {path: path.read_bytes() for path in (user.folder / "out").iterdir()} == before


def test_two_runs_share_a_store(user):
    flags = [f"--{name}={value}" for name, value in (ROLES | {"method": "paper", "splits": 50}).items()]
    runs = [user.start("fit", "data.csv", *flags, "--json") for _ in range(2)]
    estimates = [json.loads(run.communicate(timeout=300)[0])["coefficients"]["d"]["estimate"] for run in runs]
    assert estimates == [unbroken(user, 50)] * 2
    assert len(user.entries("theta")) == 50


def test_a_schedule_fires_and_reads_the_data_afresh(user):
    def runs():
        return len(list(user.folder.glob("out/history/*/result.json")))

    with (user.folder / "log").open("w") as log:
        process = user.start("schedule", user.study('method = "2sls"'), "--interval", 5, stdout=log, stderr=log)
    user.wait_until(runs)
    pd.read_csv(user.folder / "data.csv").head(250).to_csv(user.folder / "new.csv", index=False)
    (user.folder / "new.csv").replace(user.folder / "data.csv")
    user.wait_until(lambda: runs() > 1 and hdiv.load(user.folder / "out").nobs == 250)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    process.wait(90)
    user.wait_until(lambda: have_ended(children), 60)
    assert "Prefect UI: http://127.0.0.1:" in (user.folder / "log").read_text()
    history = user.json("history", "study.toml")["runs"]
    assert (history[0]["nobs"], history[-1]["nobs"]) == (300, 250)
