"""hdiv's own rule for errors that depend across time, space or sectors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import hdiv
from hdiv.dependence import sites
from hdiv.dependence.critical import critical_for_mixture

from .dependent import MODEL, NAMED, OURS, dense_fit, kilometres, table
from .helpers import LINEAR_METHODS

FORMS = [{}, {"weights": "w", "absorb": "h"}]


def half_length(result, name="d"):
    return np.ptp(result.conf_int().loc[name]) / 2


def numbers(result):
    return np.r_[result.params, result.std_errors, result.dof, np.ravel(result.weak_iv_set(target="d"))]


def imhof_critical(values):
    """The c with P(Z² > c²·Σ values·χ²) = 0.05, by inverting the characteristic function (Imhof 1961)."""

    def excess(c):
        weights = np.r_[1, -(c**2) * values]

        def integrand(u):
            return np.sin(np.arctan(weights * u).sum() / 2) / u * np.exp(-np.log1p((weights * u) ** 2).sum() / 4)

        return 0.45 + integrate.quad(integrand, 0, np.inf)[0] / np.pi

    return optimize.brentq(excess, 1.9, 13)


def widest(fit, directions, workings):
    """The half length under each (hᵀΣh, Σ), written out."""
    lengths = []
    for truth, covariance in workings:
        seen = directions.T @ fit.M @ covariance @ fit.M @ directions
        critical = imhof_critical(np.linalg.eigvalsh(seen) / np.trace(seen))
        lengths.append(critical * np.sqrt(truth / np.trace(seen)) * np.linalg.norm(directions.T @ fit.e))
    return max(lengths)


def nearby(fit, codes, correlations, waves):
    correlations, waves = correlations[np.ix_(codes, codes)], waves[codes]
    aligned = fit.h / np.sqrt(np.bincount(codes, fit.h**2))[codes]
    workings = [
        np.eye(len(codes)),
        np.outer(fit.root, fit.root) * correlations,
        np.outer(aligned, aligned) * correlations**2,
    ]
    directions = fit.h[:, None] * waves / np.linalg.norm(waves, axis=1, keepdims=True)
    return widest(fit, directions, [(fit.h @ each @ fit.h, each) for each in workings])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["refit", "2sls"])
def test_the_rule_for_time_is_its_formula(method, form):
    data = table()
    times, codes = np.unique(data.t, return_inverse=True)
    gaps = np.minimum(np.diff(times), -1 / np.log(0.7))
    places = (np.r_[0, gaps.cumsum()] + gaps.mean() / 2) / (gaps.sum() + gaps.mean())
    waves = np.cos(np.pi * np.outer(places, np.arange(1, int(0.4 * 60 ** (2 / 3)) + 1)))
    expected = nearby(dense_fit(data, **form), codes, 0.7 ** abs(times - times[:, None]), waves)
    assert half_length(hdiv.fit(data, **MODEL, **form, time="t", method=method)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_the_rule_for_space_is_its_formula(form):
    data = table()
    codes = pd.factorize(data.lat)[0]
    chords = 2 * 6371 * np.sin(kilometres(data.drop_duplicates("lat")) / 2 / 6371)
    apart = chords[np.triu_indices_from(chords, 1)]
    correlations = np.exp(-chords / optimize.brentq(lambda reach: np.exp(-apart / reach).mean() - 0.03, 1, 1e4))
    centre = np.eye(len(chords)) - 1 / len(chords)
    waves = np.linalg.eigh(centre @ correlations @ centre).eigenvectors[:, -12:]
    expected = nearby(dense_fit(data, **form), codes, correlations, waves)
    assert half_length(hdiv.fit(data, **MODEL, **form, **OURS["space"])) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("form", FORMS)
def test_the_rule_for_shares_is_its_formula(form, size):
    """Here the sectors' part is the larger one, and the rows add little to it."""
    data = table().assign(y=lambda data: data.y + 8 * data.filter(like="s_") @ np.cos(np.arange(30) ** 2))
    fit, members = dense_fit(data, **form), np.eye(30 // size)[np.arange(30) // size]
    S = data.filter(like="s_").to_numpy() * fit.root[:, None]
    shocks = np.linalg.solve(S.T @ S + 0.01 * np.diag((S**2).sum(axis=0)), S.T @ fit.h)
    workings = [(fit.h @ each @ fit.h, each) for each in (S @ S.T, S @ members @ members.T @ S.T)]
    expected = widest(fit, S * shocks @ members, [(fit.h @ S @ shocks, np.eye(len(S))), *workings])
    sectors = {"sector": list(data.filter(like="s_")), "cluster": members.argmax(axis=1).tolist()}
    assert half_length(hdiv.fit(data, **MODEL, **form, shares="s_*", sectors=sectors)) == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.parametrize("count", [1, 2, 7, 300])
def test_equal_eigenvalues_give_students_t(count):
    assert critical_for_mixture(3 * np.eye(count)) == pytest.approx(stats.t.ppf(0.975, count))


def test_many_unequal_eigenvalues_give_imhofs_critical_value():
    values = 1 / np.arange(1, 301)
    assert critical_for_mixture(np.diag(values)) == pytest.approx(imhof_critical(values / values.sum()), rel=1e-4)


@pytest.mark.parametrize("kind", OURS)
def test_with_clusters_an_interval_is_at_least_that_of_either_way(kind):
    both, first, second = (
        hdiv.fit(table(), **MODEL, **errors, targets="all").conf_int().diff(axis=1).upper
        for errors in (OURS[kind] | {"cluster": "g"}, {"cluster": "g"}, OURS[kind])
    )
    assert (both >= first - 1e-9).all()
    # Shares have the rows as their second way until clusters take that place.
    assert (both >= (0.75 if kind == "shares" else 1) * second - 1e-9).all()
    assert (both <= np.hypot(first, second) + 1e-9).all()


def test_clusters_count_what_no_wave_of_time_can_see():
    """The instrument and the errors are constant within units, so their scores are the same in every period."""
    rng = np.random.default_rng(1)
    unit, t = np.divmod(np.arange(1500), 30)
    z, u = rng.standard_normal((2, 50))[:, unit]
    data = pd.DataFrame({"y": z + u + 0.1 * rng.standard_normal(1500), "d": z, "unit": unit, "t": t})
    both, clustered = (hdiv.fit(data, "y ~ d", cluster="unit", time=time) for time in ("t", None))
    assert half_length(both) == pytest.approx(half_length(clustered), rel=0.02)


@pytest.mark.parametrize("errors", [OURS["time"], NAMED["driscoll_kraay"]])
def test_a_periods_own_dummy_gets_no_tiny_error(errors):
    data = table().assign(t=lambda data: data.t // 4)
    found, robust = (hdiv.fit(data, "y ~ C(t)", method="ols", **each).std_errors for each in (errors, {}))
    np.testing.assert_allclose(found, robust)


def test_a_control_that_has_nothing_to_do_with_the_shares_keeps_about_its_usual_error():
    data = table(1200)
    robust, *others = (
        hdiv.fit(data, **MODEL, **errors, targets="x_*").std_errors for errors in ({}, OURS["shares"], NAMED["akm"])
    )
    for found in others:
        assert (found / robust).between(1, 1.3).all()


@pytest.mark.parametrize("errors", [*OURS.values(), *NAMED.values()], ids=[*OURS, *NAMED])
@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_every_method_gives_the_same_whatever_the_order_and_the_units(method, errors):
    data = table()
    changed = data.assign(x_1=data.x_1 * 1e6, t=data.t * 10 + 1990, w=data.w * 7).sample(frac=1, random_state=0)
    model = MODEL | errors | {"instruments": "z_*", "weights": "w", "absorb": "h", "method": method, "splits": 1}
    first, second = (hdiv.fit(each, **model) for each in (data, changed.iloc[:, ::-1]))
    np.testing.assert_allclose(first.conf_int(), second.conf_int(), rtol=1e-6)
    if first.instruments:
        np.testing.assert_allclose(numbers(first), numbers(second), rtol=1e-6)
        np.testing.assert_allclose(first.diagnostics.strength, second.diagnostics.strength, rtol=1e-6)


@pytest.mark.parametrize("errors", OURS.values(), ids=OURS)
@pytest.mark.parametrize("clusters", [{}, {"cluster": "g"}])
def test_the_first_stage_the_f_and_the_set_agree_with_plain_regressions(errors, clusters):
    data, errors = table(), errors | clusters
    result = hdiv.fit(data, **MODEL, **errors, method="2sls")

    def on_instrument(outcome):
        model = {"outcome": "y", "controls": ["z_0", "x_*"], "targets": "z_0", "method": "ols"}
        return hdiv.fit(data.assign(y=outcome), **model, **errors)

    first = on_instrument(data.d)
    np.testing.assert_allclose(result.first_stage()[["lower", "upper"]], first.conf_int())
    assert result.diagnostics.strength["d"] == pytest.approx(first.tstats["z_0"] ** 2)
    for end in result.weak_iv_set()[0]:
        # With a second way, the set keeps the degrees of freedom that it has at the estimate.
        has_two_ways = clusters or "shares" in errors
        assert on_instrument(data.y - end * data.d).pvalues["z_0"] == pytest.approx(
            0.05, rel=0.6 if has_two_ways else 1e-6
        )


@pytest.mark.parametrize("errors", OURS.values(), ids=OURS)
def test_sets_and_tests_do_not_depend_on_the_instruments_basis(errors):
    data = table()
    model = MODEL | errors | {"instruments": ["z_0", "z_1", "z_2"], "endogenous": ["d", "d_2"], "method": "2sls"}
    first, second = (hdiv.fit(each, **model) for each in (data, data.assign(z_0=data.z_0 + 5 * data.z_2)))
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=1e-6)
    np.testing.assert_allclose(first.diagnostics.strength, second.diagnostics.strength)
    assert first.diagnostics.overidentification.p_value == pytest.approx(second.diagnostics.overidentification.p_value)


@pytest.mark.parametrize("errors", OURS.values(), ids=OURS)
def test_a_joint_test_allows_for_the_few_degrees_of_freedom_and_survives_saving(errors, tmp_path):
    result = hdiv.fit(table(), **MODEL, **errors, targets="all")
    test = result.wald_test("d = 1, x_0 = 1")
    assert result.dof[:2].min() - 1 <= test.dof <= result.dof[:2].max() - 1
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic * test.dof / (test.dof + 1) / 2, 2, test.dof))
    result.save(tmp_path)
    loaded = hdiv.load(tmp_path)
    assert loaded.wald_test("d = 1, x_0 = 1") == test
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.first_stage(), result.first_stage())


