import inspect
import json
import pickle
import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

import hdiv
from hdiv.flows.cli import app
from hdiv.methods.registry import METHODS, method_named
from hdiv.settings import Requests
from hdiv.simulate import monte_carlo
from hdiv.study.output import check_requests


def test_python_and_the_flags_offer_every_setting_with_its_default(iv_frame):
    arguments = inspect.signature(hdiv.fit).parameters
    flags = {flag.name: flag for flag in get_command(app).commands["fit"].params}
    # An audit has no argument for a setting, so it records the defaults that a study file gets too.
    audit = hdiv.audit(iv_frame(), "y ~ d", methods={"default": {}}, reps=1)
    defaults = audit.to_dict()["settings"]["default"] | {"formula": None, "tuning": None}
    assert arguments.keys() - defaults.keys() == {"data", "by", "n_jobs", "cache", "progress"}
    for name, default in defaults.items():
        assert arguments[name].default == flags[name].default == (None if default in ([], {}) else default), name
    assert set(Requests.names()) <= flags.keys()


def test_compare_takes_every_key_of_a_studys_table():
    reference = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
    keys = re.findall(r"`(\w+)`", re.search(r"^\| `\[table\]` .*", reference, re.MULTILINE)[0])
    assert {"labels"} < set(keys) <= inspect.signature(hdiv.compare).parameters.keys()


BAD = [
    ("splits", 0, "splits must be a whole number of at least 1, not 0."),
    ("splits", 2.0, "splits must be a whole number of at least 1, not 2.0."),
    ("splits", True, "splits must be a whole number of at least 1, not True."),
    ("splits", 10_001, "splits must be at most 10,000, not 10001."),
    ("seed", "1", "seed must be a whole number of at least 0, not '1'."),
    ("standardize", 1, "standardize must be true or false, not 1."),
    ("cov", "robst", "conley, akm, not 'robst'. Did you mean 'robust'?"),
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


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


@pytest.mark.parametrize(("name", "value", "message"), BAD)
def test_python_and_study_files_refuse_alike(name, value, message, tmp_path):
    (tmp_path / "study.toml").write_text(f'data = "absent.csv"\noutcome = "y"\n{name} = {toml(value)}')
    with pytest.raises(hdiv.InputError) as in_python:
        hdiv.fit("absent.csv", outcome="y", **{name: value})
    with pytest.raises(hdiv.InputError) as in_study:
        app(["run", str(tmp_path / "study.toml")], standalone_mode=False)
    assert message in str(in_python.value)
    assert message in str(in_study.value)


@pytest.mark.parametrize("value", [np.inf, np.nan, True, "0.1"])
def test_a_penalty_is_a_finite_number(value):
    with pytest.raises(hdiv.InputError, match="lasso_penalty must be a number of at least 0"):
        hdiv.Tuning(lasso_penalty=value)


def test_numpy_values_become_plain_ones(iv_frame):
    names = {"outcome": np.str_("y"), "controls": pd.Index(["d", "x_0"]), "keep": np.array(["x_0"])}
    tuning = {"folds": np.int32(3), "threshold": np.float32(0.5), "lasso_penalty": 1}
    result = hdiv.fit(iv_frame(), **names, seed=np.int64(2), method="paper", splits=1, tuning=tuning)
    plain = result.provenance["settings"]
    assert hdiv.fit(iv_frame(), **json.loads(json.dumps(plain))).provenance["settings"] == plain
    kinds = [type(value) for value in (plain["outcome"], plain["keep"][0], plain["tuning"]["lasso_penalty"])]
    assert kinds == [str, str, float]


def test_tuning_has_the_keys_of_every_method_and_leaves_each_its_defaults():
    assert set(hdiv.Tuning.names()) == {key for name in METHODS for key in method_named(name).tuning_keys}
    assert {key: value for key, value in asdict(hdiv.Tuning()).items() if value is not None} == {
        "shared_node_penalty": False,
        "as_published": False,
    }
    assert pickle.loads(pickle.dumps(replace(hdiv.Tuning(), folds=4))) == hdiv.Tuning(folds=4)


@pytest.mark.parametrize(("method", "folds"), [("paper", 10), ("refit", 5)])
def test_each_method_has_its_own_number_of_folds(iv_frame, method, folds):
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    default, same, other = (
        hdiv.fit(iv_frame(80, 2, 40), **roles, method=method, splits=1, tuning={"folds": count}).params["d"]
        for count in (None, folds, folds + 1)
    )
    assert default == same != other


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
