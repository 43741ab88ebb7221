"""Which rows a fit uses: `where`, gaps, totals, and the labels of clusters and effects."""

import re

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv import InputError
from hdiv.sample.model import levels_of

N = 300
FORMULA = "y ~ x + [d ~ z]"


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, z, u, v = rng.normal(size=(4, N))
    d = z + 0.5 * x + 0.6 * u + v
    frame = pd.DataFrame({"y": d + x + u, "d": d, "x": x, "z": z, "age": rng.integers(18, 95, N)})
    frame["region"] = rng.choice(["north", "south & east", "west", "o'hare"], N)
    frame["female"] = rng.random(N) < 0.5
    frame["start"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 40, N) * 10, "D")
    frame["end"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 40, N) * 10, "D")
    frame["id"] = 10**17 + np.arange(N) % 5
    frame["years of school"] = rng.integers(8, 20, N)
    return frame


def fit(data, formula=FORMULA, **settings):
    return hdiv.fit(data, formula, **{"method": "2sls", "n_jobs": 1} | settings)


def picked(data, where):
    return np.flatnonzero(fit(data, where=where, method="ols").residuals().notna()).tolist()


def warned(result, code):
    return " ".join(warning.message for warning in result.warnings if warning.code == code)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.tidy(), second.tidy(), check_exact=True)
    assert (first.nobs, first.n_missing, first.missing) == (second.nobs, second.n_missing, second.missing)


CONDITIONS = {
    "age < 80 and region != 'west'": lambda f: (f.age < 80) & (f.region != "west"),
    "age < 30 | age > 60 & !female": lambda f: (f.age < 30) | ((f.age > 60) & ~f.female),
    "not (female or 30 <= age < 60)": lambda f: ~(f.female | f.age.between(30, 59)),
    "female == True": lambda f: f.female,
    "region in ['south & east', \"o'hare\"]": lambda f: f.region.isin(["south & east", "o'hare"]),
    "'north' == REGION or\n age not in (20, 21, -1)": lambda f: (f.region == "north") | ~f.age.isin([20, 21]),
    "`years of school` + 30 > age": lambda f: f["years of school"] + 30 > f.age,
    "log(age) > 4 or x^2 < 0.5": lambda f: (np.log(f.age) > 4) | (f.x**2 < 0.5),
    "'2020-03-01' <= start < '2020-11-06 12:00'": lambda f: f.start.between("2020-03-01", "2020-11-06"),
    "start != '2020-01-11T00:00'": lambda f: f.start != "2020-01-11",
    "start < end": lambda f: f.start < f.end,
    "id == 100000000000000001": lambda f: f.id == 10**17 + 1,
    "id > 100000000000000001": lambda f: f.id > 10**17 + 1,
    "age > `years of school` * 3": lambda f: f.age > f["years of school"] * 3,
    "x > z": lambda f: f.x > f.z,
}


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet"])
def test_where_picks_the_rows_that_pandas_does(frame, tmp_path, kind):
    data = frame if kind == "frame" else tmp_path / f"data.{kind}"
    if kind != "frame":
        getattr(frame, f"to_{kind}")(data, index=False)
    for where, rule in CONDITIONS.items():
        assert picked(data, where) == np.flatnonzero(rule(frame)).tolist(), where


@pytest.mark.parametrize("method", ["2sls", "refit"])
def test_a_fit_with_where_equals_a_fit_on_the_filtered_frame(frame, method):
    frame = frame.assign(w=np.where(frame.age < 80, frame.age, -1), x=frame.x.mask(frame.index % 17 == 0))
    frame["z"] = frame.z.astype(object).mask(frame.age >= 90, "refused")
    formula = "y ~ poly(x, 2) + C(region) + [d ~ z]"
    settings = {"weights": "w", "absorb": "age", "cluster": "start", "targets": "all", "method": method, "splits": 2}
    result = fit(frame, formula, where="age < 80 and region != 'north'", **settings)
    assert_same(result, fit(frame.query("age < 80 and region != 'north'"), formula, **settings))


def test_a_comparison_with_a_missing_value_is_neither_true_nor_false(frame):
    frame = frame.assign(age=frame.age.mask(frame.index < 20), region=frame.region.mask(frame.index % 10 == 0))
    young = (frame.age < 50).astype("boolean").mask(frame.age.isna())
    west = (frame.region == "west").astype("boolean").mask(frame.region.isna())
    expected = {
        "age < 50": young,
        "not age < 50": ~young,
        "region != 'west'": ~west,
        "region not in ['west']": ~west,
        "age < 50 or region == 'west'": young | west,
        "not (age < 50 and region == 'west')": ~(young & west),
        "age < 50 or missing(age)": young.fillna(True),
        "not missing(region)": west.notna(),
        "not log(x) > 0": frame.x.between(0, 1),
    }
    for where, rule in expected.items():
        assert picked(frame, where) == np.flatnonzero(rule.fillna(False)).tolist(), where
    assert "in 20 of the rows, because values of 'age'" in warned(fit(frame, where="age < 50"), "where_missing")
    assert not warned(fit(frame, where="age < 50 and not missing(age)"), "where_missing")


