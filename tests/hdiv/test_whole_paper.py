"""The table that journals print, groups, and a study that goes from its file to tables, figures and checks."""

import io
import json
import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest

import hdiv
from hdiv.study.running import run_and_save
from hdiv.study.study_file import read_study

from .helpers import command
from .referee import cases, firms, wide

PANELS = ["ols", "first_stage", "reduced_form"]
ONE = "y ~ x + [d ~ z0]"


@pytest.fixture(scope="module")
def fits():
    data = firms().assign(z1=lambda table: table.z1.mask(table.year == 0))
    settings = {"cluster": "firm", "weights": "w", "method": "2sls"}
    return {
        "a": hdiv.fit(data, ONE, **settings),
        "b": hdiv.fit(data, "y ~ x + [d ~ z0 + z1]", absorb="year", **settings),
    }


def run(folder, text, data):
    """As `hdiv run` does, but in this process."""
    data.to_csv(folder / "data.csv", index=False)
    (folder / "study.toml").write_text(f'data = "data.csv"\nout = "out"\n{text}')
    return run_and_save(read_study(folder / "study.toml"), "study", lambda *_: nullcontext(lambda each, _: each.run(1)))


def test_each_panel_is_that_regression_on_the_columns_own_rows(fits):
    found = pd.read_csv(io.StringIO(hdiv.compare(fits, panels=PANELS).to_csv())).query("model == 'b'")
    found = found.set_index(["panel", "outcome", "coefficient"])
    settings = {"cluster": "firm", "weights": "w", "absorb": "year", "where": "year != 0", "method": "ols"}
    for panel, formula in zip(PANELS, ["y ~ d + x", "d ~ z0 + z1 + x", "y ~ z0 + z1 + x"], strict=True):
        own = hdiv.fit(firms(), formula, **settings)
        name = own.params.index[0]
        row = found.loc[panel, own.outcome, name]
        assert [row.estimate, row.std_error, row.p_value] == pytest.approx(
            own.tidy().loc[name].iloc[[0, 1, 3]].tolist()
        )


def test_panels_and_extra_rows_are_in_every_format_and_stay_text(fits):
    extra = {"Year <b>&_": ["=No", True], "Share": {"b": -0.25}, "All": 3}
    rows = ["intercept", "r_squared", "outcome_mean", "wu_hausman"]
    table = hdiv.compare(fits, panels=["ols", "iv", "first_stage"], extra=extra, rows=rows, labels={"z0": "Distance"})
    titles = ["Panel A: OLS", "Panel B: IV", "Panel C: First stage"]
    for text in (str(table), table.to_markdown(), table.to_latex(), table.to_html()):
        places = [text.index(each) for each in (*titles[:2], "Intercept", titles[2], "Distance", "Share", "Wu-Hausman")]
        assert places == sorted(places) and f"{fits['a'].diagnostics.r_squared:.3f}" in text
    assert table.table().footer[:3] == [["Year <b>&_", "=No", "Yes"], ["Share", "", "-0.25"], ["All", "3", "3"]]
    assert "<b>" not in table.to_html() + table.to_markdown()
    assert r"Year \textless{}b\textgreater{}\&\_ & =No & Yes" in table.to_latex() and "$-0.25$" in table.to_latex()
    assert len({line.count("|") for line in table.to_markdown().splitlines() if line.startswith("|")}) == 1
    cells = pd.read_csv(io.StringIO(table.to_csv())).query("panel == 'footer'").value.tolist()
    assert cells[:3] == ["'=No", "Yes", "-0.25"]
    assert "Blank in b: Absorbed effects take the intercept's place." in table.table().note
    assert "panel" not in hdiv.compare(fits).to_csv()


def test_weak_instruments_get_their_set_and_no_stars():
    strong, weak = (hdiv.fit(firms().eval("y = y + d"), f"y ~ x + [d ~ {z}]", targets="all") for z in ("z0", "z3"))
    assert weak.pvalues["d"] < 0.01
    table = hdiv.compare([strong, weak], stars=True, rows=["nobs"], intervals=False).table()
    assert "***" in table.rows[0][1] and not any("*" in row[2] for row in table.rows)
    assert [row[0] for row in table.footer] == ["Weak-IV 95% set", "Observations"]
    assert "weak in (2)" in table.note


