"""Faults that real data have, for every method."""

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv import InputError

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


@pytest.fixture(params=["refit", "paper", "2sls", "ols"])
def fit(request):
    def run(data, formula=None, **settings):
        return hdiv.fit(data, formula, **({} if formula else ROLES) | {"method": request.param, "splits": 2} | settings)

    run.method = request.param
    return run


@pytest.fixture
def frame(iv_frame):
    return iv_frame(240, 30)


def assert_same(first, second, rtol=1e-9):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol)
    np.testing.assert_allclose(first.std_errors, second.std_errors, rtol=rtol)


def test_missing_rows_are_dropped_and_counted(fit, frame):
    frame = frame.assign(g=(np.arange(240) % 40).astype(str), w=1.0 + np.arange(240) % 3, unused=np.nan)
    frame.loc[[0, 1], "x_3"], frame.loc[1, "y"], frame.loc[5, "g"], frame.loc[9, "w"] = np.nan, np.nan, None, np.nan
    result = fit(frame, cluster="g", weights="w")
    assert (result.nobs, result.n_missing, result.missing) == (236, 4, {"x_3": 2, "y": 1, "g": 1, "w": 1})
    assert result.n_clusters == {"g": 40}
    assert_same(result, fit(frame.drop([0, 1, 5, 9]), cluster="g", weights="w"))


def test_infinite_values_are_named(fit, frame):
    with pytest.raises(InputError, match="'x_2' has an infinite value in data row 4"):
        fit(frame.assign(x_2=frame.x_2.mask(frame.index == 3, np.inf)))
    with pytest.raises(InputError, match=r"'log\(inc\)' has an infinite value in data row 1"):
        fit(frame.assign(inc=range(240)), "y ~ log(inc) + [d ~ z_0]")


def test_a_stray_word_is_named(fit, frame):
    with pytest.raises(InputError, match="'x_2' has 'n/k' in data row 8"):
        fit(frame.assign(x_2=frame.x_2.astype(object).mask(frame.index == 7, "n/k")))


def test_text_becomes_dummies(fit, frame):
    result = fit(frame.assign(x_area=["north", "east", "south"] * 80))
    assert result.controls[-2:] == ("x_area[T.north]", "x_area[T.south]")
    assert_same(result, fit(frame.assign(x_n=[1, 0, 0] * 80, x_s=[0, 0, 1] * 80)))


def test_a_binary_column_may_have_any_type(fit, frame):
    flags = frame.d > 0
    kinds = [flags.astype(kind) for kind in (int, "float32", "boolean", "Int8", object)]
    for column in [*kinds, flags.map({True: "TRUE", False: "FALSE"})]:
        assert_same(fit(frame.assign(d=column)), fit(frame.assign(d=flags)), rtol=0)


def test_constants_and_copies_change_nothing(fit, frame):
    clean = fit(frame)
    result = fit(frame.assign(x_one=0.1, x_copy=frame.x_1, x_shifted=frame.x_2 + 7, z_copy=frame.x_0 * 3))
    assert set(result.dropped) - {"z_copy"} == {"x_one", "x_copy", "x_shifted"}
    assert_same(result, clean)
    assert result.diagnostics.omega == clean.diagnostics.omega
    assert result.diagnostics.overidentification == clean.diagnostics.overidentification
    np.testing.assert_equal(*(np.asarray(r.diagnostics.first_stage_f) for r in (result, clean)))


