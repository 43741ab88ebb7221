"""Linear methods with a learner."""

import importlib
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import hdiv
from hdiv.learners.cross_fitting import stack

from .curved import CONTROLS, MODEL, Spy, quadratic, table
from .helpers import hold_dummies_as_codes

JUDGES = {"outcome": "crime", "endogenous": "sentence", "instruments": "judge"}


@pytest.fixture
def calls():
    Spy.calls.clear()
    return Spy.calls


def fit(data=None, **changes):
    return hdiv.fit(table() if data is None else data, **MODEL | {"learner": quadratic()} | changes)


def error_in_standard_errors(result):
    return abs(result.params.iloc[0] - 1) / result.std_errors.iloc[0]


def computed(result):
    return {stage for stage, counts in result.stages.items() if counts["computed"]}


def left_of_curves(data, folds, regressor, weights):
    """y, d and z less their curves, written out."""
    W = data[CONTROLS].to_numpy()

    def net(values, rows=slice(None)):
        return values[rows] - LinearRegression().fit(W[rows], values[rows], weights[rows]).predict(W[rows])

    def curve(values):
        predicted = np.empty(len(W))
        for fold in set(folds):
            train = folds != fold
            fitted = regressor.fit(W[train], net(values, train), linearregression__sample_weight=weights[train])
            predicted[~train] = fitted.predict(W[~train])
        predicted = net(predicted)
        return predicted * max((weights * predicted) @ values / ((weights * predicted) @ predicted), 1)

    y, d, z = data[["y", "d", "z"]].to_numpy().T
    slope = (weights * net(d)) @ y / ((weights * net(d)) @ d)
    return data.assign(y=y - curve(y - slope * d) - slope * curve(d), d=d - curve(d), z=z - curve(z))


@pytest.mark.parametrize("method", ["refit", "2sls", "liml", "ujive", "ols"])
@pytest.mark.parametrize("more", [{}, {"weights": "w", "cluster": "g"}])
def test_the_method_runs_on_what_the_other_folds_leave(method, more):
    result = fit(method=method, **more)
    weights = table().w.to_numpy() if more else np.ones(len(table()))
    left = left_of_curves(table(), result.folds()[0].to_numpy(int), quadratic(), weights)
    plain = fit(left, method=method, learner=None, **more)
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy(), rtol=1e-6)
    np.testing.assert_allclose(result.residuals(), plain.residuals(), atol=1e-6)
    if method != "ols":
        np.testing.assert_allclose(result.weak_iv_set(), plain.weak_iv_set(), rtol=1e-6)
        pd.testing.assert_frame_equal(result.first_stage(), plain.first_stage(), rtol=1e-6)


def test_splits_are_pooled_by_the_median():
    result = fit(splits=3)
    lefts = (
        left_of_curves(table(), folds.to_numpy(int), quadratic(), np.ones(400)) for _, folds in result.folds().items()
    )
    estimates = [fit(left, learner=None).params["d"] for left in lefts]
    assert len(set(estimates)) == 3
    assert result.split_estimates["d"].tolist() == pytest.approx(estimates)
    assert result.params["d"] == pytest.approx(np.median(estimates))


@pytest.mark.parametrize("learner", ["stack", "boosting", "forest"])
def test_a_named_learner_takes_away_most_of_the_bias_of_straight_lines(learner):
    """The curve is a pair of jumps, since trees follow a square's tails poorly."""
    data = table()
    change = 2 * (data.x_0.abs() > 0.7) - data.x_0**2 - (data.x_1 - 50) * data.x_2 / 20
    data = data.assign(y=data.y + 2 * change, d=data.d + change, z=data.z + change)
    learned, straight = (fit(data, learner=each, tuning={"folds": 3}) for each in (learner, None))
    assert error_in_standard_errors(learned) < error_in_standard_errors(straight) / 2


@pytest.mark.parametrize(
    "model",
    [
        {"absorb": ["g", "h"], "weights": "w"},
        {"cluster": ["g", "h"]},
        {"cov": "classical"},
        {"time": "t"},
        {"time": "t", "cluster": "g", "tuning": {"folds": 3}},
        {"time": "t", "cov": "driscoll_kraay(2)"},
        {"coordinates": ["lat", "lon"]},
        {"shares": "s_*"},
        {"instruments": "e_*"},
        {"controls": [*CONTROLS, "region", "judge"], "instruments": ["z", "e_0"]},
        JUDGES,
    ],
    ids=str,
)
def test_every_kind_of_model_takes_a_learner(model):
    result = fit(**model)
    assert error_in_standard_errors(result) < 3 < error_in_standard_errors(fit(**model, learner=None))
    assert any(lower < 1 < upper for lower, upper in result.weak_iv_set(0.999))
    assert "Explained of" in result.summary()