def test_several_regressors_get_a_first_stage_and_a_joint_f_each():
    result = hdiv.fit(firms(), "y ~ x + [d + d2 ~ z0 + z1 + z2]")
    rows = dict(hdiv.compare([result], panels="first_stage").table().panels[1].rows)
    assert rows["d2: z2"] == f"{result.first_stage('d2').estimate['z2']:.4f}"
    assert rows["d2: First-stage F, robust"] == f"{result.diagnostics.robust_f['d2']:.3g}"


def test_a_column_that_cannot_have_a_panel_is_blank_and_says_why():
    table = hdiv.compare([wide(), hdiv.fit(firms(), ONE, method="ols")], panels=PANELS).table()
    assert [panel.title for panel in table.panels] == [
        "Panel A: Estimates",
        "Panel B: First stage",
        "Panel C: Reduced form",
    ]
    assert "Blank in (1): OLS needs more rows than its 81 regressors" in table.note


def test_saved_results_give_the_same_table_from_the_command_line(fits, tmp_path):
    for name, result in fits.items():
        result.save(tmp_path / name)
    rows = ["intercept", "wu_hausman", "first_stage_f", "r_squared"]
    flags = ["--panels", ",".join(PANELS), "--rows", ",".join(rows), "--extra", r"Effects=No,Year\, firm"]
    style = {"panels": PANELS, "rows": rows, "extra": {"Effects": ["No", "Year, firm"]}}
    printed = command("compare", tmp_path / "a", *flags[:4], "--format", "html")
    assert printed.strip() == hdiv.compare({"a": fits["a"]}, panels=PANELS, rows=rows).to_html()
    assert command("compare", tmp_path / "a", tmp_path / "b", *flags).rstrip() == str(hdiv.compare(fits, **style))


@pytest.mark.parametrize(
    ("style", "reason"),
    [
        ({"panels": ["first"]}, "Did you mean 'first_stage'"),
        ({"extra": {"Effects": ["No"]}}, "has 1 cells, and the table 2 columns"),
        ({"extra": {"Effects": {"c": 1}}}, "Unknown column in the extra row 'Effects'"),
        ({"extra": {"Effects": [[1], [2]]}}, "must be text or a number"),
        ({"extra": ["No", "Yes"]}, "extra must map"),
    ],
)
def test_a_wrong_panel_or_row_is_refused(fits, style, reason):
    with pytest.raises(hdiv.InputError, match=reason):
        hdiv.compare(fits, **style)


def test_groups_share_the_reading_of_a_file_and_each_hears_of_its_skipped_rows(tmp_path, monkeypatch):
    lines = cases().to_csv(index=False).splitlines()
    (tmp_path / "cases.csv").write_text("\n".join([*lines[:500], "Continued overleaf", *lines[500:]]))
    parsed, read_csv = [], pyarrow.csv.read_csv
    monkeypatch.setattr(pyarrow.csv, "read_csv", lambda *given: parsed.append(None) or read_csv(*given))
    passes = []
    for by in ("female", "city"):
        parsed.clear()
        groups = hdiv.fit(tmp_path / "cases.csv", "y ~ [d ~ judge]", by=by)
        assert all("skipped_rows" in [warning.code for warning in each.warnings] for each in groups.values())
        passes.append((len(groups), len(parsed)))
    assert passes == [(2, passes[0][1]), (3, passes[0][1])]


def test_by_gives_the_fit_of_each_group(tmp_path):
    data = cases()
    data.to_csv(tmp_path / "cases.csv", index=False)
    model = {"formula": "y ~ [d ~ judge]", "where": "age > -1"}
    expected = hdiv.fit(data.query("city == 'b' and female == 1"), **model)
    for source in (data, tmp_path / "cases.csv"):
        groups = hdiv.fit(source, **model, by=["female", "city"])
        assert list(groups)[:4] == ["female=0, city=a", "female=0, city=b", "female=0, city=c", "female=1, city=a"]
        assert groups["female=1, city=b"].tidy().to_numpy() == pytest.approx(expected.tidy().to_numpy())
        assert groups["female=1, city=b"].residuals().count() == expected.nobs
    assert "Panel B: First stage" in str(hdiv.compare(groups, panels="first_stage"))
    with pytest.raises(hdiv.InputError, match="In the group 'judge=0'"):
        hdiv.fit(data, **model, by="judge")


def test_a_specifications_outcome_replaces_the_formulas(tmp_path):
    tables = '[specifications.a]\n[specifications.b]\noutcome = "v"\n[specifications.c]\noutcome = "log(y)"'
    found = run(tmp_path, f'formula = "{ONE}"\n{tables}', firms())
    assert {name: result.outcome for name, result in found.items()} == {"a": "y", "b": "v", "c": "log(y)"}
    assert found["b"].params["d"] == pytest.approx(hdiv.fit(firms(), "v ~ x + [d ~ z0]").params["d"])
    assert "<img" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "out" / "report-estimates.pdf").exists()
    with pytest.raises(hdiv.InputError, match="both an outcome and a formula"):
        run(tmp_path, f'formula = "{ONE}"\noutcome = "v"', firms())


