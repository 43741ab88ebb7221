"""A kind of dependence and a method are each one file and one line of a registry. tests/toys has the files."""

import json
import re
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy import stats

import hdiv
from hdiv.dependence.kinds import KINDS
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline.job import Job
from hdiv.pipeline.stage import Stage

from .helpers import LINEAR_METHODS

TOYS = Path(__file__).parents[1] / "toys"
FORMULA = "y ~ x_0 + [d ~ z_0]"


@pytest.fixture
def neighbours():
    KINDS.append(runpy.run_path(TOYS / "neighbours.py")["Neighbours"])
    yield partial(hdiv.fit, cov="neighbours")
    KINDS.pop()


@pytest.fixture
def signs(monkeypatch):
    monkeypatch.syspath_prepend(TOYS)
    monkeypatch.setitem(METHODS, "signs", "signs:SIGNS")
    return partial(hdiv.fit, method="signs")


@pytest.fixture(scope="module")
def series(iv_frame):
    """Everything persists along t, and the rows are shuffled."""
    frame = iv_frame(600, 2, 14).rolling(5).mean().dropna()
    return frame.assign(t=frame.index, one=1.0).sample(frac=1, random_state=0)


def newey_west(series, outcome, *roles):
    data = series.sort_values("t")
    model = IV2SLS(data[outcome], *(data[names] if names else None for names in roles))
    return model.fit(cov_type="kernel", kernel="bartlett", bandwidth=2, debiased=True)


def told(result, folder):
    """The summary, the table and the JSON of a result once it has been saved."""
    result.save(folder)
    loaded = hdiv.load(folder)
    return str(loaded), str(hdiv.compare([loaded])), json.loads((folder / "result.json").read_text())


def test_a_toy_dependence_gives_the_errors_the_tables_and_the_f_of_its_rule(neighbours, series):
    result = neighbours(series, FORMULA, method="2sls", targets="all")
    theirs = newey_west(series, "y", ["one", "x_0"], ["d"], ["z_0"])
    first = newey_west(series, "d", ["one", "x_0", "z_0"], None, None)
    np.testing.assert_allclose(result.cov, theirs.cov.loc[["d", "x_0"], ["d", "x_0"]])
    assert result.first_stage().std_error["z_0"] == pytest.approx(first.std_errors["z_0"])
    assert result.diagnostics.first_stage_f["d"] == pytest.approx(first.tstats["z_0"] ** 2)
    joint = theirs.wald_test(np.eye(3)[1:], np.ones(2))
    assert result.wald_test("d = 1, x_0 = 1").statistic == pytest.approx(joint.stat)


def test_a_toy_dependence_gives_the_anderson_rubin_set_of_its_rule(neighbours, series):
    ((lower, upper),) = neighbours(series, FORMULA).weak_iv_set()
    for end in (lower, upper):
        tested = newey_west(series.assign(u=series.y - end * series.d), "u", ["one", "x_0", "z_0"], None, None)
        # The set scales each residual by its own leverage, and linearmodels by the mean one.
        assert abs(tested.tstats["z_0"]) == pytest.approx(stats.t.ppf(0.975, len(series) - 3), rel=0.005)


@pytest.mark.parametrize("instruments", [["z_0", "z_1"], "z_*"])
@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_no_method_falls_back_on_robust_errors(neighbours, series, method, instruments):
    """Averages of five rows make every variance about twice the robust one."""

    def sizes(result):
        found = {"variance": result.std_errors["d"] ** 2}
        if result.instruments:
            found |= {
                "set": np.ptp(result.weak_iv_set(0.999)) ** 2,
                "likelihood ratio": np.ptp(result.weak_iv_set(test="clr")) ** 2,
                "first stage": result.first_stage().std_error["z_0"] ** 2,
                "F": 1 / result.diagnostics.first_stage_f["d"],
                "J": 1 / result.diagnostics.overidentification.statistic,
            }
        return pd.Series(found)

    model = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": instruments}
    fits = (fit(series, **model, method=method, splits=1) for fit in (neighbours, hdiv.fit))
    ours, robust = map(sizes, fits)
    assert (ours / robust).min() > 1.3, ours / robust


