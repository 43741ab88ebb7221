import pickle

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from scipy.interpolate import BSpline

import hdiv
from hdiv.series.bases import cdv_basis

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z"}


def sample(n, controls):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((n, controls))).add_prefix("x_").assign(z=rng.uniform(-2, 2, n))
    u = rng.standard_normal(n)
    frame["d"] = frame.z + 0.2 * u + 0.2 * rng.standard_normal(n)
    return frame.assign(y=frame.d**2 + frame.x_0 + u / 2)


def test_wavelets_are_orthonormal_and_span_quadratics_to_the_edges():
    u = (np.arange(20_000) + 0.5) / 20_000
    basis = cdv_basis(u, 8)
    np.testing.assert_allclose(basis.T @ basis / len(u), np.eye(8), atol=1e-3)
    weights = np.linalg.lstsq(basis, u**2 - u)[0]
    np.testing.assert_allclose(basis @ weights, u**2 - u, atol=1e-7)
    np.testing.assert_allclose(cdv_basis(u, 8, derivative=1) @ weights, 2 * u - 1, atol=1e-6)


@pytest.mark.parametrize("basis", ["polynomial", "bspline"])
def test_slopes_are_derivatives(basis):
    found = hdiv.fit_series(sample(500, 1), **ROLES, basis=basis, terms=6, method="2sls")
    at = np.linspace(-1.5, 1.5, 9)
    above, below = (found.curve(at + step).estimate.to_numpy() for step in (1e-6, -1e-6))
    np.testing.assert_allclose(found.derivative(at).estimate, (above - below) / 2e-6, atol=1e-6)


def test_a_polynomial_series_is_2sls_on_powers():
    frame = sample(400, 1)
    found = hdiv.fit_series(frame, **ROLES, basis="polynomial", terms=2, instrument_terms=3, method="2sls")
    theirs = IV2SLS.from_formula("y ~ 1 + x_0 + [d + I(d**2) ~ z + I(z**2) + I(z**3)]", frame).fit(debiased=True)
    for table, a in ((found.curve(1), 1 - np.array([frame.d, frame.d**2]).mean(1)), (found.derivative(1), [1, 2])):
        assert table.estimate.item() == pytest.approx(theirs.params.iloc[2:] @ a)
        assert table.std_error.item() ** 2 == pytest.approx(theirs.cov.iloc[2:, 2:] @ a @ a)


@pytest.mark.parametrize("basis", ["bspline", "polynomial", "wavelet"])
def test_each_basis_recovers_a_curve_among_many_controls(basis):
    frame = sample(800, 200)
    found = hdiv.fit_series(frame, **ROLES, basis=basis)
    curve, slope = found.curve(level=0.999), found.derivative(level=0.999)
    for table, truth in ((curve, curve.index**2 - (frame.d**2).mean()), (slope, 2 * slope.index)):
        assert ((table.uniform_lower < truth) & (truth < table.uniform_upper)).all()
        assert (table.uniform_upper > table.upper).all()
    assert curve.std_error.median() < 0.1
    assert "averages 0" in found.summary()
    assert len(found.plot().axes) == 2


def bent(n=1500, noise=0.5, seed=0):
    rng = np.random.default_rng(seed)
    z, u, v, x = rng.standard_normal((4, n))
    d = z + noise * (0.6 * u + 0.8 * v)
    return pd.DataFrame({"y": 5 + 2 * np.abs(d) + x + u * (1 + z**2) / 4, "d": d, "z": z, "x_0": x})


def codes(found):
    return [notice.code for notice in found.warnings]


