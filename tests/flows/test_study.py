"""Flows against a real Prefect server."""

import json
import shutil
from pathlib import Path

import httpx
import pandas as pd
import pytest

import hdiv
from hdiv.flows import run_simulation, run_study
from hdiv.flows.study_file import read_study
from hdiv.pipeline.store import FileStore
from hdiv.simulate import monte_carlo

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
STAGES = {"theta", "cross_moment", "theta_m", "iv_lasso", "desparsify", "covariance"}


def test_stages_show_by_name_and_as_cached_with_a_table(served, prefect_url):
    def query(kind, **body):
        return httpx.post(f"{prefect_url}/{kind}/filter", json=body, trust_env=False).json()

    def last_run():
        run = query("flow_runs", sort="START_TIME_DESC", limit=1)[0]
        return {"flow_runs": {"id": {"any_": [run["id"]]}}}

    def states():
        return {(task["name"].rpartition("-")[0], task["state_name"]) for task in query("task_runs", **last_run())}

    study = served.study('method = "paper"\nsplits = 3')
    expected = hdiv.fit(served.folder / "data.csv", **ROLES, method="paper", splits=3)
    for state in ("Completed", "Cached"):
        pd.testing.assert_frame_equal(run_study(study).tidy(), expected.tidy(), check_exact=True)
        served.wait_until(lambda state=state: {(stage, state) for stage in STAGES} <= states(), 30)
    (artifact,) = query("artifacts", **last_run())
    assert json.loads(artifact["data"])[0]["estimate"] == expected.params["d"]
    assert run_study(study, {"splits": 5}).stages["theta"] == {"computed": 2, "cached": 3}


def test_specifications_share_stages_and_make_one_table(served):
    frame = pd.read_csv(served.folder / "data.csv")
    frame.assign(y2=frame.y + frame.d).to_csv(served.folder / "data.csv", index=False)
    tables = '[specifications.a]\n[specifications.b]\noutcome = "y2"\n[specifications.c]\nmethod = "2sls"'
    found = run_study(served.study(f'method = "paper"\nsplits = 2\n{tables}'))
    assert found["b"].stages["theta_m"] == {"computed": 0, "cached": 2}
    table = pd.read_csv(served.folder / "out" / "comparison.csv")
    assert table[["outcome", "method"]].to_numpy().tolist() == [["y", "paper"], ["y2", "paper"], ["y", "2sls"]]


def test_passing_faults_are_retried_and_bad_input_is_not(served, monkeypatch):
    put, faults, failed = FileStore.put, [ConnectionError("dropped")], []

    def faulty(self, stage, key, arrays):
        if stage == "least_squares" and faults:
            failed.append(faults[0])
            raise faults.pop()
        put(self, stage, key, arrays)

    monkeypatch.setattr(FileStore, "put", faulty)
    good = run_study(study := served.study('method = "2sls"'))
    faults += [hdiv.InputError("bad")] * 3
    with pytest.raises(hdiv.InputError, match="bad"):
        run_study(study, {"controls": ["x_0"]})
    assert list(map(str, failed)) == ["dropped", "bad"]
    assert hdiv.load(served.folder / "out").params["d"] == good.params["d"]


def test_a_simulation_flow_equals_the_plain_study_and_resumes(served):
    settings = {"methods": ["refit"], "splits": 2, "cache": str(served.folder / "cache")}
    run_simulation("small", 3, **settings)
    resumed = run_simulation("small", 5, **settings)
    assert resumed.fits == {"computed": 2, "cached": 3}
    pd.testing.assert_frame_equal(resumed.table, monte_carlo("small", reps=5, methods="refit", splits=2).table)


def test_the_demo_reproduces_the_papers_classical_rows(served):
    table = served.json("demo", "--splits", 3, "--published")["table"]
    printed = {name: [round(value, 4) for value in row.values()] for name, row in table.items()}
    assert printed["Baseline OLS"] == [-0.0886, -0.0971, -0.0802, 1502]
    assert printed["Baseline 2SLS"] == [-0.1419, -0.1651, -0.1186, 670]
    assert printed["Augmented OLS"] == [-0.0991, -0.1081, -0.0901, 1405]
    assert printed["Augmented 2SLS"] == [-0.1273, -0.1423, -0.1124, 874]


def test_the_example_study_is_valid(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "examples" / "study.toml", tmp_path)
    only = read_study(tmp_path / "study.toml").specifications[""]
    assert (only.data, only.spec.method) == (tmp_path / "cars.csv", "paper")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("split = 3", "Unknown key 'split'.*Did you mean 'splits'"),
        ('splits = "3"', "splits must be a whole number"),
        ("cache = 3", "cache in study.toml must be text"),
        ("[specifications.a]\nmethd = 'ols'", r"'methd' in \[specifications.a\].*'method'"),
        ("[specifications.'../a']", "needs another name"),
        ("splits = ", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_study_file_is_named(user, text, message):
    with pytest.raises(hdiv.InputError, match=message):
        read_study(user.study(text))
