"""Errors show the user cells and passwords' surroundings, and store neither cells nor passwords."""

import json
from pathlib import Path

import numpy as np
import pytest
from prefect import flow

import hdiv
from hdiv.flows import run_audit, run_study
from hdiv.pipeline.redaction import redacted

SECRET = "Zelig"


def holders(served, secret):
    """The files of the history and of Prefect that hold it, once Prefect has the last run's logs."""
    this_run = {"flow_run_id": {"any_": [served.flow_runs()[-1]["id"]]}}
    served.wait_until(lambda: any("Finished in state" in log["message"] for log in served.ask("logs", logs=this_run)))
    stored = [*Path(served.environment["PREFECT_HOME"]).rglob("*"), *(served.folder / "out").rglob("*")]
    return [path for path in stored if path.is_file() and secret.encode() in path.read_bytes()]


def test_errors_that_quote_the_data_are_stored_without_it(served, iv_frame):
    frame = iv_frame().assign(name=[f"{SECRET} {row % 3}" for row in range(300)], w=1.0)
    text = frame.to_csv(index=False)
    rare = frame.assign(name=np.where(frame.index < 2, SECRET, "other")).to_csv(index=False)
    mistakes = [
        (text.replace(f"{SECRET} 2", f"{SECRET}, 2", 1), {}),
        (frame.astype({"x_0": object}).replace({"x_0": {frame.x_0[7]: SECRET}}).to_csv(index=False), {}),
        (text, {"where": "name == 'nobody'"}),
        (text, {"where": "name > 3"}),
        (text, {"formula": "y ~ C(name, Treatment('nobody')) + [d ~ z_0]"}),
        (text, {"formula": "y ~ name + [d + name ~ z_0 + z_1 + z_2]"}),
        (text, {"controls": ["name"], "targets": ["name[T.nobody]"]}),
        (frame[["name", *frame.columns[:-2]]].to_csv(index=False, header=False), {"read": {"header": 1}}),
        (rare, {"by": "name"}),
    ]
    shown = []
    for content, keys in mistakes:
        (served.folder / "data.csv").write_text(content)
        with pytest.raises(hdiv.InputError) as refused:
            run_study(served.study('method = "2sls"'), keys)
        shown.append(str(refused.value))
    with pytest.raises(hdiv.InputError, match=SECRET):
        run_audit(served.study('method = "2sls"'), {"by": "name"})
    assert sum(SECRET in message for message in shown) >= 7, shown
    assert holders(served, SECRET) == []
    reasons = [json.loads(line)["error"] for line in (served.folder / "out/history/runs.jsonl").open()]
    assert "'x_0'" in reasons[1]


@pytest.mark.parametrize("line", [f"# {SECRET}" + ",1" * 16, f"{SECRET} was left out"])
def test_a_saved_warning_says_where_a_line_is_and_does_not_quote_it(user, line):
    lines = (user.folder / "data.csv").read_text().splitlines()
    (user.folder / "data.csv").write_text("\n".join([*lines[:8], line, *lines[8:]]))
    result = user.fit(method="2sls")
    assert "the first after data row 7." in str(result.warnings[0])
    result.save(user.folder / "out")
    assert not any(SECRET.encode() in path.read_bytes() for path in (user.folder / "out").iterdir())


def test_a_librarys_error_is_stored_by_its_kind_alone(served, monkeypatch):
    def fail(*arguments):
        raise KeyError(SECRET)

    @flow
    def users_own(study):
        run_study(study)

    monkeypatch.setattr("hdiv.study.specifications.open_source", fail)
    with pytest.raises(KeyError, match=SECRET):
        run_study(served.study())
    with pytest.raises(RuntimeError, match="KeyError"):
        users_own(str(served.study()))
    assert holders(served, SECRET) == []
    assert served.flow_runs()[0]["state"]["message"].count("KeyError") == 1


@pytest.mark.parametrize(
    ("message", "stored"),
    [
        ("'g[T.a b]', 'C(g)[x]:g[T.[0, 5]]' and more", "'g[T.***]', 'C(g)[***]:g[T.***]' and more"),
        ("g[north] is constant.", "g[***] is constant."),
        ("Run pip install 'hdiv[s3]', with y ~ [d ~ z] and read={'missing': ['.']}.", None),
    ],
)
def test_the_labels_in_dummies_names_are_cells(message, stored):
    assert redacted(hdiv.InputError(message)) == (stored or message)


def test_a_password_in_any_url_is_stored_nowhere(served):
    url = "sftp://me:swordfish@127.0.0.1/a"
    run_study(study := served.study('method = "2sls"'))
    for key in ("data", "out", "method"):
        for value in (url, Path(url)):
            with pytest.raises(hdiv.InputError):
                run_study(study, {key: value})
    with pytest.raises(hdiv.InputError, match="not a URL"):
        served.fit(method="2sls").save(served.folder / url)
    parameters = {"path": str(study), "overrides": {"cache": url}}
    with pytest.raises(hdiv.InputError, match="Keep the URL in the study file"):
        run_study.to_deployment("name", parameters=parameters)
    assert holders(served, "swordfish") == []
    assert not list(served.folder.rglob("*swordfish*"))
