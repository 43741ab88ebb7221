from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

from hdiv import ConvergenceError
from hdiv.lasso import EXCLUDED
from hdiv.lasso.certified import solve, whole
from hdiv.lasso.crossval import cross_validated, shared_penalty
from hdiv.lasso.folds import draw_folds, fold_moments
from hdiv.lasso.path import new_path
from hdiv.linalg.columns import Columns

KINDS = ["plain", "wide", "duplicates", "near_duplicates", "tied_dummies", "low_rank", "powers"]


def problem(kind, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((40, 120 if kind == "wide" else 16))
    if kind == "duplicates":
        X[:, 8:] = X[:, :8] * rng.choice([-1, 1], 8)
    elif kind == "near_duplicates":
        X[:, 8:] = X[:, :8] + 10.0 ** -rng.integers(2, 12, 8) * X[:, 8:]
    elif kind == "tied_dummies":
        X = np.c_[np.eye(8)[np.arange(40) % 8], np.eye(4)[np.arange(40) % 4], np.eye(5)[np.arange(40) % 5]]
        return X - X.mean(0), 1.0 * (np.arange(40) % 8 < rng.integers(1, 8)) - 0.5
    elif kind == "low_rank":
        X = X[:, :5] @ rng.standard_normal((5, 16))
    elif kind == "powers":
        X = np.vander(rng.uniform(0, 1, 40), 13)[:, :-1]
    X = (X - X.mean(0)) / X.std(0)
    return X, X[:, :3].sum(1) + rng.standard_normal(40)


def lasso(gram, cross, penalty, weights=1.0):
    problem = whole(np.ascontiguousarray(gram), np.where(np.diag(gram) > 0, weights, EXCLUDED))
    path = new_path(len(gram), 0, len(gram))
    return solve(path, problem, np.array([cross]), np.array([-1]), np.array([penalty], float))[0]


def sklearn_lasso(X, y, penalty):
    return Lasso(penalty, fit_intercept=False, tol=1e-13, max_iter=200_000).fit(X, y).coef_


@settings(max_examples=400)
@given(st.sampled_from(KINDS), st.integers(0, 10**6), st.floats(-5, 0.2), st.booleans())
def test_solutions_meet_the_kkt_conditions(kind, seed, exponent, weighted):
    X, y = problem(kind, seed)
    weights = np.random.default_rng(seed).choice([0, 0.5, 1, 1, 1, 1, 1, 2], X.shape[1]) if weighted else 1
    penalty = 10**exponent * np.abs(X.T @ y / 40).max()
    b = lasso(X.T @ X / 40, X.T @ y / 40, penalty, weights * np.ones(X.shape[1]))
    gradient, bound = X.T @ (y - X @ b) / 40, penalty * weights
    violation = np.where(b != 0, np.abs(gradient - bound * np.sign(b)), np.abs(gradient) - bound)
    assert violation.max() < 1e-8 * np.abs(X.T @ y / 40).max() + 1e-15


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", [0.3, 0.02])
def test_fits_agree_with_scikit_learn(kind, penalty):
    X, y = problem(kind, 1)
    ours, theirs = lasso(X.T @ X / 40, X.T @ y / 40, penalty), sklearn_lasso(X, y, penalty)
    # Coefficients need not be unique, but the fit and the norm are.
    np.testing.assert_allclose(X @ ours, X @ theirs, atol=1e-5)
    assert np.abs(ours).sum() == pytest.approx(np.abs(theirs).sum(), abs=1e-5)


def test_a_problem_with_no_solution_raises():
    with pytest.raises(ConvergenceError):
        lasso(np.ones((2, 2)), np.array([1.0, -1.0]), 0.1)


@pytest.mark.parametrize(("rows", "columns", "on_demand"), [(120, 8, False), (30, 40, False), (30, 40, True)])
def test_cross_validation_matches_refitting_each_fold(rows, columns, on_demand):
    rng = np.random.default_rng(3)
    data = rng.standard_normal((rows, columns)) * rng.uniform(0.5, 3, columns)
    data[:, 0] += data[:, 1] - data[:, 2]
    data -= data.mean(0)
    labels = draw_folds(rng, np.arange(rows), 5)
    moments = fold_moments(Columns(data), labels, np.zeros(columns, bool), np.ones(rows), on_demand)
    fits = cross_validated(moments, np.array([0]), False)

    def held_out_loss(penalty):
        total = 0
        for fold in range(5):
            train, test = data[labels != fold], data[labels == fold]
            mean, scale = train.mean(0), np.r_[1, train[:, 1:].std(0)]
            train, test = (train - mean) / scale, (test - mean) / scale
            total += ((test[:, 0] - test[:, 1:] @ sklearn_lasso(train[:, 1:], train[:, 0], penalty)) ** 2).sum()
        return total / rows

    grid, losses = fits.curve
    np.testing.assert_allclose(losses[::12], [held_out_loss(penalty) for penalty in grid[::12]], rtol=1e-6)
    assert fits.penalties[0] == grid[losses.argmin()]
    scale = data[:, 1:].std(0)
    expected = sklearn_lasso(data[:, 1:] / scale, data[:, 0], fits.penalties[0]) / scale
    np.testing.assert_allclose(fits.coefficients[0, 1:], expected, atol=1e-7)


def wide_data(kind, seed):
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((60, 700))
    if kind == "factors":
        data += rng.standard_normal((60, 8)) @ rng.standard_normal((8, 700))
    elif kind == "dummies":
        data = np.tile(rng.random((60, 350)) < 0.05, 2) + np.eye(60)[:, np.arange(700) % 50]
    elif kind == "hidden":
        # Column 1 explains column 0 only once column 2 has entered, so no first look would pick it.
        data[:, 2] = data[:, 0] + data[:, 1]
    return data - data.mean(0)


@settings(max_examples=12)
@given(st.sampled_from(["plain", "factors", "dummies", "hidden"]), st.integers(0, 10**6), st.booleans())
def test_screening_changes_no_curve(kind, seed, stop_early):
    labels = draw_folds(np.random.default_rng(seed), np.arange(60), 4)
    moments = fold_moments(Columns(wide_data(kind, seed)), labels, np.arange(700) >= 698, np.ones(60))
    nodes = np.array([0, 5, 699])
    plain = cross_validated(moments, nodes, stop_early), shared_penalty(moments, nodes)
    with mock.patch("hdiv.lasso.crossval.SCREENED_FROM", 0):
        screened = cross_validated(moments, nodes, stop_early), shared_penalty(moments, nodes)
    np.testing.assert_array_equal(screened[0].penalties, plain[0].penalties)
    np.testing.assert_array_equal(screened[0].coefficients, plain[0].coefficients)
    np.testing.assert_allclose(screened[0].curve, plain[0].curve, rtol=1e-9)
    np.testing.assert_allclose(screened[1][1], plain[1][1], rtol=1e-9)


def test_folds_keep_groups_whole():
    groups = np.arange(200) % 23
    labels = draw_folds(np.random.default_rng(0), groups, 5)
    assert set(labels) == set(range(5))
    assert all(len(set(labels[groups == group])) == 1 for group in range(23))
