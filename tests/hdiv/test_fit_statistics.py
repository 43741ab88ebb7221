"""The F statistics, R², the intercept and the Wu-Hausman test, against other programs and their formulas."""

import pickle

import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels.iv import IV2SLS

import hdiv

from . import dependent
from .helpers import LINEAR_METHODS, hold_dummies_as_codes
from .referee import ADH, card, cases, firms, net, wide

ERRORS = {"classical": {"cov": "classical"}, "robust": {}, "clustered": {"cluster": "firm"}}
VCOV = {"classical": "iid", "robust": "hetero", "clustered": {"CRV1": "firm"}}
EVERY_KIND = {**dependent.OURS, **dependent.NAMED, "two ways": {"cluster": ["g", "h"]}}
EVERY_KIND["time and clusters"] = {"time": "t", "cluster": "g"}


def footer(result, rows=None):
    return dict(hdiv.compare([result], rows=rows).table().footer)


def test_the_f_statistics_on_card_and_adh(shared_data):
    one, two = (card(shared_data, instruments).diagnostics for instruments in ("nearc4", "nearc4 + nearc2"))
    assert [one.robust_f.educ, one.effective_f.educ, one.conditional_f.educ] == pytest.approx([14.1386700798] * 3, 1e-9)
    found = [two.conventional_f.educ, two.robust_f.educ, two.effective_f.educ]
    assert found == pytest.approx([7.893095911, 8.318974741, 8.130199736], 1e-9)
    trade = hdiv.fit(shared_data / "adh.csv.gz", ADH, weights="weights", cluster="statefip")
    assert footer(trade)["First-stage F, clustered"] == "47.6"
    assert "533" not in str(hdiv.compare([trade]))
    assert footer(trade, "conventional_f") == {"First-stage F, classical": "533"}


@pytest.mark.parametrize(
    ("cov", "expected"), [("classical", [131.277573, 146.718170]), ("robust", [137.117498, 154.331585])]
)
def test_the_conditional_f_is_that_of_ivreg2(shared_data, cov, expected):
    model = "y ~ x1 + x2 + [endo1 + endo2 ~ z1 + z2 + z3 + z4]"
    result = hdiv.fit(shared_data / "ivreg2_simulated.csv.gz", model, cov=cov)
    assert result.diagnostics.conditional_f.tolist() == pytest.approx(expected, 1e-8)
    assert footer(result)[f"Conditional F, {cov}"] == f"{expected[0]:.0f}"


@pytest.mark.parametrize("errors", ERRORS)
def test_the_joint_f_is_the_wald_test_of_each_first_stage(errors):
    data = firms()
    result = hdiv.fit(data, "y ~ x + [d + d2 ~ z0 + z1 + z2]", weights="w", absorb="year", **ERRORS[errors])
    Z, _ = net(data.astype({"year": str}), ["z0", "z1", "z2"], ["x", "year"], "w")
    for name in result.endogenous:
        first = pyfixest.feols(f"{name} ~ z0 + z1 + z2 + x | year", data, weights="w", vcov=VCOV[errors])
        slopes, V = first.coef().to_numpy()[:3], first._vcov[:3, :3]
        assert result.diagnostics.robust_f[name] == pytest.approx(slopes @ np.linalg.solve(V, slopes) / 3, 1e-6)
        effective = slopes @ Z.T @ Z @ slopes / np.trace(V @ Z.T @ Z)
        assert result.diagnostics.effective_f[name] == pytest.approx(effective, 1e-6)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_with_one_instrument_they_are_the_squared_t_and_with_more_they_ignore_the_basis(kind):
    data, model = dependent.table(), dependent.MODEL | EVERY_KIND[kind]
    one = hdiv.fit(data, **model)
    for found in (one.diagnostics.robust_f, one.diagnostics.effective_f, one.diagnostics.conditional_f):
        assert found["d"] == pytest.approx(one.first_stage().tstat["z_0"] ** 2, 1e-6)
    assert any(label.startswith("First-stage F, ") and "classical" not in label for label in footer(one))
    assert 0 <= one.wu_hausman().p_value <= 1 and one.intercept().std_error > 0
    model["instruments"] = ["z_0", "z_1"]
    two, mixed = (hdiv.fit(each, **model).diagnostics for each in (data, data.eval("z_0 = 7 * z_1 - z_0")))
    assert (mixed.robust_f.d, mixed.effective_f.d) == pytest.approx((two.robust_f.d, two.effective_f.d), 1e-6)


def test_they_are_the_same_for_every_method_and_exist_where_controls_are_balanced():
    methods = [name for name in LINEAR_METHODS if name != "ols"]
    fits = [hdiv.fit(firms(), "y ~ x + [d ~ z0 + z1]", method=name, cluster="firm", splits=1) for name in methods]
    assert np.ptp([(each.diagnostics.robust_f.d, each.diagnostics.effective_f.d) for each in fits], axis=0).max() < 1e-9
    balanced = wide()
    assert balanced.diagnostics.conventional_f is None
    assert balanced.diagnostics.robust_f.d == pytest.approx(balanced.first_stage().tstat.z ** 2, rel=0.5)


