"""The same numbers whether columns are dense, held as codes or mapped from disk."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdiv
from hdiv.controls import exogenous
from hdiv.first_stage import leave_out
from hdiv.linalg import tall
from hdiv.linalg.columns import Columns
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.jackknife import within
from hdiv.linalg.projection import Projection
from hdiv.methods.refit import solutions
from hdiv.sample import build

from .helpers import cache_entry, hold_dummies_as_codes, never_factorise, sample_of

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
FORMULA = "y ~ x + C(county) + C(job):x2 + [d ~ z + C(judge)]"


@pytest.fixture(scope="module")
def cases():
    rng, n = np.random.default_rng(0), 900
    judge, (x, x2, z, u, v) = rng.integers(40, size=n), rng.standard_normal((5, n))
    labels = {
        name: rng.integers(count, size=n) for name, count in {"county": 15, "job": 10, "week": 45, "year": 4}.items()
    }
    d = 0.4 * (judge % 4) + 0.6 * z + x + 0.6 * u + v
    numbers = {"y": d + x + np.sin(labels["county"]) + u, "d": d, "x": x, "x2": x2, "z": z, "w": rng.uniform(0.3, 3, n)}
    # The last court has two judges, whose dummies are copies once the court is absorbed.
    return pd.DataFrame(numbers | labels).assign(judge=judge, court=np.where(judge < 38, judge // 4, 10))


def assert_same(first, second, rtol=1e-7):
    np.testing.assert_allclose(first.tidy(), second.tidy(), rtol=rtol, atol=1e-12)
    np.testing.assert_allclose(first.weak_iv_set(), second.weak_iv_set(), rtol=rtol)
    assert first.dropped == second.dropped
    assert [w.code for w in first.warnings] == [w.code for w in second.warnings]


@pytest.mark.parametrize("method", ["refit", "ujive", "2sls", "paper"])
@pytest.mark.parametrize(
    "options",
    [
        {"targets": ["d", "x", "C(county)[T.3]"]},
        {"absorb": "court", "weights": "w", "cov": "classical", "standardize": False},
        {"absorb": ["court", "year"], "cluster": "week", "weights": "w"},
        {"absorb": "court", "cluster": ["judge", "week"]},
    ],
    ids=["plain", "weighted", "clustered", "two_ways"],
)
def test_codes_give_the_numbers_of_dense_dummies(cases, monkeypatch, method, options):
    dense = hdiv.fit(cases, FORMULA, method=method, splits=1, **options)
    hold_dummies_as_codes(monkeypatch)
    coded = hdiv.fit(cases, FORMULA, method=method, splits=1, **options)
    assert sample_of(coded).columns.dense.shape[1] <= 4
    # Folds that keep judges whole make their dummies copies in a training set, and rounding then picks among them.
    has_ties = method == "paper" and "judge" in options.get("cluster", [])
    np.testing.assert_allclose(coded.params, dense.params, rtol=0.01 if has_ties else 1e-7)
    # CR2's root is not unique, and which one is taken depends on the largest set of codes.
    np.testing.assert_allclose(
        coded.std_errors,
        dense.std_errors,
        rtol=0.01 if has_ties or ("cluster" in options and method in ("refit", "ujive")) else 1e-7,
    )
    np.testing.assert_allclose(coded.weak_iv_set(), dense.weak_iv_set(), rtol=0.01 if "cluster" in options else 1e-6)
    assert coded.dropped == dense.dropped
    assert coded.diagnostics.instrument_rank == dense.diagnostics.instrument_rank
    for name in ("conventional_f", "first_stage_f"):
        np.testing.assert_allclose(getattr(coded.diagnostics, name), getattr(dense.diagnostics, name), rtol=0.02)
    if dense.diagnostics.overidentification:
        assert coded.diagnostics.overidentification.statistic == pytest.approx(
            dense.diagnostics.overidentification.statistic
        )


def test_a_coded_control_can_be_asked_for_afterwards(cases, monkeypatch):
    wanted = hdiv.fit(cases, FORMULA, method="2sls", targets="all").lincom("`C(county)[T.3]` - x")
    hold_dummies_as_codes(monkeypatch)
    found = hdiv.fit(cases, FORMULA, method="2sls").lincom("`C(county)[T.3]` - x")
    assert (found.estimate, found.std_error) == pytest.approx((wanted.estimate, wanted.std_error))


def test_random_projections_stand_in_for_exact_leverages_and_say_so(cases, monkeypatch):
    hold_dummies_as_codes(monkeypatch)
    formula = "y ~ x + [d ~ C(judge)]"
    exact = hdiv.fit(cases, formula, absorb="week")
    never_factorise(monkeypatch)
    probed = hdiv.fit(cases, formula, absorb="week")
    assert "random projections" in probed.summary()
    assert "random projections" not in exact.summary()
    assert abs(probed.params["d"] - exact.params["d"]) < 0.25 * exact.std_errors["d"]
    assert probed.std_errors["d"] == pytest.approx(exact.std_errors["d"], rel=0.1)
    assert probed.diagnostics.conventional_f["d"] == pytest.approx(exact.diagnostics.conventional_f["d"])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.lists(st.integers(1, 12), min_size=1, max_size=3), st.booleans())
def test_a_projection_on_codes_is_the_dense_one(seed, levels, weighted):
    rng, n = np.random.default_rng(seed), 40
    root = rng.uniform(0.5, 2, n) if weighted else np.ones(n)
    sets = [
        Dummies(rng.integers(count, size=n), root * (rng.random(n) < 0.9 if j else 1), count)
        for j, count in enumerate(levels)
    ]
    effects = DummyProjection(sets[:1])
    dense = np.asfortranarray(effects.residuals(rng.standard_normal((n, 2))))
    set_of = np.concatenate([[-1, -1], *(np.full(s.levels, j) for j, s in enumerate(sets[1:]))]).astype(int)
    projection = Projection(Columns(dense, effects, sets[1:], set_of))
    everything = np.hstack([*(np.eye(s.levels)[s.codes] * s.values[:, None] for s in sets), dense])
    M, labels = np.eye(n) - everything @ np.linalg.pinv(everything), np.arange(n) % 9
    residuals, blocks = projection.residuals(values := rng.standard_normal((n, 1))), M * (labels == labels[:, None])
    assert projection.rank == np.linalg.matrix_rank(everything)
    np.testing.assert_allclose(residuals, M @ values, atol=1e-8)
    np.testing.assert_allclose(projection.leverage, 1 - np.diag(M), atol=1e-8)
    np.testing.assert_allclose(within(projection, labels, values, 1), blocks @ values, atol=1e-6)
    np.testing.assert_allclose(blocks @ within(projection, labels, residuals, -1), residuals, atol=1e-6)
    coded = everything[:, :-2]
    ranks = [np.linalg.matrix_rank(coded[:, : j + 1]) for j in range(coded.shape[1])]
    spanned = (np.diff(ranks, prepend=0) == 0) & coded.any(axis=0)
    assert projection.dummies.redundant().tolist() == np.flatnonzero(spanned).tolist()


@pytest.mark.parametrize("method", ["refit", "paper"])
def test_data_mapped_from_disk_give_the_same_bits_and_leave_no_file(iv_frame, monkeypatch, tmp_path, method):
    iv_frame(500).to_parquet(tmp_path / "data.parquet")
    in_memory = hdiv.fit(tmp_path / "data.parquet", **ROLES, method=method, splits=2)
    monkeypatch.setattr(build, "on_disk", lambda shape, spec: True)
    monkeypatch.setenv("HDIV_SCRATCH", str(tmp_path))
    mapped = hdiv.fit(tmp_path / "data.parquet", **ROLES, method=method, splits=2)
    dense = sample_of(mapped).columns.dense
    np.testing.assert_array_equal(tall.shared_matrix(tall.address(dense)), dense)
    pd.testing.assert_frame_equal(mapped.tidy(), in_memory.tidy(), check_exact=True)
    assert [path.name for path in tmp_path.iterdir()] == ["data.parquet"]


def test_a_disk_without_room_is_refused_first(monkeypatch, tmp_path):
    monkeypatch.setenv("HDIV_SCRATCH", str(tmp_path))
    with pytest.raises(hdiv.InputError, match=r"GB free\. Set HDIV_SCRATCH"):
        tall.mapped_matrix(10**12, 1000)


def test_cross_products_of_tall_data_resume_from_their_pieces(iv_frame, monkeypatch, tmp_path):
    frame, formula = iv_frame(3000), "y ~ x_0 + [d ~ z_0 + z_1]"
    whole = hdiv.fit(frame, formula)
    monkeypatch.setattr(exogenous, "_CELLS_IN_A_PIECE", 2000)
    hdiv.fit(frame, formula, cache=tmp_path)
    *pieces, total = sorted(tmp_path.glob("v1/gram/*"), key=lambda path: cache_entry(path)["matrix"].trace())
    assert len(pieces) == 4
    # An entry that is written again is a new file.
    kept = {path: path.stat().st_ino for path in pieces[::2]}
    for path in set(tmp_path.rglob("*.arrow")) - kept.keys():
        path.unlink()
    assert_same(hdiv.fit(frame, formula, cache=tmp_path), whole)
    assert set(tmp_path.glob("v1/gram/*")) == {*pieces, total}
    assert {path: path.stat().st_ino for path in kept} == kept


@pytest.mark.parametrize("is_tall", [False, True])
def test_splits_that_cannot_differ_cost_no_pass_over_the_data(iv_frame, monkeypatch, is_tall):
    frame = iv_frame(4000, 2, 30, strength=0.2 if is_tall else 1)
    monkeypatch.setattr(leave_out, "_TALL_FROM", 0 if is_tall else 10**9)
    fit, calls = solutions.KeptFit, []
    monkeypatch.setattr(solutions, "KeptFit", lambda *arguments: calls.append(1) or fit(*arguments))
    result = hdiv.fit(frame, **ROLES, n_jobs=2)
    assert (len(calls), result.splits, result.split_estimates.d.nunique()) == (1, 15, 1)
    assert ("Lasso" in result.diagnostics.notes["First stage"]) == is_tall


@pytest.mark.parametrize("method", ["refit", "ujive", "ols", "paper"])
def test_the_data_are_freed_with_the_result_and_do_not_wait_for_the_collector(cases, monkeypatch, method):
    hold_dummies_as_codes(monkeypatch)
    options = {"method": method, "splits": 2, "cluster": "week", "n_jobs": 1}
    hdiv.fit(cases, FORMULA, **options)  # a first import or compilation can hold on to its caller's frames
    gc.disable()
    try:
        result = hdiv.fit(cases, FORMULA, **options)
        matrix = weakref.ref(sample_of(result).y.base)
        del result
        assert matrix() is None
    finally:
        gc.enable()