@pytest.mark.parametrize("errors", OURS.values(), ids=OURS)
def test_more_controls_than_rows_keep_their_allowance_for_faint_effects(errors):
    data = table(120, 150)
    found, robust = (hdiv.fit(data, **MODEL, **each, splits=1) for each in (errors, {}))
    assert "balanced" in found.diagnostics.notes["Controls"]
    assert 0.8 < half_length(found) / half_length(robust) < 3


@pytest.mark.parametrize("kind", ["time", "space"])
def test_no_rows_instrument_holds_the_errors_of_its_stretch_or_region(kind):
    """Without controls, a shock to one row's regressor moves the instruments of its region only by their mean."""
    data = table()
    model = {"outcome": "y", "endogenous": "d", "instruments": "z_*", "method": "ujive", **OURS[kind]}
    shocked = data.assign(d=data.d + 50 * (data.index == 30))
    change = (hdiv.fit(shocked, **model).fitted_instrument() - hdiv.fit(data, **model).fitted_instrument()).d
    is_unmoved = np.isclose(change, change[30])
    distances = abs(data.t - data.t[30]) if kind == "time" else kilometres(data)[30]
    assert 0.03 < is_unmoved.mean() < 0.2
    assert is_unmoved[distances == 0].all()
    assert distances[is_unmoved].max() < np.median(distances)


