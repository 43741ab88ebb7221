import doctest
import inspect
import subprocess
import sys

import pytest

import hdiv
from hdiv.study.history import Run, RunLog

ROLES = ["--outcome", "y", "--endogenous", "d", "--controls", "x_0,x_1", "--controls", "x_2", "--instruments", "z_*"]


def test_help_imports_nothing_heavy():
    shown = subprocess.run([sys.executable, "-X", "importtime", "-m", "hdiv", "--help"], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "simulate" in shown.stdout
    assert "typer" in imported
    assert not {"prefect", "numba", "pandas", "numpy", "pydantic"} & imported


def test_help_lists_the_methods_and_a_slip_in_one_waits_for_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "hdiv", "fit"]
    assert "One of refit, paper" in subprocess.run([*command, "--help"], capture_output=True, text=True).stdout
    refused = subprocess.run([*command, "data.csv", *ROLES, "--method", "2SLS"], capture_output=True, text=True)
    assert "Did you mean '2sls'" in refused.stderr
    assert "numpy" not in refused.stderr


def test_the_history_loads_neither_plots_nor_prefect(user):
    RunLog(user.folder).append(Run.now(error="It broke."))
    command = [sys.executable, "-X", "importtime", "-m", "hdiv", "history", user.folder]
    shown = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "It broke." in shown.stdout
    assert not {"matplotlib", "prefect"} & imported


def test_the_statistics_never_import_prefect(user):
    code = "import hdiv, sys; hdiv.fit('data.csv', 'y ~ [d ~ z_0]').summary(); sys.exit('prefect' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=user.folder).returncode == 0


def test_fit_prints_json_saves_and_caches(user):
    extras = ["--splits", 3, "--lincom", "d - x_0", "--wald", "d = 1, x_0 = 1", "--simultaneous", "--out", "out"]
    extras += ["--nlcom", "d / x_0"]
    printed = user.json("fit", "data.csv", *ROLES, *extras)
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_[012]", "instruments": "z_*"}
    result = hdiv.fit(user.folder / "data.csv", **roles, splits=3)
    assert (printed["format"], printed["method"], printed["nobs"]) == (1, "refit", 300)
    assert printed["coefficients"]["d"]["lower"] == result.conf_int().lower["d"]
    assert printed["lincom"][0]["estimate"] == result.lincom("d - x_0").estimate
    assert printed["nlcom"][0]["std_error"] == result.nlcom("d / x_0").std_error
    assert printed["wald"][0]["p_value"] == result.wald_test("d = 1, x_0 = 1").p_value
    assert hdiv.load(user.folder / "out").params["d"] == result.params["d"]
    assert "Comparison with OLS and 2SLS" in (user.folder / "out" / "report.html").read_text(encoding="utf-8")
    assert user.json("fit", "data.csv", *ROLES, "--splits", 5)["stages"]["covariance"] == {"computed": 2, "cached": 3}
    # Five splits with d as the target, and three with x_0 beside it for the tests.
    assert user.json("cache", "info")["stages"]["covariance"]["entries"] == 5 + 3
    user.run("cache", "prune", "--max-size", 0)
    assert not user.entries("*")


def test_compare_prints_saved_results_in_a_style(user):
    data = user.folder / "data.csv"
    fits = {method: hdiv.fit(data, "y ~ x_0 + [d ~ z_0]", method=method) for method in ("2sls", "ols")}
    for method, result in fits.items():
        result.save(user.folder / "out" / method)
    flags = ["--labels", "d=Dose, in mg", "--digits", 2, "--stars", "0.05,0.01", "--rows", "nobs,outcome_mean"]
    printed = user.run("compare", "out", *flags, "--no-intervals", "--format", "latex")
    style = {"labels": {"d": "Dose, in mg"}, "digits": 2, "stars": [0.05, 0.01], "rows": ["nobs", "outcome_mean"]}
    assert printed.strip() == hdiv.compare(fits, **style, intervals=False).to_latex().strip()


def test_a_low_level_is_one_plain_warning(user):
    command = [sys.executable, "-m", "hdiv", "fit", "data.csv", *ROLES, "--method", "2sls", "--level", "0.05"]
    shown = subprocess.run(command, cwd=user.folder, capture_output=True, text=True, check=True).stderr
    assert shown.startswith("Warning: level=0.05 asks for a 5% interval")
    assert shown.count("asks for") == 1


@pytest.mark.parametrize("name", hdiv.flows.__all__)
def test_the_example_of_a_flow_runs(name, served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(hdiv.flows, name)), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted > failed == 0


def test_series_writes_its_curve(user):
    printed = user.json(
        "series", "data.csv", "--formula", "y ~ x_0 + [d ~ z_0 + z_1]", "--terms", 2, "--levels", "--out", "out"
    )
    assert (printed["terms"], printed["centered"], len(printed["curve"]["uniform_lower"])) == (2, False, 100)
    assert (user.folder / "out" / "curve.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "dta.csv", *ROLES], "Did you mean 'data.csv'"),
        (["fit", "data.csv", *ROLES, "--level", 95], "such as 0.95"),
        (["fit", "data.csv", *ROLES, "--out", "data.csv"], "must be a folder"),
        (["fit", "data.csv", *ROLES, "--splits", 10**8], "splits must be at most 10,000"),
        (["fit", "data.csv", *ROLES, "--nlcom", "d / x_00"], "Did you mean 'x_0'"),
        (["compare", "none", "--stars", 5], "p-values such as"),
        (["run", "none.toml"], "Cannot read the study file"),
        (["cache", "prune"], "--older-than"),
    ],
)
def test_bad_input_exits_with_2(user, arguments, message):
    assert message in user.run(*arguments, status=2)