@pytest.mark.parametrize("settings", [{}, {"weights": "w"}, {"cluster": "c"}])
def test_a_curve_in_levels_is_2sls_with_its_intercept(settings):
    frame = bent().assign(w=lambda f: 1 + f.index % 3, c=lambda f: f.index // 5)
    found = hdiv.fit_series(frame, "y ~ [d ~ z]", terms=2, instrument_terms=3, method="2sls", **settings)
    model = IV2SLS.from_formula(
        "y ~ 1 + [d + I(d**2) ~ z + I(z**2) + I(z**3)]", frame, weights=frame.w if "weights" in settings else None
    )
    theirs = model.fit(cov_type="clustered", clusters=frame.c) if "cluster" in settings else model.fit()
    powers = np.vander([-1, 0, 2], 3, increasing=True)
    table = found.curve([-1, 0, 2], centered=False)
    np.testing.assert_allclose(table.estimate, powers @ theirs.params)
    # Only the small-sample factors differ.
    np.testing.assert_allclose(table.std_error, np.sqrt(np.diag(powers @ theirs.cov.to_numpy() @ powers.T)), rtol=4e-3)


def splines(x, at, segments, degree):
    knots = np.r_[[x.min()] * degree, np.quantile(x, np.linspace(0, 1, segments + 1)), [x.max()] * degree]
    return BSpline.design_matrix(at, knots, degree).toarray()


def test_the_size_is_that_of_a_naive_multiplier_bootstrap():
    frame = bent(seed=1)
    n, d, z = len(frame), frame.d.to_numpy(), frame.z.to_numpy()
    grid = np.linspace(*np.quantile(d, [0.01, 0.99]), 100)
    curves, scores = {}, {}
    for segments in (1, 2, 4, 8, 16, 32):
        X, Z = splines(d, d, segments, 3), splines(z, z, 4 * segments, 4)
        J = X.shape[1]
        least = np.linalg.svd(np.linalg.qr(X)[0].T @ np.linalg.qr(Z)[0])[1][-1]
        if J * np.sqrt(np.log(J)) / least > 10 * np.sqrt(n):
            break
        solver = np.linalg.pinv(Z @ np.linalg.lstsq(Z, X)[0])
        weights = (splines(d, grid, segments, 3) - X.mean(0)) @ solver
        curves[J], scores[J] = weights @ frame.y, weights * (frame.y.to_numpy() - X @ solver @ frame.y.to_numpy())
    multipliers = np.random.default_rng(0).standard_normal((n, 2000))
    observed, simulated = dict.fromkeys(curves, 0), 0
    for small, large in ((a, b) for a in curves for b in curves if a < b):
        gap = scores[small] - scores[large]
        std_errors = np.linalg.norm(gap, axis=1)
        observed[small] = max(observed[small], np.abs((curves[small] - curves[large]) / std_errors).max())
        simulated = np.maximum(simulated, np.abs(gap @ multipliers / std_errors[:, None]).max(axis=0))
    theta = np.quantile(simulated, 1 - min(0.5, np.sqrt(np.log(max(curves)) / max(curves))))
    expected = min(J for J in curves if observed[J] <= 1.1 * theta)

    found = hdiv.fit_series(frame, "y ~ [d ~ z]", method="2sls")
    assert found.terms + 1 == expected > 4
    np.testing.assert_allclose(found.curve(grid).estimate, curves[expected], atol=1e-8)
    p_values = {J - 1: (simulated >= observed[J]).mean() for J in list(curves)[:-1]}
    assert found.steps == pytest.approx(p_values, abs=0.04)

    # The uniform band contains that of the next size.
    following = min(J for J in curves if expected < J)
    margin = (1.96 + np.log(np.log(following)) * theta) * np.linalg.norm(scores[following], axis=1)
    band = found.curve(grid)
    assert (band.uniform_lower < curves[following] - margin).all()
    assert (band.uniform_upper > curves[following] + margin).all()
    assert "few_terms" not in codes(found)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).derivative(), found.derivative())