@pytest.mark.parametrize("kind", ["time", "space"])
def test_joining_close_neighbours_changes_little(kind, monkeypatch):
    rng = np.random.default_rng(2)
    t, lat, lon = rng.permutation(1000), *rng.uniform([30, -100], [45, -80], (1000, 2)).T
    d, u = rng.standard_normal((2, 1000)) + np.sin(t / 40) + np.cos(lon)
    data = pd.DataFrame({"y": u, "d": d + rng.standard_normal(1000), "t": t, "lat": lat, "lon": lon})
    exact = hdiv.fit(data, "y ~ d", **OURS[kind])
    monkeypatch.setattr(sites, "MOST_SITES", 512)
    joined = hdiv.fit(data, "y ~ d", **OURS[kind])
    assert 0 < abs(half_length(joined) / half_length(exact) - 1) < 0.1


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0, 90), st.floats(-180, 180), st.sampled_from([OURS["space"], NAMED["conley"]]))
def test_the_map_may_be_turned_over_a_pole_or_the_date_line(tilt, turn, errors):
    from scipy.spatial.transform import Rotation

    data = table()
    lat, lon = np.radians([data.lat, data.lon])
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    x, y, z = Rotation.from_euler("xz", [-tilt, turn], degrees=True).apply(points).T
    turned = data.assign(lat=np.degrees(np.arcsin(z)), lon=np.degrees(np.arctan2(y, x)))
    first, second = (hdiv.fit(each, **MODEL, **errors) for each in (data, turned))
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=1e-6)


