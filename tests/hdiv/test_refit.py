"""`refit` and `ujive` against their formulas, written out naively with n × n matrices or by refitting."""

import json

import numpy as np
import pandas as pd
import pytest

import hdiv

from .helpers import job_of, stage_record

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


def codes(result):
    return {warning.code for warning in result.warnings}


def annihilator(*columns):
    matrix = np.column_stack(columns).astype(float)
    return np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(float)


def judged(n=240, seed=0):
    """Three judges in each of four courts, with a control, weights, and clusters that cut across both."""
    rng = np.random.default_rng(seed)
    judge, (x, u, v) = rng.integers(12, size=n), rng.standard_normal((3, n))
    d = 0.8 * (judge % 3) + 0.5 * x + 0.6 * u + v
    labels = {"judge": judge, "court": judge // 3, "week": rng.integers(30, size=n), "desk": rng.integers(25, size=n)}
    return pd.DataFrame({"y": d + x + judge // 3 + u, "d": d, "x": x, "w": rng.uniform(0.5, 2, n)} | labels)


@pytest.mark.parametrize("clustered", [False, True])
def test_one_instrument_is_2sls_with_adjusted_residuals(iv_frame, clustered):
    frame = iv_frame(200, 4, 1).assign(g=np.arange(200) // 5)
    frame["y"] += np.abs(frame.z_0) * np.random.default_rng(1).standard_normal(200)
    result = hdiv.fit(frame, **ROLES, cluster="g" if clustered else None)
    W = np.c_[frame.filter(like="x_"), np.ones(200)]
    z = annihilator(W) @ frame.z_0
    h, M = z / (z @ frame.d), annihilator(W, z)
    residuals = M @ (frame.y - h @ frame.y * frame.d)
    units = np.arange(200).reshape(-1, 5 if clustered else 1)
    if clustered:
        roots = [
            (vectors / np.sqrt(values)) @ vectors.T
            for values, vectors in (np.linalg.eigh(M[np.ix_(g, g)]) for g in units)
        ]
        variance = sum((h[g] @ root @ residuals[g]) ** 2 for g, root in zip(units, roots, strict=True))
    else:
        overshoot = h**2 @ (1 / np.diag(M) - 1) * (residuals @ residuals) / (200 - 6)
        variance = np.sum((h * residuals / np.diag(M)) ** 2) - overshoot
    shares = (h[units] ** 2).sum(1)
    assert result.splits == 1
    assert result.params["d"] == pytest.approx(h @ frame.y)
    assert result.std_errors["d"] == pytest.approx(np.sqrt(variance), rel=1e-4)
    assert result.dof["d"] == pytest.approx(shares.sum() ** 2 / (shares**2).sum() - 1)


def test_many_controls_with_clusters_get_the_jackknife_less_its_overshoot(iv_frame):
    frame = iv_frame(200, 40, 1).assign(g=np.arange(200) // 5)
    frame["y"] += 2 * frame.z_0.groupby(frame.g).transform("mean") * np.cos(frame.g)
    W = np.c_[frame.filter(like="x_"), np.ones(200)]
    z = annihilator(W) @ frame.z_0
    h, M = z / (z @ frame.d), annihilator(W, z)
    residuals = M @ (frame.y - h @ frame.y * frame.d)
    units = np.arange(200).reshape(-1, 5)
    adjusted = np.array([np.linalg.solve(M[np.ix_(g, g)], h[g]) for g in units])
    jackknife, expected = ((adjusted * residuals[units]).sum(1) ** 2).sum(), (adjusted * h[units]).sum()
    variance = jackknife - min(residuals @ residuals / 158, jackknife / expected) * (expected - h @ h)
    assert hdiv.fit(frame, **ROLES, cluster="g").std_errors["d"] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "week"])
def test_the_instrument_comes_from_regressions_that_never_saw_the_unit(cluster, weights):
    frame = judged()
    result = hdiv.fit(frame, "y ~ x + [d ~ C(judge)]", absorb="court", cluster=cluster, weights=weights)
    root = np.sqrt(frame.w.to_numpy() if weights else np.ones(240))
    W, E = np.c_[frame.x, dummies(frame.court)] * root[:, None], dummies(frame.judge) * root[:, None]
    y, d, M = frame.y.to_numpy() * root, frame.d.to_numpy() * root, annihilator(W)
    units, instrument = frame.week.to_numpy() if cluster else np.arange(240), np.empty(240)
    for unit in np.unique(units):
        seen = units != unit
        coefficients = np.linalg.lstsq(np.c_[E, W][seen], d[seen])[0][:12]
        instrument[~seen] = (M @ E)[~seen] @ coefficients
    assert result.params["d"] == pytest.approx(instrument @ M @ y / (instrument @ M @ d))
    assert result.splits == 1
    assert result.diagnostics.instrument_rank == 8
    assert ("its cluster of week" if cluster else "leaves out that row") in result.diagnostics.notes["First stage"]


def test_ujive_as_published_is_its_formula_and_drops_rows_of_leverage_one():
    frame = judged()
    frame.loc[:1, "judge"] = [20, 21]
    result = hdiv.fit(frame, "y ~ x + [d ~ C(judge)]", absorb="court", method="ujive", tuning={"as_published": True})
    used = frame[2:]
    M, R = annihilator(used.x, dummies(used.court)), annihilator(used.x, dummies(used.judge))
    G = M - R - np.diag(np.diag(M - R) / np.diag(R)) @ R
    y, d = used.y.to_numpy(), used.d.to_numpy()
    estimate = (G @ d) @ y / ((G @ d) @ d)
    scores = (G @ d) * (M @ (y - estimate * d)) + (G.T @ (y - estimate * d)) * (R @ d)
    assert (result.nobs, len(result.instruments)) == (238, 8)
    assert "singletons" in codes(result)
    assert result.params["d"] == pytest.approx(estimate)
    assert result.std_errors["d"] == pytest.approx(np.linalg.norm(scores) / abs((G @ d) @ d))


@pytest.mark.parametrize(
    ("file", "formula", "absorb", "expected"),
    [
        ("ak80", "lwage ~ [education ~ C(qob):C(yob)]", ["yob"], (0.093752, 0.022249, 329_509, 30)),
        (
            "ak80",
            "lwage ~ [education ~ C(qob):C(yob) + C(qob):C(sob)]",
            ["yob", "sob"],
            (0.109567, 0.018674, 329_509, 180),
        ),
        ("fhl", "ln_total_patents_appl ~ [dallowed ~ C(examiner)]", ["ind_year"], (0.323179, 0.099593, 32_515, 4238)),
    ],
)
def test_ujive_matches_manyiv(shared_data, file, formula, absorb, expected):
    settings = {"absorb": absorb, "method": "ujive", "tuning": {"as_published": True}}
    result = hdiv.fit(shared_data / f"{file}.csv.gz", formula, **settings)
    found = (result.params.iloc[0], result.std_errors.iloc[0], result.nobs, len(result.instruments))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["refit", "ujive", "2sls"])
@pytest.mark.parametrize("cluster", [None, "week", "judge", ["week", "desk"]])
def test_nothing_depends_on_the_base_category(method, cluster):
    frame = judged(400).assign(d=lambda f: f.d - 0.6 * (f.judge % 3), judge=lambda f: f.judge + 12 * (f.week % 2))
    results = []
    for order in (1, -1):
        columns = {"z": frame.judge * order, "x": frame.court * order}
        plain = [pd.get_dummies(labels, prefix=role, drop_first=True) for role, labels in columns.items()]
        results.append(hdiv.fit(pd.concat([frame, *plain], axis=1), **ROLES, method=method, cluster=cluster))
    np.testing.assert_allclose(*(result.tidy() for result in results), rtol=1e-7)
    np.testing.assert_allclose(*(result.weak_iv_set() for result in results), rtol=1e-6)


@pytest.mark.parametrize("method", ["refit", "ujive"])
def test_judges_clustered_by_judge_say_what_is_assumed(method):
    by_judge, by_week = (
        hdiv.fit(judged(), "y ~ x + [d ~ C(judge)]", absorb="court", cluster=cluster, method=method)
        for cluster in ("judge", "week")
    )
    assert "instruments_within_clusters" in codes(by_judge) - codes(by_week)
    assert by_judge.params["d"] == pytest.approx(
        hdiv.fit(judged(), "y ~ x + [d ~ C(judge)]", absorb="court", method=method).params["d"]
    )


def test_estimate_is_the_lasso_plus_its_correction(iv_frame, tmp_path):
    frame = iv_frame(120, 200, 30)
    frame = (frame - frame.mean()) / frame.std(ddof=0)
    result = hdiv.fit(frame, **ROLES, targets=["d", "x_1"], tuning={"controls": "select"}, splits=1, cache=tmp_path)
    held = {name: stage_record(tmp_path, name) for name in ("leave_out", "first_stage", "iv_lasso", "theta_m")}
    y, X = frame.y.to_numpy(), frame.filter(regex="d|x_").to_numpy()
    fitted = X[:, :1] - annihilator(np.ones(120), X[:, 1:][:, held["leave_out"]["controls"]]) @ X[:, :1]
    R = np.c_[fitted + held["first_stage"]["instrument"], X[:, 1:]]
    beta, support = held["iv_lasso"]["coefficients"], held["iv_lasso"]["support"]
    H = R @ held["theta_m"]["rows"].T
    np.testing.assert_allclose(result.params, beta[[0, 2]] + H.T @ (y - X @ beta) / 120)
    # The remainder of the paper's decomposition vanishes on the selected columns.
    np.testing.assert_allclose((H.T @ X / 120)[:, support], np.eye(201)[[0, 2]][:, support], atol=1e-9)


@pytest.mark.parametrize(
    ("controls", "choice", "all_kept"),
    [(50, "auto", True), (51, "auto", False), (80, "keep", True), (20, "select", False)],
)
def test_controls_are_kept_up_to_half_of_the_rows(iv_frame, controls, choice, all_kept):
    result = hdiv.fit(iv_frame(100, controls, 1), **ROLES, tuning={"controls": choice})
    assert result.diagnostics.selected_controls.all() == all_kept == (result.diagnostics.balanced is None)


def test_more_columns_than_rows(iv_frame):
    frame = iv_frame(150, 300, 200)
    result = hdiv.fit(frame, **ROLES, targets=["d", "x_0", "x_1", "x_9"], splits=3, tuning={"controls": "select"})
    assert (np.abs(result.params - [1, 1, -1, 0]) < 3 * result.std_errors).all()
    assert result.std_errors.max() < 0.15
    assert (result.diagnostics.selected_controls[["x_0", "x_1"]] == 1).all()
    assert result.diagnostics.selected_controls.mean() < 0.1


@pytest.mark.parametrize("cluster", [None, "g", ["g", "h"]])
def test_a_lasso_picks_out_a_few_strong_instruments(iv_frame, cluster):
    frame = iv_frame(300, 5, 150).assign(g=np.arange(300) // 6, h=np.arange(300) % 43)
    result = hdiv.fit(frame, **ROLES, splits=3, cluster=cluster)
    assert "Lasso" in result.diagnostics.notes["First stage"]
    assert result.diagnostics.selected_instruments[:3].min() == 1
    assert result.split_estimates.d.nunique() == 3
    assert (
        result.std_errors["d"]
        < 1.3 * hdiv.fit(frame, **ROLES | {"instruments": ["z_0", "z_1", "z_2"]}, cluster=cluster).std_errors["d"]
    )


def test_a_fold_removes_controls_and_effects_on_its_own_rows(iv_frame):
    from hdiv.controls.exogenous import exogenous
    from hdiv.first_stage.lasso_folds import _FoldMoments

    frame = iv_frame(90, 6, 12).assign(f=np.arange(90) // 3, g=np.arange(90) % 7)
    inputs = job_of(hdiv.fit(frame, **ROLES, absorb=["f", "g"], splits=1)).inputs
    design, held = exogenous(inputs["Z"], 6), np.random.default_rng(0).random(90) < 0.2
    net_D = design.controls.residuals(inputs["D"])
    moments = _FoldMoments(net_D, design, design.net_instruments.cross(net_D).T, np.ones(12), held, held)
    Z, D = inputs["Z"][:][~held], inputs["D"][~held]
    M = annihilator(Z[:, :6], dummies(frame.f)[~held], dummies(frame.g)[~held])
    np.testing.assert_allclose(moments.gram, Z[:, 6:].T @ M @ Z[:, 6:], atol=1e-7)
    np.testing.assert_allclose(moments.crosses, D.T @ M @ Z[:, 6:], atol=1e-7)


@pytest.mark.parametrize("name", ["ajr", "pension"])
def test_it_agrees_with_2sls_where_that_is_sound(shared_data, name):
    case = json.loads((shared_data / "reference.json").read_text())["cases"][name]
    result = hdiv.fit(shared_data / case["file"], **{role: case[role] for role in ROLES})
    assert abs(result.params.iloc[0] - case["tsls"]["estimate"]) < case["tsls"]["se_hc1"] / 4


@pytest.mark.parametrize("method", ["refit", "paper"])
def test_kept_controls_are_always_used(iv_frame, method):
    names = ["x_20", "x_21", "x_22"]
    free, kept = (
        hdiv.fit(iv_frame(120, 70, strength=2), **ROLES, method=method, splits=2, keep=k) for k in (None, names)
    )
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


@pytest.mark.parametrize("cov", ["robust", "classical"])
def test_the_set_keeps_its_power_with_many_instruments(iv_frame, cov):
    frame = iv_frame(1500, 3, 100)
    frame["d"] += 0.05 * frame.filter(like="z_").sum(axis=1) - 0.7 * frame[["z_0", "z_1", "z_2"]].sum(axis=1)
    result = hdiv.fit(frame.assign(y=iv_frame(1500, 3, 100).eval("y - d") + frame.d), **ROLES, cov=cov, splits=1)
    np.testing.assert_allclose(result.weak_iv_set(), result.conf_int(), atol=0.03)


def test_strength_is_conditional_on_the_other_regressors(iv_frame):
    frame = iv_frame(1000, 4, 4)
    frame["d2"] = frame.d + np.random.default_rng(1).standard_normal(1000)
    assert "weak_instruments" in codes(hdiv.fit(frame, **ROLES | {"endogenous": ["d", "d2"]}))


@pytest.mark.parametrize("method", ["refit", "2sls", "paper"])
def test_a_dummy_for_one_row_is_a_weak_instrument(iv_frame, method):
    frame = iv_frame(600, 2, 1).assign(one=np.arange(600) == 3)
    result = hdiv.fit(
        frame,
        "y ~ x_0 + [d ~ one]",
        method=method,
        splits=1,
        **({"tuning": {"threshold": 0}} if method == "paper" else {}),
    )
    assert {"weak_instruments", "concentrated"} <= codes(result)


@pytest.mark.parametrize("method", ["refit", "ols"])
def test_one_treated_cluster_is_flagged(method):
    unit, period = np.divmod(np.arange(400), 8)
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=400), "unit": unit, "period": period})
    one, half = (
        hdiv.fit(
            frame.assign(policy=(unit < treated) & (period >= 4)),
            "y ~ policy",
            absorb=["unit", "period"],
            cluster="unit",
            method=method,
        )
        for treated in (1, 25)
    )
    assert "concentrated" in codes(one) - codes(half)
    assert one.dof["policy"] == pytest.approx(49 if method == "ols" else 1, abs=0.1)


def test_every_method_reports_the_same_conventional_f(iv_frame):
    frame = iv_frame(300, 5, 20, strength=0.5)
    W = np.c_[np.ones(300), frame.filter(like="x_")]
    without, full = (frame.d @ annihilator(*columns) @ frame.d for columns in ([W], [W, frame.filter(like="z_")]))
    for method in ("refit", "ujive", "2sls", "paper"):
        found = hdiv.fit(frame.assign(z_sum=frame.z_0 + frame.z_1), **ROLES, method=method, splits=1).diagnostics
        assert found.conventional_f["d"] == pytest.approx((without - full) / 20 / (full / 274))
        assert found.instrument_rank == 20


def test_the_classical_set_is_that_of_ivmodels(iv_frame):
    from ivmodels.confidence_set import ConfidenceSet
    from ivmodels.tests import inverse_anderson_rubin_test

    frame = iv_frame(400, 2, 3, strength=0.4)
    Z, W = (frame.filter(like=prefix).to_numpy() for prefix in ("z_", "x_"))
    theirs = inverse_anderson_rubin_test(Z, frame[["d"]].to_numpy(), frame.y.to_numpy(), C=W)
    expected = ConfidenceSet.from_quadric(theirs).boundaries
    np.testing.assert_allclose(hdiv.fit(frame, **ROLES, cov="classical").weak_iv_set(), expected, rtol=1e-6)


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
