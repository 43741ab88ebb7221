import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdiv
from hdiv.linalg.rank import independent, whitener


@given(st.integers(0, 10_000))
def test_nearly_collinear_columns_gain_no_rank_from_rounding(seed):
    powers = np.random.default_rng(seed).uniform(0.5, 1.5, (8, 1)) ** np.arange(1, 13)
    gram = powers.T @ powers
    basis = powers @ whitener(gram)
    assert basis.shape[1] == len(independent(gram)) <= 8
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=0.1)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, powers)[0], powers, atol=0.01 * np.abs(powers).max())


def trending(n=600):
    rng = np.random.default_rng(0)
    x, z, u, v = rng.normal(size=(4, n))
    year = rng.integers(2000, 2020, n)
    t = year - 2009.5
    wave = (t**3 - 60 * t) / 150 + (t**4 - 80 * t**2) / 1000
    d = z + wave + 0.6 * u + v
    return pd.DataFrame(
        {"y": d + x + 2 * wave + u, "d": d, "x": x, "z": z + wave, "year": year, "t": t, "g": np.arange(n) % 20}
    )


@pytest.mark.parametrize("options", [{}, {"absorb": "g", "cluster": "g"}])
@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize("method", ["refit", "2sls", "ols", "ujive"])
def test_powers_of_the_calendar_year_equal_centred_ones(method, degree, options):
    raw, centred = (
        hdiv.fit(
            trending(),
            f"y ~ x + {' + '.join(f'I({v}**{k})' for k in range(1, degree + 1))} + [d ~ z]",
            method=method,
            **options,
        )
        for v in ("year", "t")
    )
    assert not raw.dropped
    np.testing.assert_allclose(raw.tidy(), centred.tidy(), rtol=1e-5, atol=1e-12)


def test_kept_powers_of_the_year_hold_while_other_controls_are_selected():
    raw, centred = (
        hdiv.fit(
            trending(), f"y ~ x + {v} + I({v}**2) + I({v}**3) + [d ~ z]", keep=[v, "I(*"], tuning={"controls": "select"}
        )
        for v in ("year", "t")
    )
    np.testing.assert_allclose(raw.params, centred.params, rtol=1e-6)


@pytest.mark.parametrize("method", ["refit", "paper", "2sls", "ols", "ujive"])
@pytest.mark.parametrize("targets", [["either", "d"], "all"])
def test_a_target_that_other_controls_span_is_not_identified(iv_frame, method, targets):
    group = np.arange(300) % 4
    frame = iv_frame().assign(a=group == 0, b=group == 1, either=group <= 1)
    result = hdiv.fit(
        frame, "y ~ either + x_0 + a + b + [d ~ z_0 + z_1 + z_2]", method=method, targets=targets, splits=1
    )
    assert np.isnan(result.params["either"])
    assert np.isfinite(result.params["d"])
    assert "'either' is not identified: other controls span it" in " ".join(map(str, result.warnings))


@pytest.mark.parametrize("instruments", [2, 20])
@pytest.mark.parametrize("method", ["refit", "2sls"])
def test_an_exact_fit_rejects_nothing(iv_frame, method, instruments):
    frame = iv_frame(400, 3, instruments).assign(y=lambda f: 2 * f.d + f.x_0)
    result = hdiv.fit(
        frame, outcome="y", endogenous="d", controls="x_*", instruments="z_*", method=method, targets="all"
    )
    assert [warning.code for warning in result.warnings] == ["exact_fit"]
    assert result.pvalues[["x_1", "x_2"]].min() > 0.99
    ((lower, upper),) = result.weak_iv_set()
    assert 2 - 1e-5 < lower < 2 < upper < 2 + 1e-5


def test_columns_that_the_largest_effect_absorbs_are_dropped_beside_other_effects(iv_frame):
    for rng in map(np.random.default_rng, range(10)):
        frame = iv_frame(80).assign(court=rng.permutation(80) % 15, week=rng.permutation(80) % 9)
        result = hdiv.fit(frame, "y ~ C(court) + [d ~ z_0]", absorb=["court", "week"], method="2sls")
        assert list(result.dropped.values()) == ["absorbed by the fixed effects"] * 14
