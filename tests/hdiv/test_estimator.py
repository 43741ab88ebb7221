import pickle

import numpy as np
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
