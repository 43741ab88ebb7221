import json

import numpy as np
import pytest
from scipy.stats import chi2

import hdiv
from hdiv.analysis import Analysis
from hdiv.spec import Spec

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.mark.parametrize("clustered", [False, True])
def test_a_small_model_is_2sls_with_jackknife_residuals(iv_frame, clustered):
    frame = iv_frame(200, 4, 3).assign(g=np.arange(200) // 5)
    result = hdiv.fit(frame, **ROLES, cluster="g" if clustered else None)
    W = np.c_[frame.filter(like="x_"), np.ones(200)]
    X, Z = np.c_[frame.d, W], np.c_[frame.filter(like="z_"), W]
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    H = fitted @ np.linalg.inv(fitted.T @ fitted)
    residuals = frame.y.to_numpy() - X @ (H.T @ frame.y)
    centred = fitted[:, :-1] - fitted[:, :-1].mean(0)
    hat = centred @ np.linalg.pinv(centred) if clustered else fitted @ H.T
    units = np.arange(200).reshape(-1, 5 if clustered else 1)
    scores = [H[i, 0] @ np.linalg.solve(np.eye(len(i)) - hat[np.ix_(i, i)], residuals[i]) for i in units]
    assert result.splits == 1
    assert result.params["d"] == pytest.approx(H[:, 0] @ frame.y)
    assert result.std_errors["d"] == pytest.approx(np.linalg.norm(scores), rel=1e-5)


def test_estimate_is_the_lasso_plus_its_correction(iv_frame):
    job = Analysis.from_data(iv_frame(120, 200, 30), Spec.of(**ROLES, targets=["d", "x_1"])).job
    y, X, held = job.inputs["y"], job.inputs["X"], {}
    found = job.record("covariance", 0, held)
    H = np.c_[held["first_stage"].fitted, X[:, 1:]] @ held["theta_m"].rows.T
    beta, support = held["iv_lasso"].coefficients, held["iv_lasso"].support
    np.testing.assert_allclose(found.estimate, beta[[0, 2]] + H.T @ (y - X @ beta) / 120)
    # The remainder of the paper's decomposition vanishes on the selected columns.
    np.testing.assert_allclose((H.T @ X / 120)[:, support], np.eye(201)[[0, 2]][:, support], atol=1e-9)


def test_more_columns_than_rows(iv_frame):
    result = hdiv.fit(iv_frame(150, 300, 200), **ROLES, targets=["d", "x_0", "x_1", "x_9"], splits=3)
    assert (np.abs(result.params - [1, 1, -1, 0]) < 3 * result.std_errors).all()
    assert result.std_errors.max() < 0.15
    assert (result.diagnostics.selected_controls[["x_0", "x_1"]] == 1).all()
    assert result.diagnostics.selected_controls.mean() < 0.1


@pytest.mark.parametrize("name", ["ajr", "pension"])
def test_it_agrees_with_2sls_where_that_is_sound(shared_data, name):
    case = json.loads((shared_data / "reference.json").read_text())["cases"][name]
    result = hdiv.fit(shared_data / case["file"], **{role: case[role] for role in ROLES})
    assert abs(result.params.iloc[0] - case["tsls"]["estimate"]) < case["tsls"]["se_hc1"] / 4


@pytest.mark.parametrize("method", ["refit", "paper"])
def test_kept_controls_are_always_used(iv_frame, method):
    names = ["x_20", "x_21", "x_22"]
    free, kept = (hdiv.fit(iv_frame(120, 40), **ROLES, method=method, splits=2, keep=k) for k in (None, names))
    assert kept.diagnostics.selected_controls[names].min() == 1 > free.diagnostics.selected_controls[names].min()


@pytest.mark.parametrize("instruments", [1, 3, 40])
def test_noise_instruments_warn_and_give_a_wide_set(iv_frame, instruments):
    result = hdiv.fit(iv_frame(300, 60, instruments, strength=0), **ROLES)
    assert "weak_instruments" in codes(result)
    assert sum(upper - lower for lower, upper in result.weak_iv_set(0.99)) == np.inf
    assert "Weak-instrument robust 95% confidence set" in result.summary()


def test_strong_instruments_do_not_warn_and_the_set_is_near_the_interval(iv_frame):
    result = hdiv.fit(iv_frame(2000, 8, 1), **ROLES)
    assert not result.warnings
    np.testing.assert_allclose(result.weak_iv_set(), result.conf_int(), atol=0.02)


def test_strength_is_conditional_on_the_other_regressors(iv_frame):
    frame = iv_frame(1000, 4, 4)
    frame["d2"] = frame.d + np.random.default_rng(1).standard_normal(1000)
    result = hdiv.fit(frame, **ROLES | {"endogenous": ["d", "d2"]})
    assert "weak_instruments" in codes(result)
    with pytest.raises(hdiv.InputError, match="exactly one endogenous"):
        result.weak_iv_set()


def test_the_set_ends_where_the_anderson_rubin_test_rejects(iv_frame):
    frame = iv_frame(400, 2, 3, strength=0.4)
    W = np.c_[np.ones(400), frame.filter(like="x_")]
    annihilator = np.eye(400) - W @ np.linalg.pinv(W)
    Z = annihilator @ frame.filter(like="z_").to_numpy()
    ((lower, upper),) = hdiv.fit(frame, **ROLES).weak_iv_set(0.9)
    for b in (lower, upper):
        errors = annihilator @ (frame.y - b * frame.d).to_numpy()
        scores = Z * (errors / np.diag(annihilator))[:, None]
        assert errors @ Z @ np.linalg.solve(scores.T @ scores, Z.T @ errors) == pytest.approx(chi2.ppf(0.9, 3))


def test_invalid_instruments_are_flagged_and_can_empty_the_set(iv_frame):
    frame = iv_frame(1000, 2, 3)
    result = hdiv.fit(frame.assign(y=frame.y + frame.z_0 - frame.z_1), **ROLES)
    assert "overidentification" in codes(result)
    assert result.weak_iv_set() == []


@pytest.mark.parametrize("method", ["refit", "paper", "2sls"])
def test_repeating_rows_within_clusters_adds_no_precision(iv_frame, method):
    frame = iv_frame(300).rename_axis("g").reset_index()
    once = hdiv.fit(frame, **ROLES, method=method, splits=5)
    repeated = hdiv.fit(frame.loc[frame.index.repeat(4)], **ROLES, method=method, splits=5, cluster="g")
    assert repeated.n_clusters == {"g": 300}
    assert repeated.std_errors["d"] == pytest.approx(once.std_errors["d"], rel=0.2)
    np.testing.assert_allclose(repeated.weak_iv_set(), once.weak_iv_set(), atol=0.02)


def test_few_clusters_warn_and_one_is_refused(iv_frame):
    assert "few_clusters" in codes(hdiv.fit(iv_frame().assign(g=np.arange(300) % 4), **ROLES, cluster="g"))
    with pytest.raises(hdiv.InputError, match="'g' has only one cluster"):
        hdiv.fit(iv_frame().assign(g=1), **ROLES, cluster="g")
