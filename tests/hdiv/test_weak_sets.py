import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ivmodels.tests import (
    anderson_rubin_test,
    conditional_likelihood_ratio_test,
    inverse_anderson_rubin_test,
    inverse_conditional_likelihood_ratio_test,
)
from scipy import optimize, stats

import hdiv
from hdiv.dependence.clusters import two_ways
from hdiv.inference.cue import robust_set
from hdiv.inference.moments import Moments
from hdiv.inference.weak_iv import small_sample_level

from .helpers import command, metadata

IVMODELS = {"ar": anderson_rubin_test, "clr": conditional_likelihood_ratio_test}


def draw(seed=0, n=400, endogenous=2, instruments=5, strengths=(0.3, 0.6, 0.6)):
    rng = np.random.default_rng(seed)
    Z, x, u = rng.standard_normal((n, instruments)), rng.standard_normal(n), rng.standard_normal(n)
    D = Z[:, :endogenous] * strengths[:endogenous] + 0.6 * u[:, None] + rng.standard_normal((n, endogenous))
    frame = pd.DataFrame(Z).add_prefix("z_").join(pd.DataFrame(20 * D).add_prefix("d_"))
    return frame.assign(x=x, y=D.sum(axis=1) + x + u, g=rng.integers(60, size=n), h=rng.integers(40, size=n))


def fit(frame, **settings):
    roles = {"outcome": "y", "endogenous": "d_*", "controls": "x", "instruments": "z_*", "method": "2sls"}
    return hdiv.fit(frame, **roles | settings)


def arrays(frame, target="d_0"):
    parts = {"Z": frame.filter(like="z_"), "X": frame[[target]], "y": frame.y, "C": frame[["x"]]}
    return {
        name: part.to_numpy() for name, part in (parts | {"W": frame.filter(like="d_").drop(columns=target)}).items()
    }


def residual_maker(X):
    return np.eye(len(X)) - X @ np.linalg.pinv(X)


def jackknife_moments(Y, Z, W, labels):
    """HᵀY, its covariance from the fits that leave out each unit less their overshoot, and the degrees of freedom."""
    H, R = np.linalg.qr(residual_maker(W) @ Z).Q, residual_maker(np.c_[W, Z])
    units = [np.flatnonzero(labels == g) for g in np.unique(labels)]
    adjusted = [np.linalg.solve(R[np.ix_(g, g)], H[g]) for g in units]
    scores = np.array([(R[g] @ Y).T @ h for g, h in zip(units, adjusted, strict=True)])
    sums, count = H.T @ Y, H.shape[1]
    a = np.r_[1, -np.linalg.lstsq(sums[:, 1:], sums[:, 0])[0]]
    expected = sum((H[g] * h).sum() for g, h in zip(units, adjusted, strict=True))
    found = ((a @ scores) ** 2).sum()
    noise = min(((R @ Y @ a) ** 2).sum() / np.trace(R), found / expected)
    cov = np.einsum("gik,gjl->ikjl", scores, scores) * (1 - noise * (expected - count) / found)
    spread = sum(((H[g].T @ H[g]) ** 2).sum() + (H[g] ** 2).sum() ** 2 for g in units)
    return sums, cov, count * (count + 1) / spread - 1


def hotelling(level, count, dof):
    return stats.f.ppf(level, count, dof - count + 1) * count * dof / (dof - count + 1)


def holds(pieces, value):
    return any(lower <= value <= upper for lower, upper in pieces)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(1, 3), st.integers(0, 4), st.sampled_from([0, 0.1, 0.4]), st.booleans())
def test_classical_sets_hold_what_ivmodels_does_not_reject(seed, endogenous, spare, strength, is_clr):
    frame = draw(seed, 200, endogenous, endogenous + spare, (strength, 0.3, 0.5))
    test = "clr" if is_clr else "ar"
    pieces = fit(frame, cov="classical").weak_iv_set(0.9, "d_0", test)

    def p_value(value):
        return IVMODELS[test](**arrays(frame), beta=np.array([value]))[1]

    for end in filter(np.isfinite, np.ravel(pieces)):
        assert p_value(end) == pytest.approx(0.1, abs=1e-4)
    for value in (-3, 0, 0.05, 0.2, 50):
        assert holds(pieces, value) == (p_value(value) > 0.1)