def test_more_controls_than_rows_take_a_learner():
    data = table(150).join(pd.DataFrame(np.random.default_rng(0).standard_normal((150, 160))).add_prefix("n_"))
    model = {"controls": [*CONTROLS, "n_*"], "tuning": {"folds": 3}}
    learned, straight = (fit(data, **model, learner=learner) for learner in ("stack", None))
    assert error_in_standard_errors(learned) < 3 < error_in_standard_errors(straight)


def test_dummies_held_as_codes_give_the_same(monkeypatch):
    model = JUDGES | {"controls": [*CONTROLS, "place"], "absorb": "h"}
    data = table().assign(place=table().g.astype("category"))
    dense = fit(data, **model)
    hold_dummies_as_codes(monkeypatch)
    pd.testing.assert_frame_equal(fit(data, **model).tidy(), dense.tidy(), rtol=1e-6)


def test_an_instrument_that_others_span_adds_nothing():
    data = table().assign(both=table().z + table().e_0)
    result = fit(data, instruments=["z", "e_0", "both"], learner=KNeighborsRegressor())
    assert result.diagnostics.instrument_rank == 2


def test_a_regressor_gets_the_raw_controls_and_weights_of_the_other_folds(calls):
    data = table().assign(twice=2 * table().x_0 - table().x_1)
    result = fit(data, controls=[*CONTROLS, "twice", "judge"], learner=Spy(), weights="w", absorb="h", method="2sls")
    assert "twice" in result.dropped
    assert len(calls) == 3 * 5
    train = data[result.folds()[0] != 1]
    X, _, weights = calls[0]
    np.testing.assert_array_equal(X, train[[*CONTROLS, "twice"]])
    np.testing.assert_array_equal(weights, train.w)


def test_folds_keep_clusters_and_neighbours_whole():
    assert fit(cluster="g").folds()[0].groupby(table().g).nunique().max() == 1
    by_period = fit(time="t").folds()[0].groupby(table().t)
    assert by_period.nunique().max() == 1
    assert (by_period.first().diff().dropna() != 0).sum() < 40


def test_with_two_ways_a_fold_trains_on_rows_that_share_neither(calls):
    result = fit(learner=Spy(), cluster=["g", "h"], tuning={"folds": 2})
    held, train = table()[result.folds()[0] == 1], table()[table().x_0.isin(calls[0][0][:, 0])]
    assert len(held) and len(train)
    assert not set(held.g) & set(train.g) and not set(held.h) & set(train.h)


@pytest.mark.parametrize(("learner", "model"), [("stack", {}), ("stack", JUDGES | {"cluster": "g"}), ("forest", {})])
def test_no_order_name_or_unit_matters_to_a_named_learner(learner, model):
    data, settings = table(200), model | {"learner": learner, "tuning": {"folds": 2}}
    changed = data.sample(frac=1, random_state=0).assign(x_0=lambda f: 7 - 3 * f.x_0, z=lambda f: -f.z / 9)
    changed = changed.assign(
        y=-2 * changed.y, crime=-2 * changed.crime, region=changed.region.str[::-1], again=changed.x_2
    )
    first = fit(data, controls=[*CONTROLS, "region"], **settings)
    second = fit(changed, controls=["region", "again", *CONTROLS[::-1]], **settings)
    assert second.params.iloc[0] == pytest.approx(-2 * first.params.iloc[0], rel=1e-6)
    assert second.std_errors.iloc[0] == pytest.approx(2 * first.std_errors.iloc[0], rel=1e-6)


def test_the_summary_and_a_saved_result_say_what_each_learner_explained(tmp_path):
    result = fit(learner="stack")
    found = result.diagnostics.learners
    assert list(found.index) == ["y, net of d", "d", "z"]
    assert (found["stack"] >= found[["splines", "boosting"]].max(axis=1) - 1e-9).all()
    # The curve has the variance 2.25, and the instrument's noise 1.
    assert found["stack"]["z"] == pytest.approx(2.25 / 3.25, abs=0.08)
    np.testing.assert_allclose(found.filter(like="weight").sum(axis=1), 1)
    assert "weight of splines" in result.summary()
    assert "refit: 2SLS, stack" in hdiv.compare([result]).to_markdown()
    result.save(tmp_path)
    assert str(hdiv.load(tmp_path)) == str(result)