def test_a_covariance_that_cannot_be_estimated_gives_way_and_says_why():
    model = "y ~ x + [d ~ " + " + ".join(f"z{j}" for j in range(9)) + "]"
    result = hdiv.fit(firms(), model, cluster="firm")
    assert result.diagnostics.robust_f is None and "Effective F" in footer(result, "first_stage_f")
    reason = "9 instruments need two clusters each, and there are 9"
    assert result.diagnostics.statistics["robust_f"].absent == f"none, since {reason}"
    assert result.diagnostics.statistics["overidentification"].absent == f"no valid test for this fit: {reason}"
    inflated = hdiv.fit(firms(), model.replace(" + z7 + z8", ""), cluster="firm")
    assert inflated.diagnostics.robust_f.d > 0 and list(footer(inflated, "first_stage_f")) == ["Effective F"]
    by_judge = hdiv.fit(cases(), "y ~ [d ~ C(judge)]", cluster="judge")
    assert by_judge.diagnostics.effective_f is None
    assert list(footer(by_judge, "first_stage_f")) == ["First-stage F, classical"]


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("coded", [False, True])
def test_the_intercept_and_r_squared_are_those_of_linearmodels(errors, coded, monkeypatch):
    hold_dummies_as_codes(monkeypatch, coded)
    data, model = firms(), "x + C(year) + [d + d2 ~ z0 + z1 + z2]"
    kind = {"classical": {"cov_type": "unadjusted"}, "robust": {"cov_type": "robust"}}
    kind["clustered"] = {"cov_type": "clustered", "clusters": data.firm}
    theirs = IV2SLS.from_formula(f"y ~ 1 + {model}", data, weights=data.w).fit(debiased=True, **kind[errors])
    for targets in (None, "x"):
        result = hdiv.fit(data, f"y ~ {model}", method="2sls", weights="w", targets=targets, **ERRORS[errors])
        found = result.intercept()
        assert (found.estimate, found.std_error) == pytest.approx(
            (theirs.params.Intercept, theirs.std_errors.Intercept)
        )
        assert result.diagnostics.r_squared == pytest.approx(theirs.rsquared)


def test_r_squared_with_absorbed_effects_is_that_of_pyfixest():
    theirs = pyfixest.feols("y ~ d + x | year + firm", firms())
    ours = hdiv.fit(firms(), "y ~ d + x", absorb=["year", "firm"], standardize=False).diagnostics
    assert (ours.r_squared, ours.within_r_squared) == pytest.approx((theirs._r2, theirs._r2_within))


def test_an_intercept_that_is_not_there_is_refused():
    data = firms().join(pd.get_dummies(firms().year % 3, prefix="a", dtype=float))
    for settings, cause in [
        ({"formula": "y ~ [d ~ z0]", "absorb": "year"}, "Absorbed effects"),
        ({"formula": "y ~ x + [d ~ z0]", "learner": "stack", "splits": 1}, "A learner"),
        ({"formula": "y ~ a_0 + a_1 + a_2 + [d ~ z0]"}, "add up to a constant"),
    ]:
        with pytest.raises(hdiv.InputError, match=cause):
            hdiv.fit(data, **settings).intercept()
    with pytest.raises(hdiv.InputError, match="selected among 80"):
        wide().intercept()
    assert wide().diagnostics.r_squared is None


@pytest.mark.parametrize("errors", ERRORS)
def test_wu_hausman_is_the_f_test_of_the_first_stages_residuals(errors):
    data = firms()
    result = hdiv.fit(data, "y ~ x + [d + d2 ~ z0 + z1 + z2]", weights="w", absorb="year", **ERRORS[errors])
    residuals = {
        f"v_{name}": pyfixest.feols(f"{name} ~ z0 + z1 + z2 + x | year", data, weights="w").resid()
        for name in result.endogenous
    }
    fit = pyfixest.feols("y ~ v_d + v_d2 + d + d2 + x | year", data.assign(**residuals), weights="w", vcov=VCOV[errors])
    slopes = fit.coef().to_numpy()[:2]
    for each in (result, pickle.loads(pickle.dumps(result))):
        test = each.wu_hausman()
        assert test.f_statistic == pytest.approx(slopes @ np.linalg.solve(fit._vcov[:2, :2], slopes) / 2, 1e-6)
        assert (test.df, test.dof) == (2, 8 if errors == "clustered" else 240 - 17)


def test_wu_hausman_counts_only_the_residuals_that_differ(shared_data):
    """Experience is age less schooling, so their first stages have one residual between them."""
    data = pd.read_csv(shared_data / "card.csv.gz")
    assert hdiv.fit(data, "lwage ~ black + [educ + exper ~ nearc4 + age]", method="2sls").wu_hausman().df == 1