@pytest.mark.parametrize("target", ["d_0", "d_1"])
def test_classical_sets_equal_those_of_ivmodels(target):
    frame = draw()
    result = fit(frame, cov="classical")
    for test, invert in ((None, inverse_anderson_rubin_test), ("clr", inverse_conditional_likelihood_ratio_test)):
        expected = invert(**arrays(frame, target))
        expected = expected._boundary().ravel() if test is None else expected.boundaries[0]
        np.testing.assert_allclose(result.weak_iv_set(target=target, test=test)[0], sorted(expected), atol=1e-5)


@pytest.mark.parametrize("strength", [0, 0.12, 0.4, 300])
@pytest.mark.parametrize(("endogenous", "test"), [(1, "ar"), (1, "clr"), (2, "ar"), (3, "ar")])
def test_the_robust_search_gives_the_closed_form_for_a_classical_covariance(strength, endogenous, test):
    frame = draw(endogenous=endogenous, strengths=(strength, 1, 1))
    result = fit(frame, cov="classical")
    M = residual_maker(np.c_[np.ones(400), frame.x])
    Y, H = M @ frame[["y", *result.endogenous]].to_numpy(), np.linalg.qr(M @ frame.filter(like="z_").to_numpy()).Q
    errors = Y - H @ (H.T @ Y)
    moments = Moments(H.T @ Y, np.kron(errors.T @ errors / (400 - 7), np.eye(5)))
    np.testing.assert_allclose(robust_set(moments, 0, 0.95, test == "clr"), result.weak_iv_set(0.95, "d_0", test), 1e-6)


@pytest.mark.parametrize("test", ["ar", "clr"])
def test_robust_sets_are_near_classical_ones_where_errors_are_alike(test):
    frame = draw(n=5000, strengths=(0.1, 0.3))
    ((lower, upper),) = fit(frame, cov="classical").weak_iv_set(target="d_0", test=test)
    found = fit(frame).weak_iv_set(target="d_0", test=test)
    np.testing.assert_allclose(found, [(lower, upper)], atol=0.07 * (upper - lower))


@pytest.mark.parametrize(("other_strength", "df"), [(0.8, 4), (0.25, 5)])
def test_a_robust_set_ends_where_the_least_statistic_meets_its_quantile(other_strength, df):
    frame = draw(strengths=(0.5, other_strength))
    frame["y"] += frame.z_0 * np.random.default_rng(1).standard_normal(400)
    Y, Z, W = frame[["y", "d_0", "d_1"]].to_numpy(), frame.filter(like="z_").to_numpy(), np.c_[np.ones(400), frame.x]
    sums, cov, dof = jackknife_moments(Y, Z, W, np.arange(400))

    def statistic(other, own):
        a = np.r_[1, -own, -other]
        return sums @ a @ np.linalg.solve(np.einsum("i,ikjl,j", a, cov, a), sums @ a)

    ((lower, upper),) = fit(frame).weak_iv_set(target="d_0")
    for end in (lower, upper):
        least = optimize.brute(statistic, [(-1, 1)], args=(end,), Ns=200, full_output=True)[1]
        assert least == pytest.approx(hotelling(0.95, df, dof), abs=1e-3)


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("instruments", [1, 3])
def test_the_set_ends_where_hotellings_test_of_the_reduced_form_rejects(cluster, instruments):
    frame = draw(endogenous=1, instruments=instruments, strengths=(0.6,))
    W = np.c_[frame.x, pd.get_dummies(frame.h, dtype=float)]
    labels = frame.g.to_numpy() if cluster else np.arange(400)
    sums, cov, dof = jackknife_moments(frame[["y", "d_0"]].to_numpy(), frame.filter(like="z_").to_numpy(), W, labels)
    ((lower, upper),) = fit(frame, cluster=cluster, absorb="h").weak_iv_set(0.9)
    for a in ([1, -lower], [1, -upper]):
        statistic = sums @ a @ np.linalg.solve(np.einsum("i,ikjl,j", a, cov, a), sums @ a)
        assert statistic == pytest.approx(hotelling(0.9, instruments, dof), rel=1e-6)


