import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyfixest
import pytest
from linearmodels.iv import IV2SLS

import hdiv

from .helpers import command, sample_of, stage_record

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


@pytest.fixture
def frame(iv_frame):
    rng = np.random.default_rng(1)
    frame = iv_frame(400, 2, 3)
    frame = frame.assign(y=100 * frame.y + 7, z_1=frame.z_1 / 50 + 3, d2=5 * frame.z_2 + rng.standard_normal(400))
    labels = {"g": rng.integers(40, size=400), "h": rng.integers(35, size=400), "f": rng.integers(7, size=400)}
    return frame.assign(**labels, w=1 + rng.random(400), age=40 + 9 * rng.standard_normal(400))


@pytest.fixture(scope="module")
def cases():
    """Enough rows and judges that the dummies are held as codes."""
    rng = np.random.default_rng(0)
    judge = rng.integers(160, size=14_000)
    u = rng.standard_normal(14_000)
    d = 1.0 * (0.5 * np.sin(judge) + 0.6 * u + rng.standard_normal(14_000) > 0)
    return pd.DataFrame({"y": d + u, "d": d, "judge": judge, "court": judge // 8, "x": rng.standard_normal(14_000)})


@pytest.mark.parametrize("method", ["2sls", "refit", "ujive", "liml"])
@pytest.mark.parametrize("cov", ["robust", "classical"])
def test_first_stages_equal_linearmodels(frame, method, cov):
    result = hdiv.fit(frame, **ROLES | {"endogenous": ["d", "d2"]}, method=method, cov=cov, weights="w")
    controls, instruments = frame.filter(like="x_").assign(one=1), frame.filter(like="z_")
    model = IV2SLS(frame.y, controls, frame[["d", "d2"]], instruments, weights=frame.w)
    stages = model.fit(cov_type=cov.replace("classical", "unadjusted"), debiased=True).first_stage.individual
    for name, expected in stages.items():
        table = result.first_stage().loc[name]
        np.testing.assert_allclose(table.estimate, expected.params[table.index])
        np.testing.assert_allclose(table.std_error, expected.std_errors[table.index])
        pd.testing.assert_frame_equal(table, result.first_stage(name))


def test_clustered_tables_equal_pyfixest(frame):
    result = hdiv.fit(frame, **ROLES, cluster="g", absorb="f", weights="w", standardize=False)
    for outcome, table in (("d", result.first_stage()), ("y", result.reduced_form())):
        formula = f"{outcome} ~ z_0 + z_1 + z_2 + x_0 + x_1 | f"
        expected = pyfixest.feols(formula, frame, vcov={"CRV1": "g"}, weights="w").tidy()
        np.testing.assert_allclose(table, expected.loc[table.index], rtol=1e-5, atol=1e-12)


def test_two_way_tables_are_those_of_ols(frame):
    table = hdiv.fit(frame, **ROLES, method="2sls", cluster=["g", "h"]).reduced_form(level=0.9)
    expected = hdiv.fit(frame, outcome="y", controls=["z_*", "x_*"], method="ols", cluster=["g", "h"]).tidy(0.9)
    np.testing.assert_allclose(table, expected.loc[table.index], atol=1e-12)


@pytest.mark.parametrize("method", ["refit", "ujive"])
def test_judges_are_relative_to_the_last_of_their_court(cases, method):
    result = hdiv.fit(cases, "y ~ [d ~ C(judge)]", absorb="court", method=method)
    assert sample_of(result).columns.sets
    table, by_judge = result.first_stage().dropna(), cases.groupby("judge").d
    assert len(table) == 160 - 20
    assert table.estimate["C(judge)[T.9]"] == pytest.approx(by_judge.mean()[9] - by_judge.mean()[15])
    variances = by_judge.var(ddof=0) / by_judge.size() * 14_000 / (14_000 - 160)
    assert table.std_error["C(judge)[T.9]"] == pytest.approx(np.sqrt(variances[9] + variances[15]))


def test_a_judges_own_cluster_gives_no_standard_error(cases):
    table = hdiv.fit(cases, "y ~ x + [d ~ C(judge)]", absorb="court", cluster="judge", method="2sls").first_stage()
    assert table.estimate.notna().all()
    assert table.std_error.isna().all()


def test_selected_controls_give_the_double_selection_regression(iv_frame, tmp_path):
    frame = iv_frame(150, 200, 1)
    frame["z_0"] += frame.x_1
    result = hdiv.fit(frame, **ROLES, splits=1, tuning={"controls": "select"}, cache=tmp_path)
    first_stage = result.first_stage()
    chosen = np.array(result.controls)[stage_record(tmp_path, "held_controls")["chosen"]].tolist()
    assert {"x_0", "x_1"} <= set(chosen)
    short = hdiv.fit(frame, **ROLES | {"controls": chosen})
    np.testing.assert_allclose(first_stage, short.first_stage(), atol=1e-12)
    np.testing.assert_allclose(result.reduced_form(), short.reduced_form(), atol=1e-12)
    assert result.residuals().corr(short.residuals()) > 0.9


def test_balancing_removes_the_bias_from_many_faint_controls():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((1000, 600))).add_prefix("x_")
    confounder = frame.sum(axis=1) / np.sqrt(600)
    frame["z_0"] = confounder + rng.standard_normal(1000)
    frame["d"] = frame.z_0 + confounder + rng.standard_normal(1000)
    result = hdiv.fit(frame.assign(y=frame.d + rng.standard_normal(1000)), **ROLES, splits=1)
    unadjusted = np.polyfit(frame.z_0, frame.d, 1)[0]
    assert abs(result.first_stage().estimate.item() - 1) < (unadjusted - 1) / 3


def test_more_instruments_than_rows_have_a_plot_but_no_table(iv_frame):
    result = hdiv.fit(iv_frame(80, 2, 100), **ROLES, splits=2)
    with pytest.raises(hdiv.InputError, match="may fit every row"):
        result.first_stage()
    assert len(result.plot("first_stage").axes) == 2


@pytest.mark.parametrize("method", ["2sls", "ols"])
def test_residuals_are_in_the_users_rows_and_units(frame, method):
    frame = frame.set_axis([f"case {i // 2}" for i in range(400)])
    frame.iloc[[3, 399], 0] = np.nan
    result = hdiv.fit(frame, **ROLES, method=method, weights="w", absorb="f", where="age > 30", targets="x_0")
    is_used = (frame.y.notna() & (frame.age > 30)).to_numpy()
    used = frame[is_used].reset_index(drop=True)
    controls = used.filter(like="x_").join(pd.get_dummies(used.f, prefix="f", dtype=float))
    parts = (controls, used.d, used.filter(like="z_")) if method == "2sls" else (controls.join(used.d), None, None)
    frame["e"] = result.residuals()
    np.testing.assert_allclose(frame.e[is_used], IV2SLS(used.y, *parts, weights=used.w).fit().resids, atol=1e-8)
    assert frame.e[~is_used].isna().all()


def test_other_sources_are_numbered_by_row(frame, tmp_path):
    frame.loc[5, "y"] = np.nan
    frame.to_csv(tmp_path / "data.csv", index=False)
    expected = hdiv.fit(frame, **ROLES, method="2sls").residuals()
    for data in (tmp_path / "data.csv", pa.table(frame)):
        pd.testing.assert_series_equal(hdiv.fit(data, **ROLES, method="2sls").residuals(), expected)


@pytest.mark.parametrize("method", ["2sls", "refit"])
def test_the_fitted_instrument_and_the_plot_give_the_estimate(frame, method):
    result = hdiv.fit(frame, **ROLES, method=method, weights="w")
    instrument = result.fitted_instrument().d
    assert (instrument * frame.w) @ frame.y / ((instrument * frame.w) @ frame.d) == pytest.approx(result.params["d"])
    assert (instrument * frame.w) @ frame.d / (instrument**2 @ frame.w) == pytest.approx(1)
    first, reduced = result.plot("first_stage").axes
    slopes = [np.polyfit(*ax.lines[0].get_data(), 1)[0] for ax in (first, reduced)]
    assert slopes == pytest.approx([1, result.params["d"]])
    assert reduced.lines[1].get_ydata().mean() == pytest.approx(result.outcome_mean, rel=0.2)


def test_the_leniency_of_judges_leaves_out_the_case(cases):
    alone = pd.DataFrame({"y": [1.0], "d": 1.0, "judge": 999, "court": 0, "x": 0.0}, index=["alone"])
    result = hdiv.fit(pd.concat([alone, cases]), "y ~ [d ~ C(judge)]", method="ujive")
    leniency, by_judge = result.fitted_instrument().d, cases.groupby("judge").d
    others = (by_judge.transform("sum") - cases.d) / (by_judge.transform("size") - 1)
    assert np.isnan(leniency["alone"])
    np.testing.assert_allclose(leniency.iloc[1:], others - others.mean(), atol=2e-4)


def test_a_binary_instrument_gives_two_bins(frame):
    result = hdiv.fit(frame.assign(z=frame.z_0 > 1), "y ~ [d ~ z]", method="2sls")
    means = frame.groupby(frame.z_0 > 1).d.mean()
    np.testing.assert_allclose(result.plot("first_stage").axes[0].lines[1].get_ydata(), means)


@pytest.mark.parametrize("method", ["2sls", "ujive", "refit"])
def test_balance_is_the_same_model_with_another_outcome(frame, method):
    frame.loc[:9, "age"] = np.nan
    settings = {"method": method, "cluster": "g", "absorb": "f", "weights": "w", "where": "h > 2"}
    result = hdiv.fit(frame, **ROLES, **settings, keep="x_0", targets="all")
    table = result.balance_test(["x_0", "age"])
    for name, controls in (("x_0", "x_1"), ("age", "x_*")):
        expected = hdiv.fit(frame, **ROLES | {"outcome": name, "controls": controls}, **settings)
        np.testing.assert_allclose(table.loc[name], [*expected.tidy().loc["d"], expected.outcome_mean, expected.nobs])
    assert list(result.balance_test().index) == ["x_0", "x_1"]


@pytest.mark.parametrize("method", ["refit", "ujive", "paper"])
def test_covariates_that_share_the_fits_columns_get_the_numbers_of_their_own_fits(frame, method):
    frame = frame.assign(height=frame.age**2, twin=2 * frame.z_0)
    settings = {"method": method, "cluster": "g", "absorb": "f", "weights": "w", "splits": 2}
    with pytest.warns(UserWarning, match="'z_0' is a copy of 'twin'"):
        table = hdiv.fit(frame, **ROLES, **settings).balance_test(["age", "twin", "height"])
    assert np.isnan(table.estimate["twin"])
    for name in ("age", "height"):
        expected = hdiv.fit(frame, **ROLES | {"outcome": name}, **settings)
        np.testing.assert_allclose(table.loc[name], [*expected.tidy().loc["d"], expected.outcome_mean, expected.nobs])


def test_balance_takes_out_what_is_built_from_the_covariate(frame):
    result = hdiv.fit(frame, "y ~ age + I(age**2) + C(f) + [d + d2 ~ z_0 + z_1 + z_2]", method="2sls")
    table = result.balance_test(["age", "f", "x_0"]).loc["d2"]
    assert list(table.index) == ["age", *(f"C(f)[T.{level}]" for level in range(1, 7)), "x_0"]
    for name, model in (("age", "age ~ C(f)"), ("C(f)[T.2]", "two ~ age + I(age**2)")):
        expected = hdiv.fit(frame.assign(two=frame.f == 2), f"{model} + [d + d2 ~ z_0 + z_1 + z_2]", method="2sls")
        assert table.estimate[name] == pytest.approx(expected.params["d2"])


def test_balance_refuses_what_it_cannot_test(frame, tmp_path):
    frame.assign(flat=1).to_csv(tmp_path / "data.csv")
    result = hdiv.fit(tmp_path / "data.csv", **ROLES, method="2sls")
    for name, message in (("aeg", "Did you mean 'age'"), ("flat", "balance test of 'flat'.*constant"), ("d", "role")):
        with pytest.raises(hdiv.InputError, match=message):
            result.balance_test(name)
    frame.assign(z_0=frame.z_0[::-1].to_numpy()).to_csv(tmp_path / "data.csv")
    with pytest.raises(hdiv.InputError, match="changed since this fit"):
        result.balance_test()


def test_a_saved_result_keeps_its_tables_and_no_rows(frame, tmp_path):
    result = hdiv.fit(frame, **ROLES, method="2sls", cluster="g")
    result.residuals()
    result.save(tmp_path)
    for copy in (hdiv.load(tmp_path), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.first_stage(), result.first_stage())
        pd.testing.assert_frame_equal(copy.reduced_form(), result.reduced_form())
        for call in (copy.residuals, copy.fitted_instrument, copy.balance_test):
            with pytest.raises(hdiv.InputError, match="a saved result holds none"):
                call()


def test_a_large_table_is_saved_once_it_was_asked_for(cases, tmp_path):
    result = hdiv.fit(cases, "y ~ [d ~ C(judge)]", method="2sls")
    result.save(tmp_path)
    with pytest.raises(hdiv.InputError, match="--first-stage"):
        hdiv.load(tmp_path).first_stage()
    table = result.first_stage()
    result.save(tmp_path)
    pd.testing.assert_frame_equal(hdiv.load(tmp_path).first_stage(), table)


def test_the_command_line(frame, tmp_path):
    frame.to_csv(tmp_path / "data.csv")
    formula = "y ~ x_0 + [d ~ z_0 + z_1]"
    asked = ["fit", tmp_path / "data.csv", "--formula", formula, "--method", "fuller", "--tuning", "fuller=4"]
    asked += ["--first-stage", "--balance", "age,x_0", "--weak-iv-test", "clr", "--cache", tmp_path / "cache"]
    found = json.loads(command(*asked, "--json", "--out", tmp_path / "out"))
    result = hdiv.fit(frame, formula, method="fuller", tuning={"fuller": 4})
    assert found["first_stage"]["d"]["z_1"] == pytest.approx(result.first_stage().loc["z_1"].to_dict())
    assert found["reduced_form"]["z_0"] == pytest.approx(result.reduced_form().loc["z_0"].to_dict())
    assert found["balance"]["d"]["age"] == pytest.approx(result.balance_test("age").loc["age"].to_dict())
    np.testing.assert_allclose(found["weak_iv_sets"]["sets"]["d"], result.weak_iv_set(test="clr"))
    assert "<h2>First stage</h2>" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    text = command(*asked)
    assert all(title in text for title in ("First stage of d", "Reduced form", "Balance", "likelihood-ratio"))