def test_a_toy_dependence_is_named_wherever_errors_are(neighbours, series, tmp_path):
    result = neighbours(series.assign(t=series.t.mask(series.t < 10)), FORMULA)
    summary, table, document = told(result, tmp_path)
    assert "autocorrelated by t" in summary
    assert "autocorrelated by t" in table
    assert document["errors"]["name"] == "autocorrelated"
    assert result.missing == {"t": 6}


def test_the_columns_of_a_toy_dependence_are_part_of_the_data(neighbours, series):
    first, second = (neighbours(data, FORMULA) for data in (series, series.assign(t=series.t % 7 * 100 + series.t / 7)))
    assert first.provenance["data_hash"] != second.provenance["data_hash"]


def test_a_toy_dependence_reaches_curves_and_audits(neighbours, series):
    curve = partial(hdiv.fit_series, series, "y ~ x_0 + [d ~ z_0 + z_1]", method="2sls", terms=3)
    assert (curve(cov="neighbours").curve().std_error > 1.1 * curve().curve().std_error).all()
    audit = hdiv.audit(series, FORMULA, cov="neighbours", methods="2sls", reps=2, placebos=1)
    assert audit.table.upper["2sls"] == neighbours(series, FORMULA, method="2sls").conf_int().upper["d"]


def test_another_kind_of_error_with_the_same_blocks_computes_only_the_variance(neighbours, series, tmp_path):
    model = {"outcome": "y", "endogenous": "d", "instruments": "z_*", "method": "paper", "splits": 2, "cache": tmp_path}
    hdiv.fit(series, **model)
    for cov in ("classical", "neighbours"):
        stages = hdiv.fit(series, **model, cov=cov).stages
        assert [name for name, count in stages.items() if count["computed"]] == ["covariance"]


def test_a_toy_method_gets_its_errors_its_checks_and_its_place_in_every_output(signs, series, tmp_path):
    result = signs(series, "y ~ [d ~ z_0]", cov="classical")
    by_hand = series.assign(sign=np.sign(series.z_0 - series.z_0.mean()))
    theirs = IV2SLS.from_formula("y ~ 1 + [d ~ sign]", by_hand).fit(cov_type="unadjusted", debiased=True)
    assert (result.params["d"], result.std_errors["d"]) == pytest.approx((theirs.params["d"], theirs.std_errors["d"]))
    assert result.weak_iv_set() == hdiv.fit(series, "y ~ [d ~ z_0]", cov="classical").weak_iv_set()
    summary, table, document = told(result, tmp_path)
    assert summary.startswith("IV by signs (method: signs)")
    assert "First-stage F" in summary
    assert "signs" in table
    assert document["coefficients"]["d"]["estimate"] == result.params["d"]


def test_the_examples_in_the_docs_are_these_toys():
    page = (TOYS.parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    examples = re.findall(r"```py\n(.*?)\n```", page, re.DOTALL)
    toys = "".join(path.read_text(encoding="utf-8") for path in TOYS.glob("*.py"))
    assert len(examples) == 4
    assert [part for example in examples for part in example.split("\n\n\n") if part not in toys] == []


def mean(y):
    return y.mean()


def scaled_by(factor):
    def scaled(y):
        return factor * y[0]

    return scaled


@pytest.mark.parametrize("run", [scaled_by(2), lambda y: None, partial(mean)])
def test_a_function_with_hidden_constants_cannot_be_a_stage(run):
    with pytest.raises(TypeError, match="plain function"):
        Stage("scaled", run, 1)


@pytest.mark.parametrize("names", [["y"], ["mean", "mean"]])
def test_a_stage_cannot_take_the_name_of_an_input_or_of_another_stage(names):
    with pytest.raises(ValueError, match="has the name of an input or of another stage"):
        Job([Stage(name, mean, 1) for name in names], names, {"y": np.ones(3)}, 0, 1, None)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_is_known_by_its_own_name_and_its_stages_are_documented(name):
    method = method_named(name)
    assert method.name == name
    assert [stage.name for stage in method.stages if not stage.run.__doc__] == []
