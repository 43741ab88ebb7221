"""A study's history, and the warnings that compare a run with the last one."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import hdiv
from hdiv.flows import run_study
from hdiv.flows.cli.upkeep import history
from hdiv.study.history import Run, RunLog
from hdiv.study.recording import change_notices

STORED = Path(__file__).parents[1] / "stored" / "v1" / "result"


def codes(result):
    return {notice.code for notice in result.warnings} & {"rows_fell", "estimate_moved"}


def test_a_damaged_file_warns_in_the_result_the_report_and_an_event(served):
    study = served.study('method = "2sls"')
    assert not codes(run_study(study))
    frame = pd.read_csv(served.folder / "data.csv").head(100)
    frame.assign(y=frame.y + 4 * frame.d).to_csv(served.folder / "data.csv", index=False)
    assert codes(run_study(study)) == codes(hdiv.load(served.folder / "out")) == {"rows_fell", "estimate_moved"}
    report = (served.folder / "out" / "report.html").read_text(encoding="utf-8")
    assert "Estimates and rows over the study" in report
    assert "The rows fell from 300 in the last run to 100" in report

    def events():
        found = served.ask("events", filter={"event": {"prefix": ["hdiv."]}})["events"]
        return {event["event"] for event in found if event["payload"].get("out") == str(served.folder / "out")}

    served.wait_until(lambda: events() == {"hdiv.rows_fell", "hdiv.estimate_moved"})
    assert not codes(run_study(study))


@pytest.mark.parametrize(
    ("nobs", "estimate", "expected"),
    [(800, 1.19, []), (799, 1.0, ["rows_fell"]), (5000, 0.79, ["estimate_moved"]), (1000, None, [])],
)
def test_where_the_warnings_begin(nobs, estimate, expected):
    def summary(nobs, estimate, std_error):
        coefficients = {"d": {"estimate": estimate, "std_error": std_error}}
        return {"settings_hash": "", "nobs": nobs, "coefficients": coefficients}

    notices = change_notices(summary(1000, 1.0, 0.1), summary(nobs, estimate, 9.0))
    assert [notice.code for notice in notices] == expected


def test_unchanged_runs_add_one_line_and_failures_say_why(served, capsys):
    study = served.study('method = "2sls"\n[specifications.a]\n[specifications.b]\nmethod = "ols"')
    out = served.folder / "out"
    log = out / "history" / "runs.jsonl"
    run_study(study)
    before = set(out.rglob("*"))
    run_study(study)
    assert set(out.rglob("*")) - before <= {out / "history" / "running"}
    assert [len(line) < 200 for line in log.read_text().splitlines()] == [False, True]
    with pytest.raises(hdiv.InputError):
        run_study(study, {"outcome": "yy"})
    with pytest.raises(hdiv.InputError):
        run_study(served.study("splts = 3"))
    history(study, json=True)
    printed = json.loads(capsys.readouterr().out)
    assert [run["specification"] for run in printed["runs"]] == ["a", "b", "a", "b"]
    assert hdiv.load(printed["runs"][-1]["folder"]).method == "ols"
    assert ["'yy'" in failure["error"] for failure in printed["failures"]] == [True, False]

    repeat = RunLog(out).read()[1]
    RunLog(out).append(*(replace(repeat, id=f"{repeat.id}-{hour}") for hour in range(8759)))
    history(study)
    text = capsys.readouterr().out
    assert "unchanged (8,760 runs)" in text
    assert "Unknown key 'splts'" in text
    assert len(text.splitlines()) < 20


def test_a_history_of_the_first_release_shows_and_is_carried_on(served, capsys):
    dated = served.folder / "out" / "history" / "2026-01-02T030405.000006Z-abcd"
    shutil.copytree(STORED, dated)
    saved = json.loads((STORED / "result.json").read_text())
    history(served.folder / "out", json=True)
    (old,) = json.loads(capsys.readouterr().out)["runs"]
    assert (old["folder"], old["coefficients"]) == (str(dated), saved["coefficients"])
    assert old["created"] == saved["provenance"]["created"]
    run_study(served.study('method = "2sls"'))
    assert [run.results[""]["nobs"] for run in RunLog(served.folder / "out").read()] == [saved["nobs"], 300]
    assert (dated / "result.json").read_bytes() == (STORED / "result.json").read_bytes()


def test_a_line_cut_short_costs_only_itself_and_a_newer_format_is_refused(tmp_path):
    log = RunLog(tmp_path)
    path = tmp_path / "history" / "runs.jsonl"
    log.append(Run.now(error="first"), Run.now(error="cut"))
    path.write_bytes(path.read_bytes()[:-9])
    log.append(Run.now(error="last"))
    assert [run.error for run in log.read()] == ["first", "last"]
    path.write_text('{"format": 2}\n')
    with pytest.raises(hdiv.InputError, match="Upgrade hdiv"):
        log.read()
