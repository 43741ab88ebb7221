"""OLS and 2SLS against stored R values, linearmodels and pyfixest."""

import json

import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels import IV2SLS, IVGMM

import hdiv
from hdiv import cars

FORMULA = "y ~ x_0 + x_1 + [d ~ z_0 + z_1 + z_2]"


def test_every_reference_case(shared_data):
    for name, case in json.loads((shared_data / "reference.json").read_text())["cases"].items():
        roles = {role: case[role] for role in ("outcome", "endogenous", "controls", "instruments")}
        data = shared_data / case["file"]
        if "prepare" in case:
            data, roles = cars.baseline_data(published_error=True), cars.ROLES
        for method, stored in (("ols", case["ols"]), ("2sls", case["tsls"])):
            settings = {"se_hc1": {}, "se_cluster_cr1": {"cluster": "firm"}, "se_classical": {"cov": "classical"}}
            for key in (key for key in settings if key in stored):
                result = hdiv.fit(data, **roles, method=method, **settings[key])
                found = result.params.iloc[0], result.std_errors.iloc[0]
                assert found == pytest.approx((stored["estimate"], stored[key]), rel=1e-6), (name, method, key)
        assert result.diagnostics.first_stage_f.iloc[0] == pytest.approx(case["first_stage"]["F"], rel=1e-6), name
        assert len(result.dropped) == len(case["redundant_columns"]), name
        has_test = 1 < len(result.instruments) <= result.nobs / 10
        assert (result.diagnostics.overidentification is not None) == has_test, name
        if has_test:
            sargan = result.diagnostics.overidentification
            assert (sargan.statistic, sargan.df) == pytest.approx((case["overid"]["sargan"], case["overid"]["df"])), (
                name
            )
            hansen = hdiv.fit(data, **roles, method="2sls").diagnostics.overidentification
            assert hansen.statistic == pytest.approx(case["overid"]["hansen_j"], rel=1e-5), name


@pytest.fixture(scope="module")
def panel(iv_frame):
    rng = np.random.default_rng(5)
    frame = iv_frame(600).assign(unit=rng.integers(60, size=600), year=rng.integers(12, size=600))
    frame = frame.assign(state=frame.unit // 3, w=rng.uniform(0.2, 3, 600), plant=rng.integers(400, size=600))
    return frame.assign(y=frame.y + np.sin(frame.unit) * frame.z_0 + np.cos(frame.year) * frame.z_1)


@pytest.mark.filterwarnings("ignore:.*singleton")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [[], ["state"], ["state", "year"]])
@pytest.mark.parametrize("absorb", [[], ["unit"], ["unit", "year"], ["plant"]])
def test_2sls_matches_pyfixest(panel, weights, cluster, absorb):
    ours = hdiv.fit(panel, FORMULA, method="2sls", targets="all", weights=weights, cluster=cluster, absorb=absorb)
    formula = " | ".join(filter(None, ["y ~ x_0 + x_1", " + ".join(absorb), "d ~ z_0 + z_1 + z_2"]))
    vcov = {"CRV1": "+".join(cluster)} if cluster else "hetero"
    theirs = pyfixest.feols(formula, panel, vcov, weights=weights, demeaner=pyfixest.MapDemeaner(fixef_tol=1e-11))
    assert ours.nobs == theirs._N
    np.testing.assert_allclose(ours.params, theirs.coef()[ours.params.index], rtol=1e-6)
    np.testing.assert_allclose(ours.std_errors, theirs.se()[ours.params.index], rtol=1e-6)
    np.testing.assert_allclose(ours.conf_int(), theirs.confint().loc[ours.params.index], rtol=1e-5)
    assert (ours.dof == theirs._df_t).all()


@pytest.mark.parametrize(("cov", "vcov"), [("classical", "iid"), ("robust", "hetero")])
@pytest.mark.parametrize("absorb", [[], ["unit"]])
def test_a_few_rows_give_pyfixests_t_distribution(iv_frame, cov, vcov, absorb):
    frame = iv_frame(14, 2, 3, strength=2).assign(unit=np.arange(14) % 3)
    two_stage, ordinary = (hdiv.fit(frame, FORMULA, method=m, cov=cov, absorb=absorb) for m in ("2sls", "ols"))

    def table(regression, *first_stage):
        return pyfixest.feols(" | ".join([regression, *absorb, *first_stage]), frame, vcov).tidy()

    np.testing.assert_allclose(two_stage.tidy(), table("y ~ x_0 + x_1", "d ~ z_0 + z_1 + z_2").loc[["d"]], rtol=1e-6)
    np.testing.assert_allclose(ordinary.tidy(), table("y ~ d + x_0 + x_1").loc[["d"]], rtol=1e-6)
    first_stage = table("d ~ x_0 + x_1 + z_0 + z_1 + z_2").filter(like="z_", axis=0)
    np.testing.assert_allclose(two_stage.first_stage(), first_stage, rtol=1e-6)


