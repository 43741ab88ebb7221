"""One coefficient under several names: an interaction in any order, or two variables with one label."""

import io

import numpy as np
import pandas as pd
import pytest

import hdiv


@pytest.fixture(scope="module")
def data(iv_frame):
    rng = np.random.default_rng(3)
    frame = iv_frame().assign(f=rng.integers(0, 2, 300), d2=lambda frame: frame.d + rng.normal(size=300))
    return frame.assign(t=rng.choice(["09:00", "10:30", "11:45"], 300), u=rng.choice(["09:00", "10:45", "11:30"], 300))


def ols(data, terms):
    return hdiv.fit(data, f"y ~ {terms}", method="ols", targets="all")


def rows(results, **style):
    """Each row of estimates, from its label on."""
    lines = hdiv.compare(results, digits=6, rows=[], intervals=False, **style).to_markdown().splitlines()[2:-2:2]
    return [[cell.strip().replace("\\", "") for cell in line.split("|")[1:-1]] for line in lines]


def shown(result, name):
    return f"{result.params[name]:.6f}"


@pytest.mark.parametrize(
    ("terms", "own", "typed"),
    [
        ("d:f", "d:f", "f:d"),
        ("d:f:x_0", "d:f:x_0", "x_0:d:f"),
        ("d:I(x_0**2)", "d:I(x_0 ** 2)", "I(x_0**2):d"),
        ("d:{x_0**2}", "d:x_0 ** 2", "{x_0**2}:d"),
        ("d:C(f)", "d:C(f)[T.1]", "C(f)[T.1]:d"),
        ("C(t)*C(u)", "C(t)[T.10:30]:C(u)[T.11:30]", "C(u)[T.11:30]:C(t)[T.10:30]"),
        ("C(t)*C(u)", "C(t)[T.11:45]:C(u)[T.10:45]", "C(u)[T.10:45]:C(t)[T.11:45]"),
    ],
)
def test_hypotheses_and_tables_take_the_factors_in_any_order(data, terms, own, typed):
    result = ols(data, f"d + {terms}")
    total = result.params["d"] + result.params[own]
    assert result.lincom(f"d + {typed}").estimate == pytest.approx(total)
    assert result.lincom(f"d+`{typed}`").estimate == pytest.approx(total)
    assert result.lincom({"d": 1, typed: 1}).estimate == pytest.approx(total)
    assert result.nlcom(f"{typed}/d").estimate == pytest.approx(result.params[own] / result.params["d"])
    assert result.wald_test(f"{typed} = 0").p_value == pytest.approx(result.pvalues[own])
    assert result.wald_test([own], {typed: result.params[own]}).statistic == pytest.approx(0)
    assert rows([result], coefficients=[typed], labels={typed: "Both"}) == [["Both", shown(result, own)]]


def test_a_colon_within_a_level_does_not_separate_factors(data):
    with pytest.raises(hdiv.InputError, match="No coefficient"):
        ols(data, "C(t)*C(u)").lincom("C(t)[T.10:45]:C(u)[T.11:45]")


def test_both_orders_share_a_row_a_panel_and_a_name_in_the_csv(data):
    first, second = ols(data, "d:f"), ols(data.iloc[:200], "f:d")
    estimates = [first.params["d:f"], second.params["f:d"]]
    assert rows([first, second]) == [["d:f", shown(first, "d:f"), shown(second, "f:d")]]
    assert [row[0] for row in rows([first, second], labels={"f:d": "Both"}, coefficients=["f:d", "d:f"])] == ["Both"]
    table = hdiv.compare([first, second])
    (panel,) = table.plot().axes
    assert list(panel.lines[0].get_xdata()) == estimates
    assert pd.read_csv(io.StringIO(table.to_csv())).coefficient.tolist() == ["d:f", "d:f"]


def test_an_endogenous_interaction_is_a_target_in_either_order(data):
    result = hdiv.fit(data, "y ~ f + [d + d:f ~ z_0 + z_0:f]", method="2sls")
    pd.testing.assert_frame_equal(result.first_stage("f:d"), result.first_stage("d:f"))
    assert result.weak_iv_set(target="f:d") == result.weak_iv_set(target="d:f")


def test_columns_named_in_both_orders_stay_apart(data):
    ratios = data.rename(columns={"x_0": "m:w", "x_1": "w:m"})
    result = hdiv.fit(ratios, outcome="y", controls=["m:w", "w:m"], method="ols", targets="all")
    assert result.lincom("m:w - w:m").estimate == pytest.approx(result.params["m:w"] - result.params["w:m"])
    assert rows([result], labels={"m:w": "Men"}) == [["Men", shown(result, "m:w")], ["w:m", shown(result, "w:m")]]


def test_one_label_is_one_row_unless_a_result_has_both(data):
    first, second, both = ols(data, "d"), ols(data, "d2"), ols(data, "d + d2")
    labels = {"d": "Years", "d2": "Years"}
    assert rows([first, second], labels=labels) == [["Years", shown(first, "d"), shown(second, "d2")]]
    assert len(hdiv.compare([first, second], labels=labels).plot().axes) == 1
    assert rows([both, second], labels=labels) == [
        ["Years", shown(both, "d"), ""],
        ["Years", shown(both, "d2"), shown(second, "d2")],
    ]


def test_a_coefficient_named_like_a_row_leaves_that_row_its_label(data):
    assert "Observations" in hdiv.compare([ols(data.assign(nobs=data.d), "nobs")]).to_markdown()
