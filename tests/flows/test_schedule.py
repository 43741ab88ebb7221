"""Schedules and work pools, against real servers."""

import re
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate, WorkPoolCreate
from prefect.client.schemas.schedules import CronSchedule
from prefect.settings import temporary_settings
from prefect.states import Cancelling, Scheduled

import hdiv
from hdiv.flows import run_study
from hdiv.flows.schedule import serve_study, take_newest, timetable
from hdiv.study.history import RunLog


@pytest.fixture(autouse=True)
def watchful(monkeypatch):
    monkeypatch.setattr("hdiv.flows.schedule._POLL_SECONDS", 0.1)


def schedule(user, *flags, **options):
    with (user.folder / "log").open("w") as log:
        return user.start(
            "schedule", "study.toml", "--name", user.folder.name, *flags, stdout=log, stderr=log, **options
        )


def said(user):
    return (user.folder / "log").read_text()


def trigger(user, name):
    user.wait_until(lambda: name in [deployment["name"] for deployment in user.ask("deployments")])
    with get_client(sync_client=True) as client:
        return client.create_flow_run_from_deployment(client.read_deployment_by_name(f"hdiv-study/{name}").id)


@pytest.fixture
def client(served):
    with get_client(sync_client=True) as client:
        yield client


def serve_briefly(user, when, meanwhile=lambda deployment: None, messages=1):
    """Serve until so many messages have come. Returns them, and the deployment as it was at the first."""
    heard = []
    found = []

    def say(message):
        heard.append(message)
        if not found:
            with temporary_settings({"PREFECT_CLIENT_MAX_RETRIES": 5}):  # the scheduler has turned them off
                found.append(deployment_of(user))
                meanwhile(*found)
        if len(heard) == messages:
            raise KeyboardInterrupt

    serve_study(user.study('method = "2sls"'), when, user.folder.name, None, say)
    return heard, *found


def deployment_of(user):
    with get_client(sync_client=True) as client:
        return client.read_deployment_by_name(f"hdiv-study/{user.folder.name}")


@pytest.mark.parametrize("when", [("0 0 29 2 *", None), (None, 86_400)], ids=["cron", "interval"])
def test_a_pause_in_prefect_is_told_and_a_restart_takes_up_the_same_timetable(served, client, when):
    def switch_off(deployment):
        client.update_deployment_schedule(deployment.id, deployment.schedules[0].id, active=False)

    heard, first = serve_briefly(served, timetable(*when, None), switch_off, messages=2)
    assert "Nothing fires until you resume it" in heard[1]
    heard, second = serve_briefly(served, timetable(*when, None))
    assert heard[0].startswith("Serving")
    assert not second.paused
    assert [(found.active, found.schedule) for found in second.schedules] == [(True, first.schedules[0].schedule)]


def test_a_stop_leaves_a_later_start_serving_and_a_start_replaces_a_named_schedule(served):
    def start_elsewhere(deployment):
        named = DeploymentScheduleCreate(schedule=CronSchedule(cron="0 0 29 2 *"), slug="leap")
        run_study.to_deployment(deployment.name, schedules=[named], parameters=deployment.parameters).apply()

    serve_briefly(served, timetable(None, 86_400, None), start_elsewhere)
    assert not deployment_of(served).paused
    _, deployment = serve_briefly(served, timetable(None, 86_400, None))
    assert [found.schedule.interval.days for found in deployment.schedules] == [1]


def test_a_busy_server_is_tried_again_at_the_start_and_at_the_stop(served, failing):
    def fail_again(deployment):
        faults.append(failing(f"/deployments/{deployment.id}", 503, times=1))

    faults = [failing("/deployments/", 503, times=1)]
    (greeting,), deployment = serve_briefly(served, timetable(None, 86_400, None), fail_again)
    assert not any(faults)
    assert greeting.startswith("Serving")
    assert not deployment.paused
    assert deployment_of(served).paused


def test_a_date_that_never_comes_is_refused():
    with pytest.raises(hdiv.InputError, match="no real date"):
        timetable("0 6 30 2 *", None, None)


def test_only_the_newest_overdue_run_is_taken(served, monkeypatch):
    monkeypatch.setattr("hdiv.flows.schedule._PAGE", 5)
    deployment = run_study.to_deployment("overdue", interval=3600, parameters={"path": "study.toml"}).apply()
    now = datetime.now(UTC)
    window = {"start_time": str(now - timedelta(hours=13)), "end_time": str(now), "max_runs": 200, "min_runs": 200}
    with get_client(sync_client=True) as client:
        # Prefect's client tries again while the server's database is busy, and raises on any other failure.
        client.request("POST", f"/deployments/{deployment}/schedule", json=window, timeout=120)
        due = client.get_scheduled_flow_runs_for_deployments([deployment], scheduled_before=now)
        by_hand = client.create_flow_run_from_deployment(
            deployment, state=Scheduled(scheduled_time=now - timedelta(days=9))
        )
        assert len(due) >= 12
        taken = [take_newest(client, deployment) for _ in range(3)]
        assert client.read_flow_run(due[5].id).state_name == "Skipped"
        client.delete_deployment(deployment)
    assert taken[0].id == by_hand.id
    assert now - taken[1].expected_start_time < timedelta(hours=1)
    assert taken[2] is None


