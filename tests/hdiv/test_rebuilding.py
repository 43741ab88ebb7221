"""An audit's rebuilt samples and placebos, against the designs that made the data.

No public name shows a sample or a shuffle, so these tests call what draws them.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdiv
from hdiv.auditing.placebos import choose_shuffle
from hdiv.auditing.plan import AuditPlan
from hdiv.auditing.subject import Subject
from hdiv.auditing.trials import Trials

from .helpers import LINEAR_METHODS

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*", "splits": 1}


def trials_of(data, methods="2sls", **settings):
    plan = AuditPlan.of(ROLES | settings, methods)
    return Trials(Subject.read(data, plan.base), plan, None)


def draws(trials, count=200):
    """y − dβ and d, with a row for each rebuilt sample."""
    samples = [trials.truth.draw(np.random.default_rng(number)) for number in range(count)]
    y, d = (np.array([sample[name] for sample in samples]) for name in "yd")
    return y - trials.truth.coefficients["d"] * d, d


def centred(values):
    return values - values.mean(axis=0)


def table(y, d, W, E, **labels):
    parts = [pd.DataFrame(W).add_prefix("x_"), pd.DataFrame(E).add_prefix("z_")]
    return pd.concat(parts, axis=1).assign(y=y, d=d, **labels)


def messy(seed=0, n=400):
    """Weights, two effects, two ways of clustering, judges of whom one has a single case, and a binary regressor."""
    rng = np.random.default_rng(seed)
    judge = np.r_[12, rng.integers(12, size=n - 1)]
    u, x = rng.standard_normal((2, n))
    d = 1.0 * (3 * (judge % 3 == 1) - 1 + u + rng.standard_normal(n) > 0)
    labels = {name: rng.integers(count, size=n) for name, count in {"a": 5, "b": 7, "g": 35, "h": 12}.items()}
    return pd.DataFrame(
        {"y": 50 + 3 * d + x + u, "d": d, "x_0": x, "z_judge": [f"j{j}" for j in judge], "w": rng.uniform(1, 4, n)}
        | labels
    )


@pytest.mark.parametrize("method", LINEAR_METHODS)
@pytest.mark.parametrize(
    "more",
    [{"weights": "w", "absorb": ["a", "b"]}, {"cluster": ["g", "h"], "standardize": False}],
    ids=["absorbed", "clustered"],
)
def test_a_rebuilt_fit_is_a_fit_of_the_rebuilt_table(method, more, monkeypatch):
    if "weights" in more:
        monkeypatch.setattr("hdiv.sample.matrix.CODED_FROM", 0)
    data = messy()
    trials = trials_of(data, method, **more)
    variables = trials.truth.draw(np.random.default_rng(1))
    ours = trials.refitter(method).fit(variables)
    afresh = hdiv.fit(data.assign(**variables), **ROLES, **more, method=method)
    assert ours.nobs == afresh.nobs
    assert trials.bounds(ours)[0, 1:] == pytest.approx(afresh.conf_int().loc["d"].tolist(), rel=1e-6)
    assert [notice.code for notice in ours.warnings] == [notice.code for notice in afresh.warnings]


def test_errors_keep_their_spread_and_the_endogeneity():
    rng = np.random.default_rng(0)
    n = 2000
    W, E = rng.standard_normal((n, 150)), rng.standard_normal((n, 2))
    u, v = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n).T
    is_noisy = W[:, 0] > 0
    u *= np.where(is_noisy, 2, 1)
    d = E.sum(1) + v
    new_u, new_v = map(centred, draws(trials_of(table(d + u, d, W, E))))
    assert new_u.var() == pytest.approx(u.var(), rel=0.05)
    assert new_u[:, is_noisy].std() / new_u[:, ~is_noisy].std() == pytest.approx(2, rel=0.15)
    assert (new_u * new_v).mean() == pytest.approx((u * v).mean(), rel=0.07)


@pytest.mark.parametrize(("cluster", "sizes"), [(["g"], (12, 50)), (["g"], (60, 50)), (["g", "h"], (60, 50))])
def test_errors_keep_their_clustering(cluster, sizes):
    rng = np.random.default_rng(0)
    n = 2000
    labels = {name: rng.integers(size, size=n) for name, size in zip("gh", sizes, strict=True)}
    u = rng.standard_normal(n) + sum(rng.standard_normal(60)[labels[name]] for name in cluster)
    W, E = rng.standard_normal((2, n, 1))
    d = E[:, 0] + u / 2 + rng.standard_normal(n)
    new_u = centred(draws(trials_of(table(d + u, d, W, E, **labels), cluster=cluster))[0])
    for name in cluster:
        rebuilt = pd.DataFrame(new_u.T).groupby(labels[name]).mean().var().mean()
        assert rebuilt == pytest.approx(pd.Series(u).groupby(labels[name]).mean().var(), rel=0.25)


def test_judges_who_are_clusters_keep_their_noise_and_their_shocks():
    rng = np.random.default_rng(0)
    judge = np.arange(3000) // 20
    u, v = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 3000).T
    u += 0.5 * rng.standard_normal(150)[judge]
    d = rng.standard_normal(150)[judge] + v
    data = pd.DataFrame({"y": d + u, "d": d, "z_judge": judge.astype(str), "g": judge}).astype({"z_judge": "category"})
    new_u, new_v = (
        centred(x).reshape(-1, 150, 20).mean(axis=2) for x in draws(trials_of(data, controls=None, cluster="g"))
    )
    assert new_v.var() == pytest.approx(1 / 20, rel=0.1)
    assert (new_u * new_v).mean() == pytest.approx(0.6 / 20, rel=0.2)
    assert new_u.var() == pytest.approx(0.25 + 1 / 20, rel=0.25)


@pytest.mark.parametrize(("n", "k", "concentration"), [(1000, 300, 300), (300, 450, 600)])
def test_instruments_have_their_real_strength(n, k, concentration):
    strengths = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        W, E = rng.standard_normal((n, 2)), rng.standard_normal((n, k))
        u, v = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n).T
        d = E.sum(1) * np.sqrt(concentration / n / k) + v
        strengths.append(n * draws(trials_of(table(d + u, d, W, E)), 100)[1].mean(axis=0).var())
    # Least squares would give 600 in the first case, and 900 in the second.
    assert np.mean(strengths) == pytest.approx(concentration, rel=0.25)


@pytest.mark.parametrize(("n", "p"), [(500, 150), (300, 400)])
@pytest.mark.parametrize("confounds", [True, False])
def test_dense_confounding_is_kept_and_none_is_made_up(n, p, confounds):
    slopes = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        W = rng.standard_normal((n, p))
        u, v = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n).T
        faint = W.sum(1) / np.sqrt(p)
        z = faint + rng.standard_normal(n)
        new_u = draws(trials_of(table(z + v + confounds * faint + u, z + v, W, z)), 50)[0]
        slopes.append(np.polyfit(z, new_u.mean(axis=0), 1)[0])
    assert np.median(slopes) == pytest.approx(0.5 * confounds, abs=0.15)


def test_the_data_survive_a_trip_to_a_worker():
    trials = trials_of(messy(), weights="w", absorb=["a", "b"], cluster="g")
    copy = Trials(Subject.from_arrays(trials.subject.arrays()), trials.plan, None)
    assert copy.subject.key == trials.subject.key
    assert np.array_equal(*(each.truth.draw(np.random.default_rng(0))["y"] for each in (trials, copy)))


def panel(seed):
    rng = np.random.default_rng(seed)
    state, year, person = np.indices((12, 5, 4)).reshape(3, -1)
    values = {name: rng.standard_normal(240) for name in ("y", "d", "x_0", "by_row")}
    values |= {"by_state": rng.standard_normal(12)[state], "by_both": rng.standard_normal((12, 5))[state, year]}
    labels = {"state": state, "year": year, "region": state // 6, "person": 4 * state + person}
    return pd.DataFrame(values | labels | {"judge": [f"j{s}" for s in state]})


@pytest.mark.parametrize(
    ("instrument", "more", "units", "cells"),
    [
        ("by_row", {}, [], []),
        ("by_row", {"absorb": ["state", "year"], "cluster": "state"}, [], ["state", "year"]),
        ("by_row", {"absorb": ["person", "year"]}, [], ["person"]),
        ("by_state", {"cluster": "state"}, ["state"], []),
        ("by_state", {"cluster": "state", "absorb": ["region", "year"]}, ["state"], ["region"]),
        ("by_both", {"cluster": "state", "absorb": ["state", "year"]}, ["state", "year"], ["state"]),
        ("judge", {"cluster": "state", "absorb": "region"}, [], ["region"]),
    ],
)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_a_shuffle_keeps_units_whole_and_stays_in_its_cells(instrument, more, units, cells, seed):
    data = panel(seed)
    subject = Subject.read(data, AuditPlan.of(ROLES | more | {"instruments": instrument}).base)
    shuffle = choose_shuffle(subject)
    assert (shuffle.units.name, shuffle.cells.name) == (" × ".join(units), " × ".join(cells))
    donors = shuffle.donors(np.random.default_rng(seed))
    moved = data.assign(new=data[instrument].to_numpy()[donors])
    assert (moved.new != moved[instrument]).mean() > 0.4
    assert not units or moved.groupby(units).new.nunique().max() == 1
    for _, cell in moved.groupby(cells) if cells else [(None, moved)]:
        assert sorted(cell.new) == sorted(cell[instrument])
    for old, new in zip(
        *(s.terms["instruments"] for s in (subject, subject.with_instruments_from(donors))), strict=True
    ):
        assert np.array_equal(new.values(), old.values()[donors])
