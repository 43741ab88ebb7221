"""`method="late"`, and the description of compliers."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import hdiv

from .curved import BINARY, CONTROLS, quadratic, table

PENSION = "net_tfa ~ age + inc + educ + fsize + marr + twoearn + db + pira + hown + [p401 ~ e401]"


def fit(data=None, **changes):
    return hdiv.fit(table() if data is None else data, **BINARY | {"method": "late", "learner": quadratic()} | changes)


def codes(result):
    return [warning.code for warning in result.warnings]


def signals(data, folds, weights, clip=0.01):
    """A and B, written out."""
    W, z = data[CONTROLS].to_numpy(), data.offer.to_numpy()

    def predicted(variable, rows):
        found = np.empty(len(W))
        for fold in set(folds):
            train = rows & (folds != fold)
            fitted = quadratic().fit(W[train], variable[train], linearregression__sample_weight=weights[train])
            found[folds == fold] = fitted.predict(W[folds == fold])
        return found

    m = predicted(z, z >= 0).clip(clip, 1 - clip)
    for variable in data[["gain", "treated"]].to_numpy().T:
        without, given = predicted(variable, z == 0), predicted(variable, z == 1)
        yield weights * (given - without + z * (variable - given) / m - (1 - z) * (variable - without) / (1 - m))


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_estimate_its_error_and_its_set_are_their_formulas(weights):
    result = fit(weights=weights)
    w = table().w.to_numpy() if weights else np.ones(400)
    A, B = signals(table(), result.folds()[0].to_numpy(int), w)
    estimate = A.sum() / B.sum()
    assert result.params["treated"] == pytest.approx(estimate)
    assert result.std_errors["treated"] == pytest.approx(np.linalg.norm(A - estimate * B) / abs(B.sum()))
    ((lower, upper),) = result.weak_iv_set()
    for end in (lower, upper):
        assert abs(A.sum() - end * B.sum()) == pytest.approx(1.959964 * np.linalg.norm(A - end * B))
    for found, signal in ((result.reduced_form(), A), (result.first_stage(), B)):
        mean = signal.sum() / w.sum()
        assert found.iloc[0, :2].tolist() == pytest.approx([mean, np.linalg.norm(signal - w * mean) / w.sum()])
    assert result.diagnostics.strength["treated"] == pytest.approx(result.first_stage().tstat.iloc[0] ** 2)


def test_clustered_errors_sum_the_scores_by_cluster():
    result = fit(cluster="g", tuning={"clip": 0.2})
    A, B = signals(table(), result.folds()[0].to_numpy(int), np.ones(400), clip=0.2)
    plain = np.linalg.norm(np.bincount(table().g, A - result.params["treated"] * B)) / abs(B.sum())
    assert result.params["treated"] == pytest.approx(A.sum() / B.sum())
    assert plain < result.std_errors["treated"] < 1.1 * plain
    assert result.dof["treated"] < 40


def test_it_equals_double_ml_given_the_same_folds_and_learners():
    """DoubleML 0.11.4's DoubleMLIIVM, with these folds, the regressor as its classifiers, and no always-takers."""
    people = hdiv.simulate.savings(1000)
    result = hdiv.fit(
        people, "assets ~ income + age + married + [member ~ eligible]", method="late", learner=quadratic(), splits=1
    )
    assert result.folds()[0].head(8).tolist() == [4, 4, 2, 5, 2, 1, 5, 2]
    assert result.params["member"] == pytest.approx(7.1743138771, rel=1e-6)
    assert result.std_errors["member"] == pytest.approx(1.1226006240, rel=1e-6)
    assert result.weak_iv_set()[0] == pytest.approx((4.8573143679, 9.2975915492), rel=1e-6)


def test_the_pension_estimate_is_within_a_standard_error_of_the_published_ones(shared_data):
    result = hdiv.fit(shared_data / "pension.csv", PENSION, method="late", splits=1)
    for estimate, std_error in ((11_792, 1_604), (11_861, 1_619), (12_802, 1_941)):
        assert abs(result.params["p401"] - estimate) < std_error
    assert codes(result) == []


def test_straight_lines_on_the_pension_data_warn_of_their_extreme_weights(shared_data):
    result = hdiv.fit(shared_data / "pension.csv", PENSION, method="late", learner=LinearRegression(), splits=3)
    assert "poor_overlap" in codes(result)


@pytest.mark.parametrize(
    "model",
    [{}, {"absorb": "h", "weights": "w"}, {"cluster": "g"}, {"time": "t"}, {"coordinates": ["lat", "lon"]}],
    ids=str,
)
def test_the_default_learner_finds_the_effect(model, tmp_path):
    result = fit(**model, learner=None, tuning={"folds": 3})
    assert abs(result.params["treated"] - 1) < 3 * result.std_errors["treated"] < 1.5
    assert any(lower < 1 < upper for lower, upper in result.weak_iv_set(0.999))
    result.save(tmp_path)
    assert str(hdiv.load(tmp_path)) == str(result)


def test_without_controls_it_is_close_to_walds_ratio():
    result, wald = fit(controls=None), fit(controls=None, method="2sls", learner=None)
    assert abs(result.params["treated"] - wald.params["treated"]) < 0.1 * wald.std_errors["treated"]


def test_no_order_unit_or_coding_matters():
    data, settings = table(300), {"learner": "stack", "tuning": {"folds": 2}}
    changed = data[::-1].assign(
        x_1=-data.x_1 / 8, gain=3 * data.gain + 9, treated=data.treated == 1, offer=1 - data.offer
    )
    first, second = fit(data, **settings), fit(changed, **settings, controls=CONTROLS[::-1])
    assert second.params.iloc[0] == pytest.approx(3 * first.params.iloc[0], rel=1e-6)


