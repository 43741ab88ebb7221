"""Tests of several coefficients at once, where clusters or rows are few."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import f, t

import hdiv

from .helpers import LINEAR_METHODS, altered, split_rows, with_splits

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x*", "instruments": "z", "n_jobs": 1}
WAYS = ["firm", "period"]


def draw(n, controls, seed=0):
    """No control has an effect."""
    rng = np.random.default_rng(seed)
    z, u, v = rng.standard_normal((3, n))
    frame = pd.DataFrame(rng.standard_normal((n, controls))).add_prefix("x")
    frame = frame.assign(z=z, d=z + u / 2 + v, firm=np.arange(n) // 12, period=np.arange(n) % 12)
    return frame.assign(y=frame.d + u, town=np.sqrt(np.arange(n)).astype(int))


def names(count):
    return [f"x{j}" for j in range(count)]


def as_saved_by_0_2(result):
    """Without what tells joint tests how few clusters an estimate rests on."""
    return altered(result, concentration=None)


def test_classical_errors_give_the_exact_f_test():
    frame = draw(15, 3)
    ours = hdiv.fit(frame, **ROLES, method="ols", cov="classical").wald_test("x0 = x1, x2 = 0")
    free, restricted = (
        np.linalg.lstsq(np.c_[columns, frame.d, np.ones(15)], frame.y)[1].item()
        for columns in (frame[names(3)], frame.x0 + frame.x1)
    )
    expected = (restricted - free) / 2 / (free / 10)
    assert (ours.f_statistic, ours.dof, ours.p_value) == pytest.approx((expected, 10, f.sf(expected, 2, 10)))


def test_clusters_of_one_design_give_hotellings_test_of_their_own_estimates():
    frame = draw(120, 3)
    block = frame.loc[:11, names(3)] - frame.loc[:11, names(3)].mean()
    frame[names(3)] = np.tile(block, (10, 1))
    own = np.linalg.lstsq(block, frame.y.to_numpy().reshape(10, 12).T)[0]
    t_squared = 10 * own.mean(axis=1) @ np.linalg.solve(np.cov(own), own.mean(axis=1))
    test = hdiv.fit(frame, "y ~ x0 + x1 + x2", method="ols", cluster="firm").wald_test(names(3))
    t_squared *= (120 - 4) / (120 - 1)  # CR1
    assert (test.statistic, test.dof) == pytest.approx((t_squared, 7))
    assert test.p_value == pytest.approx(f.sf(t_squared * 7 / (9 * 3), 3, 7))
    assert f"F(3, 7) = {t_squared * 7 / 27:.4g}" in str(test)


@pytest.mark.parametrize("method", ["2sls", "refit", "liml", "ujive", "paper"])
@pytest.mark.parametrize("cluster", [None, "town"])
def test_the_degrees_of_freedom_match_the_variance_of_the_sandwich(method, cluster):
    """Entry (s, t) of the sandwich is uᵀBu for a symmetric B, whose variance under normal errors is 2 tr B²."""
    frame = draw(150, 4)
    X = np.c_[frame.z, frame[names(4)], np.ones(150)]
    H = np.linalg.qr(np.linalg.pinv(X).T[:, 1:5] @ np.array([[1, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]).T)[0]
    labels = frame.town.to_numpy() if cluster else np.arange(150)
    forms = [(np.outer(a, b) + np.outer(b, a)) / 2 * (labels[:, None] == labels) for a in H.T for b in H.T]
    eta = 3 * 4 / sum(2 * (B**2).sum() for B in forms) - 1
    result = hdiv.fit(frame, **ROLES, method=method, cluster=cluster, splits=1)
    assert result.wald_test("x0 = x1, x2 = 0, x3 = 0").dof == pytest.approx(eta - 3 + 1, rel=0.01)


@pytest.mark.parametrize("cluster", [None, "town", WAYS], ids=str)
def test_the_p_value_ignores_base_levels_other_targets_and_saving(cluster, tmp_path):
    frame = draw(240, 1).assign(kind=np.random.default_rng(1).choice(4, 240, p=[0.1, 0.2, 0.3, 0.4]))
    dummies = pd.get_dummies(frame.kind, prefix="k", dtype=float)
    found = []
    for base, targets in (("k_0", "all"), ("k_3", None)):
        tested = list(dummies.columns.drop(base))
        roles = ROLES | {"controls": ["x0", *tested], "targets": targets}
        result = hdiv.fit(frame.join(dummies), **roles, method="2sls", cluster=cluster)
        found.append(result.wald_test(tested).p_value)
        if targets:
            result.save(tmp_path)
            copies = hdiv.load(tmp_path), pickle.loads(pickle.dumps(result))
            found += [copy.wald_test(tested).p_value for copy in copies]
    assert found == pytest.approx([found[0]] * 4, rel=1e-8)


def test_a_large_saved_result_goes_by_the_target_with_the_fewest_clusters(tmp_path):
    frame = draw(900, 40)
    result = hdiv.fit(frame, **ROLES, method="ols", cluster="town", targets="all")
    result.save(tmp_path)
    weights = np.linalg.pinv(np.c_[frame[names(40)], frame.d, np.ones(900)])[:2]
    shares = pd.DataFrame(weights.T**2).groupby(frame.town).sum()
    units = (shares.sum() ** 2 / (shares**2).sum()).min()
    assert hdiv.load(tmp_path).wald_test(names(2)).dof == pytest.approx(units - 2)


def test_a_clustered_result_of_an_earlier_release_says_that_it_lacks_the_allowance():
    result = hdiv.fit(draw(240, 2), **ROLES, method="2sls", cluster="firm", targets="all")
    assert not result.wald_test(names(2)).warnings
    assert as_saved_by_0_2(result).wald_test(names(2)).warnings[0].code == "few_clusters"


def test_more_restrictions_than_unequal_clusters_bear_are_refused():
    frame = draw(600, 10).assign(town=np.where(np.arange(600) < 540, np.arange(600) // 180, np.arange(600) // 2))
    with pytest.raises(hdiv.InputError, match=r"10 restrictions are too many.* only \d\.\d clusters. Test fewer"):
        hdiv.fit(frame, **ROLES, cluster="town").wald_test(names(10))


@pytest.mark.parametrize(("method", "cluster", "count"), [("refit", "firm", 10), ("2sls", WAYS, 5)], ids=str)
def test_true_values_are_seldom_rejected_and_false_ones_are(method, cluster, count):
    """At a true 5%, over 7 rejections in 40 happen once in 1,400 tries."""
    fits = [hdiv.fit(draw(240, count, s), **ROLES, method=method, cluster=cluster, targets="x*") for s in range(40)]
    assert sum(fit.wald_test(names(count)).p_value < 0.05 for fit in fits) <= 7
    assert sum(fit.wald_test(names(count), 0.25).p_value < 0.05 for fit in fits) >= 32


@pytest.mark.parametrize("method", ["2sls", "liml"])
def test_two_ways_of_clustering_never_claim_more_than_one_does(method):
    """For 2SLS the two-way factor is that of the fewer clusters, which is the larger."""
    for seed in range(4):
        frame = draw(240, 4, seed)
        both, *ways = (hdiv.fit(frame, **ROLES, method=method, cluster=c, targets="x*") for c in (WAYS, *WAYS))
        assert both.wald_test(names(4)).p_value >= 0.9 * max(way.wald_test(names(4)).p_value for way in ways)
        weakest = np.linalg.eigh(both.cov)[1][:, 0]
        found = both.lincom(weakest).std_error
        assert found >= 0.99 * max(way.lincom(weakest).std_error for way in ways)
        text = " + ".join(f"({weight:.12f}) * {name}" for weight, name in zip(weakest, names(4), strict=True))
        assert both.nlcom(text).std_error == pytest.approx(found)


def test_simultaneous_intervals_allow_for_correlations_that_few_clusters_invent():
    """Forty independent t statistics from eight clusters, whose joint coverage is known."""
    result = hdiv.fit(draw(96, 20), **ROLES, method="ols", cluster="firm", targets="x*")
    scores = np.random.default_rng(0).standard_normal((7, 40))
    forty = with_splits(result, pd.DataFrame(0.0, [0], names(40)), scores.T @ scores, dofs=7)

    def coverage(estimates):
        critical = estimates.conf_int(simultaneous=True).upper / estimates.std_errors
        return (1 - 2 * t.sf(critical, 7)).prod()

    assert coverage(as_saved_by_0_2(forty)) < 0.92 < coverage(forty) <= 0.9501
    unadjusted = as_saved_by_0_2(result)
    assert (result.conf_int(simultaneous=True).upper > unadjusted.conf_int(simultaneous=True).upper).all()
    assert (result.romano_wolf() > unadjusted.romano_wolf()).any()


@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_every_method_keeps_the_parts_of_a_two_way_covariance(method, tmp_path):
    result = hdiv.fit(draw(240, 3), **ROLES, method=method, cluster=WAYS, targets="x*", splits=1)
    result.save(tmp_path)
    parts = np.einsum("ipi->pi", np.stack(split_rows(tmp_path).two_way).reshape(3, 3, 3))
    assert np.isclose(parts, result.std_errors**2).any(axis=0).all()


def test_two_treated_clusters_get_two_degrees_of_freedom():
    """With four, a 95% interval covers 0.88."""
    frame = draw(360, 1)
    frame = frame.assign(z=frame.firm < 2, d=frame.d + 10 * (frame.firm < 2))
    assert hdiv.fit(frame, **ROLES, cluster="firm").dof["d"] == 2
