"""Kills, full disks and shared stores, with real processes."""

import json
import resource
import signal

import pytest

from hdiv.flows import run_study
from hdiv.study.history import RunLog


def test_a_killed_run_is_reported_and_resumes(served, stalled):
    run_study(stalled.study, {"method": "2sls"})
    process = served.start("run", stalled.study)
    stalled.wait()
    children = served.children(process)
    assert [run.error for run in RunLog(served.folder / "out").read()] == [""]
    process.kill()
    served.wait_for_end(children)
    assert [run["state_type"] for run in served.flow_runs()] == ["COMPLETED", "CRASHED"]
    assert "killed" in RunLog(served.folder / "out").read()[-1].error
    stalled.release()
    resumed = run_study(stalled.study)
    assert resumed.stages[stalled.STAGE] == {"computed": 1, "cached": 3}
    assert resumed.params["d"] == stalled.expected()
    assert [bool(run.error) for run in RunLog(served.folder / "out").read()] == [False, True, False]


@pytest.mark.parametrize(
    ("stop", "has_own"),
    [
        (signal.SIGTERM, False),
        *(pytest.param(stop, True, marks=pytest.mark.long_drill) for stop in (signal.SIGINT, signal.SIGKILL)),
    ],
)
def test_a_stopped_run_leaves_no_process_and_no_running_state(served, stalled, stop, has_own):
    process = served.start("run", stalled.study, env=served.without_server if has_own else served.environment)
    stalled.wait()
    children = served.children(process)
    process.send_signal(stop)
    stalled.release()
    assert "Traceback" not in process.communicate(timeout=180)[1]
    assert children
    served.wait_for_end(children)
    assert not (served.folder / "out").exists()
    assert [run["state_type"] for run in served.flow_runs()] == ["CRASHED"]


def test_a_full_disk_keeps_the_last_results(user):
    command = ["fit", "data.csv", "--formula", "y ~ x_0 + [d ~ z_0]", "--method", "2sls", "--out", "out"]
    user.fit(method="ols").save(user.folder / "out")
    before = {path: path.read_bytes() for path in (user.folder / "out").iterdir()}

    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, 15_000))

    assert "Free some space" in user.run(*command, "--cov", "classical", status=1, preexec_fn=small_files_only)
    assert {path: path.read_bytes() for path in (user.folder / "out").iterdir()} == before


def test_two_runs_share_a_store(user):
    expected = user.fit(method="paper", splits=50).params["d"]
    flags = ["--outcome=y", "--endogenous=d", "--controls=x_*", "--instruments=z_*", "--method=paper", "--splits=50"]
    runs = [user.start("fit", "data.csv", *flags, "--json") for _ in range(2)]
    estimates = [json.loads(run.communicate(timeout=600)[0])["coefficients"]["d"]["estimate"] for run in runs]
    assert estimates == [expected] * 2
    assert len(user.entries("theta")) == 50
