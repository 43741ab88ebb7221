import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hdiv.solve.rank import independent, whitener


@given(st.integers(0, 10_000))
def test_nearly_collinear_columns_gain_no_rank_from_rounding(seed):
    powers = np.random.default_rng(seed).uniform(0.5, 1.5, (8, 1)) ** np.arange(1, 13)
    gram = powers.T @ powers
    basis = powers @ whitener(gram)
    assert basis.shape[1] == len(independent(gram)) <= 8
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=0.1)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, powers)[0], powers, atol=0.01 * np.abs(powers).max())
