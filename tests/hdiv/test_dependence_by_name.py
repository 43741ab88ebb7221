"""The rules of Newey and West, Driscoll and Kraay, Conley, and Adão, Kolesár and Morales."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
from linearmodels.iv import IV2SLS
from scipy import stats

import hdiv

from .dependent import MODEL, NAMED, OURS, dense_fit, kilometres, table

FORMS = [{}, {"weights": "w", "absorb": "h"}]
METHODS = ["2sls", "refit"]
ADH = "d_sh_empl_mfg ~ t2 + {} + C(division) + [shock ~ IV]"


@pytest.fixture(scope="module")
def adh(shared_data):
    """The data with their shares, the formula, and the sectors."""
    data, cells = pd.read_csv(shared_data / "adh.csv.gz"), pd.read_parquet(shared_data / "adh_shares.parquet")
    shares = cells.pivot(index="row", columns="sector", values="share").reindex(data.index).fillna(0).add_prefix("s_")
    sectors = pd.DataFrame({"sector": list(shares), "cluster": cells.groupby("sector").sic.first().to_numpy() // 10})
    return data.join(shares), ADH.format(" + ".join(data.filter(regex="^l_"))), sectors


@pytest.mark.parametrize("method", METHODS)
def test_newey_west_is_fixests_on_the_fish_data(shared_data, method):
    formula = "ltotqty ~ mon + tues + wed + thurs + [lavgprc ~ wave2 + wave3]"
    result = hdiv.fit(shared_data / "fish.csv.gz", formula, time="t", cov="newey_west(4)", method=method)
    assert [*result.params, *result.std_errors, *result.dof] == pytest.approx([-0.815818126142, 0.395013317379, 96])


@pytest.mark.parametrize("method", METHODS)
def test_conley_is_fixests_on_the_trade_data(adh, method):
    result = hdiv.fit(*adh[:2], coordinates=["lat", "lon"], cov="conley(300)", method=method)
    assert result.params["shock"] == pytest.approx(-0.302826611624)
    assert result.std_errors["shock"] == pytest.approx(0.0896083591364, rel=0.005)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("is_clustered", "expected"),
    [
        (False, [0.109507835712, -0.891427381124, -0.391771441696]),
        (True, [0.126150058193, -1.01313743075, -0.363334277132]),
    ],
)
def test_akm_and_akm0_are_shiftshareses_on_the_trade_data(adh, method, is_clustered, expected):
    sectors = adh[2] if is_clustered else None
    result = hdiv.fit(*adh[:2], shares="s_*", sectors=sectors, cov="akm", weights="weights", method=method)
    assert [*result.params, *result.std_errors, *result.weak_iv_set()[0]] == pytest.approx([-0.596360052552, *expected])
    assert result.dof["shock"] == np.inf


@pytest.mark.parametrize("absorb", [None, "g", "t"])
def test_driscoll_kraay_is_pyfixests(absorb):
    data = table(600).assign(t=np.arange(600) % 40, g=np.arange(600) // 40)
    formula = f"y ~ x_0 + x_1 + x_2 {f'| {absorb}' if absorb else ''}"
    theirs = pf.feols(formula, data, vcov="DK", vcov_kwargs={"lag": 3, "time_id": "t", "panel_id": "g"})
    ours = hdiv.fit(data, "y ~ x_0 + x_1 + x_2", **NAMED["driscoll_kraay"], absorb=absorb, method="ols")
    np.testing.assert_allclose(ours.conf_int(), theirs.confint().loc[ours.params.index], rtol=1e-6)


def test_newey_wests_covariance_and_first_stage_are_linearmodels():
    data = table().assign(t=np.arange(240), one=1.0)
    ours = hdiv.fit(data[::-1], **MODEL, time="t", cov="newey_west(5)", method="2sls", targets="all")
    model = IV2SLS(data.y, data[["one", "x_0", "x_1", "x_2"]], data.d, data.z_0)
    theirs = model.fit(cov_type="kernel", kernel="bartlett", bandwidth=5, debiased=True)
    np.testing.assert_allclose(ours.cov, theirs.cov.loc[ours.cov.index, ours.cov.index])
    first = theirs.first_stage.individual["d"]
    assert ours.first_stage().std_error["z_0"] == pytest.approx(first.std_errors["z_0"])
    assert ours.diagnostics.strength["d"] == pytest.approx(first.tstats["z_0"] ** 2)
    assert "Newey-West (5 lags)" in ours.summary()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("lags", [0, 3, 500])
def test_gaps_in_time_count_as_gaps(lags, form):
    data = table()
    fit, times = dense_fit(data, **form), data.t.to_numpy()
    kernel = np.maximum(1 - abs(times - times[:, None]) / (lags + 1), 0)
    expected = (fit.h * fit.e) @ kernel @ (fit.h * fit.e) * (len(data) - 1) / fit.dof * 60 / 59
    result = hdiv.fit(data, **MODEL, **form, time="t", cov=f"driscoll_kraay({lags})")
    assert result.cov.iloc[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("cutoff", [0, 150.5, 900])
def test_conley_sums_over_the_pairs_within_the_cutoff(cutoff, form):
    """There are enough places for whole cells of them to lie inside the cutoff, or outside it."""
    data = table(1200).assign(lat=lambda data: data.lat + data.x_2 / 5)
    fit = dense_fit(data, **form)
    expected = (fit.h * fit.e) @ (kilometres(data) <= cutoff) @ (fit.h * fit.e) * len(data) / fit.dof
    result = hdiv.fit(data, **MODEL, **form, coordinates=["lat", "lon"], cov=f"conley({cutoff})")
    assert [result.cov.iloc[0, 0], result.dof["d"]] == pytest.approx([expected, fit.dof])


def test_our_rule_takes_the_place_of_a_negative_conley_variance():
    data, near = table(), kilometres(table())
    scores = dense_fit(data).h * dense_fit(data).e
    cutoff = next(cutoff for cutoff in range(100, 3000, 100) if scores @ (near <= cutoff) @ scores < 0)
    named, ours = (hdiv.fit(data, **MODEL, **OURS["space"], cov=cov) for cov in (f"conley({cutoff})", "robust"))
    pd.testing.assert_frame_equal(named.conf_int(), ours.conf_int())
    assert named.weak_iv_set() == ours.weak_iv_set()


def test_our_rule_gives_the_sets_where_periods_are_fewer_than_moments():
    model = MODEL | {"endogenous": ["d", "d_2"], "instruments": "z_*", "time": "t"}
    data = table().assign(t=lambda data: data.t // 30)
    named, ours = (hdiv.fit(data, **model, cov=cov).weak_iv_set(target="d") for cov in ("newey_west(1)", "robust"))
    assert named == ours


@pytest.mark.parametrize("form", FORMS)
def test_akm_and_akm0_are_their_formulas(form):
    data = table()
    fit, result = dense_fit(data, **form), hdiv.fit(data, **MODEL, **form, **NAMED["akm"])
    S = data.filter(like="s_").to_numpy() * fit.root[:, None]
    directions = S * np.linalg.lstsq(S, fit.h)[0]
    assert result.std_errors["d"] == pytest.approx(np.linalg.norm(directions.T @ fit.e))
    for end in result.weak_iv_set()[0]:
        u = fit.root * (data.y - end * data.d)
        restricted = fit.M @ u + fit.h * (fit.h @ u) / (fit.h @ fit.h)
        assert abs(fit.h @ u) == pytest.approx(stats.norm.ppf(0.975) * np.linalg.norm(directions.T @ restricted))


def test_akm_needs_the_shocks_where_sectors_outnumber_the_rows():
    data = table(120, sectors=300).drop(columns=["x_0", "x_1", "x_2"])
    S, shocks = data.filter(like="s_"), np.cos(np.arange(300) ** 2)
    data = data.assign(z_0=S @ shocks, d=data.d + 20 * (S @ shocks))
    with pytest.raises(hdiv.InputError, match="Give sectors= a column 'shock'"):
        hdiv.fit(data, "y ~ [d ~ z_0]", **NAMED["akm"])
    result = hdiv.fit(data, "y ~ [d ~ z_0]", **NAMED["akm"], sectors={"sector": list(S), "shock": shocks.tolist()})
    z = data.z_0 - data.z_0.mean()
    expected = np.linalg.norm((shocks - data.z_0.mean()) * (S.T @ dense_fit(data).e)) / abs(z @ data.d)
    assert result.std_errors["d"] == pytest.approx(expected)


@pytest.mark.parametrize(("ours", "named"), [*zip(OURS.values(), NAMED.values(), strict=True)], ids=NAMED)
def test_another_rule_for_the_same_rows_computes_only_the_variance(ours, named, tmp_path):
    model = MODEL | {"instruments": "z_*", "splits": 2, "tuning": {"controls": "balance"}, "cache": tmp_path}
    first, second = (hdiv.fit(table(240, 20), **model, **errors) for errors in (ours, named))
    assert [name for name, counts in second.stages.items() if counts["computed"]] == ["covariance"]
    assert first.params["d"] == second.params["d"]
    assert first.std_errors["d"] != second.std_errors["d"]
