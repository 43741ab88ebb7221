import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import hdiv
from hdiv import DesparsifiedIVLasso


@pytest.fixture
def data(iv_frame):
    frame = iv_frame().assign(y=lambda f: f.y + 5)
    return frame, frame.filter(regex="^[dx]"), frame.y, frame.filter(regex="^[xz]")


@pytest.mark.parametrize("method", ["refit", "paper"])
def test_it_follows_scikit_learn_and_equals_fit(data, method):
    frame, X, y, Z = data
    model = DesparsifiedIVLasso(method=method, splits=3).fit(X, y, Z=Z)
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    np.testing.assert_allclose(model.coef_, hdiv.fit(frame, **roles, targets="all", method=method, splits=3).params)
    np.testing.assert_allclose(model.predict(X), X @ model.coef_ + model.intercept_)
    assert (y - model.predict(X)).mean() == pytest.approx(0, abs=1e-10)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    np.testing.assert_allclose(clone(model).fit(X.to_numpy(), y.to_numpy(), Z=Z.to_numpy()).coef_, model.coef_)


def test_different_indexes_are_refused(data):
    _, X, y, Z = data
    with pytest.raises(hdiv.InputError, match="X and Z have different pandas indexes"):
        DesparsifiedIVLasso().fit(X, y, Z=Z[::-1])


def test_a_dropped_column_predicts_nothing(data):
    _, X, y, _ = data
    assert DesparsifiedIVLasso().fit(X.assign(one=1.0), y).coef_[-1] == 0


COPIED = "The check's y is a copy of a column of X, which hdiv refuses as a slip."
WORDING = "hdiv refuses this input, but in its own words, and the check looks for scikit-learn's."
EXPECTED_FAILURES = {
    "check_sample_weights_shape": COPIED,
    "check_sample_weights_not_overwritten": COPIED,
    "check_regressors_no_decision_function": COPIED,
    "check_all_zero_sample_weights_error": WORDING,
    "check_fit2d_1sample": WORDING,
    "check_estimators_nan_inf": "Rows with missing values are dropped and counted, as in hdiv.fit.",
    "check_sample_weight_equivalence_on_dense_data": (
        "Weights are analytic, so a weight of 2 is not two rows. The check also has 30 columns for 15 rows."
    ),
}


@parametrize_with_checks([DesparsifiedIVLasso(splits=1)], expected_failed_checks=lambda _: EXPECTED_FAILURES)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_weights_are_checked_for_shape_and_left_unchanged(data):
    """What two of scikit-learn's checks would test, on data that hdiv accepts."""
    _, X, y, _ = data
    weights = np.linspace(1, 2, len(y))
    DesparsifiedIVLasso("ols").fit(X, y, sample_weight=weights)
    np.testing.assert_array_equal(weights, np.linspace(1, 2, len(y)))
    for wrong in (weights[1:], np.c_[weights, weights]):
        with pytest.raises(hdiv.InputError, match="sample_weight"):
            DesparsifiedIVLasso("ols").fit(X, y, sample_weight=wrong)


@pytest.mark.parametrize("method", ["refit", "2sls", "ols"])
@pytest.mark.parametrize("kind", ["dummies", "sum", "spanned endogenous"])
def test_collinear_columns_predict_as_they_do_without_the_redundant_one(data, method, kind):
    frame, X, y, Z = data
    more = {
        "dummies": {f"g{level}": 1.0 * (frame.index % 3 == level) for level in range(3)},
        "sum": {"total": X.x_0 - 2 * X.x_1 + 7},
        "spanned endogenous": {"total": X.x_0 + X.x_1},
    }[kind]
    X, Z = X.assign(**more), Z.filter(regex="^(x|z_[012]$)").assign(**{} if "endogenous" in kind else more)
    last = X.columns[-1]
    model = DesparsifiedIVLasso(method, splits=1).fit(X, y, Z=Z)
    reduced = clone(model).fit(X.drop(columns=last), y, Z=Z.drop(columns=last, errors="ignore"))
    assert np.isnan(model.coef_).any()
    np.testing.assert_allclose(model.predict(X), reduced.predict(X.drop(columns=last)), atol=1e-8)


def test_results_by_row_have_the_datas_index(data):
    _, X, y, Z = (table.set_axis(table.index[::-1].rename("y")) for table in data)
    model = DesparsifiedIVLasso("2sls").fit(X, y, Z=Z)
    pd.testing.assert_series_equal(model.result_.residuals(), y - model.predict(X), check_names=False)
    assert model.result_.fitted_instrument().index.equals(X.index)
