"""The referee's questions, against other programs' values and against each one's definition written out."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdiv
from hdiv.checks import influence

from . import dependent
from .helpers import hold_dummies_as_codes
from .referee import card, cases, firms, net, wide

ONE, THREE = "y ~ x + v + [d ~ z0]", "y ~ x + v + [d ~ z0 + z1 + z2]"
JUDGES = "y ~ age + [d ~ C(judge)]"

# Sensitivity


def test_sensitivity_is_that_of_iv_sensemakr(shared_data):
    found = card(shared_data, cov="classical").sensitivity(benchmarks=["black"])
    assert found.robustness_value == pytest.approx(0.00666640744, 1e-8)
    assert found.bounds.loc["black", ["lower", "upper"]].tolist() == pytest.approx([-0.0212155859, 0.401911999], 1e-8)


@pytest.mark.parametrize("errors", [{"cov": "classical"}, {}, {"cluster": "g"}, {"time": "t"}, {"shares": "s_*"}])
def test_the_bounds_start_at_the_robust_set_and_reach_0_at_the_robustness_value(errors):
    result = hdiv.fit(dependent.table().eval("y = y + 2 * d"), **dependent.MODEL, **errors)
    found = result.sensitivity("x_*", times=1e-12)
    assert found.bounds.loc["x_0", ["lower", "upper"]].tolist() == pytest.approx(result.weak_iv_set()[0], rel=0.01)
    strength = np.array([0.999, 1.001]) * found.robustness_value
    just_under, just_over = found.forms.bounds(strength, strength)[0]
    assert found.robustness_value > 0 and just_under > 0 > just_over


def test_the_bounds_hold_the_set_of_any_omitted_variable_that_is_no_stronger():
    rng, data = np.random.default_rng(1), firms()
    found = hdiv.fit(data, ONE, cov="classical").sensitivity()
    for _ in range(10):
        omitted = data[["z0", "y", "d"]] / data[["z0", "y", "d"]].std() @ rng.normal(0, 0.2, 3) + rng.normal(size=240)
        full = data.assign(o=omitted)
        (z, o), (Y, _) = net(full, ["z0", "o"], ["x", "v"])[0].T, net(full, ["o", "y", "d"], ["x", "v", "z0"])
        on_outcome = 1 - np.linalg.lstsq(Y[:, 1:], Y[:, 0])[1][0] / (Y[:, 0] @ Y[:, 0])
        lower, upper = found.forms.bounds(np.array(np.corrcoef(z, o)[0, 1] ** 2), np.array(on_outcome))
        ((least, most),) = hdiv.fit(full, "y ~ x + v + o + [d ~ z0]", cov="classical").weak_iv_set()
        assert lower <= least < most <= upper


def test_a_category_is_one_benchmark_whatever_its_coding(monkeypatch):
    def bounds(formula, benchmark):
        return hdiv.fit(firms(), formula, weights="w").sensitivity(benchmark).bounds.iloc[0].tolist()

    dense = bounds("y ~ x + C(year) + [d ~ z0]", "year")
    hold_dummies_as_codes(monkeypatch)
    assert bounds("y ~ x + C(year, Treatment(4)) + [d ~ z0]", "year") == pytest.approx(dense)
    data = firms().astype({"year": str})
    left, total = (np.sum(net(data, ["z0"], controls, "w")[0] ** 2) for controls in (["x", "year"], ["x"]))
    assert dense[0] == pytest.approx(total / left - 1)


def test_a_benchmark_that_could_hide_the_first_stage_gives_no_bound_and_is_still_plotted():
    found = hdiv.fit(firms(), ONE).sensitivity("x", times=20)
    assert found.bounds.loc["x", ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert "20 × x: -inf" in [text.get_text() for text in found.plot().legends[0].texts]
    assert hdiv.fit(firms(), "y ~ x + [d ~ z8]").sensitivity().robustness_value == 0
    assert hdiv.fit(firms(), "y ~ x + [d ~ z8]").plot("sensitivity").axes


# A direct effect


def test_the_direct_effect_on_card(shared_data):
    """The reference has normal quantiles, so we ask for the level at which t has the same."""
    result = card(shared_data)
    level = 2 * stats.t.cdf(stats.norm.ppf(0.975), result.dof["educ"]) - 1
    assert result.direct_effect(0, 0.02, level) == pytest.approx((-0.0320816115, 0.2376233885), abs=1e-9)
    assert result.direct_effect(0, 0) == pytest.approx(tuple(result.conf_int().loc["educ"]))


@pytest.mark.parametrize(
    "settings",
    [{"cluster": "firm", "weights": "w", "absorb": "year"}, {"method": "liml"}, {"method": "ujive"}, {"time": "year"}],
)
def test_the_direct_effect_is_the_union_over_the_whole_range(settings):
    ends = [
        hdiv.fit(firms().eval(f"y = y - {a} * z0 - {b} * z1"), THREE, **settings).conf_int().loc["d"]
        for a, b in product([-0.01, 0.005, 0.02], [0, 0.03])
    ]
    found = hdiv.fit(firms(), THREE, **settings).direct_effect({"z0": -0.01}, {"z0": 0.02, "z1": 0.03})
    assert found == pytest.approx((np.min(ends), np.max(ends)))


def test_the_direct_effect_with_many_controls_a_learner_and_a_weak_instrument():
    people, model = hdiv.simulate.savings(400), "assets ~ age + income + [member ~ eligible]"
    for settings in ({"learner": "stack"}, {"method": "late"}):
        shifted = hdiv.fit(people.eval("assets = assets - 2 * eligible"), model, splits=1, **settings)
        found = hdiv.fit(people, model, splits=1, **settings).direct_effect(2, 2)
        assert found == pytest.approx(tuple(shifted.conf_int().iloc[0]), abs=0.3 * shifted.std_errors.iloc[0])
    lower, upper = wide().direct_effect(-0.2, 0.2)
    assert lower < wide().conf_int().lower["d"] < wide().conf_int().upper["d"] < upper
    assert hdiv.fit(firms(), "y ~ x + [d ~ z8]").direct_effect(0, 0.1) == (-np.inf, np.inf)


# Influence


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        (THREE, {"method": "2sls", "absorb": ["year", "firm"], "weights": "w"}),
        ("y ~ C(year) + [d + d2 ~ z0 + z1 + z2]", {"targets": "d2"}),
        (THREE, {"method": "2sls", "targets": "x"}),
        (THREE, {"method": "ols", "absorb": "year"}),
        ("y ~ d + x", {"targets": "x"}),
        (THREE, {"method": "ujive", "weights": "w"}),
    ],
)
def test_influence_is_the_fit_without_each_cluster(formula, settings, monkeypatch):
    hold_dummies_as_codes(monkeypatch)
    result = hdiv.fit(firms(), formula, cluster="firm", **settings)
    name = result.params.index[0]
    table = result.influence(name)
    assert table.index.tolist() == sorted(set(firms().firm)) and table.is_exact.all()
    for firm in table.index[::2]:
        without = hdiv.fit(firms(), formula, cluster="firm", where=f"firm != {firm}", **settings)
        assert table.estimate[firm] == pytest.approx(without.params[name], 1e-8)


def test_influence_by_row_by_another_column_and_from_a_file(tmp_path):
    data = firms().assign(x=lambda table: table.x.mask(table.index == 102))
    result = hdiv.fit(data, THREE, absorb="year")
    table = result.influence()
    assert table.index.equals(data.index.drop(102))
    assert table.estimate[110] == pytest.approx(hdiv.fit(data.drop(110), THREE, absorb="year").params["d"])
    by_year = result.influence(by="year").estimate
    assert by_year[3] == pytest.approx(hdiv.fit(data, THREE, absorb="year", where="year != 3").params["d"])
    data.to_csv(tmp_path / "firms.csv", index=False)
    from_file = hdiv.fit(tmp_path / "firms.csv", THREE, absorb="year", cluster="year").influence().estimate
    assert from_file.to_dict() == pytest.approx(by_year.rename(str).to_dict())
    assert "5, 4" in result.influence(by="firm^year").index


def test_a_cluster_that_holds_the_whole_instrument_leaves_no_estimate():
    data = firms().eval("z = z0 * (firm == 85)")
    result = hdiv.fit(data, "y ~ x + [d ~ z]", cluster="firm")
    assert result.influence().estimate.isna().tolist() == [False] * 8 + [True]
    assert " not identified" in [text.get_text() for text in result.plot("influence").axes[0].texts]


@pytest.mark.parametrize("method", ["ujive", "refit", "liml"])
def test_many_units_get_the_change_to_first_order(method):
    result = hdiv.fit(cases(), JUDGES, absorb="court", method=method)
    table = influence.largest(result.influence(), 6)
    exact = [hdiv.fit(cases().drop(row), JUDGES, absorb="court", method=method).params["d"] for row in table.index]
    assert not table.is_exact.any()
    assert table.change.tolist() == pytest.approx(exact - result.params["d"], rel=0.15)


# The wild bootstrap


def naive_p_value(data, instruments, controls, value, weights=None):
    Y, M = net(data, ["y", "d", *instruments], controls, weights)
    y, d, Z = Y[:, 0], Y[:, 1], Y[:, 2:]
    firm = pd.factorize(data.firm)[0]

    def t(y, d):
        fitted = Z @ np.linalg.lstsq(Z, d)[0]
        estimate = fitted @ y / (fitted @ d)
        return abs(estimate - value) * (fitted @ d) / np.linalg.norm(np.bincount(firm, fitted * (y - estimate * d)))

    u = y - value * d
    first_stage = Z @ np.linalg.lstsq(np.column_stack([Z, u]), d)[0][:-1]
    found = []
    for signs in product([1, -1], repeat=firm.max() + 1):
        drawn = first_stage + M @ (np.take(signs, firm) * (d - first_stage))
        found.append(t(value * drawn + M @ (np.take(signs, firm) * u), drawn))
    return np.mean(np.array(found) > t(y, d) * (1 + 1e-9))


def test_the_bootstrap_is_that_of_boottest(shared_data):
    result = hdiv.fit(shared_data / "boottest_simulated.csv.gz", "y ~ [d ~ z1]", cluster="firm")
    found = result.wild_bootstrap(reps=2**16)
    assert (found.p_value, found.reps) == (22_361 / 65_536, 65_536)


@pytest.mark.parametrize(("count", "effects"), [(1, "absorbed"), (2, "coded"), (3, "dense"), (8, "absorbed")])
def test_the_bootstrap_is_its_definition_and_its_set_ends_where_the_test_rejects(count, effects, monkeypatch):
    hold_dummies_as_codes(monkeypatch, effects == "coded")
    instruments = [f"z{j}" for j in range(count)]
    formula = f"y ~ x + [d ~ {' + '.join(instruments)}]" + " + C(year)" * (effects != "absorbed")
    absorb = "year" if effects == "absorbed" else None
    result = hdiv.fit(firms(), formula, cluster="firm", weights="w", absorb=absorb)
    found = result.wild_bootstrap(0.0045, level=0.9)
    naive = lambda value: naive_p_value(firms().astype({"year": str}), instruments, ["x", "year"], value, "w")  # noqa: E731
    assert found.reps == 512 and 0.1 < found.p_value == naive(0.0045)
    end = found.intervals[-1][1]
    assert naive(end * (1 - 1e-6)) > 0.1 >= naive(end * (1 + 1e-6))


def test_the_bootstrap_of_ols_and_random_draws_that_ignore_the_order_of_rows():
    ols = hdiv.fit(firms(), ONE, cluster="firm", method="ols")
    assert ols.wild_bootstrap(0.005).p_value == naive_p_value(firms(), ["d"], ["x", "v"], 0.005)
    data = firms(clusters=30)
    first, shuffled, other = (
        hdiv.fit(rows, ONE, cluster="firm", seed=seed).wild_bootstrap(0.003, reps=999)
        for rows, seed in ((data, 0), (data.sample(frac=1, random_state=0), 0), (data, 1))
    )
    assert first.p_value == shuffled.p_value != other.p_value and first.reps == 999 and not first.warnings
    few = hdiv.fit(firms(clusters=5), ONE, cluster="firm").wild_bootstrap()
    assert [warning.code for warning in few.warnings] == ["few_clusters"]


# Judges


def test_the_compliers_shares_on_the_patent_data(shared_data):
    model = "ln_total_patents_appl ~ [dallowed ~ C(examiner)]"
    settings = {"absorb": "ind_year", "method": "ujive", "tuning": {"as_published": True}}
    found = hdiv.fit(shared_data / "fhl.csv.gz", model, **settings).monotonicity_test(bins=2)
    first = found.table.loc["treated", "0"]
    assert (first.estimate, first.std_error) == pytest.approx((0.5377655545, 0.04447062), 1e-6)


def test_each_share_is_the_fit_with_that_outcome_and_defiers_are_found():
    settings = {"absorb": "court", "cluster": "judge"}
    data = cases().assign(y=lambda table: table.y.round().clip(-1, 2))
    found = hdiv.fit(data, JUDGES, **settings).monotonicity_test()
    own = hdiv.fit(data.assign(y=(data.y == 1) * (data.d - 1)), JUDGES, **settings)
    assert found.table.loc["untreated", "1"].tolist()[:2] == pytest.approx([own.params["d"], own.std_errors["d"]])
    assert found.table.estimate.groupby("compliers").sum().tolist() == pytest.approx([1, 1])
    assert found.p_value > 0.5
    assert hdiv.fit(cases(3000, defiers=0.2), JUDGES).monotonicity_test(bins=5).p_value < 0.001
    assert len(wide().monotonicity_test(bins=2).table) == 4


def test_with_one_instrument_joint_balance_is_the_wald_test_of_its_products():
    data = firms().assign(z1=lambda table: table.z1.mask(table.year == 0))
    test = hdiv.fit(data, ONE, cov="classical", weights="w").joint_balance_test(["v", "z1"])
    z, *X = net(data.dropna(), ["z0", "v", "z1"], ["x"], "w")[0].T
    n, explained = len(z), 1 - np.linalg.lstsq(np.transpose(X), z)[1][0] / (z @ z)
    expected = explained / 2 / ((1 - explained) / (n - 4))
    assert (test.f_statistic, test.df, test.dof) == pytest.approx((expected, 2, n - 4))
    assert test.p_value == pytest.approx(stats.f.sf(expected, 2, n - 4))


@pytest.mark.parametrize("settings", [{}, {"cluster": "judge"}, {"method": "2sls"}, {"method": "ujive"}])
def test_joint_balance_ignores_order_and_coding_and_finds_sorted_cases(settings):
    data = cases().join(pd.get_dummies(cases().city, prefix="in", dtype=float))
    result = hdiv.fit(data, JUDGES, absorb="court", **settings)
    test = result.joint_balance_test(["age", "female", "city"])
    assert test.df == 4 and test.p_value > 0.05
    assert result.joint_balance_test(["in_*", "female", "age"]).p_value == pytest.approx(test.p_value)
    sorted_cases = hdiv.fit(data.eval("age = age + judge / 25"), JUDGES, absorb="court", **settings)
    assert sorted_cases.joint_balance_test().p_value < 0.001


def test_the_histogram_and_the_slopes_are_those_of_the_leave_out_instrument():
    result = hdiv.fit(cases(), JUDGES, absorb="court", method="ujive")
    data = cases().assign(leniency=result.fitted_instrument()["d"])
    first, reduced = (hdiv.fit(data, f"{name} ~ leniency + age", absorb="court", method="ols") for name in "dy")
    table = hdiv.compare([result], panels=["first_stage", "reduced_form"], digits=6).table()
    for panel, own in zip(table.panels[1:], (first, reduced), strict=True):
        expected = [["Leave-out instrument", f"{own.params.leniency:.6f}"], ["", f"({own.std_errors.leniency:.6f})"]]
        assert list(map(list, panel.rows[:2])) == expected
    for each in (result, hdiv.fit(cases(), JUDGES, absorb="court", method="2sls")):
        bars, line = each.plot("leniency").axes
        assert sum(bar.get_height() for bar in bars.patches) == pytest.approx(0.98, abs=0.01)
        assert np.divide(*np.diff(line.lines[0].get_data())[::-1]) == pytest.approx(first.params.leniency)


def test_with_one_instrument_the_plots_slopes_are_the_tables():
    for result in (hdiv.fit(firms(), ONE, weights="w", absorb="year"), wide()):
        slopes = [np.divide(*np.diff(ax.lines[0].get_data())[::-1]).item() for ax in result.plot("first_stage").axes]
        assert slopes == pytest.approx([result.first_stage().estimate.item(), result.reduced_form().estimate.item()])


# Refusals

REFUSALS = [
    (THREE, {}, lambda fit: fit.sensitivity(), "needs one instrument"),
    (ONE, {}, lambda fit: fit.sensitivity("xx"), "no control 'xx'"),
    (ONE, {}, lambda fit: fit.sensitivity(times=0), "times must be"),
    (ONE + " + I(2 * x)", {}, lambda fit: fit.sensitivity("I(2 * x)"), "was dropped"),
    (ONE, {"method": "ols"}, lambda fit: fit.sensitivity(), "needs an IV method"),
    (ONE, {}, lambda fit: fit.direct_effect(1, 0), "low is above high"),
    (ONE, {}, lambda fit: fit.direct_effect(0, np.nan), "high must be a number"),
    (ONE, {}, lambda fit: fit.direct_effect(0, {"z": 1}), "no instrument 'z'"),
    ("y ~ [d ~ z0 + C(year)]", {}, lambda fit: fit.direct_effect(0, 1), "would vary 12"),
    ("y ~ [d ~ z7 + z8]", {}, lambda fit: fit.direct_effect(0, 1), "instruments are weak"),
    (ONE, {}, lambda fit: fit.influence("e"), "target must name"),
    (ONE, {}, lambda fit: fit.influence(by="z*"), "several columns"),
    (ONE, {}, lambda fit: fit.wild_bootstrap(), "errors are robust"),
    (ONE, {"cluster": ["firm", "year"]}, lambda fit: fit.wild_bootstrap(), "one column in cluster="),
    (ONE, {"cluster": "firm", "time": "year"}, lambda fit: fit.wild_bootstrap(), "time-robust"),
    (ONE, {"cluster": "firm"}, lambda fit: fit.wild_bootstrap(reps=0), "reps must be"),
    ("y ~ [d + d2 ~ z0 + z1]", {"cluster": "firm"}, lambda fit: fit.wild_bootstrap(), "one endogenous regressor"),
    ("I(d + x) ~ x + [d ~ z0]", {"cluster": "firm"}, lambda fit: fit.wild_bootstrap(), "fitted exactly"),
    (ONE, {}, lambda fit: fit.monotonicity_test(), "binary treatment"),
    (ONE, {"cluster": "firm"}, lambda fit: fit.joint_balance_test("z[1-8]"), "too many to test at once"),
    (ONE, {"absorb": "year"}, lambda fit: fit.joint_balance_test("year"), "span 'year'"),
    (ONE, {}, lambda fit: fit.plot("influence", benchmarks="x"), "Unknown option"),
]


@pytest.mark.parametrize(("formula", "settings", "ask", "reason"), REFUSALS, ids=[case[3] for case in REFUSALS])
def test_a_question_that_does_not_suit_says_why(formula, settings, ask, reason):
    with pytest.raises(hdiv.InputError, match=reason):
        ask(hdiv.fit(firms(), formula, **settings))


def test_what_needs_least_squares_refuses_selected_controls_and_what_needs_data_a_saved_result():
    result = wide()
    for ask in (result.sensitivity, result.wild_bootstrap, result.wu_hausman, lambda: result.joint_balance_test("c")):
        with pytest.raises(hdiv.InputError, match=r"selected among 80 for its 60 rows.*fewer controls"):
            ask()
    saved = pickle.loads(pickle.dumps(hdiv.fit(cases(), "y ~ age + [d ~ judge]", cluster="judge")))
    questions = (saved.sensitivity, saved.wild_bootstrap, saved.influence, saved.monotonicity_test)
    for ask in (*questions, saved.joint_balance_test, lambda: saved.direct_effect(0, 1)):
        with pytest.raises(hdiv.InputError, match="needs the data"):
            ask()