def test_a_pole_is_one_place_at_any_longitude():
    data = table().assign(lat=lambda data: data.lat.mask(data.index < 100, 90.0))
    count = data.lat.nunique()
    assert f"({count} places)" in hdiv.fit(data, **MODEL, **OURS["space"]).summary()


def test_shares_that_are_only_rounding_count_as_zeros():
    data = table()
    shares = data.filter(like="s_")
    first, second = (data.assign(**shares.mask(shares < 0.01, tiny)) for tiny in (0.0, 1e-200))
    hashes = {hdiv.fit(each, **MODEL, shares="s_*").provenance["data_hash"] for each in (first, second)}
    assert len(hashes) == 1


def test_shares_may_be_collinear_or_more_than_the_rows():
    data = table()
    halved = data.assign(s_0=data.s_0 / 2, s_twin=data.s_0 / 2)
    sectors = {"sector": ["s_twin", *data.filter(like="s_")], "cluster": [0, *range(30)]}
    whole, split = (hdiv.fit(each, **MODEL, shares="s_*", sectors=sectors, cov="akm") for each in (data, halved))
    np.testing.assert_allclose(whole.std_errors, split.std_errors)
    wide = table(120, sectors=300)
    found, robust = (hdiv.fit(wide, **MODEL, **errors) for errors in (OURS["shares"], {}))
    assert 1 <= found.std_errors["d"] / robust.std_errors["d"] < 2


@pytest.mark.parametrize(
    ("errors", "text"),
    [
        (OURS["time"], "time-robust by t (60 periods)"),
        (OURS["space"] | {"cluster": "g"}, "places), clustered by g (35 clusters)"),
        (OURS["shares"], "shift-share-robust (30 sectors)"),
        ({"time": "t", "cov": "newey_west(1)"}, "Driscoll-Kraay (1 lag) by t"),
        (
            NAMED["akm"] | {"sectors": {"sector": [f"s_{j}" for j in range(30)], "cluster": [0, 1, 2] * 10}},
            "AKM by clusters of sectors (30 sectors in 3 clusters)",
        ),
        (NAMED["conley"], "Conley (400 km) by lat and lon"),
    ],
)
def test_the_summary_names_the_errors(errors, text):
    assert text in hdiv.fit(table(), **MODEL, **errors).summary()


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"cov": "newey_west(4)"}, "needs time="),
        ({"cov": "akm", "time": "t"}, "needs shares="),
        ({"cov": "newey_west", "time": "t"}, r"number of lags in brackets, as in 'newey_west\(4\)'"),
        ({"cov": "driscoll_kraay(2.5)", "time": "t"}, "number of lags"),
        ({"cov": "conley(-3)", "coordinates": ["lat", "lon"]}, "number of kilometres"),
        ({"cov": "akm(3)", "shares": "s_*"}, "takes nothing in brackets"),
        ({"cov": "classical", "time": "t"}, "ignores time"),
        (NAMED["conley"] | {"cluster": "g"}, "ignores clusters"),
        (OURS["time"] | OURS["space"], "time or coordinates, but not both"),
        (OURS["time"] | {"cluster": ["g", "h"]}, "only one column"),
        (OURS["time"] | {"where": "t == 5", "controls": None}, "at least|the same 't'"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(errors, message):
    with pytest.raises(hdiv.InputError, match=message):
        hdiv.fit(table(600), **MODEL | errors)


@pytest.mark.parametrize("errors", (OURS | NAMED).values(), ids=OURS | NAMED)
def test_an_exact_fit_has_no_overidentification_test(errors):
    exact = table().assign(y=2 * table().d + table().x_0)
    result = hdiv.fit(exact, **MODEL | {"instruments": ["z_0", "z_1"]}, **errors)
    assert result.diagnostics.overidentification is None