@pytest.mark.parametrize("cluster", [None, "g", ["g", "h"]])
@pytest.mark.parametrize(("instruments", "test"), [(1, None), (2, "ar"), (2, "clr"), (40, None)])
def test_strong_instruments_give_sets_near_the_interval(cluster, instruments, test):
    """One cluster holds a tenth of the rows, and the instrument explains most of the regressor."""

    def ratio(seed):
        frame = draw(seed, 600, 1, instruments, (3,)).assign(g=lambda f: (f.g % 32).where(f.index >= 50, 0))
        result = fit(frame, cluster=cluster, method="ujive" if instruments > 10 else "refit")
        length = sum(upper - lower for lower, upper in result.weak_iv_set(test=test))
        return length / np.ptp(result.conf_int().loc["d_0"].to_numpy())

    assert 0.9 < np.median([ratio(seed) for seed in range(7)]) < 1.4


def test_two_ways_of_clustering_give_the_usual_variance_unless_one_way_is_larger():
    basis = np.random.default_rng(0).standard_normal((3, 3)) * [[1], [1e3], [1e-3]]
    first, second, shared, expected = (basis * v @ basis.T for v in ([3, 3, 0.5], [2, 0.5, 2], [1, 1, 1], [4, 3, 2]))
    np.testing.assert_allclose(two_ways(first, second, shared), expected)


@pytest.mark.parametrize(("spare", "dof", "strength"), [(1, 6, 3), (4, 12, 0), (2, 15, 1e6), (3, 1e7, 8)])
def test_the_small_sample_likelihood_ratio_has_its_simulated_distribution(spare, dof, strength):
    rng = np.random.default_rng(0)
    g = rng.standard_normal((20_000, spare + 1, 1))
    V = stats.wishart(dof, np.eye(spare + 1) / dof).rvs(len(g), rng)
    inverse = np.linalg.inv(V)
    whole, score = (g.mT @ inverse @ g)[:, 0, 0], (inverse @ g)[:, 0, 0] ** 2 / inverse[:, 0, 0]
    ratio = (whole - strength + np.sqrt((whole - strength) ** 2 + 4 * score * strength)) / 2
    found = small_sample_level(np.quantile(ratio, [0.5, 0.95]), np.full(2, strength), spare, dof)
    assert found == pytest.approx([0.5, 0.95], abs=0.01)


@pytest.mark.parametrize("cluster", [None, "g", ["g", "h"]])
def test_the_search_agrees_with_the_set_that_a_fit_prepares(cluster, tmp_path):
    result = fit(draw(endogenous=1).assign(w=lambda f: 1 + f.x**2), cluster=cluster, weights="w", absorb="h")
    result.save(tmp_path)
    joint = metadata(tmp_path)["fields"]["evidence"]["joint"]
    moments = Moments(np.array(joint["sums"]), np.array(joint["cov"]), joint["dof"])
    np.testing.assert_allclose(robust_set(moments, 0, 0.95, False), result.weak_iv_set(), 1e-6)
    assert result.weak_iv_set(test="ar") == result.weak_iv_set(target="d_0") == result.weak_iv_set()


def test_the_likelihood_ratio_gives_way_where_the_other_regressor_is_weak():
    result = fit(draw(strengths=(0.6, 0.05)))
    with pytest.warns(UserWarning, match="This is the Anderson-Rubin set"):
        assert result.weak_iv_set(target="d_0", test="clr") == result.weak_iv_set(target="d_0")
    assert "Weak-instrument robust 95% confidence set\n  d_0" in result.summary()


def test_many_instruments_get_the_leave_out_score():
    frame = draw(n=600, instruments=80, strengths=(1.5, 1.5))
    result = fit(frame, method="ujive", cluster="g")
    ((lower, upper),) = result.weak_iv_set(target="d_1")
    np.testing.assert_allclose([lower, upper], result.conf_int().loc["d_1"], atol=0.2 * (upper - lower))
    with pytest.raises(hdiv.InputError, match="Use the default test"):
        result.weak_iv_set(target="d_1", test="clr")
    with pytest.warns(UserWarning, match="rejects too often"):
        fit(frame, cov="classical").weak_iv_set(target="d_1", test="clr")


