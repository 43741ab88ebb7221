import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS
from scipy.stats import norm, t

import hdiv
from hdiv import InputError

from .helpers import split_rows, with_splits

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


@pytest.fixture(scope="module")
def frame(iv_frame):
    return iv_frame(200, 30)


@pytest.fixture(scope="module")
def result(frame):
    return hdiv.fit(frame, **ROLES, targets=["d", "x_0", "x_1"], method="paper", splits=5)


def test_pooling_is_by_the_median(result):
    estimates, errors = result.split_estimates, result.split_std_errors
    assert estimates["d"].nunique() == 5
    np.testing.assert_allclose(result.params, estimates.median())
    np.testing.assert_allclose(result.std_errors**2, (errors**2 + (estimates - estimates.median()) ** 2).median())
    np.testing.assert_allclose(result.pvalues, 2 * norm.sf(abs(result.params / result.std_errors)))
    np.testing.assert_allclose(result.conf_int(0.9).upper, result.params + norm.ppf(0.95) * result.std_errors)


def test_failed_splits_widen_the_interval_and_half_of_them_end_it(result):
    estimates = pd.DataFrame({"d": [1, 2, 3, 4], "x_0": [1, 2, 3, np.nan], "x_1": [1, np.nan, np.nan, 4]})
    pooled = with_splits(result, estimates, np.eye(3))
    np.testing.assert_allclose(pooled.params, [2.5, 2, np.nan])
    np.testing.assert_allclose(pooled.std_errors**2, [2.25, 2, np.nan])


def unsteady(iv_frame, seed):
    """The instruments are so weak that the paper's threshold removes them in some splits. Its warnings, by code."""
    result = hdiv.fit(iv_frame(100, 4, 4, seed, strength=0.2), **ROLES, method="paper", splits=5, targets=["x_1", "d"])
    return result, {warning.code: warning.message for warning in result.warnings}


@pytest.mark.parametrize(("seed", "failures", "code"), [(0, 1, "unidentified_splits"), (1, 3, "not_identified")])
def test_a_target_that_fails_in_some_splits_is_told_from_one_that_is_lost(iv_frame, seed, failures, code):
    result, warned = unsteady(iv_frame, seed)
    assert result.split_estimates.isna().sum().to_dict() == {"x_1": 0, "d": failures}
    assert warned.keys() & {"unidentified_splits", "not_identified"} == {code}
    assert warned[code].startswith(f"'d' is not identified in {failures} of 5 splits:")


def test_more_splits_asks_for_enough_to_end_the_warning(iv_frame):
    """The median of S normal draws has a standard error of 1.25σ/√S, and hdiv warns where that is over 0.15."""
    (noisy, warned), (steady, not_warned) = (unsteady(iv_frame, seed) for seed in (0, 2))
    noise = 1.25 * noisy.diagnostics.split_spread["d"]
    assert f"'d' by about {noise / np.sqrt(5):.2f} standard errors" in warned["more_splits"]
    asked = int(re.search(r"splits=(\d+)", warned["more_splits"])[1])
    assert noise / np.sqrt(asked) <= 0.15 < noise / np.sqrt(asked - 10)
    assert 0.1 < 1.25 * steady.diagnostics.split_spread.max() / np.sqrt(5) < 0.15
    assert "more_splits" not in not_warned


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_pooled_covariance_is_positive_semidefinite(result, seed, splits):
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((splits, 4, 2)) * rng.lognormal(0, 2, (splits, 4, 1))
    estimates = pd.DataFrame(rng.standard_normal((splits, 4))).add_prefix("x_")
    cov = with_splits(result, estimates, roots @ roots.mT).cov.to_numpy()
    assert np.linalg.eigvalsh(cov)[0] > -1e-12 * cov.max()


