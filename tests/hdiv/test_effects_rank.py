"""Absorbed effects cost the degrees of freedom that their dummies would."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdiv
from hdiv.linalg import schur
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.linkage import degrees_of_freedom


def coded(*labels):
    return np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()


def matrix_rank(effects, n):
    return np.linalg.matrix_rank(np.hstack([np.ones((n, 1)), *(np.eye(c.max() + 1)[c] for c in effects)]))


@st.composite
def effects_and_clusters(draw):
    """Each effect is one of four factors or an interaction of some, on a grid with few or many gaps."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    sizes = draw(st.lists(st.sampled_from([2, 3, 6, 40]), min_size=4, max_size=4))
    factors = rng.integers(sizes, size=(draw(st.sampled_from([12, 60, 250])), 4))
    subsets = st.sets(st.integers(0, 3), min_size=1, max_size=2)
    chosen = draw(st.lists(subsets, min_size=3, max_size=5, unique_by=frozenset))
    return [coded(*factors.T[sorted(some)]) for some in chosen], coded(factors[:, 0])


@settings(max_examples=80, deadline=None)
@given(effects_and_clusters())
def test_the_degrees_of_freedom_are_the_rank_of_the_dummies(drawn):
    effects, clusters = drawn
    n = len(clusters)
    nested = [codes for codes in effects if coded(codes, clusters).max() == codes.max()]
    assert degrees_of_freedom(effects) == matrix_rank(effects, n)
    assert degrees_of_freedom(effects, [clusters]) == matrix_rank(effects, n) - matrix_rank(nested, n) + 1


@settings(max_examples=40, deadline=None)
@given(effects_and_clusters())
def test_the_rank_is_exact_where_the_dummies_are_not_factorised(drawn):
    """With weights, and with the last set scaled and lacking its base level, as a coded instrument is."""
    effects, _ = drawn
    root = np.linspace(0.5, 2, len(effects[0]))
    sets = [Dummies(codes, root, codes.max() + 1) for codes in effects]
    sets[-1] = sets[-1]._replace(values=root * np.sqrt(effects[-1]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schur, "MOST_WORK", 0)
        assert DummyProjection(sets).rank == matrix_rank(effects, len(root))


def test_a_large_gravity_model_has_the_rank_of_its_analysis_of_variance():
    exporter, importer, year = np.indices((60, 50, 20)).reshape(3, -1)
    effects = [exporter * 20 + year, importer * 20 + year, exporter * 50 + importer]
    assert degrees_of_freedom(effects) == 60 * 50 * 20 - 59 * 49 * 19


@pytest.mark.parametrize("errors", [{"cov": "classical"}, {}, {"cluster": "g"}])
def test_three_absorbed_effects_give_the_errors_of_their_dummies(errors):
    rng = np.random.default_rng(0)
    z, u, v = rng.standard_normal((3, 108))
    data = pd.DataFrame(itertools.product(range(6), range(6), range(3)), columns=list("ijt"))
    data = data.assign(z=z, d=z + u + v, y=z + 2 * u + v, g=rng.integers(30, size=108))
    absorbed = hdiv.fit(data, "y ~ [d ~ z]", absorb=["i^t", "j^t", "i^j"], method="2sls", **errors)
    dummies = hdiv.fit(data, "y ~ C(i):C(t) + C(j):C(t) + C(i):C(j) + [d ~ z]", method="2sls", **errors)
    pd.testing.assert_frame_equal(absorbed.tidy(), dummies.tidy(), rtol=1e-6)
    np.testing.assert_allclose(absorbed.weak_iv_set(), dummies.weak_iv_set(), rtol=1e-5)


@pytest.mark.parametrize("absorb", [["a"], ["a", "b"], ["a", "b", "c"]])
def test_a_new_outcome_reuses_the_first_stage_whatever_is_absorbed(iv_frame, tmp_path, absorb):
    """That needs each column's bits to depend on that column alone."""
    frame, rng = iv_frame(), np.random.default_rng(0)
    frame = frame.assign(w=rng.uniform(1, 2, len(frame)), **{name: rng.integers(8, size=len(frame)) for name in "abc"})
    settings = {"absorb": absorb, "weights": "w", "method": "ujive", "cache": tmp_path}
    hdiv.fit(frame, "y ~ x_0 + [d ~ z_0 + z_1]", **settings)
    again = hdiv.fit(frame.assign(y=1e9 + frame.y**3), "y ~ x_0 + [d ~ z_0 + z_1]", **settings)
    assert again.stages["leave_out"]["computed"] == 0