def test_a_study_gives_every_answer_in_its_json_and_report_with_figures_that_go_when_they_are_stale(tmp_path):
    model = 'formula = "y ~ age + [d ~ judge]"\ncluster = "judge"\n'
    questions = "".join(f"{key} = true\n" for key in ("ols", "wu_hausman", "intercept", "influence", "wild_bootstrap"))
    questions += 'monotonicity = true\nsensitivity = "age"\ndirect_effect = [0, 0.01]\njoint_balance = ["female"]\n'
    table = (
        '[table]\npanels = ["ols", "reduced_form"]\nextra = {Judges = "Yes"}\nrows = ["wild_bootstrap", "sensitivity"]'
    )
    (result,) = run(tmp_path, model + questions + table, cases()).values()
    out = tmp_path / "out"
    saved = json.loads((out / "result.json").read_text())
    assert saved["wild_bootstrap"]["intervals"] == [list(piece) for piece in result.wild_bootstrap().intervals]
    assert saved["sensitivity"]["bounds"] == result.sensitivity("age").bounds.to_dict("index")
    assert saved["direct_effect"]["intervals"]["d"] == list(result.direct_effect(0, 0.01))
    assert saved["influence"]["d"]["most"] == result.influence().estimate.max()
    assert saved["intercept"]["estimate"] == result.intercept().estimate
    assert saved["diagnostics"]["robust_f"] == result.diagnostics.robust_f.to_dict()
    tests = {"wu_hausman": result.wu_hausman(), "joint_balance": result.joint_balance_test("female")}
    for key, test in (tests | {"monotonicity": result.monotonicity_test()}).items():
        assert saved[key]["p_value"] == test.p_value
    page = (out / "report.html").read_text(encoding="utf-8")
    shown = ("Wild bootstrap", "Robustness value", "direct effect", "Without judge", "Wu-Hausman", "Compliers by y")
    assert [each for each in shown if each not in page] == []
    assert re.search(r"Panel C: Reduced form.*Judges & Yes.*Wild bootstrap", (out / "comparison.tex").read_text(), re.S)
    assert (out / "report-sensitivity.pdf").read_bytes().startswith(b"%PDF")
    assert "Benchmark" in (out / "report-checks.tex").read_text(encoding="utf-8")
    run(tmp_path, model + "first_stage = true", cases())
    left = {path.name for path in out.glob("report-*")}
    assert left == {"report-checks.tex", "report-first_stage.pdf", "report-first_stage.png"}


def test_a_report_starts_with_the_answer_and_the_warnings_and_counts_dropped_dummies(tmp_path):
    data = cases().assign(judge=lambda table: np.where(table.index < 30, 100 + table.index, table.judge))
    data.to_csv(tmp_path / "cases.csv", index=False)
    flags = ["--formula", "y ~ [d ~ C(judge)]", "--method", "ujive", "--no-cache", "--out", tmp_path]
    printed = command("fit", tmp_path / "cases.csv", *flags, "--first-stage")
    assert re.search(r"C\(judge\) +30 dummies: 30 constant", printed)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    places = [page.index(each) for each in ("Std. error", "singletons", "Observations", "Dropped columns")]
    assert places == sorted(places) and (tmp_path / "report-leniency.png").exists()
    assert len(hdiv.load(tmp_path).dropped) == 30


def test_the_flags_of_the_questions(tmp_path):
    firms().to_csv(tmp_path / "firms.csv", index=False)
    start = ["fit", tmp_path / "firms.csv", "--formula", ONE, "--no-cache", "--json"]
    found = json.loads(command(*start, "--sensitivity", "true", "--direct-effect", "-0.01,0.02"))
    assert found["sensitivity"]["robustness_value"] == pytest.approx(
        hdiv.fit(firms(), ONE).sensitivity().robustness_value
    )
    assert (found["direct_effect"]["low"], found["direct_effect"]["high"]) == (-0.01, 0.02)
    assert list(json.loads(command(*start, "--sensitivity", "x"))["sensitivity"]["bounds"]) == ["x"]
    with pytest.raises(hdiv.InputError, match="direct_effect takes two numbers"):
        command(*start, "--direct-effect", "0.02")