def test_the_engel_curves_are_those_of_npiv(shared_data):
    engel = pd.read_csv(shared_data / "Engel95.csv.gz")
    food, leisure = (hdiv.fit_series(engel, f"{good} ~ [logexp ~ logwages]") for good in ("food", "leisure"))
    assert food.terms == leisure.terms == 3
    np.testing.assert_allclose(food.curve([4.75, 6.18], centered=False).estimate, [0.247, 0.157], atol=0.005)
    assert food.derivative().estimate.between(-0.15, 0).all()
    # npiv spaces its knots evenly, where ours are at quantiles. Its band is ours before the next sizes widen it.
    shown = ["estimate", "uniform_lower", "uniform_upper"]
    for found, theirs, atol in ((food, [-0.060, -0.130, 0.010], 0.01), (leisure, [0.166, 0.046, 0.287], 0.025)):
        widened = found.derivative(5.39).iloc[0]
        assert widened.uniform_lower < theirs[1] < theirs[2] < widened.uniform_upper
        del found._adaptation.compared[1:]
        np.testing.assert_allclose(found.derivative(5.39)[shown].iloc[0], theirs, atol=atol)


def test_a_size_that_nothing_checks_is_flagged():
    four_values = bent().assign(z=lambda f: np.digitize(f.z, [-1, 0, 1]))
    assert "few_terms" in codes(hdiv.fit_series(four_values, **ROLES, method="2sls"))
    assert "few_terms" not in codes(hdiv.fit_series(four_values, **ROLES, method="2sls", terms=3))


def test_a_variable_with_few_values_gets_a_term_for_each():
    frame = bent().assign(d=lambda f: f.d.round().clip(-2, 2))
    found = hdiv.fit_series(frame.assign(y=3 * (frame.d == 0) + frame.x_0), "y ~ [d ~ z]", method="2sls")
    assert found.terms == 4
    assert "few_terms" not in codes(found)


def test_a_cubic_in_the_calendar_year_gives_the_bands_of_a_centred_one():
    frame = bent()
    time = frame.index.to_numpy() % 21 - 10.0
    trend = (time**3 - 66 * time) / 150
    frame = frame.assign(z=frame.z + trend, d=frame.d + trend, y=frame.y + 3 * trend)
    centred, calendar = (
        hdiv.fit_series(frame.assign(x_1=t, x_2=t**2, x_3=t**3), **ROLES, method="2sls") for t in (time, time + 2000)
    )
    pd.testing.assert_frame_equal(calendar.curve(), centred.curve(), atol=1e-4)


def test_dummies_and_absorbed_effects_give_the_same_choice():
    frame = bent().assign(group=lambda f: f.index % 30)
    frame["y"] += frame.index % 30
    absorbed = hdiv.fit_series(frame, "y ~ x_0 + [d ~ z]", absorb="group", method="2sls")
    dummies = hdiv.fit_series(frame, "y ~ x_0 + C(group) + [d ~ z]", method="2sls")
    dense = pd.get_dummies(frame, columns=["group"], prefix="x_group", dtype=float)
    for other in (dummies, hdiv.fit_series(dense, **ROLES, method="2sls")):
        assert other.steps == pytest.approx(absorbed.steps, abs=1e-3)
        pd.testing.assert_frame_equal(other.curve(), absorbed.curve(), atol=1e-5)


def test_the_size_is_chosen_with_more_controls_than_rows():
    frame = bent(400)
    frame = frame.join(pd.DataFrame(np.random.default_rng(1).standard_normal((400, 500))).add_prefix("x_more"))
    found = hdiv.fit_series(frame, **ROLES, splits=1)
    truth = 2 * (np.abs(found.curve().index) - frame.d.abs().mean())
    curve, cubic = found.curve(), hdiv.fit_series(frame, **ROLES, splits=1, terms=3).curve()
    # The 95% band at the chosen size holds the bend, and the errors are of the size of the standard errors.
    # The smallest size, which is taken where none can be chosen, misses it.
    assert ((curve.uniform_lower < truth) & (truth < curve.uniform_upper)).all()
    assert not ((cubic.uniform_lower < truth) & (truth < cubic.uniform_upper)).all()
    assert np.sqrt((((curve.estimate - truth) / curve.std_error) ** 2).mean()) < 2


