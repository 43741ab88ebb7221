"""Every name in the reference of release 0.2 still works. Add to these lists with each release, and never remove."""

import inspect
import pkgutil
from operator import attrgetter

import numpy as np
import pytest
from typer.main import get_command

import hdiv
from hdiv.flows.cli import app
from hdiv.study.study_file import read_study

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
SETTINGS = ROLES | {
    "targets": "all",
    "method": "refit",
    "splits": 2,
    "seed": 1,
    "standardize": True,
    "cov": "robust",
    "cluster": "firm",
    "absorb": "year",
    "weights": "weight",
    "keep": "x_0",
    "where": "x_0 < 2",
    "tuning": {"folds": 3},
    "read": {"missing": "-99"},
    "n_jobs": 1,
    "cache": "cache",
}
TUNING = {
    "refit": {"folds": 3, "controls": "select", "cross_fit": False},
    "paper": {"folds": 3, "shared_node_penalty": True}
    | dict.fromkeys(["lasso_penalty", "theta_penalty", "theta_m_penalty", "threshold"], 0.01),
    "fuller": {"fuller": 4},
    **{method: {} for method in ["ujive", "liml", "2sls", "ols"]},
}
# Each with the parameters that the reference names.
NAMES = {
    "fit": "data formula progress",
    "audit": "data formula methods reps placebos level",
    "own_price_elasticities": "nest",
    "DesparsifiedIVLasso.fit": "X y Z",
    "flows.run_study": "path overrides",
    "flows.run_audit": "path overrides specification",
    **dict.fromkeys(["Result", "Tuning", "load", "compare", "fit_series", "expand", "blp_instruments"], ""),
    **dict.fromkeys(["cars.products", "cars.car_data", "cars.baseline_data", "cars.ROLES"], ""),
    **dict.fromkeys(["simulate.monte_carlo", "flows.run_simulation", "InputError", "ConvergenceError"], ""),
}
RESULT = """params std_errors tstats pvalues cov dof method outcome endogenous controls instruments nobs n_missing
    missing dropped n_clusters absorbed outcome_mean splits split_estimates split_std_errors stages diagnostic_stages
    warnings provenance diagnostics"""
DIAGNOSTICS = """conventional_f first_stage_f strength_name weak_below instrument_rank selected_controls
    selected_instruments balanced notes findings split_spread omega cv_curves overidentification.name
    overidentification.statistic overidentification.df overidentification.p_value"""
ESTIMATE = "estimate std_error lower upper p_value dof warnings"
COLUMNS = {"estimate", "std_error", "tstat", "p_value", "lower", "upper"}
TABLE_ROWS = """outcome method nobs controls where absorb weights errors clusters splits instruments first_stage_f
    strength weak_iv_set outcome_mean overidentification balanced dof"""
SETTING_FLAGS = " ".join(name.replace("_", "-") for name in [*SETTINGS, "formula", "no_cache"])
FLAGS = {
    "fit": f"{SETTING_FLAGS} level lincom nlcom wald simultaneous first-stage balance weak-iv-test out json",
    "series": "formula outcome endogenous controls instruments basis terms instrument-terms levels level out json",
    "compare": "labels digits stars rows coefficients intervals no-intervals level format",
    "run": "json dask splits seed method n-jobs cache out",
    "audit": "methods reps placebos level specification splits seed dask n-jobs cache out json",
    "schedule": "cron interval timezone name port",
    "history": "json",
    "demo": "published splits dask out json",
    "simulate": "reps methods splits targets dask out json",
    "cache info": "cache json",
    "cache prune": "cache older-than max-size dry-run",
}
STUDY = """
data = "data.csv"
outcome = ["y", "x_7"]
endogenous = "d"
controls = ["x_0", "x_1"]
instruments = "z_*"
targets = "all"
method = "refit"
splits = 2
seed = 1
standardize = true
cov = "robust"
cluster = "firm"
absorb = "year"
weights = "weight"
keep = "x_0"
where = "x_0 < 2"
tuning = { folds = 3 }
read = { missing = "-99" }
n_jobs = 1
cache = "cache"
lincom = "d - x_0"
nlcom = ["d / x_0"]
wald = "d = 0"
simultaneous = true
first_stage = true
balance = ["x_2"]
weak_iv_test = "ar"
level = 0.9
out = "results"
dask = "local"
methods = ["refit", "2sls"]
reps = 10
placebos = 2
table = { labels = { d = "D" }, digits = 2, stars = true, rows = ["nobs"], coefficients = ["d"], intervals = false }

[specifications.roles]

[specifications.formula]
formula = "~ x_0 + [d ~ z_0]"
by = "year"
"""


