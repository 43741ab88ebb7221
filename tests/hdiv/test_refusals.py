"""Models that cannot be what the user meant are refused, and their legitimate neighbours are fitted."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS

import hdiv
from hdiv import InputError

from .helpers import LINEAR_METHODS

IV_METHODS = ["refit", "2sls", "liml", "fuller", "ujive", "paper"]
OWN_INSTRUMENT = "'school' is endogenous, but it is an exact combination"


def workers(n=600, noise_columns=0):
    """school = age - experience - 6, and the return to a year of it is 0.1."""
    rng = np.random.default_rng(0)
    ability, near, v, e = rng.normal(size=(4, n))
    data = pd.DataFrame({"age": rng.integers(25, 45, n), "near": near, "school": np.round(12 + near + ability + v)})
    data["experience"] = data.age - data.school - 6
    data["y"] = 0.1 * data.school + 0.03 * data.experience + 0.3 * ability + 0.1 * e
    data = data.assign(firm=rng.integers(20, size=n), w=rng.uniform(1, 3, n), female=rng.integers(2, size=n))
    return data.join(pd.DataFrame(rng.normal(size=(n, noise_columns))).add_prefix("x_"))


def fit(data, formula=None, **settings):
    return hdiv.fit(data, formula, splits=1, n_jobs=1, **settings)


# A regressor that is its own instrument


@pytest.mark.parametrize("method", IV_METHODS)
@pytest.mark.parametrize("settings", [{}, {"absorb": "firm", "weights": "w", "standardize": False}])
def test_a_regressor_that_the_exogenous_columns_span_is_refused(method, settings):
    with pytest.raises(InputError, match=f"{OWN_INSTRUMENT}.*'experience', 'age'\\."):
        fit(workers(), "y ~ female + experience + [school ~ near + age]", method=method, **settings)


@pytest.mark.parametrize(("rows", "others"), [(20_000, 3), (100, 70), (100, 300)], ids=["tall", "square", "wide"])
def test_the_identity_is_found_at_every_shape_and_only_where_it_holds(rows, others):
    data = workers(rows, others).astype("float32")
    roles = {"outcome": "y", "endogenous": "school", "controls": ["x_*", "experience"]}
    with pytest.raises(InputError, match=OWN_INSTRUMENT):
        fit(data, **roles, instruments="age")
    assert np.isfinite(fit(data, **roles, instruments="near").params["school"])


def test_one_row_that_breaks_the_identity_is_noticed_in_tall_data():
    data = workers(20_000)
    data.loc[1, "age"] += 10
    assert fit(data, "y ~ experience + [school ~ age]", method="2sls").nobs == len(data)


def test_absorbed_effects_take_part_in_the_identity():
    with pytest.raises(InputError, match=OWN_INSTRUMENT):
        fit(workers().eval("age = age + w"), "y ~ w + [school ~ age]", absorb="experience")


@pytest.mark.parametrize("method", ["refit", "2sls", "ujive"])
@pytest.mark.parametrize(("rows", "judges"), [(600, 30), (12_000, 400)], ids=["dense", "coded"])
def test_a_regressor_that_is_constant_within_each_judge_is_refused(method, rows, judges):
    data = workers(rows).assign(judge=lambda f: f.index % judges)
    model = {"formula": "y ~ female + [school ~ C(judge)]", "absorb": "firm", "method": method}
    assert fit(data, **model).nobs == rows
    with pytest.raises(InputError, match=OWN_INSTRUMENT):
        fit(data.assign(school=data.groupby("judge").school.transform("mean")), **model)


def test_judges_that_span_the_regressor_are_found_among_more_controls_than_rows():
    data = workers(200, 250).assign(judge=lambda f: pd.Categorical(f.index % 60))
    data["school"] = data.groupby("judge").school.transform("mean")
    with pytest.raises(InputError, match=OWN_INSTRUMENT):
        fit(data, outcome="y", endogenous="school", controls="x_*", instruments="judge")


@pytest.mark.parametrize("size", [{}, {"terms": 5}, {"terms": 5, "basis": "wavelet"}])
def test_a_curve_of_such_a_regressor_is_refused(size):
    with pytest.raises(InputError, match=OWN_INSTRUMENT):
        hdiv.fit_series(workers(), "y ~ experience + [school ~ age]", **size)


def test_the_estimator_refuses_such_a_regressor():
    data = workers()
    with pytest.raises(InputError, match=OWN_INSTRUMENT):
        hdiv.DesparsifiedIVLasso().fit(data[["school", "experience"]], data.y, Z=data[["age", "experience"]])


def test_ols_has_no_instruments_to_object_to():
    assert fit(workers(), "y ~ experience + school:female + [school ~ age]", method="ols").params.notna().all()


@pytest.mark.parametrize("method", ["refit", "2sls", "liml"])
def test_cards_model_is_fitted_though_age_spans_a_sum_of_its_regressors(method):
    """It is exactly identified, so that these methods are all 2SLS."""
    data, brackets = workers(), "[school + experience + I(experience**2) ~ near + age + I(age**2)]"
    theirs = IV2SLS.from_formula(f"y ~ 1 + {brackets}", data).fit(debiased=True)
    result = fit(data, f"y ~ {brackets}", method=method)
    np.testing.assert_allclose(result.params, theirs.params[result.params.index], rtol=1e-5)
    np.testing.assert_allclose(result.std_errors, theirs.std_errors[result.params.index], rtol=0.03)


@pytest.mark.parametrize(
    ("method", "others"), [*((method, 2) for method in IV_METHODS), ("refit", 150), ("paper", 150)]
)
def test_regressors_whose_sum_the_controls_span_are_not_identified(method, others):
    roles = {"endogenous": ["school", "experience"], "controls": ["age", "x_*"], "instruments": ["near", "w", "female"]}
    with pytest.raises(InputError, match=r"'school'.* not identified"):
        fit(workers(120, others), outcome="y", **roles, method=method)


# Stored columns that were built from the regressor


@pytest.mark.parametrize("role", ["controls", "instruments"])
@pytest.mark.parametrize(
    ("recipe", "said"),
    [("school**2", "times 'school'"), ("log(school)", "the logarithm of"), ("school * female", "times 'female'")],
)
def test_a_stored_column_that_was_built_from_the_regressor_is_refused(role, recipe, said):
    data = workers().eval(f"extra = {recipe}").astype("float32")
    data.loc[::7, "near"] = np.nan
    roles = {"outcome": "y", "endogenous": "school", "controls": ["female"], "instruments": ["near"]}
    with pytest.raises(InputError, match=f"'extra' is taken as exogenous, but it is .*{said}"):
        fit(data, **roles | {role: [*roles[role], "extra"]}, where="age > 30")


def test_a_glob_that_catches_an_expanded_product_of_dummies_is_refused():
    data = hdiv.expand(workers().assign(college=lambda f: f.school > 12), ["female", "college"])
    with pytest.raises(InputError, match="'female:college' is taken as exogenous"):
        fit(data, outcome="y", endogenous="college", controls="female*", instruments="near")


def test_offers_are_instruments_where_only_the_offered_take_part_and_one_group_always_does():
    data = workers().assign(offer=lambda f: 1 * (f.near > 0))
    data = data.assign(took=data.offer * ((data.school > 12) | (data.female == 1)), women=data.offer * data.female)
    assert fit(data, "y ~ female + [took ~ offer + women]").params.notna().all()


# Balance


def unbalanced():
    """The instrument is far higher in the south, and for the old."""
    data = workers().assign(region=np.resize(["north", "south", "west"], 600))
    shift = (data.region == "south") + (data.age - 35) / 20
    data = data.assign(near=data.near + shift, school=data.school + shift)
    return data.join(pd.get_dummies(data.region, prefix="in", dtype=float))


@pytest.mark.parametrize("method", ["2sls", "refit"])
def test_a_stored_block_of_dummies_has_the_balance_of_its_category(method):
    stored, coded = (
        fit(unbalanced(), f"y ~ age + {regions} + [school ~ near]", method=method).balance_test()
        for regions in ("in_north + in_south + in_west", "region")
    )
    np.testing.assert_allclose(stored.loc["in_south"], coded.loc["region[T.south]"])
    assert stored.p_value["in_south"] < 1e-6


@pytest.mark.parametrize("settings", [{"method": "2sls"}, {}, {"method": "paper", "standardize": False}])
def test_a_covariate_that_the_controls_span_is_not_passed_as_balanced(settings):
    data = unbalanced().eval("total = age + 1000 * w")
    result = fit(data, "y ~ age + w + [school ~ near]", **settings)
    with pytest.warns(UserWarning, match="'total': The other controls span it, among them 'age', 'w'"):
        table = result.balance_test(["total", "in_south"])
    assert table.p_value.isna().tolist() == [True, False]


@pytest.mark.parametrize("settings", [{"where": "female == 1"}, {"absorb": "female"}])
def test_a_covariate_that_does_not_vary_leaves_the_rest_of_the_table(settings):
    result = fit(unbalanced(), "y ~ [school ~ near]", **settings)
    with pytest.warns(UserWarning, match="balance test of 'female'"):
        table = result.balance_test(["age", "female"])
    pd.testing.assert_frame_equal(table.loc[["age"]], result.balance_test("age"))
    assert np.isnan(table.estimate["female"])
    assert table.nobs["female"] == result.nobs


# A control that is asked about after the fit is checked as a target would have been


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    ("method", "controls"), [*((method, 8) for method in LINEAR_METHODS), ("refit", 70), ("paper", 70)]
)
def test_lincom_refuses_a_control_that_others_span(iv_frame, method, controls, standardize):
    data = iv_frame(120, controls, 3, strength=3).assign(x_sum=lambda f: f.x_0 + 3 * f.x_1)
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    result = fit(data, **roles, method=method, standardize=standardize)
    with pytest.raises(InputError, match="'x_0' is not identified: other controls span it"):
        result.lincom("x_0")
    assert np.isfinite(result.lincom("x_2").estimate)


@pytest.mark.parametrize("method", ["2sls", "refit"])
def test_lincom_refuses_a_coded_dummy_that_finer_ones_span(iv_frame, monkeypatch, method):
    monkeypatch.setattr("hdiv.sample.matrix.CODED_FROM", 0)
    data = iv_frame().assign(county=np.arange(300) % 30, state=np.arange(300) % 10)
    result = fit(data, "y ~ C(state) + C(county) + [d ~ z_0]", method=method)
    with pytest.raises(InputError, match="other controls span it"):
        result.lincom({"C(state)[T.3]": 1})
