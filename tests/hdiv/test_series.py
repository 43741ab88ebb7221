import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS

import hdiv
from hdiv.series.bases import Basis
from hdiv.series.wavelets import cdv_basis

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z"}


def sample(n, controls):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((n, controls))).add_prefix("x_").assign(z=rng.uniform(-2, 2, n))
    u = rng.standard_normal(n)
    frame["d"] = frame.z + 0.2 * u + 0.2 * rng.standard_normal(n)
    return frame.assign(y=frame.d**2 + frame.x_0 + u / 2)


def test_wavelets_are_orthonormal_and_span_quadratics_to_the_edges():
    u = (np.arange(20_000) + 0.5) / 20_000
    basis = cdv_basis(u, 8)
    np.testing.assert_allclose(basis.T @ basis / len(u), np.eye(8), atol=1e-3)
    weights = np.linalg.lstsq(basis, u**2 - u)[0]
    np.testing.assert_allclose(basis @ weights, u**2 - u, atol=1e-7)
    np.testing.assert_allclose(cdv_basis(u, 8, derivative=1) @ weights, 2 * u - 1, atol=1e-6)


@pytest.mark.parametrize("kind", ["polynomial", "bspline"])
def test_slopes_are_derivatives(kind):
    basis, at = Basis(kind, np.random.default_rng(0).uniform(3, 9, 500), 6), np.linspace(4, 8, 9)
    np.testing.assert_allclose(basis.slopes(at), (basis.values(at + 1e-6) - basis.values(at - 1e-6)) / 2e-6, atol=1e-6)


def test_a_polynomial_series_is_2sls_on_powers():
    frame = sample(400, 1)
    found = hdiv.fit_series(frame, **ROLES, basis="polynomial", terms=2, instrument_terms=3, method="2sls")
    theirs = IV2SLS.from_formula("y ~ 1 + x_0 + [d + I(d**2) ~ z + I(z**2) + I(z**3)]", frame).fit(debiased=True)
    for table, a in ((found.curve(1), 1 - np.array([frame.d, frame.d**2]).mean(1)), (found.derivative(1), [1, 2])):
        assert table.estimate.item() == pytest.approx(theirs.params.iloc[2:] @ a)
        assert table.std_error.item() ** 2 == pytest.approx(theirs.cov.iloc[2:, 2:] @ a @ a)


@pytest.mark.parametrize("basis", ["bspline", "polynomial", "wavelet"])
def test_each_basis_recovers_a_curve_among_many_controls(basis):
    frame = sample(800, 200)
    found = hdiv.fit_series(frame, **ROLES, basis=basis)
    curve, slope = found.curve(level=0.999), found.derivative(level=0.999)
    for table, truth in ((curve, curve.index**2 - (frame.d**2).mean()), (slope, 2 * slope.index)):
        assert ((table.uniform_lower < truth) & (truth < table.uniform_upper)).all()
        assert (table.uniform_upper > table.upper).all()
    assert curve.std_error.median() < 0.1
    assert "averages 0" in found.summary()
    assert len(found.plot().axes) == 2


def test_a_binary_instrument_cannot_carry_a_curve():
    with pytest.raises(hdiv.InputError, match="the instruments give only 1"):
        hdiv.fit_series(sample(300, 2).assign(z=lambda f: f.z > 0), **ROLES)


def test_expansion_adds_powers_and_products():
    frame = pd.DataFrame({"x_a": [1, 2, 3_000_000], "x_b": [0, 1, 1], "y": 0})
    expanded = hdiv.expand(frame, "x_*")
    assert list(expanded)[3:] == ["x_a^2", "x_a^3", "x_a:x_b"]
    assert expanded.iloc[2, 3:].tolist() == [9e12, 2.7e19, 3e6]
