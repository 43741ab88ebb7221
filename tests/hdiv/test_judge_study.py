"""docs/judges.md runs, and what it says of its results is true."""

import re
from pathlib import Path

import pytest

from hdiv.study.study_file import read_study

PAGE = (Path(__file__).parents[2] / "docs" / "judges.md").read_text(encoding="utf-8")
TRUTH = -0.4


def code(language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


def test_the_page_describes_its_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code("python"), page := {})
    found, fits = page["result"].diagnostics, page["fits"]
    assert found.instrument_rank == 360
    assert max(found.conventional_f.item(), found.effective_f.item()) < 4
    assert page["joint"].p_value > 0.05 and page["monotonicity"].p_value > 0.05
    assert 100 < found.first_stage_f.item() < 1000
    assert (page["balance"].p_value > 0.05).all()
    estimates = {method: fit.params.item() for method, fit in fits.items()}
    assert estimates["ols"] < 2 * TRUTH
    assert estimates["ols"] < estimates["2sls"] < TRUTH
    assert estimates["refit"] == pytest.approx(estimates["ujive"], abs=0.005)
    intervals = {method: fits[method].conf_int().iloc[0] for method in ("liml", "ujive", "refit")}
    assert all(lower < TRUTH < upper for lower, upper in intervals.values())
    assert min(intervals, key=lambda method: intervals[method].diff().upper) == "liml"


def test_the_study_file_is_valid(tmp_path):
    (tmp_path / "judges.toml").write_text(code("toml"))
    asked = read_study(tmp_path / "judges.toml").specifications["ujive"].requests
    assert (asked.first_stage, asked.balance) == (True, ("age", "priors", "female"))
