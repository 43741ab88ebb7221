"""Formulas give the columns that they seem to, or a refusal that names the spelling that works."""

import re
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdiv
from hdiv import InputError

N = 240


def draw():
    rng = np.random.default_rng(0)
    x, w, z, u, v = rng.normal(size=(5, N))
    d = z + 0.5 * x + 0.6 * u + v
    frame = pd.DataFrame({"y": d + x + u, "d": d, "x": x, "w": w, "z": z, "inc": rng.uniform(1, 9, N)})
    frame = frame.assign(g=rng.choice(["a", "b b", "c"], N), h=rng.choice(["p", "q"], N), k=rng.integers(8, 12, N))
    return frame.assign(took=1 * (d > 0), offer=1 * (z > 0))


FRAME = draw()


def fit(formula, data=FRAME, **settings):
    return hdiv.fit(data, formula, **{"method": "2sls", "n_jobs": 1} | settings)


def ols(formula, data=FRAME, **settings):
    return fit(formula, data, method="ols", **settings)


def assert_regresses_on(result, columns, y=FRAME.y):
    """The residuals show what the columns span, and each coefficient that is identified shows its own column."""
    columns = pd.DataFrame(columns).astype(float)
    X = (columns - columns.mean()) / columns.std().replace(0, 1)
    slopes = np.linalg.lstsq(X, y - y.mean(), rcond=1e-10)[0]
    np.testing.assert_allclose(result.residuals(), y - y.mean() - X @ slopes, atol=1e-6)
    found = result.params.dropna()
    kept = list(result.controls)
    slopes = np.linalg.lstsq(X[kept], y - y.mean(), rcond=1e-10)[0] / columns[kept].std()
    np.testing.assert_allclose(found, slopes[found.index], rtol=1e-6)


def warned(result, code):
    return " ".join(warning.message for warning in result.warnings if warning.code == code)


# Against formulaic

FACTORS = st.sampled_from(
    [
        *("x", "w", "g", "h", "C(k)", "C(g)", "log(inc)", "I(x ** 2 / inc)", "I(x > 0)", "C(w > 0)", "scale(inc)"),
        *("poly(x, 2)", "poly(w, 2, raw=True)", "bs(inc, df=4)", "bs(w, df=4, include_intercept=True)", "{x + w}"),
        *("C(g, levels=['c', 'a', 'b b'])", "C(k, contr.treatment(base=10))", "C(h, contr.SAS)", "I(g == 'a')"),
        *("C(h, spans_intercept=False)", "C(g, [[1, 0], [0, 1], [-1, -1]])", "center(poly(inc, 2))", "I(k // 2)"),
    ]
)


def combine(parts):
    pairs = st.tuples(parts, st.sampled_from(["+", "+", "+", ":", ":", "*", "/", "-"]), parts)
    powers = st.tuples(parts, parts, st.sampled_from(["**2", "^2", "**3"]))
    return pairs.map(lambda p: "({} {} {})".format(*p)) | powers.map(lambda p: "({} + {}){}".format(*p))


@settings(max_examples=150)
@given(st.lists(st.recursive(FACTORS, combine, max_leaves=3), min_size=1, max_size=3).map(" + ".join))
def test_random_formulas_give_formulaics_columns_or_a_refusal(right):
    right += " + z"  # so that some coefficient is identified
    try:
        result = ols(f"y ~ {right}")
    except InputError as error:
        assert re.search("times itself|not a ratio|minus sign removes|whole number", str(error))
        return
    theirs = formulaic.Formula(right, _ordering="none").get_model_matrix(FRAME).drop(columns="Intercept")
    assert list(result.controls) == [name for name in theirs if name not in result.dropped]
    assert {name for name, why in result.dropped.items() if re.match("copy|.* columns", why)} <= set(theirs)
    assert_regresses_on(result, theirs)


def test_many_interactions_of_numbers_simply_work():
    names = [f"x{j}" for j in range(10)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 11)), columns=["y", *names])
    frame["product"] = frame[names].prod(axis=1)
    result = hdiv.fit(frame, f"y ~ ({'+'.join(names)})**10 + product", targets="x0", splits=1)
    assert len(result.controls) == 1023
    assert result.dropped == {"product": f"copy of {':'.join(names)!r}"}


