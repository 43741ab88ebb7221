"""With many instruments, no row's instrument may hold an error of its own cluster, however large the data."""

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.first_stage.smoother import FoldedSmoother
from hdiv.linalg.columns import Columns
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.projection import Projection

from .helpers import hold_dummies_as_codes, metadata, never_factorise

JUDGES = "y ~ x + [d ~ C(judge)]"
EFFECTS = ["week", "town"]


@pytest.fixture
def as_large_data(monkeypatch):
    """Dummies stay codes, and link too many levels to factorise."""
    hold_dummies_as_codes(monkeypatch)
    never_factorise(monkeypatch)


def sittings(seed=0, n=1800, spread=0.5):
    """One judge hears the six cases of a sitting, which share a shock. The effect of d is 1."""
    rng = np.random.default_rng(seed)
    sitting = np.arange(n) // 6
    judge, shock = rng.integers(60, size=n)[sitting], rng.standard_normal(n)[sitting]
    x, u, v, w = rng.standard_normal((4, n))
    d = spread * rng.standard_normal(60)[judge] + shock + v / 2
    other = 3 * rng.standard_normal(60)[judge] + w
    labels = {"sitting": sitting, "judge": judge, "week": rng.integers(90, size=n), "town": rng.integers(15, size=n)}
    return pd.DataFrame({"y": d + x + 2 * shock + u / 2, "d": d, "other": other, "x": x} | labels)


def residual_maker(*blocks):
    X = np.hstack(blocks)
    return np.eye(len(X)) - X @ np.linalg.pinv(X, rcond=1e-10)


def dummies(frame, *names):
    return np.hstack([pd.get_dummies(frame[name], dtype=float) for name in names])


@pytest.mark.usefixtures("as_large_data")
@pytest.mark.parametrize("count", [4, 25])
def test_the_folded_first_stage_is_its_formula_and_has_no_entry_within_a_cluster(count):
    """One effect is nested in the clusters, and one judge sits in a single cluster."""
    rng, n = np.random.default_rng(count), 150
    labels, root = np.arange(n) % count, rng.uniform(0.5, 2, n)
    judge = np.where(labels == 0, 12, rng.integers(12, size=n))
    sets = [Dummies(c, root, c.max() + 1) for c in (labels, rng.integers(30, size=n), judge)]
    effects = DummyProjection(sets[:2])
    dense = effects.residuals(rng.standard_normal((n, 2)))
    controls = Projection(Columns(dense[:, :1], effects))
    everything = Projection(Columns(dense, effects, sets[2:], np.r_[-1, -1, np.zeros(13, int)]))
    smoother = FoldedSmoother(controls, everything, labels)

    formed = [np.eye(s.levels)[s.codes] * root[:, None] for s in sets]
    M = residual_maker(*formed[:2], dense[:, :1])
    P = M - residual_maker(*formed, dense)
    same = smoother.folds == smoother.folds[:, None]
    G = (P - (P * same) @ np.linalg.pinv(M * same, rcond=1e-10) @ M) / (1 - same.mean())
    values = rng.standard_normal((n, 1))
    np.testing.assert_allclose(smoother.times(values), G @ values, atol=1e-3)
    np.testing.assert_allclose(smoother.transposed(values), G.T @ values, atol=1e-3)
    np.testing.assert_allclose(smoother.times(values * (labels == 1)[:, None])[labels == 1], 0, atol=1e-3)


@pytest.mark.parametrize("method", ["refit", "ujive"])
def test_large_data_leave_out_clusters_as_small_data_do(method, request):
    frame = sittings(spread=0.8)
    small = hdiv.fit(frame, JUDGES, absorb=EFFECTS, cluster="sitting", method=method)
    by_rows = hdiv.fit(frame, JUDGES, absorb=EFFECTS, method=method)
    request.getfixturevalue("as_large_data")
    large = hdiv.fit(frame, JUDGES, absorb=EFFECTS, cluster="sitting", method=method)
    assert "leaves out its cluster of sitting" in large.diagnostics.notes["First stage"]
    assert abs(large.params["d"] - small.params["d"]) < abs(by_rows.params["d"] - small.params["d"]) / 3
    assert large.std_errors["d"] == pytest.approx(small.std_errors["d"], rel=0.25)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("regressors", ["d", "d + other"])
@pytest.mark.parametrize("method", ["2sls", "liml"])
def test_sets_do_not_take_the_shocks_of_clusters_for_instruments(method, regressors, is_large, request):
    """The judges do not move d. Leaving out only rows would give a short set around 3."""
    if is_large:
        request.getfixturevalue("as_large_data")
    formula = f"y ~ x + [{regressors} ~ C(judge)]"
    result = hdiv.fit(sittings(spread=0), formula, absorb=EFFECTS, cluster="sitting", method=method)
    assert any(lower <= 1 <= upper for lower, upper in result.weak_iv_set(0.99, "d"))


def test_the_moments_on_demand_are_those_of_the_first_stage_without_each_cluster(tmp_path):
    frame = sittings(n=360).assign(judge=lambda f: f.sitting % 15)
    result = hdiv.fit(frame, "y ~ x + [d + other ~ C(judge)]", cluster="sitting", method="2sls")
    W = np.c_[np.ones(360), frame.x]
    M, R = residual_maker(W), residual_maker(W, dummies(frame, "judge"))
    same, Y = np.equal.outer(*[frame.sitting.to_numpy()] * 2), frame[["y", "d", "other"]].to_numpy()
    instruments = M @ (M - (M * same) @ np.linalg.solve(R * same, R)) @ Y[:, 1:]
    result.save(tmp_path)
    sums = np.array(metadata(tmp_path)["fields"]["evidence"]["leave_out"]["sums"])
    np.testing.assert_allclose(sums.T @ sums, Y.T @ (np.eye(360) - residual_maker(instruments)) @ Y)


@pytest.mark.parametrize("is_large", [False, True])
def test_clusters_are_left_out_unless_most_instruments_live_within_one(is_large, request):
    if is_large:
        request.getfixturevalue("as_large_data")
    frame = sittings(n=900).assign(judge=lambda f: f.judge % 30)
    # Twelve more judges hear one sitting each.
    frame["judge"] = frame.judge.where(frame.sitting >= 12, 100 + frame.sitting)

    def leaves_out(cluster, formula=JUDGES):
        result = hdiv.fit(frame.assign(z=frame.other), formula, absorb=EFFECTS, cluster=cluster)
        return "its cluster" in result.diagnostics.notes["First stage"]

    assert leaves_out("sitting")
    assert not leaves_out("judge")
    assert not leaves_out("judge", "y ~ x + [d ~ C(judge) + z]")


@pytest.mark.usefixtures("as_large_data")
@pytest.mark.parametrize("settings", [{}, {"cluster": "sitting"}, {"weights": "w"}])
def test_large_data_give_the_same_result_in_any_order_and_with_any_names(settings):
    frame = sittings(n=900).assign(w=lambda f: 1 + f.x**2)
    other = frame.sample(frac=1, random_state=0).assign(sitting=lambda f: -f.sitting, judge=lambda f: -f.judge)
    first = hdiv.fit(frame, JUDGES, absorb=EFFECTS, **settings)
    second = hdiv.fit(other, JUDGES, absorb=EFFECTS[::-1], **settings)
    pd.testing.assert_frame_equal(first.tidy(), second.tidy(), rtol=1e-5)