def test_a_name_that_prefect_refuses_is_explained(user):
    with pytest.raises(hdiv.InputError, match=r"--name cannot contain .* Try 'a-b'"):
        serve_study(user.study(), timetable(None, 60, None), "a/b", None, print)


def stop_cleanly(user, client, process):
    children = user.children(process)
    process.terminate()
    assert process.wait(180) == 0
    user.wait_for_end(children)
    client.delete_deployment(deployment_of(user).id)


def test_a_stopped_schedule_fires_when_it_is_started_again(served, client):
    serve_briefly(served, timetable("0 0 29 2 *", None, None))
    assert deployment_of(served).paused
    process = schedule(served, "--interval", 2)
    served.wait_until(lambda: "The run finished" in said(served))
    stop_cleanly(served, client, process)
    assert hdiv.load(served.folder / "out").params["d"] == served.fit(method="2sls").params["d"]


@pytest.mark.long_drill
def test_a_stopped_schedule_fires_again_restarts_its_server_and_reads_the_data_afresh(served, client):
    serve_briefly(served, timetable("0 0 29 2 *", None, None))
    assert deployment_of(served).paused
    process = schedule(served, "--interval", 2, env=served.without_server)
    served.wait_until(lambda: "The run finished" in said(served))
    next(child for child in served.children(process) if "lasting" in child.cmdline()).kill()
    assert [found.schedule.interval.seconds for found in deployment_of(served).schedules] == [2]
    pd.read_csv(served.folder / "data.csv").head(100).to_csv(served.folder / "new.csv", index=False)
    (served.folder / "new.csv").replace(served.folder / "data.csv")
    served.wait_until(lambda: "rows_fell" in said(served) and "answers again" in said(served))
    (served.folder / "study.toml").write_text("not = toml = at all")
    served.wait_until(lambda: "not valid TOML" in said(served))
    stop_cleanly(served, client, process)
    assert "Traceback" not in said(served)
    runs = RunLog(served.folder / "out").read()
    rows = [run.results[""]["nobs"] for run in runs if run.results]
    assert (rows[0], rows[-1]) == (300, 100)
    assert any("not valid TOML" in run.error for run in runs)


@pytest.mark.long_drill
def test_a_schedule_outlives_its_runs_and_the_users_server_and_leaves_nothing_when_killed(
    served, client, stalled, relay
):
    def states():
        return [run["state_type"] for run in served.flow_runs()]

    def its_run():
        return next(child for child in served.children(process) if "scheduled_run" in child.cmdline())

    server = relay(served.environment["PREFECT_API_URL"])
    process = schedule(served, "--cron", "0 0 29 2 *", env=served.environment | {"PREFECT_API_URL": server.url})
    served.wait_until(lambda: "Serving" in said(served))
    client.delete_deployment(deployment_of(served).id)  # it is registered again
    trigger(served, served.folder.name)
    stalled.wait()
    assert "PREFECT_CLIENT_MAX_RETRIES" not in its_run().environ(), "a run must try a busy server again"
    its_run().kill()
    server.die()
    served.wait_until(lambda: "killed by SIGKILL" in said(served) and "Waiting for it" in said(served))
    server.start()

    second = trigger(served, served.folder.name)
    served.wait_until(lambda: states() == ["CRASHED", "RUNNING"])
    client.set_flow_run_state(second.id, Cancelling())
    served.wait_until(lambda: "cancelled in Prefect" in said(served))

    RunLog(served.folder / "out").catch_up()
    trigger(served, served.folder.name)
    served.wait_until(lambda: states() == ["CRASHED", "CANCELLED", "RUNNING"])
    served.wait_until(lambda: any(served.folder.glob("out/history/running/*.json")))
    children = served.children(process)
    process.kill()
    served.wait_for_end(children)
    client.delete_deployment(deployment_of(served).id)
    assert states() == ["CRASHED", "CANCELLED", "CRASHED"]
    assert "killed" in RunLog(served.folder / "out").read()[-1].error
    assert "Prefect UI: http://127.0.0.1:" in said(served)
    assert "answers again" in said(served)
    assert "Traceback" not in said(served)


@pytest.mark.long_drill
def test_the_work_pool_recipe_runs(served, monkeypatch):
    pages = "".join(page.read_text(encoding="utf-8") for page in Path(__file__).parents[2].glob("docs/*.md"))
    (recipe,) = [code for code in re.findall(r"```python\n(.*?)```", pages, re.DOTALL) if "work_pool_name" in code]
    monkeypatch.chdir(served.folder)
    with get_client(sync_client=True) as client:
        from prefect.workers.process import ProcessWorker

        template = ProcessWorker.get_default_base_job_template()
        client.create_work_pool(WorkPoolCreate(name="my-pool", type="process", base_job_template=template))
    exec(recipe.replace("/studies/study.toml", str(served.study('method = "2sls"'))), {})
    trigger(served, "cars")
    worker = ["worker", "start", "--pool", "my-pool", "--run-once"]
    output = served.start(*worker, module="prefect", stderr=subprocess.STDOUT).communicate(timeout=600)[0]
    assert [run["state_type"] for run in served.flow_runs()] == ["COMPLETED"], output
    assert hdiv.load(served.folder / "out").params["d"] == served.fit(method="2sls").params["d"]