def test_a_sum_may_have_thousands_of_terms():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2001))).add_prefix("x")
    result = hdiv.fit(frame, "x0 ~ " + " + ".join(frame.columns[1:]), targets="x1", splits=1)
    assert result.controls == tuple(frame.columns[1:])


def test_the_example_in_the_docs_runs():
    page = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert 0 < names["result"].nobs < len(names["cars"])


# Lost terms


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("y ~ x + x^2", "I(x**2)"),
        ("y ~ x + x**3", "I(x**3)"),
        ("y ~ x + x:x", "I(x**2)"),
        ("y ~ x*x", "I(x**2)"),
        ("y ~ x:w:x", "I(x**2)"),
        ("y ~ log(inc)^2", "I(log(inc)**2)"),
        ("y ~ x + [d ~ z + z^2]", "I(z**2)"),
        ("y ~ inc**0.5", "I(x**0.5)"),
        ("y - w ~ x", "I(y - w)"),
        ("y + 1 ~ x", "I(y + 1)"),
        ("y/inc ~ x", "I(y/inc)"),
        ("y^2 ~ x", "I(y**2)"),
        ("y ~ x - w", "I(x - w)"),
        ("y ~ -w + x", "I(x - w)"),
        ("y ~ x + [d - w ~ z]", "I(x - w)"),
        ("y ~ x + (-w)", "I(-x)"),
        ("y ~ x/100", "I(x / 100)"),
        ("y ~ x/inc + [d ~ z]", "write I(x/inc), and for a product, x + x:inc"),
        ("y ~ [d/inc ~ z + w]", "I(d/inc)"),
        ("y ~ [d ~ z/inc]", "I(z/inc)"),
        ("y ~ (x + w)/inc", "I((x + w)/inc)"),
        ("y ~ x/(w + inc)", "I(x/(w + inc))"),
        ("y ~ x:w/log(inc)", "I((x * w)/log(inc))"),
        ("y ~ g*x/inc", "not a ratio"),
        ("y ~ x*(x + w) + [d ~ z]", "add I(x**2)"),
        ("y ~ (x + w):(x + w)", "add I(w**2)"),
        ("y ~ 2*x", "I(x / 100)"),
        ("y ~ .", "controls='*'"),
        ("y ~ 'x'", "backticks"),
        ("y ~ x + missing(x)", "are dropped"),
        ("y ~ I(2)", "names no column"),
        ("y ~ log(inc, 2)", "takes one column"),
        ("y ~ log(g)", "text or categories"),
        ("y ~ I((x > 0) + (w > 0))", "to count them"),
        ("y ~ I(x > 0 & took > 0)", "`and`"),
        ("y ~ C(g, h)", "C(a):C(b)"),
        ("y ~ C(log(x))", "not a number in data row"),
        ("y ~ g:log(x)", "not a number in data row"),
        ("y ~ (x + w", "parentheses"),
        ("y ~ x:[d ~ z]", "added with +"),
        ("y ~ [d ~ z] + [w ~ x]", "at most one"),
        ("y ~ 0 + x + [d ~ z]", "always fits an intercept"),
        ("y ~ -1 + x + [d ~ z]", "always fits an intercept"),
        ("y ~ x - 1 + [d ~ z]", "always fits an intercept"),
        ("y ~ x + [d ~ z] + 0", "always fits an intercept"),
    ],
)
def test_what_would_be_lost_is_refused_with_the_cure(formula, cure):
    with pytest.raises(InputError, match=re.escape(cure)):
        fit(formula)


def test_terms_that_give_no_column_are_listed_as_dropped():
    result = fit("y ~ x:g + x + C(one) + [d ~ z]", FRAME.assign(one=7))
    assert result.dropped == {"x": "spanned by earlier terms", "C(one)": "constant"}


def test_an_endogenous_category_with_one_level_is_not_identified():
    with pytest.raises(InputError, match=r"'C\(took\)' is not identified"):
        fit("y ~ x + [C(took) ~ z]", FRAME.assign(took=1))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("g/x", "g + g:x"),
        ("x/g", "x + x:g"),
        ("inc %in% x", "x + x:inc"),
        ("offer*(offer + w)", "offer + w + offer:w"),
        ("x*(x + w) + I(x^2)", "x + w + x:w + I(x**2)"),
        ("(w + inc)**2 - w:inc", "w + inc"),
    ],
)
def test_operators_that_cannot_be_taken_for_arithmetic_are_fitted(written, meant):
    pd.testing.assert_frame_equal(ols(f"y ~ {written}").tidy(), ols(f"y ~ {meant}").tidy())


