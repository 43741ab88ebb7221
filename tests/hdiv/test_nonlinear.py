import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS
from scipy.stats import t

import hdiv
from hdiv.inference.expressions import Expression

FORMULA = "y ~ 1 + x_0 + x_1 + x_2 + I(x_3**2) + {x_4*2} + np.log(x_5+10):x_6 + [d ~ z_0 + z_1]"


@pytest.fixture(scope="module")
def result(iv_frame):
    return hdiv.fit(iv_frame(), FORMULA, method="2sls")


def test_a_ratio_equals_the_delta_method_on_linearmodels(result, iv_frame):
    theirs = IV2SLS.from_formula(FORMULA, iv_frame()).fit(debiased=True)
    a, b = theirs.params[["d", "x_1"]]
    gradient = np.array([1 / (1 - b), a / (1 - b) ** 2])
    std_error = np.sqrt(gradient @ theirs.cov.loc[["d", "x_1"], ["d", "x_1"]] @ gradient)
    found = result.nlcom("d / (1 - x_1) = 1/2", level=0.9)
    assert (found.name, found.value, found.warnings) == ("d / (1 - x_1)", 0.5, [])
    assert (found.estimate, found.std_error) == pytest.approx((a / (1 - b), std_error))
    assert found.upper == pytest.approx(found.estimate + t.ppf(0.95, theirs.df_resid) * std_error)
    assert found.p_value == pytest.approx(2 * t.sf(abs(found.estimate - 0.5) / std_error, theirs.df_resid))


def test_the_function_is_formed_in_each_split_and_then_pooled(iv_frame):
    result = hdiv.fit(
        iv_frame(), outcome="y", endogenous="d", controls="x_*", instruments="z_*", method="paper", splits=4
    )
    values = np.exp(result.split_estimates["d"])
    variances = (values * result.split_std_errors["d"]) ** 2
    found = result.nlcom("exp(d)")
    assert values.nunique() == 4
    assert found.estimate == pytest.approx(values.median())
    assert found.std_error**2 == pytest.approx((variances + (values - values.median()) ** 2).median())


def test_a_linear_function_gives_lincoms_answer(result):
    ours, linear = result.nlcom("d = 2*x_0"), result.lincom("d = 2*x_0")
    assert (ours.estimate, ours.lower, ours.p_value) == pytest.approx((linear.estimate, linear.lower, linear.p_value))


def test_text_is_linear_if_its_gradient_is_constant(result):
    assert result.lincom("2^2 * d - sqrt(9) * x_0").estimate == result.lincom({"d": 4, "x_0": -3}).estimate
    for text in ("exp(d)", "d^2", "1 / d", "abs(d) = 1"):
        with pytest.raises(hdiv.InputError, match="not linear"):
            result.lincom(text)
    for text in ("d / 0", "d = 1 / (2 - 2)", "1e999 * d"):
        with pytest.raises(hdiv.InputError, match="divides by zero, or a number is too large"):
            result.wald_test(text)


TEXTS = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda part: (
        st.builds("{} {} {}".format, part, st.sampled_from("+-*/"), part)
        | st.builds(
            str.format, st.sampled_from(["-({})", "exp({})", "log({})", "sqrt({})", "-({})**2", "a**-({})"]), part
        )
    ),
    max_leaves=6,
)


@given(TEXTS)
def test_values_and_gradients_equal_pythons(text):
    def python(a, b):
        return eval(f"a * b + {text}".replace("2", "two"), vars(np) | {"a": a, "b": b, "two": np.float64(2)})

    point = np.array([1.3, 0.7])
    try:
        with np.errstate(all="raise"):
            expected = python(*point)
            slopes = [python(*(point + 1e-30j * unit)).imag / 1e-30 for unit in np.eye(2)]
    except ArithmeticError:
        return
    found = Expression(f"a * b + {text}", "ab").at(point[None])
    assert found.value.item() == pytest.approx(expected)
    if np.isfinite(found.gradient).all():
        assert found.gradient.ravel() == pytest.approx(slopes)


def test_powers_bind_as_in_mathematics(result):
    alone, found = result.lincom("x_1"), result.nlcom("-x_1^2 + 3^x_1^2 + abs(x_1)")
    a = alone.estimate
    assert a < 0
    assert found.estimate == pytest.approx(-(a**2) + 3 ** (a**2) - a)
    slope = -2 * a + 3 ** (a**2) * np.log(3) * 2 * a - 1
    assert found.std_error == pytest.approx(abs(slope) * alone.std_error)


def test_a_divisor_near_zero_is_a_warning(result):
    assert [warning.code for warning in result.nlcom("d / x_2").warnings] == ["unstable_function"]
    assert not result.nlcom("x_2 / d").warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(x_1)", "not defined.*x_1 = -"),
        ("d / 0", "not defined"),
        ("d - d", "does not vary"),
        ("1 + 2", "names no coefficient"),
        ("d, x_0", "one function at a time"),
        ("d = 1/0", "not a finite number"),
        ("sin(d)", "The functions are exp, log, sqrt, abs"),
        ("__import__('os').getcwd()", "No coefficient is named"),
        ("(" * 500 + "d" + ")" * 500, "nested too deeply"),
        ("d^" * 500 + "d", "nested too deeply"),
        ({"d": 1}, "takes text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_function_is_named(result, text, message):
    with pytest.raises(hdiv.InputError, match=message):
        result.nlcom(text)


@pytest.mark.parametrize(
    ("typed", "name"),
    [("I(x_3**2)", "I(x_3 ** 2)"), ("{x_4*2}", "x_4 * 2"), ("np.log(x_5+10):x_6", "log(x_5 + 10):x_6")],
)
def test_a_term_may_be_spelt_as_in_the_formula(result, typed, name):
    expected = result.lincom({name: 1})
    assert result.wald_test(f"{typed} = 0").p_value == pytest.approx(expected.p_value)
    assert result.lincom({typed: 1}).estimate == expected.estimate
    assert result.nlcom(f"exp({typed})").estimate == pytest.approx(np.exp(expected.estimate))
