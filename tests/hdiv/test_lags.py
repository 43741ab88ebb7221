"""lag(), lead() and diff(), against columns that a merge on the unit and the time builds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdiv

PANEL = {"panel": ["firm", "year"], "method": "2sls"}


def panel(seed=0, firms=25, years=9, lost=0.12):
    """Shuffled, with gaps in time and missing values."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([[f"f{j}" for j in range(firms)], range(2000, 2000 + years)])
    table = pd.DataFrame(rng.standard_normal((len(index), 3)), index, ["z", "u", "x"])
    table = table.rename_axis(["firm", "year"]).reset_index().eval("d = 2 * z + u").eval("y = d + u + x + 30")
    return table.assign(x=table.x.mask(rng.random(len(table)) < 0.05)).sample(frac=1 - lost, random_state=seed)


def back(table, values, years):
    earlier = pd.DataFrame({"firm": table.firm, "year": table.year + years, "value": values})
    return table[["firm", "year"]].merge(earlier, how="left").value.to_numpy()


def assert_same(ours, theirs):
    assert ours.nobs == theirs.nobs
    assert ours.tidy().to_numpy() == pytest.approx(theirs.tidy().to_numpy())


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 3))
def test_a_shift_is_the_units_value_so_many_years_away(seed, years):
    data = panel(seed)
    formula = f"diff(log(y)) ~ lag(x, {years}) + lead(x > 0) + lag(diff(x)) + [diff(d, periods=2) ~ z + lag(d, 3)]"
    built = data.assign(
        a=np.log(data.y) - back(data, np.log(data.y), 1),
        b=back(data, data.x, years),
        c=back(data, (data.x > 0).mask(data.x.isna()).astype(float), -1),
        e=back(data, data.x, 1) - back(data, data.x, 2),
        f=data.d - back(data, data.d, 2),
        g=back(data, data.d, 3),
    )
    ours = hdiv.fit(data, formula, **PANEL, targets="all")
    assert_same(ours, hdiv.fit(built, "a ~ b + c + e + [f ~ z + g]", method="2sls", targets="all"))


def test_a_row_that_is_left_out_still_gives_its_value():
    data = panel()
    ours = hdiv.fit(data, "y ~ poly(lag(x), 2) + [d ~ z]", **PANEL, where="year >= 2004")
    built = data.assign(b=back(data, data.x, 1)).query("year >= 2004")
    assert_same(ours, hdiv.fit(built, "y ~ poly(b, 2) + [d ~ z]", method="2sls"))
    assert ours.missing == {"lag(x)": built.b.isna().sum()}


@pytest.mark.parametrize(
    "written",
    [
        lambda year: 1900 + 10 * (year - 2000),
        lambda year: pd.to_datetime("2000-01-31") + (year - 2000).map(pd.offsets.MonthEnd),
        lambda year: (year - 2000).map(lambda k: f"{2001 + k // 4}Q{k % 4 + 1}"),
    ],
    ids=["decades", "ends of months", "quarters as text"],
)
def test_a_step_is_that_of_the_times_however_they_are_written(written, tmp_path):
    data, formula = panel(), "diff(y) ~ [diff(d) ~ diff(z)]"
    data.assign(year=written(data.year)).to_csv(tmp_path / "panel.csv", index=False)
    assert_same(hdiv.fit(tmp_path / "panel.csv", formula, **PANEL), hdiv.fit(data, formula, **PANEL))


def test_without_panel_the_unit_is_the_cluster_or_effect_that_tells_the_rows_apart():
    data, formula = panel().assign(sector=lambda table: table.firm.str[1]), "y ~ lag(y) + [d ~ z]"
    for more in ({"cluster": "firm"}, {"cluster": "sector", "absorb": ["firm", "year"]}):
        errors = {"time": "year", **more}
        assert_same(hdiv.fit(data, formula, **errors), hdiv.fit(data, formula, panel=["firm", "year"], **errors))
    series = panel(firms=1, years=80)
    built = hdiv.fit(series.assign(b=back(series, series.y, 1)), "y ~ b + [d ~ z]")
    assert_same(hdiv.fit(series, formula, panel="year"), built)
    assert hdiv.fit(series, formula, time="year").params["d"] == pytest.approx(built.params["d"])


def test_the_first_period_of_a_short_panel_is_no_cause_for_a_warning():
    data = panel(firms=60, years=2, lost=0)
    assert not hdiv.fit(data, "diff(y) ~ [diff(d) ~ diff(z)]", **PANEL).warnings
    sparse = data.assign(x=data.x.mask(data.z > 0))
    assert "many_missing" in [warning.code for warning in hdiv.fit(sparse, "y ~ lag(x) + [d ~ z]", **PANEL).warnings]


def test_questions_read_the_lags_again():
    result = hdiv.fit(panel(), "diff(y) ~ lag(x) + [diff(d) ~ diff(z)]", **PANEL, cluster="firm")
    assert list(result.balance_test().index) == ["lag(x)"]
    assert result.direct_effect(0, 0) == pytest.approx(tuple(result.conf_int().iloc[0]))


REFUSALS = [
    ("y ~ lag(x)", {}, "need to know the order of the rows"),
    ("y ~ lag(x)", {"time": "year"}, "the same 'year' as an earlier one.*panel="),
    ("y ~ lag(x)", {"panel": ["sector", "year"]}, "the same 'sector' and 'year'"),
    ("y ~ lag(x)", {"time": "year", "absorb": ["firm", "spell"]}, "Any of 'firm', 'spell' could be the unit"),
    ("y ~ lag(x)", {"panel": ["firm", "z"]}, "not evenly spaced"),
    ("y ~ lag(x)", {"panel": ["firm", "year", "z"]}, "panel takes the unit and then the time"),
    ("y ~ lag(x, 0)", PANEL, "whole number from 1"),
    ("y ~ lag(x, -1)", PANEL, "whole number from 1"),
    ("y ~ lag(scale(x))", PANEL, "Put scale outside"),
    ("y ~ lag(firm)", PANEL, "text or categories"),
    ("y ~ x + lag(1)", PANEL, "names no column"),
    ("y ~ lag(log(z))", PANEL, "not a number"),
    ("y ~ lag(x, 30)", PANEL, r"missing for 'lag\(x, 30\)'"),
    ("y ~ diff(d) + [d ~ z]", PANEL, "built from 'd'"),
    ("y ~ [d ~ lead(lag(d)) + z]", PANEL, "built from 'd'"),
    ("y ~ diff(y) + [d ~ z]", PANEL, "built from 'y'"),
]


@pytest.mark.parametrize(("formula", "more", "reason"), REFUSALS, ids=[case[2] for case in REFUSALS])
def test_a_shift_that_is_unclear_or_endogenous_is_refused(formula, more, reason):
    data = panel().assign(
        sector=lambda table: table.firm.str[1], spell=lambda table: table.firm + (table.year // 5).map(str)
    )
    with pytest.raises(hdiv.InputError, match=reason):
        hdiv.fit(data, formula, **more)