def test_expressions_equal_columns_made_by_hand():
    f = FRAME
    expected = {
        "I(x^2 + 1)": f.x**2 + 1,
        "I((x > 0) | (w > 0))": (f.x > 0) | (f.w > 0),
        "I(x > 0 and not took)": (f.x > 0) & (f.took == 0),
        "I(1 * (x > 0) + (w > 0))": 1 * (f.x > 0) + (f.w > 0),
        "I(-(x > 0) * w)": -1 * (f.x > 0) * f.w,
        "I(-1 < x <= w)": (f.x > -1) & (f.x <= f.w),
        "I(g in ['a', 'c'])": f.g != "b b",
        "I(inc / 10**3 + k % 2)": f.inc / 1000 + f.k % 2,
    }
    result = ols("y ~ " + " + ".join(expected))
    assert_regresses_on(result, dict(zip(result.controls, expected.values(), strict=True)))


def test_a_label_may_hold_the_symbols_of_a_formula():
    frame = FRAME.assign(g=FRAME.g.replace({"a": "x|y ~ [2^k]"}))
    found = fit("y ~ I(g == 'x|y ~ [2^k]') + [d ~ z]", frame, targets="all")
    np.testing.assert_allclose(
        found.params, fit("y ~ a + [d ~ z]", FRAME.assign(a=FRAME.g == "a"), targets="all").params
    )


# Roles


@pytest.mark.parametrize(
    ("formula", "culprit"),
    [
        ("y ~ x + d:x + [d ~ z]", "'d:x'"),
        ("y ~ I(D**2) + [d ~ z]", "'I(D ** 2)'"),
        ("y ~ x + [d ~ z + d:w]", "'d:w'"),
        ("y ~ inc + [log(inc) ~ z]", "'inc'"),
        ("y ~ x + I(d > 0) + [d:x ~ z:x]", "'I(d > 0)'"),
        ("y ~ I(y > 0) + [d ~ z]", "'I(y > 0)'"),
    ],
)
def test_an_exogenous_term_built_from_an_endogenous_column_is_refused(formula, culprit):
    with pytest.raises(InputError, match=f"^{re.escape(culprit)} is taken as exogenous"):
        fit(formula)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + I(x**2) + [d + d:x ~ z + z:x]",
        "y ~ w + [d:x ~ z:x]",
        "y ~ inc + [I(d / inc) ~ z + z:inc]",
        "I(y - w) ~ w + [d ~ z]",
    ],
)
def test_an_exogenous_column_may_enter_endogenous_terms(formula):
    assert fit(formula).params.notna().all()


def test_controls_that_span_the_endogenous_column_are_sent_into_the_brackets():
    with pytest.raises(InputError, match="square brackets"):
        fit("y ~ g + d:g + [d ~ z]")


@pytest.mark.parametrize("endogenous", ["C(took) + C(took):g", "C(took):g", "g:C(took)"])
def test_a_categorical_endogenous_regressor_may_meet_a_categorical_control(endogenous):
    numeric = endogenous.replace("C(took)", "took")
    result, expected = (fit(f"y ~ g + [{terms} ~ C(offer):g]") for terms in (endogenous, numeric))
    np.testing.assert_allclose(result.params, expected.params)
    np.testing.assert_allclose(result.std_errors, expected.std_errors)


@pytest.mark.parametrize("controls", ["1", "g", "C(k)", "g + C(k)"])
@pytest.mark.parametrize("instruments", ["g:C(k)", "C(k):g"])
def test_a_bare_interaction_of_instruments_spans_its_cells(controls, instruments):
    cells = FRAME.assign(cell=FRAME.g + FRAME.k.astype(str))
    result, expected = (fit(f"y ~ {controls} + [d ~ {terms}]", cells) for terms in (instruments, "cell"))
    assert result.params["d"] == pytest.approx(expected.params["d"], rel=1e-9)


def test_a_control_named_again_as_an_instrument_is_refused():
    with pytest.raises(InputError, match="Controls instrument themselves"):
        fit("y ~ g + [d ~ z + g]")


