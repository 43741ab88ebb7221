import inspect
import json
import pickle
from dataclasses import MISSING, asdict, fields, replace

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

import hdiv
from hdiv.fitting.spec import Spec
from hdiv.flows.cli import app
from hdiv.methods.registry import METHODS, method_named
from hdiv.report.style import TableStyle
from hdiv.settings import MOST_SPLITS, Requests, Settings
from hdiv.simulate import monte_carlo
from hdiv.study.output import check_requests
from hdiv.study.study_file import read_study


def test_python_and_the_flags_offer_every_setting_with_its_default():
    arguments = inspect.signature(hdiv.fit).parameters
    flags = {flag.name: flag for flag in get_command(app).commands["fit"].params}
    assert arguments.keys() - Settings.names() == {"data", "n_jobs", "cache", "progress"}
    for field in fields(Settings):
        default = None if field.default in (MISSING, ()) else field.default
        assert arguments[field.name].default == flags[field.name].default == default
    assert set(Requests.names()) <= flags.keys()
    assert set(TableStyle.names()) <= inspect.signature(hdiv.compare).parameters.keys()


BAD = [
    ("splits", 0, "splits must be a whole number of at least 1, not 0."),
    ("splits", 2.0, "splits must be a whole number of at least 1, not 2.0."),
    ("splits", True, "splits must be a whole number of at least 1, not True."),
    ("splits", MOST_SPLITS + 1, "splits must be at most 10,000, not 10001."),
    ("seed", "1", "seed must be a whole number of at least 0, not '1'."),
    ("standardize", 1, "standardize must be true or false, not 1."),
    ("cov", "robst", "cov must be one of robust, classical, not 'robst'. Did you mean 'robust'?"),
    ("method", "2SLS", "not '2SLS'. Did you mean '2sls'?"),
    ("weights", ["w"], "weights must be the name of one column, not list."),
    ("where", 3, "where must be text, not int."),
    ("controls", ["x", 1], "controls takes column names as text, not ['x', 1]."),
    ("targets", 5, "targets takes column names as text, not 5."),
    ("read", "x", "read must be a dict such as {'decimal': ','}, not 'x'."),
    ("read", {"decimals": ","}, "Unknown read option 'decimals'. Did you mean 'decimal'?"),
    ("read", {"decimal": ";"}, "read.decimal must be '.' or ',', not ';'."),
    ("read", {"delimiter": "ab"}, "read.delimiter must be one character, such as ';', not 'ab'."),
    ("read", {"encoding": "rot13"}, "read.encoding 'rot13' is unknown."),
    ("read", {"header": "0"}, "read.header must be a whole number of at least 1, not '0'."),
    ("read", {"header": True}, "read.header must be a whole number of at least 1, not True."),
    ("read", {"sheet": [1, 2]}, "read.sheet takes one value, not [1, 2]."),
    ("read", {"row_names": 1}, "read.row_names must be 'yes' or 'no', not 1."),
    ("read", {"missing": 9, "not_missing": "9"}, "'9' is in both read.missing and read.not_missing."),
    ("tuning", 3, "tuning must be a hdiv.Tuning or a dict, not 3."),
    ("tuning", {"fold": 3}, "Unknown tuning setting 'fold'. Did you mean 'folds'?"),
    ("tuning", {"folds": 1}, "tuning.folds must be a whole number of at least 2, not 1."),
    ("tuning", {"threshold": -1}, "tuning.threshold must be a number of at least 0, not -1."),
    ("tuning", {"threshold": 0}, "tuning.threshold has no effect on method='refit'."),
    ("tuning", {"cross_fit": "yes"}, "tuning.cross_fit must be true or false, not 'yes'."),
    ("tuning", {"controls": "kep"}, "tuning.controls must be one of auto, keep, select, balance, not 'kep'."),
]


@pytest.mark.parametrize(("name", "value", "message"), BAD)
def test_python_and_study_files_refuse_alike(name, value, message, tmp_path):
    (tmp_path / "study.toml").write_text('data = "absent.csv"\noutcome = "y"\n')
    with pytest.raises(hdiv.InputError) as in_python:
        hdiv.fit("absent.csv", outcome="y", **{name: value})
    with pytest.raises(hdiv.InputError) as in_study:
        read_study(tmp_path / "study.toml", {name: value})
    assert message in str(in_python.value)
    assert message in str(in_study.value)


@pytest.mark.parametrize("value", [np.inf, np.nan, True, "0.1"])
def test_a_penalty_is_a_finite_number(value):
    with pytest.raises(hdiv.InputError, match="lasso_penalty must be a number of at least 0"):
        hdiv.Tuning(lasso_penalty=value)


def test_numpy_values_become_plain_ones():
    tuning = {"folds": np.int32(3), "threshold": np.float32(0.5), "lasso_penalty": 1}
    spec = Spec.of(
        outcome=np.str_("y"),
        controls=pd.Index(["a"]),
        keep=np.array(["a"]),
        seed=np.int64(2),
        method="paper",
        tuning=tuning,
    )
    assert Spec.of(**json.loads(json.dumps(spec.to_dict()))) == spec
    assert [type(value) for value in (spec.outcome, spec.keep[0], spec.tuning.lasso_penalty)] == [str, str, float]


def test_tuning_has_the_keys_of_every_method_and_leaves_each_its_defaults():
    assert set(hdiv.Tuning.names()) == {key for name in METHODS for key in method_named(name).tuning_keys}
    assert {key: value for key, value in asdict(hdiv.Tuning()).items() if value is not None} == {
        "shared_node_penalty": False,
        "as_published": False,
    }
    assert [Spec.of(outcome="y", method=name).own_tuning.folds for name in ("paper", "refit")] == [10, 5]
    assert pickle.loads(pickle.dumps(replace(hdiv.Tuning(), folds=4))) == hdiv.Tuning(folds=4)


def test_a_level_under_a_half_warns_at_the_callers_line(iv_frame):
    result = hdiv.fit(iv_frame(), "y ~ [d ~ z_0]", method="2sls")
    for ask in (
        result.conf_int,
        result.tidy,
        result.summary,
        result.weak_iv_set,
        lambda level: result.lincom("d", level),
    ):
        with pytest.warns(UserWarning, match="5% interval. For a 95% interval, give level=0.95") as caught:
            ask(0.05)
        assert {warning.filename for warning in caught} == {__file__}


def test_requests_are_read_before_anything_is_fitted():
    check_requests(Requests.of(lincom="a - b", wald=["a = b = 0"], nlcom="a / b"), ["a", "b"])
    for key in ("lincom", "wald", "nlcom"):
        with pytest.raises(hdiv.InputError, match="No coefficient is named 'c'"):
            check_requests(Requests.of(**{key: "a - c"}), ["a", "b"])


@pytest.mark.parametrize("method", ["refit", "paper"])
def test_folds_have_a_limit(iv_frame, method):
    with pytest.raises(hdiv.InputError, match=r"tuning\.folds must be at most 1,000, not 1001"):
        hdiv.fit(iv_frame(), "y ~ x_0 + [d ~ z_0]", method=method, tuning={"folds": 1001})


def test_a_simulation_has_a_limit_of_replications():
    with pytest.raises(hdiv.InputError, match="reps must be at most 100,000"):
        monte_carlo("small", reps=10**9)


def test_an_audit_refuses_an_unknown_setting_by_name():
    with pytest.raises(hdiv.InputError, match=r"Unknown setting 'clusters'\. Did you mean 'cluster'"):
        hdiv.audit("absent.csv", outcome="y", clusters="g")