def test_an_ordered_category_is_compared_in_its_own_order(frame):
    frame["size"] = pd.Categorical(np.resize(["small", "medium", "large"], N), ["small", "medium", "large"], True)
    assert picked(frame, "size >= 'medium'") == np.flatnonzero(frame["size"] >= "medium").tolist()


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("region != 'wset'", "'wset' never occurs in 'region'. Did you mean 'west'?"),
        ("region in ['north', 'North']", "'North' never occurs"),
        ("region == 3", "3 never occurs"),
        ("region == west", "put it in quotes"),
        ("agee < 80", "Did you mean 'age'?"),
        ("age = 80", "== for equality"),
        ("age < 80 # and female", "Cannot read"),
        ("age > 200", "true in none of the 300 rows"),
        ("age", "needs a condition"),
        ("region == 'west' or 'north'", "needs a condition"),
        ("region > 'north'", "Cannot order"),
        ("start > '1/2/2020'", "like '2020-12-31'"),
        ("start > '2020-02-31'", "like '2020-12-31'"),
        ("start > 2020-10-10", "a date in quotes"),
        ("age + 1 == 'old'", "Cannot compare"),
        ("region in 'west'", "needs a list"),
        ("age is not None", "missing(x)"),
        ("age.notna()", "missing(x)"),
        ("scale(age) > 0", "cannot use 'scale(age)'"),
        ("1 < 2", "names no column"),
        ("__import__('os').getcwd() == age", "cannot use"),
    ],
)
def test_a_bad_where_names_the_cure(frame, where, message):
    with pytest.raises(InputError, match=re.escape(message)):
        fit(frame, where=where)


@pytest.mark.parametrize("column", ["region", "female", "id", "years of school", "class"])
def test_each_level_comes_with_the_where_that_picks_it(frame, column):
    frame["class"] = np.resize([0.1, 2.0, np.nan], N)
    levels = levels_of(frame, column, where="age < 90 or age > 90")
    groups = frame[frame.age != 90].groupby(column).groups
    assert [picked(frame, where) for where in levels.values()] == [list(rows) for rows in groups.values()]


def test_names_are_checked_without_reading_rows(frame):
    with pytest.raises(InputError, match="Did you mean 'region'"):
        fit(frame.assign(x=[[1]] * N), absorb="regoin^female")


def test_a_pattern_of_covariates_skips_the_columns_that_pick_and_group_the_rows(frame):
    result = fit(frame.drop(columns=["start", "end", "id"]), absorb="region^female", where="AGE < 80")
    assert set(result.balance_test("*").index) == {"x", "years of school"}


@pytest.mark.parametrize("role", ["absorb", "cluster"])
@pytest.mark.parametrize("spelling", ["region^id", "region:id", "Region ^ `id`"])
def test_labels_may_be_crossed(frame, role, spelling):
    frame["region"] = frame.region.mask(frame.index < 3)
    result = fit(frame, **{role: spelling})
    expected = fit(frame.assign(cell=frame.region + frame.id.astype(str)), **{role: "cell"})
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy())
    assert result.missing == {"region": 3}


@pytest.mark.parametrize("typed", ["region + id", "region#id", "region,id", "C(region)"])
def test_an_expression_is_not_taken_for_a_misspelt_column(frame, typed):
    with pytest.raises(InputError, match="as a list"):
        fit(frame, absorb=typed)


def test_a_column_whose_name_has_a_colon_is_not_crossed(frame):
    assert fit(frame.assign(**{"region:id": frame.index % 7}), cluster="region:id").n_clusters == {"region:id": 7}


@pytest.mark.parametrize(("gaps", "is_warned"), [(60, False), (61, True)])
def test_losing_over_a_fifth_of_the_rows_names_the_column(frame, gaps, is_warned):
    message = warned(fit(frame.assign(x=frame.x.mask(frame.index < gaps))), "many_missing")
    assert (f"'x' in {gaps}" in message) == is_warned


@pytest.mark.parametrize(
    "use", [{"formula": "y ~ region + [d ~ z]"}, {"absorb": "region"}, {"where": "region == 'north'"}], ids=str
)
def test_labels_that_differ_only_in_case_are_pointed_out(frame, use):
    assert not warned(fit(frame, **use), "similar_labels")
    frame.loc[[8, 9], "region"] = "North"
    assert "'North' in 2 rows and 'north' in" in warned(fit(frame, **use), "similar_labels")


@pytest.mark.parametrize("fault", ["none", "gap", "column without a total", "first", "means below", "labelled"])
def test_a_row_of_totals_is_refused(frame, tmp_path, fault):
    body = frame[["y", "d", "x", "z"]] + 3
    body["x"] = body.x.mask((body.index == 3) & (fault == "gap"))
    totals = body.sum().to_frame().T
    parts = {
        "column without a total": [body, totals.assign(z=0)],
        "first": [totals, body],
        "labelled": [body.assign(region=frame.region), totals.assign(region="Total")],
        "means below": [body, totals, body.mean().to_frame().T.assign(y=np.nan)],
    }
    pd.concat(parts.get(fault, [body, totals])).to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(InputError, match=f"row {1 if fault == 'first' else N + 1} holds the totals"):
        fit(tmp_path / "data.csv", "y ~ x + region + [d ~ z]" if fault == "labelled" else FORMULA)


def test_dummies_of_a_last_pair_of_rows_are_no_totals(frame, tmp_path):
    frame.assign(a=1 * (frame.index >= N - 2), b=1 * frame.index.isin([5, N - 1])).to_csv(tmp_path / "data.csv")
    assert fit(tmp_path / "data.csv", "y ~ a + b + [d ~ z]").nobs == N