def test_a_gap_in_an_instrument_costs_ols_no_row():
    frame = FRAME.assign(z=FRAME.z.mask(FRAME.index < 50))
    by_roles = fit(None, frame, outcome="y", endogenous="d", controls="x", instruments="z", method="ols")
    assert fit("y ~ x + [d ~ z]", frame, method="ols").nobs == by_roles.nobs == N


# Labels


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(
    ("cells", "levels", "places"),
    [
        ([10**17, 10**17 + 1, 10**17 + 2], ["100000000000000001", "100000000000000002"], [1, 2]),
        (["3.1", "3.10", "3.2"], ["3.10", "3.2"], [1, 2]),
        (["1", "2", "2a"], ["2", "2a"], [1, 2]),
        (["v0", "v1", "v1.0"], ["v1", "v1.0"], [1, 2]),
        (pd.to_datetime(["2020-03-01", "2020-01-31", "2021-01-01"]), ["2020-03-01", "2021-01-01"], [0, 2]),
        (["010", "002", "001"], ["2", "10"], [1, 0]),
        (["1", "1.0", "2.50"], ["2.5"], [2]),
        ([False, True, False], ["1"], [1]),
    ],
)
def test_labels_stay_labels_in_c(tmp_path, from_file, cells, levels, places):
    data = FRAME.assign(id=pd.Series(cells).iloc[np.arange(N) % 3].to_numpy())
    if from_file:
        data.to_csv(data := tmp_path / "data.csv", index=False)
    result = ols("y ~ C(id)", data)
    assert list(result.controls) == [f"C(id)[T.{level}]" for level in levels]
    assert_regresses_on(result, {name: np.arange(N) % 3 == j for name, j in zip(result.controls, places, strict=True)})


def test_a_long_identifier_is_compared_exactly():
    term = "I(id == 100000000000000001)"
    assert_regresses_on(ols(f"y ~ {term}", FRAME.assign(id=10**17 + np.arange(N) % 3)), {term: np.arange(N) % 3 == 1})


def test_a_category_keeps_its_own_order_and_spelling():
    frame = FRAME.assign(grade=pd.Categorical(np.resize(["02", "10", "01"], N), ["10", "02", "01"]))
    assert ols("y ~ C(grade)", frame).controls == ("C(grade)[T.02]", "C(grade)[T.01]")
    assert_regresses_on(ols("y ~ I(grade == 2)", frame), {"I(grade == 2)": frame.grade == "02"})


@pytest.mark.parametrize(
    "option",
    [
        "contr.treatment(base='b b')",
        "contr.treatment('b b')",
        "Treatment(reference='b b')",
        "contrasts=Treatment('b b')",
        "levels=['b b', 'a', 'c']",
    ],
)
def test_the_base_level_can_be_chosen(option):
    result = ols(f"y ~ C(g, {option})")
    assert [name[-5:] for name in result.controls] == ["[T.a]", "[T.c]"]
    assert_regresses_on(result, {name: FRAME.g == name[-2] for name in result.controls})


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("levels=['c', 'a']", "'b b', which levels= leaves out"),
        ("levels=['a', 'a', 'b b', 'c']", "twice"),
        ("Treatment('bb')", "'bb' never occurs.*Did you mean 'b b'"),
        ("contr.helmert", "contr.treatment"),
        ("ref='a'", "no option ref"),
    ],
)
def test_levels_that_do_not_match_the_data_are_refused(option, message):
    with pytest.raises(InputError, match=message):
        fit(f"y ~ C(g, {option}) + [d ~ z]")


@pytest.mark.parametrize("term", ["I(g in ['a', 'cc'])", "C(g, levels=['cc', 'a', 'b b', 'c'])"])
def test_a_label_that_never_occurs_is_pointed_out(term):
    assert "'cc' never occurs" in warned(fit(f"y ~ {term} + [d ~ z]"), "unknown_label")


# Codes and limits


