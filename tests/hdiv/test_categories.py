"""Which columns are the dummies of a category, and the levels that their coding leaves out."""

import numpy as np
import pandas as pd
import pytest

from hdiv.fitting.analysis import Analysis
from hdiv.fitting.spec import Spec
from hdiv.sample.categories import unspanned


def frame(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "d", "z", "x"])
    labels = {name: rng.integers(levels, size=n) for name, levels in {"a": 4, "b": 3, "two": 2, "firm": 9}.items()}
    return data.assign(**labels, w=rng.uniform(1, 3, n))


def inputs(data, controls, instruments="z", **settings):
    spec = Spec(formula=f"y ~ {controls} + [d ~ {instruments}]", tuning={"controls": "select"}, **settings)
    return Analysis.from_data(data, spec).job.inputs


def omitted(data, controls, **settings):
    found = inputs(data, controls, **settings)
    return found["columns"][:][:, 1 : 1 + found["n_controls"]] @ found["base_levels"]


def assert_same_columns(found, expected):
    """Up to order, with `expected` yet to be centred and scaled."""
    expected = np.column_stack(expected).astype(float)
    expected = (expected - expected.mean(axis=0)) / expected.std(axis=0)
    assert found.shape == expected.shape
    assert np.abs(found[:, :, None] - expected[:, None]).max(axis=0).min(axis=0).max() < 1e-8


def test_each_category_gives_its_base_level():
    f = frame()
    found = omitted(f, "x + C(a) + C(b, contr.treatment(base=1)) + C(two)")
    assert_same_columns(found, [f.a == 0, f.b == 1])


def test_a_category_times_a_number_gives_its_base_level_times_that_number():
    f = frame()
    assert_same_columns(omitted(f, "x + C(a):x + C(two):x"), [(f.a == 0) * f.x, (f.two == 0) * f.x])


def test_an_interaction_gives_every_cell_with_a_base_level():
    f = frame()
    cells = [(f.a == a) & (f.b == b) for a in range(4) for b in range(3) if a * b == 0]
    assert_same_columns(omitted(f, "C(a)*C(b)"), [f.a == 0, f.b == 0, *cells])


def test_a_base_level_is_weighted_and_net_of_the_absorbed_effects():
    f = frame()
    root = np.sqrt(f.w.to_numpy())
    effects, base = pd.get_dummies(f.firm).to_numpy() * root[:, None], (f.a == 0).to_numpy() * root
    net = base - effects @ np.linalg.lstsq(effects, base)[0]
    found = omitted(f, "x + C(a)", absorb="firm", weights="w")
    assert found.ravel() == pytest.approx(net / np.sqrt((net**2).mean()))


@pytest.mark.parametrize("controls", ["x", "C(two)", "C(a) + a_0", "a_0 + a_1 + a_2 + a_3", "a_1 + a_0 + C(a)"])
def test_nothing_is_added_where_every_level_has_a_column(controls):
    f = frame()
    assert omitted(f.join(pd.get_dummies(f.a, prefix="a", dtype=float)), controls).shape[1] == 0


@pytest.mark.parametrize("seed", range(5))
def test_stored_dummies_of_several_categories_are_told_apart_in_any_order(seed):
    """With ten rows to a level, most pairs of dummies from different categories share no row either."""
    f, rng = frame(200, seed), np.random.default_rng(seed + 100)
    labels = pd.DataFrame(rng.integers(20, size=(200, 3)), columns=list("efg"))
    dummies = pd.get_dummies(labels.astype("category"), drop_first=True, dtype=float)
    found = omitted(f.join(dummies), " + ".join(rng.permutation(dummies.columns)))
    assert_same_columns(found, [labels[name] == 0 for name in labels])


def test_indicators_that_are_apart_by_chance_are_no_category():
    indicators = pd.DataFrame(np.random.default_rng(1).random((300, 60)) < 0.1, dtype=float).add_prefix("z")
    assert (indicators.T @ indicators == 0).any(axis=None)
    assert inputs(frame().join(indicators), "x", " + ".join(indicators))["penalised"].all()


def test_stored_dummies_are_not_penalised_wherever_they_stand_among_the_instruments():
    f = frame()
    f = f.join(pd.get_dummies(f.a, prefix="a", dtype=float)).assign(bx=(f.b == 0) * f.x, cx=(f.b == 1) * f.x)
    found = inputs(f, "x", "a_1 + bx + z + a_2 + w + cx + a_3")["penalised"]
    assert found.tolist() == [False, False, True, False, True, False, False]


@pytest.mark.parametrize("seed", range(5))
def test_the_unspanned_dummies_are_those_that_raise_the_rank(seed):
    rng = np.random.default_rng(seed)
    dummies = pd.get_dummies(pd.DataFrame(rng.integers(12, size=(30, 3))).astype("category")).to_numpy(float)
    ranks = [np.linalg.matrix_rank(dummies[:, : j + 1]) for j in range(dummies.shape[1])]
    assert unspanned(dummies.T @ dummies).tolist() == (np.diff(ranks, prepend=0) > 0).tolist()