@pytest.mark.parametrize("settings", [{"cov": "classical"}, {"cluster": "g"}, {"endogenous": "d_0"}])
def test_saved_results_give_the_same_sets(tmp_path, settings):
    result = fit(draw(), **settings)
    result.save(tmp_path / "first")
    hdiv.load(tmp_path / "first").save(tmp_path / "again")
    for copy in (hdiv.load(tmp_path / "again"), pickle.loads(pickle.dumps(result))):
        for test in (None, "ar", "clr"):
            assert copy.weak_iv_set(0.9, "d_0", test) == result.weak_iv_set(0.9, "d_0", test)


def test_sets_do_not_depend_on_units():
    frame = draw()
    scaled = frame.assign(y=frame.y * 1e6, d_1=frame.d_1 * 1e-5, z_0=frame.z_0 * 1e4)
    for cov in ("classical", "robust"):
        expected = np.multiply(fit(frame, cov=cov).weak_iv_set(target="d_0", test="clr"), 1e6)
        found = fit(scaled, cov=cov, standardize=False).weak_iv_set(target="d_0", test="clr")
        np.testing.assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize("cov", ["classical", "robust"])
@pytest.mark.parametrize("test", ["ar", "clr"])
def test_exact_relations(cov, test):
    frame = draw()
    exact_outcome = fit(frame.assign(y=2 * frame.d_0 + frame.d_1), cov=cov).weak_iv_set(target="d_0", test=test)
    np.testing.assert_allclose(exact_outcome, [(2, 2)], atol=1e-3)
    # As where experience is age less schooling, and age is an instrument.
    tied = fit(frame.assign(d_1=40 * frame.z_4 - frame.d_0, y=frame.y - frame.d_1 / 20), cov=cov)
    assert holds(tied.weak_iv_set(target="d_0", test=test), tied.params["d_0"])


def test_bad_requests_name_the_cure():
    result = fit(draw())
    for asked, message in [
        ({}, "name one as target=: 'd_0', 'd_1'"),
        ({"target": "d0"}, "Did you mean 'd_0'"),
        ({"target": "x"}, "one of the fit's endogenous regressors"),
        ({"target": "d_0", "test": "wald"}, "test must be one of ar, clr"),
    ]:
        with pytest.raises(hdiv.InputError, match=message):
            result.weak_iv_set(**asked)
    with pytest.raises(hdiv.InputError, match="needs an IV method"):
        fit(draw(), method="ols").weak_iv_set()
    assert fit(draw(), targets="d_1").weak_iv_set() == result.weak_iv_set(target="d_1")


def test_a_report_says_when_another_test_was_used(tmp_path):
    draw(strengths=(0.6, 0.05)).to_parquet(tmp_path / "data.parquet")
    roles = ["--outcome=y", "--endogenous=d_*", "--controls=x", "--instruments=z_*"]
    asked = ["fit", tmp_path / "data.parquet", *roles, "--method=2sls", "--weak-iv-test=clr", "--no-cache"]
    assert list(json.loads(command(*asked, "--json"))["weak_iv_sets"]["cautions"]) == ["d_0"]
    assert "This is the Anderson-Rubin set" in " ".join(command(*asked).split())


def test_weak_but_valid_instruments_are_not_said_to_disagree():
    rejected = warned = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        E, (u, v) = rng.standard_normal((300, 8)), rng.standard_normal((2, 300))
        d = 0.04 * E.sum(axis=1) + 0.95 * u + 0.3 * v
        frame = pd.DataFrame(E).add_prefix("z").assign(d=d, y=d + u)
        result = hdiv.fit(frame, outcome="y", endogenous="d", instruments="z*", method="2sls")
        rejected += result.diagnostics.overidentification.p_value < 0.01
        warned += "overidentification" in [warning.code for warning in result.warnings]
    assert warned <= 1 < 4 <= rejected
