"""Flows against a real Prefect server."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import hdiv
from hdiv.flows import run_simulation, run_study
from hdiv.pipeline.store import FileStore
from hdiv.simulate import monte_carlo
from hdiv.study.specifications import folders
from hdiv.study.study_file import read_study

STAGES = {"theta", "cross_moment", "theta_m", "iv_lasso", "desparsify", "covariance"}


def test_stages_show_by_name_and_as_cached_with_a_table(served):
    def last_run():
        return {"flow_runs": {"id": {"any_": [served.flow_runs()[-1]["id"]]}}}

    def states():
        tasks = served.ask("task_runs", **last_run())
        return {(task["name"].rpartition("-")[0], task["state_name"]) for task in tasks}

    study = served.study('method = "paper"\nsplits = 3')
    expected = served.fit(method="paper", splits=3)
    for state in ("Completed", "Cached"):
        pd.testing.assert_frame_equal(run_study(study).tidy(), expected.tidy(), check_exact=True)
        served.wait_until(lambda state=state: {(stage, state) for stage in STAGES} <= states())
    (artifact,) = served.ask("artifacts", **last_run())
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


def test_one_specification_gets_the_table_that_it_asks_for(served):
    result = run_study(served.study('method = "2sls"\n[table]\ndigits = 1\nlabels = {d = "Price"}'))
    assert f"| Price | {result.params['d']:.1f} |" in (served.folder / "out" / "comparison.md").read_text("utf-8")


def test_outcomes_and_groups_expand_and_share_stages(served):
    frame = pd.read_csv(served.folder / "data.csv")
    frame = frame.assign(y2=frame.y + frame.d, region=["it's/west", "east", "none"] * 100)
    frame.to_csv(served.folder / "data.csv", index=False)
    study = served.study('method = "paper"\nsplits = 1\nby = "region"\nwhere = "region != \'none\'"')
    found = run_study(study, {"outcome": ["y", "y2"]})
    assert list(found) == [f"{y}, region={level}" for y in ("y", "y2") for level in ("east", "it's/west")]
    roles = {"outcome": "y2", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    expected = hdiv.fit(frame[frame.region == "it's/west"], **roles, method="paper", splits=1)
    last = hdiv.load(served.folder / "out" / "y2-region-it-s-west")
    assert last.params["d"] == pytest.approx(expected.params["d"])
    assert last.stages["theta_m"] == {"computed": 0, "cached": 1}
    assert 'href="y2-region-it-s-west/report.html"' in (served.folder / "out" / "report.html").read_text("utf-8")


def test_outcomes_take_the_left_side_of_a_formula(user):
    for formula in ("~ x_0 + [d ~ z_0]", "y ~ x_0 + [d ~ z_0]"):
        found = read_study(user.study(), {"outcome": ["log(y)", "net pay"], "formula": formula}).specifications
        assert [asked.spec.formula for asked in found.values()] == [
            "log(y) ~ x_0 + [d ~ z_0]",
            "`net pay` ~ x_0 + [d ~ z_0]",
        ]


def test_a_listed_outcome_is_a_column_if_there_is_one_and_else_a_transform(served):
    frame = pd.read_csv(served.folder / "data.csv")
    columns = {"GDP (current US$)": 2 * frame.y, "exp(y)": 3 * frame.y, "pay [net]": 4 * frame.y}
    frame.assign(**columns).to_csv(served.folder / "data.csv", index=False)
    keys = {"outcome": ["y", *columns, "I(5 * y)"], "formula": "`pay [net]` ~ x_0 + [d ~ z_0]", "method": "2sls"}
    estimates = [result.params["d"] for result in run_study(served.study(), keys).values()]
    assert estimates == pytest.approx([times * estimates[0] for times in range(1, 6)])


def test_names_that_look_alike_get_folders_of_their_own():
    found = folders(["g=North", "g=north", "g-north", "history", "..", "g=a/b"])
    assert len({folder.lower() for folder in found.values()} - {"history", "", ".."}) == 6
    assert (found["g-north"], found["g=a/b"]) == ("g-north", "g-a-b")


def test_shared_tuning_reaches_only_the_methods_that_take_it(user):
    tables = '[specifications.a]\n[specifications.b]\nmethod = "2sls"\n[specifications.c]\nmethod = "paper"'
    study = user.study(f"tuning = {{folds = 3, threshold = 0.1}}\n{tables}")
    tunings = [asked.spec.tuning for asked in read_study(study).specifications.values()]
    assert tunings == [hdiv.Tuning(folds=3), hdiv.Tuning(), hdiv.Tuning(folds=3, threshold=0.1)]
    assert read_study(study, {"method": "ols"}).specifications["c"].spec.tuning == hdiv.Tuning()


def test_a_run_sees_one_version_of_its_data(served, monkeypatch):
    data = served.folder / "data.csv"
    frame = pd.read_csv(data)
    expected = {method: served.fit(method=method).params["d"] for method in ("2sls", "ols")}
    put = FileStore.put

    def put_and_rewrite(*arguments):
        frame.assign(y=frame.y + 400 * frame.d).to_csv(data, index=False)
        put(*arguments)

    monkeypatch.setattr(FileStore, "put", put_and_rewrite)
    monkeypatch.setattr("hdiv.study.running._SHARE_FOR_WAITING_SAMPLES", 0)
    found = run_study(served.study('[specifications.a]\nmethod = "2sls"\n[specifications.b]\nmethod = "ols"'))
    assert {result.method: result.params["d"] for result in found.values()} == expected
    assert ">401." not in (served.folder / "out" / "a" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("mistake", ['controls = ["x_00"]', 'lincom = "d - x_00"', '[table]\ncoefficients = "x_00"'])
def test_a_mistake_in_the_last_specification_shows_before_any_is_computed(served, mistake):
    with pytest.raises(hdiv.InputError, match="'x_00'"):
        run_study(served.study(f"[specifications.first]\n[specifications.last]\n{mistake}"))
    assert not served.entries("*")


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
        ("by = 3", "by in study.toml takes column names"),
        ("tuning = {threshold = 0.1}\n[specifications.a]\nmethod = '2sls'", "threshold has no effect"),
        ("[specifications.a]\n[specifications.b]\nmethod = '2sls'\ntuning = {folds = 3}", "folds has no effect"),
        ("[specifications.a]\noutcome = ['y', 'y']", "list of different ones"),
        ("table = 3", "must be a table"),
        ("[specifications.a]\nlevel = 0.9", "applies to the whole study"),
        ("splits = ", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_study_file_is_named(user, text, message):
    with pytest.raises(hdiv.InputError, match=message):
        read_study(user.study(text))
