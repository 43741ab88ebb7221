"""More controls than can be kept: the default against its formulas in n × n matrices, and on data that need it."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import hdiv

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
RATIOS = np.r_[0, np.geomspace(0.03, 1000, 24)]
"""Of the faint effects' variance to the errors', among which the likelihood chooses."""


def diffuse(n=120, p=150, seed=0, large=3.0):
    """Every control moves the instrument and the outcome a little, and x_0 moves both a lot."""
    rng = np.random.default_rng(seed)
    W, (e, u, v) = rng.standard_normal((n, p)), rng.standard_normal((3, n))
    common = W @ rng.standard_normal(p) / np.sqrt(p) + large * W[:, 0]
    d = common + e + 0.6 * u + 0.8 * v
    return pd.DataFrame(W).add_prefix("x_").assign(z_0=common + e, d=d, y=d + common + u)


def regions(seed, n=200, p=100):
    """The first region of twenty differs from the rest, in the instrument and in the outcome."""
    rng = np.random.default_rng(seed)
    x, (z, u, v, e) = rng.normal(size=(n, p)), rng.normal(size=(4, n))
    region = np.arange(n) % 20
    confounder = x[:, 0] + 3.0 * (region == 0)
    d = z + confounder + u + v
    frame = pd.DataFrame(x).add_prefix("x_").assign(z_0=z + confounder, d=d, y=d + confounder + u + e)
    return frame.assign(region=[f"r{k:02}" for k in region])


def fit_regions(frame, **settings):
    return hdiv.fit(frame, **ROLES | {"controls": ["x_*", "region"]}, n_jobs=1, **settings)


def codes(result):
    return {warning.code for warning in result.warnings}


class Naive:
    """The rule in the rows that the intercept and the leading directions leave. `own` is a target control."""

    def __init__(self, frame, own=None):
        W = frame.filter(like="x_").to_numpy()
        W = (W - W.mean(0)) / W.std(0)
        _, roots, right = np.linalg.svd(W, full_matrices=False)
        rank = (roots > 1e-6).sum()
        others = W * (np.arange(W.shape[1]) != own)
        self.basis = null_space(np.c_[np.ones(len(W)), others @ right[: rank // 10].T].T)
        self.W = self.basis.T @ W
        mean = (roots[rank // 10 :] ** 2).sum() / self.basis.shape[1]
        self.K = self.basis.T @ others @ others.T @ self.basis / mean

    def maker(self, X, ratio):
        precision = np.linalg.inv(np.eye(len(X)) + ratio * self.K)
        return precision - precision @ X @ np.linalg.pinv(X.T @ precision @ X) @ X.T @ precision

    def ratio(self, x, X):
        """By the likelihood of the contrasts that X does not move."""
        contrasts = null_space(X.T)
        k, vectors = np.linalg.eigh(contrasts.T @ self.K @ contrasts)
        variances, squares = 1 + RATIOS[:, None] * k, (x @ contrasts @ vectors) ** 2
        return RATIOS[np.argmin(len(k) * np.log((squares / variances).sum(1)) + np.log(variances).sum(1))]

    def prediction(self, x, X):
        return self.K @ self.maker(X, self.ratio(x, X)) @ x


@pytest.mark.parametrize(("n", "p"), [(120, 150), (120, 80)])
def test_the_estimate_is_generalised_least_squares_given_the_instruments_prediction(n, p):
    frame = diffuse(n, p)
    result, naive = hdiv.fit(frame, **ROLES, cov="classical"), Naive(frame)
    assert list(result.diagnostics.selected_controls.loc[lambda share: share > 0].index) == ["x_0"]
    y, d, z = frame[["y", "d", "z_0"]].to_numpy().T @ naive.basis
    X = np.c_[naive.W[:, :1], naive.prediction(z, naive.W[:, :1])]
    errors = y - result.params["d"] * d
    ratio = naive.ratio(errors, X)
    M = naive.maker(X, ratio)
    h = M @ z / (z @ M @ d)
    assert result.params["d"] == pytest.approx(h @ y)

    variance = (M @ errors) @ (M @ errors) / (np.trace(M) - z @ M @ M @ z / (z @ M @ z))
    known_ratios = np.sqrt(variance * h @ (h + ratio * naive.K @ h))
    assert known_ratios < result.std_errors["d"] < 1.15 * known_ratios


def test_a_control_that_is_a_target_has_no_part_in_what_explains_it():
    frame = diffuse(120, 80).assign(y=lambda f: f.y - f.d)
    result = hdiv.fit(frame, outcome="y", controls="x_*", targets="x_5")
    common, naive = Naive(frame), Naive(frame, own=5)
    ratio = common.ratio(frame.y @ common.basis, common.W[:, :1])
    y, w = frame[["y", "x_5"]].to_numpy().T @ naive.basis
    h = naive.maker(np.c_[naive.W[:, :1], naive.prediction(w, naive.W[:, :0])], ratio) @ w
    assert result.params["x_5"] == pytest.approx(h @ y / (h @ w))


def test_every_interval_holds_where_selection_misses_the_confounding():
    frame = diffuse(200, 250, large=0)
    default, select = (hdiv.fit(frame, **ROLES, tuning={"controls": choice}) for choice in ("auto", "select"))
    assert select.conf_int().lower["d"] > 1.2
    assert default.conf_int().lower["d"] < 1 < default.conf_int().upper["d"]
    for result, holds in ((default, True), (select, False)):
        [(lower, upper)] = result.weak_iv_set()
        reduced = result.reduced_form().loc["z_0"]
        assert (lower < 1 < upper) == (reduced.lower < 1 < reduced.upper) == holds
        assert "dense_controls" in codes(result)


def test_the_papers_method_has_the_balanced_set_too():
    default, paper = (hdiv.fit(diffuse(60, 40), **ROLES, method=method, splits=1) for method in ("refit", "paper"))
    np.testing.assert_allclose(paper.weak_iv_set(), default.weak_iv_set())


def test_each_summary_shows_the_interval_that_the_other_assumption_gives(tmp_path):
    default, select = (hdiv.fit(diffuse(), **ROLES, tuning={"controls": choice}) for choice in ("auto", "select"))
    for shown, result in ((default.diagnostics.selected, select), (select.diagnostics.balanced, default)):
        assert list(shown.loc["d"]) == pytest.approx([result.params["d"], result.std_errors["d"], result.dof["d"]])
    assert "If few controls matter" in default.summary() and "Balanced" not in default.summary()
    assert "Balanced" in select.summary() and "If few controls matter" not in select.summary()
    assert "95% interval if few controls matter, d" in str(hdiv.compare([default], rows=["selected"]))
    default.save(tmp_path / "result")
    printed = json.loads((tmp_path / "result" / "result.json").read_text())
    assert printed["selected"]["d"]["lower"] == pytest.approx(select.conf_int().lower["d"])
    assert str(hdiv.load(tmp_path / "result").summary()) == str(default.summary())


def test_keeping_more_controls_than_rows_is_refused():
    with pytest.raises(hdiv.InputError, match="'keep' needs fewer controls than rows"):
        hdiv.fit(diffuse(), **ROLES, tuning={"controls": "keep"})


@pytest.mark.parametrize("choice", ["auto", "select"])
def test_a_base_level_is_selected_like_any_other(choice):
    frame = regions(0)
    forms = frame, frame.assign(region=frame.region.replace("r00", "r99"))
    first, second = (fit_regions(form, tuning={"controls": choice}) for form in forms)
    assert first.conf_int().lower["d"] < 1 < first.conf_int().upper["d"]
    pd.testing.assert_frame_equal(first.conf_int(), second.conf_int())
    np.testing.assert_allclose(first.weak_iv_set(), second.weak_iv_set())
    pd.testing.assert_frame_equal(first.reduced_form(), second.reduced_form())


@pytest.mark.parametrize("choice", ["auto", "select"])
def test_a_levels_coefficient_is_its_contrast_with_the_base_level(choice):
    frame, level = regions(1), "region[T.r07]"
    plain, raised = (
        fit_regions(form, targets=["d", level], tuning={"controls": choice})
        for form in (frame, frame.assign(y=frame.y + 50 * (frame.region == "r00")))
    )
    assert plain.conf_int().lower[level] < -3 < plain.conf_int().upper[level] < 0
    assert raised.params[level] == pytest.approx(plain.params[level] - 50, abs=0.2)


def test_an_audit_rebuilds_a_base_level_that_confounds():
    roles = ROLES | {"controls": ["x_*", "region"], "targets": ["d", "region[T.r07]"]}
    audit = hdiv.audit(regions(2), **roles, methods=["refit"], reps=20, placebos=0)
    assert audit.truth["region[T.r07]"] == pytest.approx(-3, abs=1.2)


def test_many_large_controls_are_not_taken_for_faint_ones():
    frame = diffuse(200, 220, large=0)
    frame["y"] += 3 * frame.iloc[:, 10:50].sum(axis=1)
    result = hdiv.fit(frame, **ROLES)
    assert result.diagnostics.selected_controls.iloc[10:50].all()
    assert result.std_errors["d"] < 0.3


def test_selection_leaves_room_for_absorbed_effects():
    """With pairs absorbed, 60 controls fit any outcome exactly."""
    for seed in range(5):
        frame = diffuse(seed=seed).assign(pair=np.arange(120) // 2)
        result = hdiv.fit(frame, **ROLES, absorb="pair", tuning={"controls": "select"})
        assert result.diagnostics.selected_controls.sum() < 50


@pytest.mark.parametrize("settings", [{}, {"cluster": "g"}, {"weights": "w", "absorb": "g"}, {"keep": "x_7"}])
def test_an_estimate_does_not_depend_on_the_other_targets(settings):
    frame = diffuse(60, 45).assign(g=np.arange(60) % 20, w=1 + np.arange(60) % 3)
    every, two = (hdiv.fit(frame, **ROLES, **settings, targets=targets) for targets in ("all", ["d", "x_7"]))
    assert np.isfinite(every.std_errors).all()
    pd.testing.assert_frame_equal(every.conf_int().loc[["d", "x_7"]], two.conf_int())


def test_several_regressors_and_many_instruments_are_balanced_too():
    rng = np.random.default_rng(0)
    W, u = rng.standard_normal((400, 300)), rng.standard_normal(400)
    common = W @ rng.standard_normal((300, 2)) / np.sqrt(300)
    E = np.tile(common, 8) / 3 + rng.standard_normal((400, 16))
    D = np.c_[E[:, ::2].sum(1), E[:, 1::2].sum(1)] / 2 + 0.5 * u[:, None] + rng.standard_normal((400, 2))
    frame = pd.DataFrame(W).add_prefix("x_").join(pd.DataFrame(E).add_prefix("z_"))
    frame = frame.assign(d=D[:, 0], e=D[:, 1], y=D.sum(1) + common.sum(1) + u)
    result = hdiv.fit(frame, **ROLES | {"endogenous": ["d", "e"]}, splits=1)
    selected = result.diagnostics.selected
    assert ((selected.estimate - 1) / selected.std_error > 2).all()
    assert ((result.params - 1).abs() / result.std_errors < 2).all()
    assert all(lower < 1 < upper for name in "de" for lower, upper in result.weak_iv_set(target=name))


def test_instruments_that_leave_no_rows_to_balance_with_have_no_table(iv_frame):
    result = hdiv.fit(iv_frame(100, 150, 60), **ROLES, splits=1, cov="classical")
    with pytest.raises(hdiv.InputError, match="leaves none of the rows"):
        result.first_stage()
    assert result.weak_iv_set(test="ar") == [(-np.inf, np.inf)]


def test_balancing_very_few_controls_is_close_to_keeping_them(iv_frame):
    frame = iv_frame(200, 2, 1)
    kept, balanced = (hdiv.fit(frame, **ROLES, targets="all", tuning={"controls": c}) for c in ("keep", "balance"))
    np.testing.assert_allclose(balanced.conf_int(), kept.conf_int(), atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_choose_the_ratio_where_the_data_say_nothing_of_it(seed):
    """Two instruments' predictions and one large control span all three controls, so the likelihood is flat."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(150, 8)), columns=["x_0", "x_1", "x_2", "z_0", "z_1", "u", "v_0", "v_1"])
    frame = frame.eval("d_0 = z_0 + u + v_0").eval("d_1 = z_1 + u + v_1").eval("y = d_0 + x_0 + u")
    model = {"outcome": "y", "endogenous": "d_*", "controls": "x_*", "instruments": "z_*"}
    orders = [frame.sample(frac=1, random_state=order) for order in range(5)]
    first, *others = (hdiv.fit(rows, **model, tuning={"controls": "balance"}).tidy() for rows in orders)
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-8)
