"""Curves whose errors depend across time, space or sectors."""

import numpy as np
import pytest
from scipy import stats

import hdiv
from benchmarks.dependent_designs import DESIGNS


def test_a_straight_line_in_levels_has_the_newey_west_error_of_a_mean():
    table, model, errors = DESIGNS["months"](np.random.default_rng(0))
    settings = model | errors | {"method": "2sls", "cov": "newey_west(4)"}
    found = hdiv.fit_series(table, **settings, basis="polynomial", terms=1, instrument_terms=1)
    left = (table.y - hdiv.fit(table, **settings).params["d"] * table.d).to_numpy()
    left, n = left - left.mean(), len(left)
    bartlett = np.maximum(1 - np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / 5, 0)
    expected = np.sqrt(left @ bartlett @ left / n / (n - 1))
    assert found.curve(table.d.mean(), centered=False).std_error.item() == pytest.approx(expected)


def test_a_straight_line_has_the_slope_and_the_level_of_plain_fits():
    table, model, errors = DESIGNS["months"](np.random.default_rng(0))
    settings = model | errors | {"method": "2sls"}
    found = hdiv.fit_series(table, **settings, basis="polynomial", terms=1, instrument_terms=1)
    plain = hdiv.fit(table, **settings)
    np.testing.assert_allclose(found.derivative(0)[["lower", "upper"]], plain.conf_int())
    level = found.curve(table.d.mean(), centered=False).iloc[0]
    left = table.y - plain.params["d"] * table.d
    assert level.std_error > 1.5 * left.sem()
    assert level.upper - level.estimate > stats.t(20).ppf(0.975) * level.std_error


@pytest.mark.parametrize(
    ("name", "cov"),
    [
        ("months_with_gaps", "robust"),
        ("persistent_units", "robust"),
        ("firms_in_towns", "robust"),
        ("industries_in_states", "robust"),
        ("towns_weighted", "conley(1500)"),
        ("industries", "akm"),
    ],
)
def test_a_chosen_size_has_bands_that_hold_the_curve(name, cov):
    table, model, errors = DESIGNS[name](np.random.default_rng(0))
    found = hdiv.fit_series(table, **model, **errors, cov=cov, method="2sls")
    at = table.d.quantile([0.2, 0.5, 0.8]).to_numpy()
    for band, truth in ((found.curve(at, centered=False), at), (found.derivative(at), 1)):
        assert ((band.uniform_lower < truth) & (truth < band.uniform_upper)).all()
        assert ((band.uniform_lower <= band.lower) & (band.upper <= band.uniform_upper)).all()
