"""A statistic and a question are each one file and a line of the registry. tests/toys has the files."""

import json
import pickle
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import maketables
import numpy as np
import pytest

import hdiv
from hdiv.checks.registry import CHECKS, QUESTIONS, fit_stages, question_stages

TOYS = Path(__file__).parents[1] / "toys"
FORMULA = "y ~ x_0 + [d ~ z_0]"
WITH_THE_TOY_QUESTION = """
import dataclasses, deviation, hdiv.settings
from hdiv.checks.registry import QUESTIONS

@dataclasses.dataclass(frozen=True)
class Requests(hdiv.settings.Requests):
    deviation: bool = hdiv.settings.setting(False, "Add the outcome's mean deviation.")

hdiv.settings.Requests = Requests
QUESTIONS["deviation"] = deviation.QUESTION
from hdiv.flows.cli import main
main()
"""


@pytest.fixture(scope="module")
def frame(iv_frame):
    """In units far from those of the scaled columns."""
    return iv_frame().eval("y = 1000 * y").eval("d = 0.05 * d")


@pytest.fixture
def pull(monkeypatch):
    monkeypatch.syspath_prepend(TOYS)
    monkeypatch.setitem(CHECKS, "largest_pull", import_module("largest_pull").CHECK)


@pytest.fixture
def deviation(monkeypatch):
    monkeypatch.syspath_prepend(TOYS)
    monkeypatch.setitem(QUESTIONS, "deviation", import_module("deviation").QUESTION)


def footer(result, row):
    return dict(hdiv.compare([result], rows=row).table().footer)


def pulls(result):
    return result.diagnostics.statistics["largest_pull"].by_name


def test_a_toy_statistic_is_in_the_users_units_and_in_every_output(pull, frame, tmp_path):
    result = hdiv.fit(frame, FORMULA, method="2sls", targets="all")
    X, Z = (frame[[name, "x_0"]].assign(one=1).to_numpy() for name in ("d", "z_0"))
    weights = Z @ np.linalg.inv(X.T @ Z)
    residuals = frame.y.to_numpy() - X @ (frame.y.to_numpy() @ weights)
    d, x_0, _ = np.abs(weights * residuals[:, None]).max(axis=0)
    result.save(tmp_path)
    for each in (result, hdiv.load(tmp_path)):
        assert pulls(each).to_dict() == pytest.approx({"d": d, "x_0": x_0})
        assert re.search(rf"Largest pull +x_0 {x_0:.3g}, d {d:.0f}\n", f"{each}\n")
        assert footer(each, "largest_pull")["Largest pull, x_0"] == f"{x_0:.3g}"
    assert "Largest pull" not in str(hdiv.compare([result]))
    printed = json.loads((tmp_path / "result.json").read_text())["diagnostics"]
    assert printed["statistics"]["largest_pull"]["by_name"]["d"] == pytest.approx(d)
    assert printed["findings"]["largest_pull"]["title"] == "Largest pull"


def test_a_toy_statistic_warns_and_is_cached(pull, frame, tmp_path):
    outlying = frame.assign(y=frame.y.mask(frame.z_0 == frame.z_0.max(), 1e7))
    results = [hdiv.fit(data, FORMULA, method="ols", cache=tmp_path) for data in (frame, outlying, outlying)]
    assert ["one_row" in [warning.code for warning in each.warnings] for each in results] == [False, True, True]
    assert [each.diagnostic_stages["largest_pull"]["computed"] for each in results] == [1, 1, 0]


def test_a_toy_statistic_is_pooled_over_splits(pull, frame):
    """A fit with fewer splits has the first of them, so one and two splits give both, and three their median."""
    model = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*", "method": "paper"}
    first, of_two, of_three = (pulls(hdiv.fit(frame, **model, splits=count))["d"] for count in (1, 2, 3))
    lower, upper = sorted([first, 2 * of_two - first])
    assert lower < of_two < upper
    assert lower * (1 - 1e-9) <= of_three <= upper * (1 + 1e-9)


def test_a_saved_statistic_needs_no_check_to_be_shown(pull, frame, tmp_path, monkeypatch):
    result = hdiv.fit(frame, FORMULA, method="2sls")
    result.save(tmp_path)
    monkeypatch.delitem(CHECKS, "largest_pull")
    assert str(hdiv.load(tmp_path)) == str(result)
    assert list(footer(hdiv.load(tmp_path), "findings")) == ["Largest pull"]


def test_maketables_takes_any_statistic_by_its_key(frame):
    result = hdiv.fit(frame, "y ~ x_0 + [d ~ z_0 + z_1]", method="2sls")
    table = maketables.ETable([result], model_stats=["overidentification"]).make(type="tex")
    assert f"{result.diagnostics.overidentification.statistic:.3f}" in table
    assert result.diagnostics.strength is result.diagnostics.first_stage_f


def test_a_toy_question_is_in_the_commands_text_json_and_report_and_in_the_saved_result(deviation, frame, tmp_path):
    frame.to_parquet(tmp_path / "data.parquet")
    flags = ["--formula", FORMULA, "--method", "2sls", "--deviation", "--no-cache", "--out", tmp_path / "out"]
    command = [sys.executable, "-c", WITH_THE_TOY_QUESTION, "fit", tmp_path / "data.parquet", *flags]
    text = subprocess.run(command, cwd=TOYS, check=True, capture_output=True, encoding="utf-8").stdout
    expected = (frame.y - frame.y.mean()).abs().mean()
    assert text.endswith(f"Mean deviation\n  y  {expected:.0f}\n")
    assert json.loads((tmp_path / "out" / "result.json").read_text())["deviation"] == pytest.approx({"mean": expected})
    assert "<h4>Mean deviation</h4>" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert footer(hdiv.load(tmp_path / "out"), "deviation") == {"Mean deviation": f"{expected:.0f}"}


def test_a_question_costs_a_fit_nothing_and_is_saved_once_it_was_asked(deviation, frame, tmp_path):
    result = hdiv.fit(frame, FORMULA, method="2sls", cache=tmp_path)
    with pytest.raises(hdiv.InputError, match="This saved result lacks the outcome's deviation"):
        footer(pickle.loads(pickle.dumps(result)), "deviation")
    assert not list(tmp_path.glob("*/deviation"))
    asked = footer(result, "deviation")
    assert list(tmp_path.glob("*/deviation"))
    assert footer(pickle.loads(pickle.dumps(result)), "deviation") == asked


def test_the_stages_of_checks_and_questions_are_documented():
    assert [stage.name for stage in (*fit_stages(), *question_stages()) if not stage.run.__doc__] == []