def test_progress_is_reported(capsys):
    seen = []
    hdiv.fit_series(bent(300), **ROLES, method="2sls", progress=lambda done, total: seen.append(done == total))
    assert seen[-1]
    hdiv.fit_series(bent(300), **ROLES, method="2sls", progress=True)
    assert "2sls splits" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [({"d": 1.0}, {}, "'d' is constant"), ({}, {"terms": 10**6}, "terms must .* 1,?000")],
)
def test_what_cannot_be_a_curve_is_refused(change, settings, message):
    with pytest.raises(hdiv.InputError, match=message):
        hdiv.fit_series(bent(100).assign(**change), **ROLES, **settings)


def test_the_default_method_fits_a_chosen_size_in_the_sample():
    frame = bent(600, noise=0.2, seed=2).assign(y=lambda f: f.y + np.sin(3 * f.d))
    default, classical = (hdiv.fit_series(frame, **ROLES, method=method) for method in ("refit", "2sls"))
    assert default.terms >= 10
    np.testing.assert_allclose(default.curve().estimate, classical.curve().estimate, atol=1e-6)


def test_a_binary_instrument_cannot_carry_a_curve():
    with pytest.raises(hdiv.InputError, match="the instruments give only 1"):
        hdiv.fit_series(sample(300, 2).assign(z=lambda f: f.z > 0), **ROLES)


def test_expansion_adds_powers_and_products():
    frame = pd.DataFrame({"x_a": [1, 2, 3_000_000], "x_b": [0, 1, 1], "y": 0})
    expanded = hdiv.expand(frame, "x_*")
    assert list(expanded)[3:] == ["x_a^2", "x_a^3", "x_a:x_b"]
    assert expanded.iloc[2, 3:].tolist() == [9e12, 2.7e19, 3e6]


def test_residuals_have_the_datas_index():
    frame = bent(300).set_axis(np.arange(300)[::-1])
    frame.loc[0, "y"] = np.nan
    found = hdiv.fit_series(frame, "y ~ [d ~ z]", terms=3, method="2sls")
    expected = frame.y - found.curve(frame.d.iloc[:-1], centered=False).estimate.set_axis(frame.index[:-1])
    pd.testing.assert_series_equal(found.result.residuals(), expected.reindex(frame.index), check_names=False)
    with pytest.raises(hdiv.InputError, match=r"needs a result of hdiv\.fit"):
        found.result.balance_test("x_0")


def test_a_bend_that_the_data_cannot_see_is_within_the_bands():
    """A cubic is chosen in most of these samples. Its own band holds the curve in two fifths of them."""
    uniform, pointwise = [], []
    for seed in range(20):
        z, u, v = np.random.default_rng(seed).standard_normal((3, 1000))
        d = z + 0.6 * u + 0.8 * v
        frame = pd.DataFrame({"z": z, "d": d, "y": np.logaddexp(0, 6 * d - 3) / 3 + u})
        band = hdiv.fit_series(frame, "y ~ [d ~ z]", method="2sls").curve()
        truth = np.logaddexp(0, 6 * band.index - 3) / 3 - (frame.y - u).mean()
        uniform.append(((band.uniform_lower < truth) & (truth < band.uniform_upper)).all())
        pointwise.append(((band.lower < truth) & (truth < band.upper)).mean())
    assert sum(uniform) >= 17
    assert np.mean(pointwise) > 0.8


def test_expand_refuses_what_is_too_large_before_forming_it(monkeypatch):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 800))).add_prefix("x")
    assert hdiv.expand(wide[["x0"]], degree=50).shape == (500, 50)
    with pytest.raises(hdiv.InputError, match="degree must be at most 50"):
        hdiv.expand(wide, "x0", degree=10**9)
    with pytest.raises(hdiv.InputError, match="321,200 columns, and the limit is 250,000"):
        hdiv.expand(wide)
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.1")
    with pytest.raises(hdiv.InputError, match="39,200 more columns would need"):
        hdiv.expand(wide, degree=50, products=False)


def test_a_curve_has_a_limit_of_points(iv_frame):
    found = hdiv.fit_series(iv_frame(), "y ~ [d ~ z_0]", method="2sls", terms=3)
    with pytest.raises(hdiv.InputError, match="at most 10,000 points"):
        found.curve(np.zeros(10_001))