@given(st.integers(0, 10_000), st.integers(1, 4))
@settings(max_examples=20)
def test_a_stacks_weights_are_the_best_that_sum_to_one(seed, count):
    rng = np.random.default_rng(seed)
    variable = rng.standard_normal(50)
    predictions = variable[:, None] * rng.uniform(-0.5, 1, count) + rng.standard_normal((50, count))

    def loss(weights):
        return ((variable - predictions @ weights) ** 2).sum()

    sums_to_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(loss, np.full(count, 1 / count), bounds=[(0, 1)] * count, constraints=sums_to_one, tol=1e-12)
    found = stack(variable, predictions)
    assert found.weights == pytest.approx(best.x, abs=1e-4)
    assert found.explained[-1] == pytest.approx(1 - best.fun / (variable @ variable), abs=1e-6)


# In the pipeline


def test_threads_and_the_cache_change_no_number(tmp_path):
    settings = {"learner": RandomForestRegressor(5), "instruments": "e_1*", "splits": 2}
    alone = fit(**settings)
    for n_jobs in (2, 3, 1):
        again = fit(**settings, n_jobs=n_jobs, cache=tmp_path if n_jobs != 2 else None)
        pd.testing.assert_frame_equal(again.split_estimates, alone.split_estimates, check_exact=True)
        assert again.weak_iv_set() == alone.weak_iv_set()
    assert computed(again) == set()
    assert fit(**settings, seed=1).params["d"] != alone.params["d"]


def test_a_second_outcome_learns_only_itself(tmp_path, calls):
    fit(learner=Spy(), cache=tmp_path)
    second = fit(learner=Spy(), cache=tmp_path, outcome="crime")
    assert computed(second) == {"learn_outcome", "covariance"}
    assert len(calls) == 3 * 5 + 5


def test_without_a_cache_a_balance_test_learns_only_its_outcome(calls):
    fit(learner=Spy()).balance_test("lat")
    assert len(calls) == 3 * 5 + 5


def test_a_fit_that_was_interrupted_resumes_within_a_split(tmp_path, calls):
    learner = Spy(KeyboardInterrupt(), from_call=7)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            fit(learner=learner, cache=tmp_path)
        calls.clear()
    fit(learner=learner, cache=tmp_path)
    assert len(calls) == 15 - 7 - 7


def test_progress_counts_the_splits():
    seen = []
    fit(splits=3, progress=lambda done, total: seen.append((done, total)))
    assert seen == [(done, 3) for done in range(4)]


def scaled_by(factor):
    return make_pipeline(FunctionTransformer(lambda X: np.tanh(factor * X)), Ridge())


def test_the_key_covers_the_class_the_parameters_and_the_version(tmp_path, monkeypatch):
    def relearns(learner):
        return "learn_outcome" in computed(fit(table(60), learner=learner, cache=tmp_path, tuning={"folds": 2}))

    learners = [Ridge(1), Ridge(2), LinearRegression(), scaled_by(1), scaled_by(2), "boosting"]
    assert all(map(relearns, learners))
    assert not any(map(relearns, [Ridge(1).fit([[0], [1]], [0, 1]), scaled_by(2), "boosting"]))
    monkeypatch.setattr(sklearn, "__version__", "99.0")
    assert relearns(Ridge(1)) and relearns("boosting")


def test_the_key_covers_the_code_of_a_users_own_class(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    estimates = set()
    for body in ("X[:, 0] ** 2", "abs(X[:, 0])  # longer, so that Python compiles it again"):
        source = f"class Mine:\n    def fit(self, X, y): pass\n    def predict(self, X): return {body}\n"
        (tmp_path / "my_learner.py").write_text(source)
        monkeypatch.delitem(sys.modules, "my_learner", raising=False)
        estimates.add(fit(learner=importlib.import_module("my_learner").Mine(), cache=tmp_path / "cache").params["d"])
    assert len(estimates) == 2


SCRIPT = """
import os, signal, sys
import hdiv
from sklearn.linear_model import Ridge

POWER = int(sys.argv[1])

class Mine(Ridge):
    def fit(self, X, y):
        print("fit", flush=True)
        if len(list(os.scandir("cache/v1"))) == int(os.environ["KILLED_AT"]):
            os.kill(os.getpid(), signal.SIGKILL)
        return super().fit(X**POWER, y)

hdiv.fit("data.csv", "y ~ x_0 + [d ~ z]", learner=Mine(), splits=1, n_jobs=1, cache="cache")
"""


@pytest.mark.long_drill
def test_a_scripts_own_learner_resumes_after_a_kill_but_not_with_other_globals(tmp_path):
    table(60).to_csv(tmp_path / "data.csv")
    (tmp_path / "script.py").write_text(SCRIPT)

    def fits(power, killed_at=0):
        command, environment = [sys.executable, "script.py", str(power)], os.environ | {"KILLED_AT": str(killed_at)}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True).stdout.count(b"fit")

    before = fits(2, killed_at=3)
    assert 1 < before < 15
    assert fits(2) == 15 - (before - 1)
    assert fits(3) == 15