@pytest.fixture(scope="module")
def split_covs(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    result.save(folder)
    return np.stack(split_rows(folder)["cov"]).reshape(5, 3, 3)


@pytest.mark.parametrize("form", [{"d": 1, "x_0": -2}, [1, -2, 0], "d - 2*x_0", "d = 2 x_0", "(2*d - 4*x_0)/2 = 0"])
def test_a_combination_is_formed_in_each_split(result, split_covs, form):
    a = np.array([1, -2, 0])
    by_split, variances = result.split_estimates @ a, split_covs @ a @ a
    found = result.lincom(form)
    assert found.estimate == pytest.approx(by_split.median())
    assert found.std_error**2 == pytest.approx(np.median(variances + (by_split - by_split.median()) ** 2))
    assert result.wald_test(form).p_value == pytest.approx(found.p_value)


@pytest.mark.parametrize("method", ["refit", "paper"])
def test_a_combination_may_name_other_coefficients(frame, method):
    narrow, full = (hdiv.fit(frame, **ROLES, method=method, splits=3, targets=t) for t in (None, "all"))
    assert narrow.lincom("d + x_7").upper == pytest.approx(full.lincom("d + x_7").upper)
    assert not full.lincom("d + x_7").warnings
    assert full.lincom(np.ones(31)).warnings[0].code == "diffuse_combination"


def test_wald_matches_linearmodels(frame):
    formula = "y ~ 1 + x_0 + x_1 + [d ~ z_0 + z_1]"
    ours = hdiv.fit(frame, formula, method="2sls").wald_test("d = 1, x_0 + x_1 = 0.1")
    theirs = IV2SLS.from_formula(formula, frame).fit(debiased=True).wald_test(formula="d = 1, x_0 + x_1 = 0.1")
    assert (ours.statistic, ours.df) == pytest.approx((theirs.stat, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dd = 0", "No coefficient is named 'dd'.*Did you mean 'd'"),
        ("d = 0, x_0 = 0, d + x_0 = 1", "rank-deficient: number 3, 'd \\+ x_0 = 1'"),
        ("d * x_0 = 0", "not linear"),
        ("d - d", "no coefficient a weight"),
    ],
)
def test_a_bad_restriction_is_named(result, text, message):
    with pytest.raises(InputError, match=message):
        result.wald_test(text)


@pytest.mark.parametrize(
    ("restrictions", "value"),
    [
        (["d", "x_0 - x_1"], pd.Series({"x_0-x_1": 2, "d": 1})),
        (["d", "x_0 - x_1"], {"x_1": 5, "x_0 - x_1": 2, "d": 1}),
        ([[1, 0, 0], [0, 1, -1]], pd.Series([2, 1], [1, 0])),
        (pd.DataFrame({"x_1": [0, -1], "x_0": [0, 1], "d": [1, 0]}, ["a", "b"]), pd.Series({"b": 2, "a": 1})),
    ],
)
def test_values_go_by_their_labels(result, restrictions, value):
    expected = result.wald_test("d = 1, x_0 - x_1 = 2")
    assert result.wald_test(restrictions, value).statistic == pytest.approx(expected.statistic)


def test_values_with_other_labels_are_refused(result):
    with pytest.raises(InputError, match="one number labelled 'x_0', and has 0"):
        result.wald_test(["d", "x_0"], pd.Series({"d": 1, "x_1": 0}))


def test_the_critical_value_matches_a_multiplier_bootstrap_of_scores(result):
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((80, 200)) + 1.5 * rng.standard_normal((80, 1))
    largest = np.abs(rng.standard_normal((40_000, 80)) @ scores / np.linalg.norm(scores, axis=0)).max(axis=1)
    joint = with_splits(result, pd.DataFrame(np.zeros((1, 200))).add_prefix("x_"), scores.T @ scores)
    critical = joint.conf_int(simultaneous=True).upper / joint.std_errors
    assert critical.to_numpy() == pytest.approx(np.quantile(largest, 0.95), abs=0.04)


def test_romano_wolf_is_sidaks_step_down_for_independent_estimates(result):
    z = np.array([1.0, -2.6, 2.2, np.nan])
    expected = 1 - (1 - 2 * norm.sf(np.abs(z))) ** np.array([1, 3, 2, 1])
    independent = with_splits(result, pd.DataFrame([z]).add_prefix("x_"), np.eye(4))
    np.testing.assert_allclose(independent.romano_wolf(), expected, atol=0.006)


def test_simultaneous_intervals_are_wider_and_repeatable(result):
    joint = result.conf_int(simultaneous=True)
    assert (joint.upper > result.conf_int().upper).all()
    pd.testing.assert_frame_equal(joint, result.conf_int(simultaneous=True))


@pytest.fixture(scope="module")
def few(result, split_covs):
    """The same result, with 4, 9 and infinite degrees of freedom at the median."""
    dofs = np.transpose([[2, 3, 4, 8, 30], [9] * 5, [5, 5, np.inf, np.inf, np.inf]])
    return with_splits(result, result.split_estimates, split_covs, dofs)


def test_intervals_and_p_values_use_each_targets_degrees_of_freedom(few):
    assert few.dof.to_dict() == {"d": 4, "x_0": 9, "x_1": np.inf}
    critical = [t.ppf(0.95, 4), t.ppf(0.95, 9), norm.ppf(0.95)]
    np.testing.assert_allclose(few.conf_int(0.9).upper, few.params + critical * few.std_errors)
    np.testing.assert_allclose(few.tidy()["Pr(>|t|)"], 2 * t.sf(few.tstats.abs(), [4, 9, np.inf]))


def test_a_combination_uses_the_least_degrees_of_freedom(few):
    found = few.lincom("x_0 + x_1")
    assert found.dof == 9
    assert found.upper == pytest.approx(found.estimate + t.ppf(0.975, 9) * found.std_error)
    assert found.p_value == pytest.approx(few.wald_test("x_0 + x_1").p_value)


def test_simultaneous_inference_under_t_is_sidaks_for_independent_estimates(few):
    estimates = pd.DataFrame([[3.0, 2.0, 1.0]] * 5, columns=few.params.index)
    independent = with_splits(few, estimates, np.eye(3), few.dof)
    critical = t.ppf((1 + 0.95 ** (1 / 3)) / 2, [4, 9, np.inf])
    np.testing.assert_allclose(independent.conf_int(simultaneous=True).upper - [3, 2, 1], critical, rtol=0.02)
    np.testing.assert_allclose(independent.romano_wolf(), 1 - (1 - independent.pvalues) ** [3, 2, 1], atol=0.008)