@pytest.mark.parametrize("spread", [-0.5, 1], ids=["over the classical F", "under it"])
@pytest.mark.parametrize(
    "errors",
    [{}, {"cov": "classical"}, {"cluster": "state", "absorb": "unit"}, {"cluster": ["state", "year"], "weights": "w"}],
    ids=str,
)
def test_the_effective_f_of_one_instrument_is_the_square_of_its_t(panel, spread, errors):
    frame = panel.assign(d=panel.z_0 + panel.x_5 * (0.1 + panel.z_0**2) ** spread)
    result = hdiv.fit(frame, "y ~ x_0 + [d ~ z_0]", method="2sls", **errors)
    assert result.diagnostics.first_stage_f["d"] == pytest.approx(result.first_stage().tstat["z_0"] ** 2)


def test_the_effective_f_on_cards_data(shared_data):
    controls = ["exper", "expersq", "black", "south", "smsa", "smsa66", *(f"reg66{j}" for j in range(1, 9))]
    roles = {"outcome": "lwage", "endogenous": "educ", "controls": controls, "method": "2sls"}
    fits = [hdiv.fit(shared_data / "card.csv.gz", **roles, instruments=z) for z in ("nearc4", ["nearc4", "nearc2"])]
    assert [fit.diagnostics.first_stage_f.item() for fit in fits] == pytest.approx([14.1386700798, 8.130199736])


def test_instruments_within_clusters_have_no_effective_f_and_are_still_called_weak(panel):
    result = hdiv.fit(panel, "y ~ x_0 + [d ~ C(state)]", method="2sls", cluster="state")
    assert result.diagnostics.first_stage_f.empty
    assert "the classical F is" in next(w.message for w in result.warnings if w.code == "weak_instruments")


def test_overidentification_tests_match_linearmodels(panel):
    formula = FORMULA.replace("~ x_0", "~ 1 + x_0")
    sargan, hansen = (
        hdiv.fit(panel, formula, method="2sls", cov=cov).diagnostics.overidentification
        for cov in ("classical", "robust")
    )
    assert (sargan.statistic, sargan.df) == pytest.approx((IV2SLS.from_formula(formula, panel).fit().sargan.stat, 2))
    assert hansen.statistic == pytest.approx(IVGMM.from_formula(formula, panel).fit().j_stat.stat, rel=1e-6)


def test_2sls_warns_of_many_instruments(iv_frame):
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    few, many = ([w.code for w in hdiv.fit(iv_frame(300, 2, k), **roles, method="2sls").warnings] for k in (30, 31))
    assert "many_instruments" in set(many) - set(few)


@pytest.mark.parametrize(("cov", "kind"), [("robust", "robust"), ("classical", "unadjusted")])
def test_two_endogenous_regressors_match_linearmodels(panel, cov, kind):
    formula = "y ~ 1 + x_0 + C(year) + [d + x_2 ~ z_0 + z_1 + z_2 + z_3]"
    ours = hdiv.fit(panel, formula, method="2sls", targets="all", cov=cov, weights="w")
    theirs = IV2SLS.from_formula(formula, panel, weights=panel.w).fit(cov_type=kind, debiased=True)
    names = ours.params.index
    np.testing.assert_allclose(ours.params, theirs.params[names], rtol=1e-8)
    np.testing.assert_allclose(ours.cov, theirs.cov.loc[names, names], rtol=1e-7)
    assert ours.diagnostics.first_stage_f.index.tolist() == ["d", "x_2"]


@pytest.mark.parametrize("method", ["2sls", "refit"])
def test_absorbing_equals_dummies_and_lists_what_it_absorbs(panel, method):
    frame = panel.assign(size=np.sqrt(panel.year))
    absorbed = hdiv.fit(frame, FORMULA + " + size", method=method, absorb="year")
    dummies = hdiv.fit(frame, FORMULA + " + C(year)", method=method)
    pd.testing.assert_series_equal(absorbed.params, dummies.params, rtol=1e-8)
    assert absorbed.dropped == {"size": "absorbed by the fixed effects"}


def test_rows_of_weight_zero_are_dropped_with_a_warning(iv_frame):
    frame = iv_frame().assign(w=np.arange(300) % 3)
    result, without = (hdiv.fit(data, FORMULA, method="2sls", weights="w") for data in (frame, frame[frame.w > 0]))
    assert {notice.code: notice.message for notice in result.warnings}["zero_weights"].startswith("100 rows")
    assert (result.nobs, result.std_errors["d"]) == pytest.approx((200, without.std_errors["d"]))
