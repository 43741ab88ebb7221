"""What large data get in place of the plain algebra, against that algebra written out."""

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.linalg import jackknife, projection, tall
from hdiv.linalg.columns import Columns, Memo
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.jackknife import ClusterBlock, SeriesBlock, nullity, own_fit, unit_blocks, within
from hdiv.linalg.projection import Projection

from .helpers import hold_dummies_as_codes

ROWS = 600


def crossed(seed, has_nested_level=False):
    """A projection on two weighted effects and two columns, M as a matrix, and twelve clusters that cut across them."""
    rng = np.random.default_rng(seed)
    labels, root = rng.integers(12, size=ROWS), rng.uniform(0.7, 1.4, ROWS)
    first, second = rng.integers(20, size=ROWS), rng.integers(8, size=ROWS)
    if has_nested_level:
        second[np.flatnonzero(labels == 0)[:5]] = 8
    sets = [Dummies(codes, root, codes.max() + 1) for codes in (first, second)]
    effects = DummyProjection(sets)
    dense = effects.residuals(rng.standard_normal((ROWS, 2)))
    X = np.hstack([*(np.eye(s.levels)[s.codes] * root[:, None] for s in sets), dense])
    return Projection(Columns(dense, effects)), np.eye(ROWS) - X @ np.linalg.pinv(X, rcond=1e-10), labels


@pytest.mark.parametrize("has_nested_level", [False, True])
def test_the_series_gives_the_blocks_and_leaves_a_cluster_where_it_would_diverge(has_nested_level, monkeypatch):
    values = np.random.default_rng(0).standard_normal((ROWS, 2))
    by_eigenvalues, M, labels = crossed(1, has_nested_level)
    expected = within(by_eigenvalues, labels, values, -0.5)
    monkeypatch.setattr(jackknife, "SERIES_FROM", 3)
    by_series = crossed(1, has_nested_level)[0]
    kinds = [type(block) for block in unit_blocks(by_series, labels)]
    assert kinds == [SeriesBlock] + [ClusterBlock] * has_nested_level
    blocks, residuals = M * (labels == labels[:, None]), M @ values
    np.testing.assert_allclose(within(by_series, labels, values, 1), blocks @ values, atol=1e-9)
    np.testing.assert_allclose(blocks @ within(by_series, labels, residuals, -1), residuals, atol=1e-9)
    np.testing.assert_allclose(within(by_series, labels, values, -0.5), expected, atol=1e-9)
    assert nullity(by_series, labels) == has_nested_level


@pytest.mark.parametrize("is_clustered", [False, True])
def test_what_units_fit_of_themselves(is_clustered):
    found, M, labels = crossed(2)
    values = np.random.default_rng(0).standard_normal(ROWS)
    same = labels == labels[:, None] if is_clustered else np.eye(ROWS)
    expected = values @ ((np.eye(ROWS) - M) * same) @ values
    assert own_fit(found, labels if is_clustered else None, values) == pytest.approx(expected)


@pytest.mark.parametrize("has_nested_level", [False, True])
def test_a_clusters_inflation_is_that_of_its_inverse_block(has_nested_level):
    found, M, labels = crossed(4, has_nested_level)
    block = ClusterBlock(found, np.flatnonzero(labels == 0)[None])
    values = (M @ np.random.default_rng(0).standard_normal((ROWS, 6)))[block.rows]
    inverse = np.linalg.pinv(M[np.ix_(block.rows, block.rows)], rcond=1e-8)
    np.testing.assert_allclose(block.inflation(values), values.T @ inverse @ values - values.T @ values, atol=1e-8)


@pytest.mark.parametrize("columns", [2, 9])
def test_residuals_of_a_pair_of_columns_and_of_many(columns, monkeypatch):
    monkeypatch.setattr(tall, "CELLS_AT_ONCE", 0)
    found, M, _ = crossed(5)
    values = np.random.default_rng(0).standard_normal((ROWS, columns))
    np.testing.assert_allclose(found.residuals(values), M @ values, atol=1e-8)


def test_recalled_residuals_are_those_of_the_column_asked_for(monkeypatch):
    monkeypatch.setattr(projection, "_SLOW_FROM", 0)
    monkeypatch.setattr(projection, "_WIDE_FROM", 0)
    found, M, _ = crossed(3)
    values = np.random.default_rng(0).standard_normal((ROWS, 5))
    for chosen in ([0, 1], [1, 0], [2, 3, 4], [0]):
        residuals = found.residuals(values[:, chosen])
        np.testing.assert_allclose(residuals, M @ values[:, chosen], atol=1e-8)
        residuals[:] = 0
    ridge = found.with_transform(found.transform / 2)
    assert not np.allclose(ridge.residuals(values[:, 0]), M @ values[:, 0])


def test_a_bounded_memo_forgets_what_has_gone_unused_longest():
    memo, computed = Memo(most=2), []
    for key in "abacab":
        memo(key, lambda key=key: computed.append(key))
    assert computed == list("abcb")


@pytest.mark.parametrize("errors", [{}, {"cov": "classical"}, {"cluster": "sitting"}, {"cluster": ["sitting", "year"]}])
def test_a_table_of_coded_dummies_is_that_of_dense_ones(errors, monkeypatch):
    """Judges have from one to six sittings, so the clusters see none, some or most of their variance."""
    rng = np.random.default_rng(0)
    judge_of_sitting = np.repeat(np.arange(36), np.arange(36) % 6 + 1)
    sitting = rng.integers(len(judge_of_sitting), size=1500)
    judge, (x, u, v) = judge_of_sitting[sitting], rng.standard_normal((3, 1500))
    d = np.sin(judge) + u + v
    frame = pd.DataFrame({"y": d + u, "d": d, "x": x, "judge": judge, "sitting": sitting, "court": judge // 4})
    frame["year"] = rng.integers(15, size=1500)

    def table(is_coded):
        hold_dummies_as_codes(monkeypatch, is_coded)
        return hdiv.fit(frame, "y ~ x + [d ~ C(judge)]", absorb="court", method="2sls", **errors).first_stage()

    pd.testing.assert_frame_equal(table(True), table(False), rtol=1e-6)


def test_the_hash_of_the_data_is_of_the_data_that_were_fitted(iv_frame, tmp_path):
    frame, roles = iv_frame(), {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    expected = hdiv.fit(frame, **roles).provenance["data_hash"]
    result = hdiv.fit(frame, **roles)
    frame.iloc[:, :] = 0.0
    result.save(tmp_path / "saved")
    assert hdiv.load(tmp_path / "saved").provenance["data_hash"] == expected