@pytest.mark.parametrize("treated", ["treated * offer", "1 - (1 - treated) * (1 - offer)"])
def test_compliance_may_be_one_sided(treated):
    data = table().eval(f"treated = {treated}")
    result = fit(data, learner=RandomForestRegressor(5, min_samples_leaf=20))
    assert np.isfinite(result.std_errors["treated"])
    assert (result.diagnostics.learners.filter(like="treated", axis=0) == 0).any(axis=None)


def test_poor_overlap_names_its_rows():
    data = table().assign(offer=np.where(table().x_1 > 58, 1, table().offer))
    result = fit(
        data.assign(treated=data.treated * data.offer),
        learner=RandomForestRegressor(20, min_samples_leaf=20, random_state=0),
    )
    extreme = np.flatnonzero((result.propensity() - 0.5).abs() > 0.49)
    (message,) = [warning.message for warning in result.warnings if warning.code == "poor_overlap"]
    assert f"{len(extreme)} of 400 rows" in message
    assert f"data rows {extreme[0] + 1}, {extreme[1] + 1}" in message
    assert (data.x_1[extreme] > 58).all()


def test_an_instrument_that_the_controls_decide_is_never_silent():
    data = table().assign(offer=1 * (table().x_0.abs() > 0.7))
    assert "poor_overlap" in codes(fit(data.assign(treated=data.offer * (data.w > 1)), learner="stack"))


def test_a_useless_instrument_gets_a_warning_and_an_unbounded_set():
    twice = pd.concat([table().assign(offer=0), table().assign(offer=1)], ignore_index=True)
    result = fit(twice, learner=LinearRegression())
    assert "weak_instruments" in codes(result)
    assert np.isinf(result.weak_iv_set()).any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"endogenous": "d"}, "binary treatment, and 'd' has values other than 0 and 1"),
        ({"instruments": "z"}, "binary instrument, and 'z' has values other than 0 and 1"),
        ({"instruments": "region"}, r"one binary instrument, and has 2: 'region\[T.south\]'"),
        ({"targets": "all"}, "only the effect of 'treated'"),
        ({"cov": "classical"}, "no standard errors for cov='classical'"),
        ({"shares": "s_*"}, "no standard errors for shares"),
        ({"absorb": "g"}, "each level of 'g'"),
        ({"absorb": "h", "cluster": "h"}, "each level of 'h'"),
        ({"tuning": {"clip": 0.5}}, "tuning.clip must be"),
        ({"where": "offer == 0 or t < 2"}, "rows with one of the instrument's values"),
    ],
)
def test_what_is_no_such_model_is_refused(settings, message):
    with pytest.raises(hdiv.InputError, match=message):
        fit(**settings)


def test_questions_about_a_linear_model_are_refused():
    result = fit()
    for question in (result.residuals, result.fitted_instrument, lambda: result.plot("first_stage")):
        with pytest.raises(hdiv.InputError, match="needs a linear model"):
            question()


# Compliers


def test_compliers_are_those_of_ivdesc(shared_data):
    card = pd.read_csv(shared_data / "card.csv.gz").assign(d=lambda table: table.educ > 12)
    found = hdiv.fit(card, "lwage ~ [d ~ nearc4]").compliers("black").loc["black"]
    assert found.tolist() == pytest.approx([0.2101756749, found.std_error, card.black.mean(), 0.1219292714])
    assert found.std_error == pytest.approx(0.0649386837, rel=0.01)


@pytest.mark.parametrize("encourages", [1, 0])
def test_the_compliers_mean_is_what_the_other_types_leave_of_the_samples(encourages):
    data = table().assign(offer=1 * (table().offer == encourages))
    found = fit(data, method="2sls", learner=None, controls=None, weights="w").compliers(["lat", "region"])
    z, d, w = table().offer, data.treated, data.w
    shares, totals = [], []
    for rows, kind in ((z == 0, d == 1), (z == 1, d == 0)):
        shares.append(w[rows & kind].sum() / w[rows].sum())
        totals.append((w * data.lat)[rows & kind].sum() / w[rows].sum())
    mean = np.average(data.lat, weights=w)
    assert list(found.index) == ["lat", "region[T.south]", "region[T.west]"]
    assert found.loc["lat", ["estimate", "mean", "share"]].tolist() == pytest.approx(
        [(mean - sum(totals)) / (1 - sum(shares)), mean, 1 - sum(shares)]
    )


def test_compliers_under_late_are_the_simulated_ones():
    people = hdiv.simulate.savings(3000)
    result = hdiv.fit(
        people, "assets ~ income + age + [member ~ eligible]", method="late", splits=1, tuning={"folds": 3}
    )
    found, compliers = result.compliers("income").loc["income"], people.dropna()
    assert abs(found.estimate - compliers.income.mean()) < 3 * found.std_error < found.estimate - found["mean"]
    assert found.share == pytest.approx(len(compliers) / 3000, abs=0.04)


def test_several_instruments_give_means_and_no_share():
    found = fit(method="refit", learner=None, instruments=["offer", "e_0"]).compliers()
    assert list(found.index) == CONTROLS
    assert found.estimate.notna().all() and found.share.isna().all()


def test_compliers_need_a_binary_treatment():
    with pytest.raises(hdiv.InputError, match="binary treatment, and 'd' has"):
        fit(method="refit", learner=None, endogenous="d").compliers()