def has(record, names):
    """Raises AttributeError for a name that is gone."""
    return attrgetter(*names.split())(record)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def frame(iv_frame):
    rows = np.arange(300)
    return iv_frame().assign(firm=rows // 5, year=rows % 3, weight=1 + rows % 2)


@pytest.fixture
def result(frame):
    frame.to_csv("data.csv", index=False)
    return hdiv.fit("data.csv", **SETTINGS | {"tuning": {"controls": "balance"}}, progress=False)


@pytest.mark.parametrize("name", NAMES)
def test_a_name_and_its_parameters(name):
    found = pkgutil.resolve_name(f"hdiv.{name}")
    for parameter in NAMES[name].split():
        assert parameter in inspect.signature(found).parameters


@pytest.mark.parametrize("method", TUNING)
def test_a_method_and_its_tuning(frame, method):
    as_dict, as_record = (
        hdiv.fit(frame, **ROLES, method=method, splits=1, tuning=tuning)
        for tuning in (TUNING[method], hdiv.Tuning(**TUNING[method]))
    )
    assert as_dict.params["d"] == as_record.params["d"] == pytest.approx(1, abs=0.4)


def test_a_result(result):
    has(result, RESULT)
    has(result.diagnostics, DIAGNOSTICS)
    has(result.lincom(combination="d - x_0", level=0.9), ESTIMATE)
    has(result.nlcom(expression="d / x_0", level=0.9), ESTIMATE)
    has(result.wald_test(restrictions="d", value=1), "statistic df dof p_value warnings")
    assert {"data_hash", "settings", "versions", "created"} <= set(result.provenance)
    assert list(result.conf_int(level=0.9, simultaneous=True)) == ["lower", "upper"]
    assert result.romano_wolf()["d"] < 0.01
    for test in (None, "ar", "clr"):
        assert result.weak_iv_set(level=0.99, target="d", test=test)
    assert set(result.first_stage(target="d", level=0.9)) == set(result.reduced_form(level=0.9)) == COLUMNS
    assert set(result.balance_test(covariates=["x_1"], level=0.9)) == COLUMNS | {"mean", "nobs"}
    assert result.residuals().count() == result.fitted_instrument()["d"].count() == result.nobs
    assert "Lower 90%" in result.summary(level=0.9)
    assert "Estimate" in result.tidy(level=0.9)
    result.save(folder="saved")
    assert hdiv.load("saved").params.equals(result.params)


def test_the_plots(frame):
    result = hdiv.fit(frame, **ROLES, method="paper", splits=2)
    for kind in ("coefficients", "splits", "cv", "first_stage"):
        assert result.plot(kind=kind).axes


def test_a_table(result, frame):
    results = [result, hdiv.fit(frame, **ROLES, method="paper", splits=2)]
    style = {"labels": {"d": "D"}, "digits": 2, "stars": True, "coefficients": ["d"], "intervals": False, "level": 0.9}
    bare = hdiv.compare(results, rows=["findings"], **style)
    for row in TABLE_ROWS.split():
        assert hdiv.compare(results, rows=["findings", row], **style).to_markdown() != bare.to_markdown(), row
    has(bare, "to_latex to_markdown to_csv plot")


def test_a_curve_an_audit_a_simulation_and_the_estimator(frame):
    curve = hdiv.fit_series(frame, "y ~ [d ~ z_0]", method="2sls", terms=3)
    has(curve, "derivative plot summary terms warnings result")
    assert len(curve.curve(at=[0, 1], level=0.9, centered=False)) == 2
    has(hdiv.audit(frame, **ROLES, methods=["2sls"], reps=2, placebos=1), "table verdict plot to_dict save")
    simulation = pkgutil.resolve_name("hdiv.simulate.monte_carlo")("small", reps=2, methods="2sls")
    has(simulation, "table replications figures save")
    estimator = hdiv.DesparsifiedIVLasso().fit(frame[["d", "x_0"]], frame.y, Z=frame[["z_0", "x_0"]])
    has(estimator, "predict coef_ intercept_ result_")


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_and_its_flags(name):
    command = get_command(app)
    for word in name.split():
        command = command.commands[word]
    flags = {flag for option in command.params for flag in [*option.opts, *option.secondary_opts]}
    assert {f"--{flag}" for flag in FLAGS[name].split()} - flags == set()


def test_the_keys_of_a_study(frame, tmp_path):
    frame.to_csv("data.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    assert {"roles, y", "roles, x_7"} < set(read_study(tmp_path / "study.toml").specifications)
