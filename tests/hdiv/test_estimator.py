import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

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