def test_classes_that_one_function_makes_have_their_own_keys(tmp_path):
    def with_power(power):
        class Mine(Ridge):
            def predict(self, X):
                return X[:, 0] ** power

        return Mine()

    results = [fit(learner=with_power(power), cache=tmp_path) for power in (2, 3, 2)]
    assert [bool(computed(result)) for result in results] == [True, True, False]


def test_nothing_stored_is_a_pickle(tmp_path):
    result = fit(cache=tmp_path / "cache")
    assert {path.suffix for path in (tmp_path / "cache").rglob("*") if path.is_file()} == {".arrow"}
    result.save(tmp_path / "saved")
    described = json.loads((tmp_path / "saved" / "result.json").read_text())["provenance"]["settings"]["learner"]
    assert "PolynomialFeatures" in described["regressor"]


# Refusals


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "Spy predicted NaN or infinity for an endogenous regressor in fold 3 of 5"),
        (ValueError("cell 17"), "Spy failed on an endogenous regressor in fold 3 of 5, with ValueError: cell 17"),
    ],
)
def test_a_failing_learner_is_named_with_its_fold(calls, value, message):
    with pytest.raises(hdiv.InputError, match=message) as caught:
        fit(learner=Spy(value, from_call=7))
    assert ("cell 17" in "".join(caught.value.cells)) == ("cell 17" in message)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learner": "stak"}, "Did you mean 'stack'"),
        ({"learner": "sklearn.linear_model.Ridge"}, "must be one of stack, boosting, forest"),
        ({"learner": Ridge}, r"Write Ridge\(\)"),
        ({"learner": LogisticRegression()}, "is a classifier"),
        ({"learner": KNeighborsRegressor(), "weights": "w"}, "KNeighborsRegressor.*must take sample_weight"),
        ({"method": "paper"}, "takes no learner"),
        ({"method": "ujive", "tuning": {"as_published": True}}, "has no learner"),
        ({"targets": "all"}, "'x_0', 'x_1', 'x_2' can have no coefficient"),
        ({"endogenous": None, "instruments": None}, "Name them in endogenous"),
    ],
)
def test_what_cannot_be_learned_is_refused(settings, message):
    with pytest.raises(hdiv.InputError, match=message):
        fit(**settings)


def test_a_curve_and_a_controls_coefficient_are_refused():
    with pytest.raises(hdiv.InputError, match="fit_series takes no learner"):
        hdiv.fit_series(table(), "y ~ x_0 + [d ~ z]", learner="stack")
    with pytest.raises(hdiv.InputError, match="can have no coefficient"):
        fit().lincom("d + x_0")
    with pytest.raises(hdiv.InputError, match="needs a fit with a learner"):
        fit(learner=None).folds()


@pytest.mark.parametrize("learner", ["stack", Ridge()])
def test_with_nothing_to_learn_the_fit_is_the_linear_one(learner):
    for controls in (None, "judge"):
        found, plain = (fit(controls=controls, learner=each) for each in (learner, None))
        pd.testing.assert_frame_equal(found.tidy(), plain.tidy())


def test_large_shocks_to_clusters_do_not_hide_a_curve():
    data = table()
    shocks = 6 * np.random.default_rng(0).standard_normal(40)[data.g]
    result = fit(data.assign(z=data.z + shocks), learner="stack", cluster="g")
    left = result.fitted_instrument().d / result.first_stage().estimate["z"] - shocks
    assert abs(np.polyfit(data.x_0**2, left, 1)[0]) < 0.35


@pytest.mark.parametrize("stray", [30, 9999])
def test_a_miscoded_value_of_a_control_does_not_undo_the_stack(stray):
    data = table(600).assign(x_0=table(600).x_0.mask(np.arange(600) == 3, stray))
    assert error_in_standard_errors(fit(data, learner="stack")) < 2.5
