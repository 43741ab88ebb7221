import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVLIML

import hdiv

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


def codes(result):
    return {warning.code for warning in result.warnings}


def net(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values)[0]


@pytest.mark.parametrize(("method", "constant"), [("liml", None), ("fuller", None), ("fuller", 4), ("fuller", 0)])
@pytest.mark.parametrize("endogenous", [["d"], ["d", "d2"]])
def test_estimates_equal_linearmodels_with_weights_and_effects(iv_frame, method, constant, endogenous):
    rng = np.random.default_rng(1)
    frame = iv_frame(300, 3, 12, strength=0.3).assign(g=rng.integers(9, size=300), w=1 + rng.random(300))
    frame["d2"] = 50 * (frame.z_5 + rng.standard_normal(300))
    roles = ROLES | {"endogenous": endogenous, "targets": "all", "tuning": {"fuller": constant}}
    result = hdiv.fit(frame, **roles, method=method, absorb="g", weights="w", cluster="g")
    controls = frame.filter(like="x_").join(pd.get_dummies(frame.g, prefix="g", dtype=float))
    fuller = {"liml": 0, "fuller": 1}[method] if constant is None else constant
    expected = IVLIML(
        frame.y, controls, frame[endogenous], frame.filter(like="z_"), weights=frame.w, fuller=fuller
    ).fit()
    np.testing.assert_allclose(result.params, expected.params[result.params.index], rtol=1e-8)
    assert result.diagnostics.notes["Kappa"].startswith(f"{expected.kappa:.8g}")


def test_liml_is_2sls_under_exact_identification(iv_frame):
    liml, two_stage = (hdiv.fit(iv_frame(200, 3, 1), **ROLES, method=m, cov="classical") for m in ("liml", "2sls"))
    np.testing.assert_allclose([liml.params, liml.std_errors], [two_stage.params, two_stage.std_errors])


def test_classical_errors_are_bekkers(iv_frame):
    """As Hansen, Hausman and Newey (2008) write them."""
    frame = iv_frame(200, 3, 40, strength=0.5)
    result = hdiv.fit(frame, **ROLES, method="liml", cov="classical")
    W = np.c_[np.ones(200), frame.filter(like="x_")]
    y, d, Z = (net(values.to_numpy(), W) for values in (frame.y, frame.d, frame.filter(like="z_")))
    P, u = Z @ np.linalg.pinv(Z), y - d * result.params["d"]
    share, purged = u @ P @ u / (u @ u), d - u * (u @ d) / (u @ u)
    middle = (1 - share) ** 2 * purged @ P @ purged + share**2 * (purged @ purged - purged @ P @ purged)
    variance = u @ u / (200 - 5) * middle / (d @ P @ d - share * d @ d) ** 2
    assert result.std_errors["d"] == pytest.approx(np.sqrt(variance))
    assert "Bekker" in result.diagnostics.notes["Standard errors"]


def test_robust_errors_are_near_those_of_hausman_and_others():
    rng = np.random.default_rng(0)
    judge = np.repeat(np.arange(150), 8)
    u = rng.standard_normal(1200) * (0.5 + judge // 2 % 2)
    d = 0.4 * rng.standard_normal(150)[judge] + u * (-1.0) ** judge + 0.3 * rng.standard_normal(1200)
    frame = pd.DataFrame({"y": d + u, "d": d, "judge": judge})
    result = hdiv.fit(frame, "y ~ [d ~ C(judge)]", method="liml")
    d, e = d - d.mean(), result.residuals().to_numpy()
    P = (judge[:, None] == judge) / 8 - 1 / 1200
    C = P - e @ P @ e / (e @ e) * (np.eye(1200) - 1 / 1200)
    purged = d - e * (e @ d) / (e @ e)
    first, pairs = (C @ purged) ** 2 @ e**2, (purged * e) @ C**2 @ (purged * e)
    assert pairs > 0.2 * first
    assert result.std_errors["d"] == pytest.approx(np.sqrt(first + pairs) / (d @ C @ d), rel=0.07)


def test_heteroskedasticity_with_unequal_caseloads_is_a_warning():
    rng = np.random.default_rng(0)
    judge = np.repeat(np.arange(120), [3] * 100 + [35] * 20)
    u = rng.standard_normal(1000)
    frame = pd.DataFrame({"d": 0.6 * rng.standard_normal(120)[judge] + u + rng.standard_normal(1000), "judge": judge})
    fits = [
        hdiv.fit(frame.assign(y=frame.d + spread * u), "y ~ [d ~ C(judge)]", method="liml")
        for spread in (1, np.where(judge < 100, 1.8, 0.7))
    ]
    assert ["many_instruments" in codes(fit) for fit in fits] == [False, True]
    clustered = hdiv.fit(frame.assign(y=frame.d + u), "y ~ [d ~ C(judge)]", method="fuller", cluster="judge")
    assert "instruments_within_clusters" in codes(clustered)


def test_shocks_to_clusters_are_a_warning_and_widen_the_interval():
    def fit(seed):
        rng = np.random.default_rng(seed)
        group = np.arange(600) // 5
        frame = pd.DataFrame(rng.standard_normal((120, 40))[group]).add_prefix("z_")
        shock = rng.standard_normal(120)[group]
        frame["d"] = 0.1 * frame.sum(axis=1) + 0.7 * shock + rng.standard_normal(600)
        frame = frame.assign(y=frame.d + 0.7 * shock + rng.standard_normal(600), group=group)
        return hdiv.fit(frame, **ROLES | {"controls": None}, method="liml", cluster="group")

    fits = [fit(seed) for seed in range(20)]
    assert all("many_instruments" in codes(result) for result in fits)
    assert sum(result.conf_int().lower["d"] < 1 for result in fits) >= 16


def test_an_exact_first_stage_and_no_endogenous_regressor(iv_frame):
    frame = iv_frame(200, 2, 4)
    exact = frame.assign(d=frame.z_0 + frame.z_1)
    ols = hdiv.fit(exact, **ROLES, method="ols").params["d"]
    with pytest.raises(hdiv.InputError, match="the estimate would be that of OLS"):
        hdiv.fit(exact, **ROLES, method="liml")
    assert hdiv.fit(exact, "y ~ d + x_0 + x_1", method="fuller").params["d"] == pytest.approx(ols)


def test_a_bad_constant_is_refused(iv_frame):
    with pytest.raises(hdiv.InputError, match=r"tuning\.fuller must be a number of at least 0"):
        hdiv.fit(iv_frame(), **ROLES, method="fuller", tuning={"fuller": -1})
    with pytest.raises(hdiv.InputError, match="no effect on method='liml'"):
        hdiv.fit(iv_frame(), **ROLES, method="liml", tuning={"fuller": 1})


@pytest.mark.parametrize(
    ("instruments", "absorb", "expected"),
    [("C(qob):C(yob)", ["yob"], 0.0928764165), ("C(qob):C(yob) + C(qob):C(sob)", ["yob", "sob"], 0.1063979834)],
)
def test_angrist_and_krueger(shared_data, instruments, absorb, expected):
    result = hdiv.fit(shared_data / "ak80.csv.gz", f"lwage ~ [education ~ {instruments}]", method="liml", absorb=absorb)
    assert result.params["education"] == pytest.approx(expected, abs=1e-8)