@contextmanager
def taking_at_most(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


def test_each_kind_of_dummy_is_held_as_codes():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(20_000, 4)), columns=list("ydxw")).assign(h=lambda f: f.index // 100 % 2)
    frame["g"] = frame.index % 100
    right = "d + C(g) + C(g):C(h) + C(g):w + poly(x, 2):C(g)"
    ols("y ~ d + C(h)", frame[:300])  # for its imports
    with taking_at_most(2.5 * 8 * 20_000 * 100):  # a dense set is held twice
        result = ols(f"y ~ {right}", frame, targets="d")
    for _, rows in list(frame.groupby("g"))[::33]:
        X, left = np.c_[np.ones(200), rows.h, rows.w, rows.x, rows.x**2], rows.y - result.params["d"] * rows.d
        np.testing.assert_allclose(result.residuals()[rows.index], left - X @ np.linalg.lstsq(X, left)[0], atol=1e-6)


def test_dummies_take_memory_by_rows_plus_columns(monkeypatch):
    """The refusal counts the columns, so they have been formed."""
    rows = np.arange(50_000)
    frame = pd.DataFrame({"y": rows * 0.5, "judge": rows % 5000, "court": rows % 500})
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.1")
    with taking_at_most(30e6), pytest.raises(InputError, match=f"50,000 rows and {499 + 4999:,} columns"):
        ols("y ~ C(judge):C(court)", frame)


def test_the_empty_cells_of_a_large_interaction_are_only_counted():
    rows = np.arange(800)
    frame = pd.DataFrame({"y": np.sin(rows), "judge": rows % 260, "court": rows % 130})
    result = ols("y ~ C(judge):C(court)", frame)
    assert result.dropped[f"{259 * 130 - 259:,} cells of C(judge):C(court)"] == "empty"
    assert {f"C(judge)[T.{j}]:C(court)[{j % 130}]" for j in range(1, 260)} < {*result.controls, *result.dropped}
    judge = frame.y.groupby(frame.judge).mean()
    assert result.params["C(judge)[T.130]:C(court)[0]"] == pytest.approx(judge[130] - judge[0])
    np.testing.assert_allclose(result.residuals(), frame.y - frame.judge.map(judge), atol=1e-8)


def test_categories_of_a_continuous_column_are_refused():
    with pytest.raises(InputError, match="300,000 levels"):
        fit("y ~ C(x)", pd.DataFrame({"y": np.arange(300_000) % 7, "x": np.arange(300_000) / 7}))


@pytest.mark.parametrize(
    ("right", "limit"),
    [
        ("*".join(f"x{j}" for j in range(25)), "50,000 terms"),
        ("(" + "+".join(f"x{j}" for j in range(25)) + ")**1000000000", "50,000 terms"),
        ("bs(x0, df=1000000)", "up to 1,000"),
        ("bs(x0, df=1000*1000)", "up to 1,000"),
        ("poly(x0, 100000)", "up to 50"),
        (":".join(f"C(x{j} > 0)" for j in range(25)), "10 in one term"),
        (":".join(f"poly(x{j}, 9)" for j in range(9)), "250,000 columns"),
        ("x0 + " * 60_000 + "x1", "limit is 250,000"),
        ("I(" + "x0 + " * 5000 + "x1)", "nests"),
        ("(x1 + " * 5000 + "x0" + ")" * 5000, "nests"),
        (" + ".join(f"bs(x{j}, df=1000)" for j in range(25)), "20,000 columns"),
    ],
    ids=range(11),
)
def test_a_formula_past_a_limit_is_refused(right, limit):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 26))).add_prefix("x")
    with pytest.raises(InputError, match=limit):
        fit(f"x25 ~ {right}", frame)


@pytest.mark.parametrize("term", ["i(year)", "i.year", "ib2001.year", "factor(year)", "x_0:as.factor(year)"])
def test_dummies_as_stata_and_r_write_them_are_offered_as_c(iv_frame, term):
    with pytest.raises(hdiv.InputError, match=r"Write C\(year\)"):
        hdiv.fit(iv_frame().assign(year=2001), f"y ~ d + {term}", method="ols")


def test_a_column_may_be_named_as_stata_writes_dummies(iv_frame):
    frame = iv_frame().rename(columns={"x_0": "i.x"})
    assert hdiv.fit(frame, "y ~ i.x", method="ols").controls == ("i.x",)
    with pytest.raises(hdiv.InputError, match=r"write C\(d\) in a formula"):
        hdiv.fit(frame, outcome="y", controls="i.d", method="ols")


def test_targets_keep_and_the_balance_test_take_an_interaction_in_either_order(iv_frame):
    result = hdiv.fit(iv_frame(), "y ~ x_0:x_1 + x_2 + [d ~ z_0]", targets="x_1:x_0", keep="x_1:x_0")
    assert list(result.params.index) == list(result.balance_test("x_1:x_0").index) == ["x_0:x_1"]
