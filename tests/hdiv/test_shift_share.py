"""Rotemberg weights, the effective number of shocks, and shares that do not suit the model."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.settings import Requests
from hdiv.study.output import Output

SECTORS = [f"s_{j}" for j in range(30)]
SHOCKS = 1 + np.random.default_rng(0).standard_normal(len(SECTORS))
KNOWN = pd.DataFrame({"sector": SECTORS, "shock": SHOCKS, "cluster": np.arange(len(SECTORS)) // 3})
ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z*", "shares": "s_*", "splits": 2}


def places(n=200, controls=3):
    rng = np.random.default_rng(1)
    shares, W = rng.dirichlet(np.linspace(0.1, 0.6, len(SECTORS)), n), rng.standard_normal((n, controls))
    z, u = shares @ SHOCKS, rng.standard_normal(n)
    d = 5 * z + W[:, 0] + u + rng.standard_normal(n)
    own = {"y": 2 * d + W[:, 1] + u, "d": d, "z": z, "w": rng.lognormal(size=n), "state": np.arange(n) % 7}
    return pd.concat(
        [pd.DataFrame(own), pd.DataFrame(W).add_prefix("x_"), pd.DataFrame(shares, columns=SECTORS)], axis=1
    )


def panel(by_period, units=120, periods=3):
    """The shares are constant over time, and the shocks are not."""
    rng = np.random.default_rng(2)
    unit, period = np.divmod(np.arange(units * periods), periods)
    shares = rng.dirichlet(np.full(20, 0.3), units)[unit]
    wide = np.hstack([shares * (period == each)[:, None] for each in range(periods)])
    z, (u, x) = wide @ rng.standard_normal(wide.shape[1]), rng.standard_normal((2, len(unit)))
    given = pd.DataFrame(wide if by_period else shares).add_prefix("s_")
    return given.assign(y=5 * z + 2 * u, d=5 * z + u, z=z, x_0=x, unit=unit, period=period)


def fit(data, **settings):
    return hdiv.fit(data, **ROLES | settings)


def by_formula(data, shocks):
    held, weights = np.column_stack([data.filter(like="x_"), pd.get_dummies(data.state)]).astype(float), data.w.values
    Y = data[["y", "d"]].to_numpy()
    net = Y - held @ np.linalg.solve(held.T * weights @ held, held.T * weights @ Y)
    with_y, with_d = net.T * weights @ data[SECTORS].to_numpy()
    return np.column_stack([shocks * with_d / (shocks @ with_d), with_y / with_d])


def total(result):
    table = result.rotemberg_weights()
    assert table.weight.sum() == pytest.approx(1)
    return table.weight @ table.estimate


@pytest.mark.parametrize("settings", [{"sectors": KNOWN}, {}, {"cov": "akm", "method": "2sls"}])
def test_the_weights_follow_the_formula_with_known_or_implied_shocks(settings):
    data = places()
    result = fit(data, weights="w", absorb="state", **settings)
    table = result.rotemberg_weights()
    assert (table.index.name, list(table.index), list(table)) == ("sector", SECTORS, ["weight", "estimate"])
    assert table.to_numpy() == pytest.approx(by_formula(data, SHOCKS), rel=1e-6)
    assert total(result) == pytest.approx(result.params["d"])


def test_the_published_weights_and_effective_shocks(shared_data):
    data, shocks = (pd.read_csv(shared_data / f"{name}.csv.gz") for name in ("bhj", "bhj_shocks"))
    cells = pd.read_parquet(shared_data / "bhj_shares.parquet")
    for table in (cells, shocks):
        table["sector"] = [f"s_{sic:.0f}_{year:.0f}" for sic, year in zip(table.sic87dd, table.year, strict=True)]
    shares = cells.pivot(index=["czone", "year"], columns="sector", values="ind_share")
    data = data.join(shares, on=["czone", "year"]).fillna(0)
    sectors = pd.DataFrame({"sector": shocks.sector, "shock": shocks.g, "cluster": shocks.sic3})
    result = fit(data, endogenous="x", controls=["t2", "l_*", "reg_*"], weights="wei", sectors=sectors)
    computers = result.rotemberg_weights().filter(like="s_3571", axis=0)
    assert computers.weight.sum() == pytest.approx(0.182600468)
    assert np.average(computers.estimate, weights=computers.weight) == pytest.approx(-0.619309127)
    found = result.diagnostics.statistics
    assert [found[key].value for key in ("effective_shocks", "effective_shock_clusters")] == pytest.approx(
        [191.5739, 58.3638]
    )


@pytest.mark.parametrize("controls", ["balance", "select"])
def test_with_more_controls_than_rows_the_weights_find_the_sectors_that_the_right_controls_do(controls):
    data = places(150, controls=170)
    result, oracle = fit(data, tuning={"controls": controls}), fit(data, controls=["x_0", "x_1"])
    assert total(result) == pytest.approx(result.params["d"])
    assert result.rotemberg_weights().weight.idxmax() == oracle.rotemberg_weights().weight.idxmax()


def test_several_instruments_count_as_the_one_that_2sls_makes():
    data = places()
    data["z_2"] = data[SECTORS] @ SHOCKS[::-1]
    result = fit(data, weights="w", absorb="state", method="2sls", sectors=KNOWN)
    shocks = np.column_stack([SHOCKS, SHOCKS[::-1]]) @ result.first_stage().estimate
    table = result.rotemberg_weights()
    assert table.estimate.to_numpy() == pytest.approx(by_formula(data, shocks)[:, 1])
    assert total(result) == pytest.approx(result.params["d"])
    assert "those of 2SLS" not in str(result)
    assert "those of 2SLS" in " ".join(str(fit(data, method="ujive")).split())


def test_what_the_shares_leave_of_the_instrument_has_a_row():
    data = places()
    result = fit(data.assign(z=data.z + 0.05 * np.random.default_rng(3).standard_normal(len(data))), sectors=KNOWN)
    assert list(result.rotemberg_weights().index) == [*SECTORS, "(not in the shares)"]
    assert total(result) == pytest.approx(result.params["d"])


@pytest.mark.parametrize(
    ("change", "settings", "reason"),
    [
        (lambda f: f.assign(s_0=f.s_0 / 2, s_twin=f.s_0 / 2), {}, "collinear"),
        (lambda f: f.head(25), {}, "outnumber the rows"),
        (lambda f: f, {"sectors": KNOWN.assign(shock=SHOCKS[::-1])}, "less than half"),
        (lambda f: f.assign(z_2=f.s_0, e=f.s_0 + f.w / 99), {"endogenous": ["d", "e"]}, "one endogenous regressor"),
    ],
)
def test_a_fit_without_weights_says_why(change, settings, reason):
    result = fit(change(places()), **settings)
    with pytest.raises(hdiv.InputError, match=reason):
        result.rotemberg_weights()
    assert reason in " ".join(str(result).split())


def test_summaries_tables_and_saved_results_have_both_diagnostics(tmp_path):
    data = places()
    result = fit(data, sectors=KNOWN, weights="w")
    exposures = data.w @ data[SECTORS] / data.w.sum()
    found = result.diagnostics.statistics
    assert found["effective_shocks"].value == pytest.approx(1 / (exposures**2).sum())
    assert found["effective_shock_clusters"].value == pytest.approx(
        1 / (exposures.values.reshape(-1, 3).sum(1) ** 2).sum()
    )
    table = result.rotemberg_weights()
    assert [name for name in SECTORS if f"{name} " in str(result)] == list(table.index[table.weight.abs().rank() > 25])
    assert "Effective shock clusters" in str(hdiv.compare({"a": result}))
    result.save(tmp_path)
    for copy in (hdiv.load(tmp_path), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.rotemberg_weights(), table)
        assert str(copy) == str(result)
    assert Output(result, Requests(rotemberg_weights=True)).document["rotemberg_weights"] == table.to_dict("index")


def test_other_fits_show_no_trace_of_them():
    result = fit(places(), shares=None)
    output = Output(result, Requests(rotemberg_weights=True))
    shown = output.text() + json.dumps(output.document["diagnostics"]) + str(hdiv.compare({"a": result}))
    assert "shock" not in shown and "rotemberg" not in shown.lower()
    with pytest.raises(hdiv.InputError, match="shares="):
        result.rotemberg_weights()


@pytest.mark.parametrize("cov", ["robust", "akm"])
@pytest.mark.parametrize(
    "settings",
    [
        {"absorb": ["unit", "period"]},
        {"controls": ["x_0", "unit"], "read": {"categorical": "unit"}},
    ],
)
def test_a_panel_needs_a_column_for_each_sector_in_each_period(cov, settings):
    with pytest.raises(hdiv.InputError, match="each sector in each period"):
        fit(panel(by_period=False), cov=cov, **settings)
    assert fit(panel(by_period=True), cov=cov, **settings).warnings == []


def test_without_unit_effects_such_a_panel_gets_a_warning():
    messages = {warning.code: warning.message for warning in fit(panel(by_period=False), absorb="period").warnings}
    assert "each sector in each period" in messages["not_shift_share"]


def test_instruments_that_the_shares_do_not_give_get_a_warning_and_at_least_the_robust_error():
    data = places()
    lagged = 0.7 * data[SECTORS] + 0.3 * np.random.default_rng(4).dirichlet(np.full(len(SECTORS), 0.3), len(data))
    for z in (lagged @ SHOCKS, data.z + 10 * data.x_2):
        assert "not_shift_share" not in [warning.code for warning in fit(data.assign(z=z)).warnings]
    unrelated = data.assign(z=data.w)
    for cov in ("robust", "akm"):
        result = fit(unrelated, cov=cov)
        assert "not_shift_share" in [warning.code for warning in result.warnings]
        assert result.std_errors["d"] >= fit(unrelated, shares=None).std_errors["d"]
        assert result.weak_iv_set(0.5) == fit(unrelated).weak_iv_set(0.5)


@pytest.mark.parametrize("controls", [3, 170])
def test_shares_whose_sum_varies_need_it_as_a_control(controls):
    data = places(150, controls)
    data[SECTORS] = data[SECTORS].mul(np.linspace(0.2, 0.9, len(data)), axis=0)
    data["z"] = data[SECTORS] @ SHOCKS

    def is_warned(frame):
        return "incomplete_shares" in [warning.code for warning in fit(frame).warnings]

    assert is_warned(data)
    assert not is_warned(data.assign(x_sum=data[SECTORS].sum(axis=1).round(3)))
    assert not is_warned(places(150, controls).round(3))