@pytest.mark.parametrize("method", ["refit", "paper", "2sls"])
def test_judges_nested_in_districts(method):
    rng = np.random.default_rng(0)
    judge, u = rng.integers(12, size=2000), rng.standard_normal(2000)
    d = judge % 4 + u + rng.standard_normal(2000)
    frame = pd.DataFrame({"y": d + judge // 4 + u, "d": d})
    frame = frame.join([pd.get_dummies(judge, prefix="z"), pd.get_dummies(judge // 4, prefix="x")])
    result = hdiv.fit(frame, **ROLES, method=method, splits=3)
    assert result.params["d"] == pytest.approx(1, abs=0.3 if method == "paper" else 0.06)
    assert result.diagnostics.overidentification.df == 12 - 3 - 1


def test_empty_cells_and_rare_dummies_give_finite_numbers(fit, frame):
    frame = frame.assign(a=np.arange(240) % 4, b=np.arange(240) % 6, rare=frame.index == 3, once=frame.index == 9)
    result = fit(frame, "y ~ x_0 + x_1 + rare + C(a) * C(b) + [d ~ z_0 + z_1 + z_2 + z_3 + once]")
    assert np.isfinite(result.tidy()).all(axis=None)
    assert "constant" in result.dropped.values()


def test_a_regressor_that_controls_span_is_not_identified(fit, frame):
    with pytest.raises(InputError, match="'d' is not identified: it is spanned by the controls 'x_1', 'x_4'"):
        fit(frame.assign(d=frame.x_1 - 2 * frame.x_4))


@pytest.mark.parametrize("method", ["refit", "paper", "2sls"])
@pytest.mark.parametrize("controls", [8, 400])
def test_too_few_instruments_gives_both_counts(iv_frame, method, controls):
    frame = iv_frame(200, min(controls, 8) if method == "2sls" else controls, 1)
    with pytest.raises(InputError, match="2 endogenous regressors but 1 usable instrument"):
        hdiv.fit(frame, **ROLES | {"endogenous": ["d", "x_2"]}, method=method)
    for instrument in (frame.x_1, frame.x_1 + frame.x_2):
        with pytest.raises(InputError, match=r"'d' is not identified.*0 usable"):
            hdiv.fit(frame.assign(z_0=instrument), **ROLES, method=method)


def test_nothing_endogenous_fits_every_coefficient(fit, frame):
    result = fit(frame, endogenous=None, instruments=None)
    assert len(result.params) == 30
    assert result.params["x_1"] == pytest.approx(-1, abs=0.4)
    assert result.diagnostics.first_stage_f is None
    assert "not applicable" in result.summary()


def test_odd_names_come_back_unchanged(fit, frame):
    names = {"y": "log wage", "d": "T (°C)", "x_0": "größe[1]", "x_1": "a@b", "z_0": "z 0*"}
    renamed, formula = frame.rename(columns=names), "`log wage` ~ `größe[1]` + `a@b` + [`T (°C)` ~ `z 0*`]"
    roles = {"outcome": "LOG WAGE", "endogenous": "T (°C)", "controls": ["größe[1]", "a@b"], "instruments": "z 0*"}
    for result in (fit(renamed, targets="all", **roles), fit(renamed, formula, targets="all")):
        assert (result.outcome, *result.params.index) == ("log wage", "T (°C)", "größe[1]", "a@b")
        assert_same(result, fit(frame, "y ~ x_0 + x_1 + [d ~ z_0]", targets="all"))


def test_units_do_not_matter(fit, frame):
    clean = fit(frame)
    result = fit(frame.assign(d=frame.d * 1e-8, x_0=frame.x_0 * 1e12, x_1=frame.x_1 + 1e9, z_0=frame.z_0 * 1e-8))
    np.testing.assert_allclose(result.conf_int() * 1e-8, clean.conf_int(), rtol=1e-6)


def test_weights_are_analytic(fit, frame):
    frame = frame.assign(w=np.random.default_rng(0).uniform(0.5, 2, 240) * (frame.index > 4))
    result = fit(frame, weights="w")
    assert result.nobs == 235
    assert result.params["d"] != pytest.approx(fit(frame[5:]).params["d"], rel=1e-4)
    assert_same(result, fit(frame[5:].assign(w=frame.w * 1000), weights="w"))


def test_a_glob_skips_columns_that_another_role_names(frame):
    result = hdiv.fit(frame, **ROLES | {"controls": "*", "instruments": ["z_0", "z_1"]}, method="2sls")
    assert set(frame) - set(result.controls) == {"y", "d", "z_0", "z_1"}


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (None, {"controls": ["x_0", "d"]}, "'d' is in both endogenous and controls"),
        (None, {"controls": "w_*"}, "No column matches 'w_\\*'"),
        (None, {"controls": "x_111"}, "Did you mean 'x_11'"),
        (None, {"targets": "z_0"}, "no regressor 'z_0'"),
        (None, {"splits": 0}, "splits must be a whole number of at least 1"),
        (None, {"method": "refitt"}, "Did you mean 'refit'"),
        (None, {"tuning": {"fold": 3}}, "Did you mean 'folds'"),
        (None, {"weights": "x_0"}, "weights 'x_0' have -"),
        (lambda f: f.rename(columns={"x_2": "x_1"}), {}, "2 columns are named 'x_1'"),
        (lambda f: f.head(3), {}, "needs at least .* rows, and has 3"),
        (lambda f: f.assign(y=2.5), {}, "outcome 'y' is constant"),
        (lambda f: f.assign(x_2=np.nan), {}, "missing for 'x_2' in 240"),
    ],
)
def test_bad_input_names_the_culprit(fit, frame, change, settings, message):
    with pytest.raises(InputError, match=message):
        fit(change(frame) if change else frame, **settings)


def test_a_level_in_percent_is_refused(fit, frame):
    with pytest.raises(InputError, match=r"such as 0\.95"):
        fit(frame).conf_int(95)


def test_a_job_too_large_for_memory_is_refused(fit, monkeypatch):
    monkeypatch.setenv("HDIV_MEMORY_GB", "1")
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((60_000, 3)), columns=["y", "d", "z_0"])
    with pytest.raises(InputError, match=r"needs about \d+\.\d GB.*absorb="):
        fit(frame.assign(x_id=pd.Categorical(np.arange(60_000) // 3)), targets="all")


def test_formula_transforms_equal_columns_made_by_hand(fit, frame):
    frame = frame.assign(inc=np.exp(frame.x_0), square=frame.x_1**2, product=frame.z_0 * frame.z_1)
    by_formula = fit(frame, "y ~ np.log(inc) + x_1 + I(x_1**2) + [d ~ z_0 + z_2 + z_0:z_1]")
    assert_same(by_formula, fit(frame, controls=["x_0", "x_1", "square"], instruments=["z_0", "z_2", "product"]))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("open('{path}', 'w')", "cannot use"),
        ("I(x_0.to_csv('{path}'))", "cannot use"),
        ("{{x_0.to_csv('{path}')}}", "cannot use"),
        ("logg(x_0)", "Did you mean 'log'"),
        ("x_0 - 1", "always fits an intercept"),
        ("x_0 | x_1", "absorb="),
        ("x_00", "Did you mean 'x_0'"),
    ],
)
def test_a_formula_takes_only_columns_and_listed_transforms(frame, tmp_path, term, message):
    with pytest.raises(InputError, match=message):
        hdiv.fit(frame, f"y ~ [d ~ z_0] + {term.format(path=tmp_path / 'written')}")
    assert not (tmp_path / "written").exists()
