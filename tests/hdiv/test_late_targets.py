"""A control that is asked about after the fit is checked as a target of the fit would have been."""

import numpy as np
import pytest

import hdiv
from hdiv.methods.registry import METHODS
from hdiv.sample import matrix as codes

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*", "splits": 1}
CASES = [(method, 8) for method in METHODS] + [("refit", 70), ("paper", 70)]


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("method", "controls"), CASES)
def test_lincom_refuses_a_control_that_others_span(iv_frame, method, controls, standardize):
    data = iv_frame(120, controls, 3, strength=3).assign(x_sum=lambda f: f.x_0 + 3 * f.x_1)
    result = hdiv.fit(data, **ROLES, method=method, standardize=standardize)
    with pytest.raises(hdiv.InputError, match="'x_0' is not identified: other controls span it"):
        result.lincom("x_0")
    assert np.isfinite(result.lincom("x_2").estimate)


@pytest.mark.parametrize("method", ["2sls", "refit"])
def test_lincom_refuses_a_coded_dummy_that_finer_ones_span(iv_frame, monkeypatch, method):
    monkeypatch.setattr(codes, "CODED_FROM", 0)
    data = iv_frame().assign(county=np.arange(300) % 30, state=np.arange(300) % 10)
    result = hdiv.fit(data, "y ~ C(state) + C(county) + [d ~ z_0]", method=method)
    with pytest.raises(hdiv.InputError, match="other controls span it"):
        result.lincom({"C(state)[T.3]": 1})
