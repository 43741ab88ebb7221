"""Learners and compliers as keys of a study, and as flags."""

import json

import pandas as pd
import pytest

import hdiv
from hdiv.flows import run_study
from hdiv.flows.cli import app
from hdiv.study.study_file import read_study

FORMULA = "assets ~ income + age + [member ~ eligible]"
STUDY = f"""
data = "people.csv"
out = "out"
formula = "{FORMULA}"
learner = "boosting"
splits = 1
tuning = {{folds = 2}}
compliers = "age"
first_stage = true
[specifications.learned]
[specifications.lines]
learner = ""
[specifications.late]
method = "late"
"""


def test_a_study_gives_pythons_numbers_and_learns_nothing_twice(served):
    hdiv.simulate.savings(400).to_csv(served.folder / "people.csv", index=False)
    (study := served.folder / "people.toml").write_text(STUDY)
    found = run_study(study)
    shared = {"learner": "boosting", "splits": 1, "tuning": {"folds": 2}}
    for name, keys in {"learned": {}, "lines": {"learner": None}, "late": {"method": "late"}}.items():
        expected = hdiv.fit(served.folder / "people.csv", FORMULA, **shared | keys)
        pd.testing.assert_frame_equal(found[name].tidy(), expected.tidy(), check_exact=True)
        saved = json.loads((served.folder / "out" / name / "result.json").read_text())
        assert saved["compliers"] == expected.compliers("age").to_dict("index")
        report = (served.folder / "out" / name / "report.html").read_text(encoding="utf-8")
        assert "The compliers are" in report
        assert ("Explained of" in report) == (name != "lines")
    assert not any(counts["computed"] for result in run_study(study).values() for counts in result.stages.values())


@pytest.mark.parametrize("value", ['"os.system"', '"sklearn.linear_model.Ridge"', '{class = "Ridge"}', '["stack"]'])
def test_a_study_file_takes_only_the_known_names(user, value):
    with pytest.raises(hdiv.InputError, match="learner must be one of stack, boosting, forest"):
        read_study(user.study(f"learner = {value}"))


def test_each_is_a_flag(user, capsys):
    hdiv.simulate.savings(300).to_csv(path := user.folder / "people.csv", index=False)
    flags = "--learner stack --splits 1 --tuning folds=2 --compliers income --json --no-cache"
    app(["fit", str(path), "--formula", FORMULA, *flags.split()], standalone_mode=False)
    printed = json.loads(capsys.readouterr().out)
    expected = hdiv.fit(path, FORMULA, learner="stack", splits=1, tuning={"folds": 2})
    assert printed["coefficients"]["member"]["estimate"] == expected.params["member"]
    assert list(printed["compliers"]) == ["income"]
    assert list(printed["diagnostics"]["learners"]) == list(expected.diagnostics.learners.index)
