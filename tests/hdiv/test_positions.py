"""Times, coordinates, shares and sectors, as users have them."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import hdiv

FORMULA = "y ~ x + [d ~ z]"
STEPS = np.delete(np.arange(70), [3, 20, 21, 22, 50])
"""With gaps. Two rows share each time, and the rows are in no order."""
RNG = np.random.default_rng(0)
T = RNG.permutation(np.repeat(STEPS, 2))
MONTHS = pd.period_range("1999-11", periods=70, freq="M")[T]
QUARTERS = pd.period_range("1955Q3", periods=70, freq="Q")[T]
SHARES = [f"s_{j}" for j in range(12)]


def sample():
    rng = np.random.default_rng(1)
    x, u, v = rng.standard_normal((3, len(T)))
    shares = rng.random((len(T), 12)) * (rng.random((len(T), 12)) < 0.4)
    shocks = rng.standard_normal(12)
    z = shares @ shocks
    frame = pd.DataFrame({"y": z + u + v + x, "d": z + v, "x": x, "z": z, "g": np.arange(len(T)) % 2})
    frame[["lat", "lon"]] = rng.uniform([-20, -30], [20, 30], (len(T), 2))
    frame[SHARES] = shares
    return frame, {"sector": SHARES, "cluster": list("aabbccddeeff"), "shock": shocks.tolist()}


FRAME, SECTORS = sample()


def fit(data, formula=FORMULA, **settings):
    return hdiv.fit(data, formula, **{"method": "2sls"} | settings)


def refusal(data, **settings):
    with pytest.raises(hdiv.InputError) as caught:
        fit(data, **settings)
    return str(caught.value)


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy(), rtol=1e-9, atol=0)


def with_cell(column, value, frame=FRAME):
    """In data row 8."""
    return frame.assign(**{column: frame[column].astype(type(value) if value else float).mask(frame.index == 7, value)})


def assert_counts(data, counts, step):
    """Driscoll and Kraay's sum, pair by pair, shows how far apart each two times were taken to be."""
    result = fit(data, "y ~ x", method="ols", time="t", cov="driscoll_kraay(4)")
    X = np.column_stack([FRAME.x, np.ones(len(T))])
    scores = np.linalg.pinv(X)[0] * (FRAME.y - X @ np.linalg.pinv(X) @ FRAME.y).to_numpy()
    kernel = np.maximum(1 - np.abs(counts[:, None] - counts) / 5, 0)
    factor = (len(T) - 1) / (len(T) - 2) * len(STEPS) / (len(STEPS) - 1)
    assert result.std_errors["x"] == pytest.approx(np.sqrt(factor * scores @ kernel @ scores), rel=1e-9)
    assert result.record.errors.detail == "65 periods" + (f", in steps of {step}" if step else "")


def dates(start, freq, **options):
    return pd.date_range(start, periods=70, freq=freq, **options)[T]


HOURS = dates("2021-03-27", "h", tz="Europe/Paris")
DAYS = dates("2021-03-01", "D", tz="Europe/London")
TIMES = {
    "counts": (T, ""),
    "decades": (1300 + 10 * T, "10"),
    "tenths": (np.where(FRAME.g, T * 0.1, T / 10), "0.1"),
    "rounded years": (np.round(2001 + T / 12, 2), "0.0833"),
    "single precision": (np.float32(2001 + T / 12), "0.0833"),
    "nullable": (pd.array(T, "Int64"), ""),
    "numbers as text": (T.astype(str), ""),
    "categorical numbers": (pd.Categorical(T), ""),
    "durations": (pd.to_timedelta(T, "min"), "60"),
    "yyyymm": (MONTHS.year * 100 + MONTHS.month, "a month"),
    "yyyy.mm": (MONTHS.year + MONTHS.month / 100, "a month"),
    "yyyyq": (QUARTERS.year * 10 + QUARTERS.quarter, "a quarter"),
    "yyyymmdd": (dates("2020-12-01", "D").strftime("%Y%m%d").astype(int), "a day"),
    "periods": (MONTHS, "a month"),
    "categorical periods": (pd.Categorical(MONTHS, MONTHS.unique()), "a month"),
    "month starts": (MONTHS.start_time, "a month"),
    "month ends": (MONTHS.end_time, "a month"),
    "last trading days": (dates("2001", "BME"), "a month"),
    "Python's dates": (MONTHS.end_time.date, "a month"),
    "Arrow's dates": (pd.array(MONTHS.start_time.date, pd.ArrowDtype(pa.date32())), "a month"),
    "2001-03": (MONTHS.astype(str), "a month"),
    "2001m3": ([f"{month.year}m{month.month}" for month in MONTHS], "a month"),
    "Mar 2001": (MONTHS.strftime("%b %Y"), "a month"),
    "31.03.2001": (MONTHS.end_time.strftime("%d.%m.%Y"), "a month"),
    "03/31/2001": (MONTHS.end_time.strftime("%m/%d/%Y"), "a month"),
    "01mar2001": (MONTHS.start_time.strftime("%d%b%Y").str.lower(), "a month"),
    "2001Q1": (QUARTERS.astype(str), "a quarter"),
    "Q1 2001": (QUARTERS.strftime("Q%q %Y"), "a quarter"),
    "years": (dates("1900", "YE"), "a year"),
    "18 months": (dates("1900", "18MS"), "6 quarters"),
    "weeks": (dates("2020", "W-FRI"), "a week"),
    "weeks as text": (dates("2020", "W").to_period("W").astype(str), "a week"),
    "ISO's weeks": (dates("2020-06", "W").strftime("%GW%V"), "a week"),
    "10 days": (dates("2020", "10D"), "10 days"),
    "business days": (dates("2020", "B"), "a business day"),
    "days over a change of the clocks": (DAYS, "a day"),
    "such days as text": (DAYS.astype(str), "a day"),
    "hours over a change of the clocks": (HOURS, "an hour"),
    "such hours as text": (HOURS.astype(str), "an hour"),
    "6 hours on the wall": (dates("2021-03-20", "6h").tz_localize("Europe/Paris"), "6 hours"),
}


@pytest.mark.parametrize("form", TIMES)
def test_times_count_steps_and_keep_gaps(form):
    times, step = TIMES[form]
    assert_counts(FRAME.assign(t=times), T, step)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.assign(t=MONTHS).to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "td.dta": lambda frame, path: frame.to_stata(path, convert_dates={"t": "td"}),
    "tm.dta": lambda frame, path: frame.to_stata(path, convert_dates={"t": "tm"}),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_files_dates_count_alike(kind, tmp_path):
    WRITERS[kind](FRAME[["y", "x"]].assign(t=MONTHS.start_time), tmp_path / f"data.{kind}")
    assert_counts(tmp_path / f"data.{kind}", T, "a month")


def test_an_index_and_other_libraries_tables_count_alike():
    assert_counts(FRAME.set_index(MONTHS.rename("t")), T, "a month")
    assert_counts(pl.from_pandas(FRAME.assign(t=HOURS)), T, "an hour")
    assert_counts(pa.table(FRAME.assign(t=MONTHS.start_time.date)), T, "a month")


def test_irregular_times_count_in_median_gaps():
    seconds = np.cumsum(np.random.default_rng(2).integers(1, 9000, 70))
    gap = np.median(np.diff(seconds[STEPS]))
    moments = pd.Timestamp("2020") + pd.to_timedelta(seconds[T], "s")
    assert_counts(FRAME.assign(t=moments), seconds[T] / gap, f"{gap / 3600:.3g} hours, the median gap")
    assert_counts(FRAME.assign(t=seconds[T] / 7), seconds[T] / gap, f"{gap / 7:.0f}, the median gap")


def test_the_time_may_have_other_roles_but_no_glob_gives_it_one():
    frame = FRAME.assign(x_t=T)
    roles = {"formula": None, "outcome": "y", "method": "ols", "time": "x_t"}
    assert fit(frame, controls="x*", **roles).controls == ("x",)
    assert fit(frame, controls=["x", "x_t"], **roles).controls == ("x", "x_t")
    by_dates = fit(frame.assign(x_t=MONTHS), controls="x", absorb="x_t", cluster="x_t", **roles)
    assert_same(by_dates, fit(frame, controls="x", absorb="x_t", cluster="x_t", **roles))


DATED = FRAME.assign(t=MONTHS.start_time.astype(str))
PLACE = {"coordinates": ["lat", "lon"]}
REFUSED = [
    (DATED.assign(t=MONTHS.start_time.strftime("%d/%m/%Y")), {"time": "t"}, "whether the day or the month comes first"),
    (DATED.assign(t=MONTHS.end_time.strftime("%d/%m/%y")), {"time": "t"}, "cannot be read as a time"),
    (with_cell("t", "today", DATED), {"time": "t"}, "'t' has 'today' in data row 8, which cannot be read as a time"),
    (with_cell("t", "2001-02-30", DATED), {"time": "t"}, "'t' has '2001-02-30' in data row 8"),
    (with_cell("t", "soon", FRAME.assign(t=T)), {"time": "t"}, "'t' has 'soon' in data row 8 among numbers"),
    (with_cell("t", np.inf, FRAME.assign(t=T)), {"time": "t"}, "'t' have an infinite value in data row 8"),
    (FRAME.assign(t=np.nan), {"time": "t"}, "Values are missing for 't' in 130"),
    (FRAME.assign(t="2001Q1"), {"time": "t"}, "all have the same 't'"),
    (FRAME, {"coordinates": "lat"}, "takes two columns, the latitude and then the longitude"),
    (FRAME, {"coordinates": ["lat", "LAT"]}, "not 'lat' twice"),
    (FRAME, {"coordinates": ["lon", "lat"]}, "look swapped. Write coordinates=['lat', 'lon']"),
    (FRAME.assign(POINT_X=FRAME.lon, POINT_Y=FRAME.lat), {"coordinates": "POINT_*"}, "look swapped"),
    (FRAME.assign(lat=FRAME.lon + 130, lon=FRAME.lat), PLACE, "between -90 and 90 degrees. The columns look swapped"),
    (FRAME.assign(lat=FRAME.lat * 1e5, lon=FRAME.lon * 1e5), PLACE, "If these are metres"),
    (with_cell("lon", -999.0), PLACE, "longitude 'lon' has -999 in data row 8"),
    (FRAME.assign(lon=np.where(FRAME.g, "east", "west")), PLACE, "'lon' hold text"),
    (with_cell("s_3", -0.5), {"shares": "s_*"}, "'s_3' have -0.5 in data row 8"),
    (with_cell("s_3", np.inf), {"shares": "s_*"}, "'s_3' have inf in data row 8"),
    (FRAME.assign(s_name="steel"), {"shares": "s_*"}, "'s_name' hold text"),
    (FRAME.assign(s_1=0), {"shares": ["s_0", "s_1"]}, "have a share only in 's_0'"),
    (FRAME, {"sectors": SECTORS}, "sectors= describes the columns of shares="),
]
REFUSED += [
    (FRAME, {"shares": "s_*", "sectors": sectors}, message)
    for sectors, message in [
        (pd.DataFrame(SECTORS)[1:], "no row for 's_0'"),
        (pd.DataFrame(SECTORS).iloc[[*range(12), 4]], "several rows for 's_4'"),
        (SECTORS | {"cluster": [*"aabbccddeef", None]}, "the cluster of 's_11' is missing"),
        (SECTORS | {"shock": [np.inf, *range(11)]}, "the shock of 's_0' is missing or infinite"),
        (SECTORS | {"shock": SHARES}, "'shock' holds text"),
        (SECTORS | {"shock": [1]}, "lists of one length"),
        ({"sector": SHARES, "group": SHARES}, "and 'cluster', 'shock' or both"),
        (SHARES, "not list"),
        ("absent.csv", "In sectors: There is no file 'absent.csv'"),
    ]
]


@pytest.mark.parametrize(("data", "settings", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_bad_input_is_refused_by_name(data, settings, message):
    assert message in refusal(data, **settings)


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (with_cell("t", "2001-02-30", DATED), {"time": "t"}),
        (with_cell("t", 0.25, FRAME.assign(t=T)), {"time": "t", "cov": "newey_west(2)"}),
        (with_cell("lat", 999.0), PLACE),
        (with_cell("s_3", -1.0).assign(s_rare=1.0 * (FRAME.index == 7)), {"shares": "s_*", "sectors": SECTORS}),
    ],
)
def test_a_row_that_is_not_used_has_no_say(data, settings):
    expected = fit(data.drop(index=7), **settings)
    assert_same(fit(data.assign(row=data.index), where="row != 7", **settings), expected)
    assert_same(fit(with_cell("y", np.nan, data), **settings), expected)


@pytest.mark.parametrize(("column", "settings"), [("t", {"time": "t"}), ("lon", PLACE)])
def test_rows_lost_only_for_want_of_a_position_get_a_warning(column, settings):
    frame = DATED.assign(**{column: DATED[column].mask(DATED.index < 3)}, y=DATED.y.mask(DATED.index == 0))
    result = fit(frame, **settings)
    assert (result.n_missing, result.missing) == (3, {"y": 1, column: 3})
    [warning] = [warning for warning in result.warnings if warning.code == "missing_positions"]
    assert f"{column!r} is missing in 2" in warning.message
    assert_same(result, fit(frame[3:], **settings))
    assert "missing_positions" not in [warning.code for warning in fit(frame.drop(index=[1, 2]), **settings).warnings]


def test_longitudes_may_run_either_way_and_cross_the_date_line():
    expected = fit(FRAME, **PLACE)
    assert_same(fit(FRAME.assign(lon=FRAME.lon % 360), **PLACE), expected)
    assert_same(fit(FRAME.assign(lon=FRAME.lon % 360 - 180), **PLACE), expected)


@pytest.mark.parametrize("added", [0, 0.1], ids=["sparse", "dense"])
def test_shares_and_sectors_may_come_in_any_form(added, tmp_path):
    frame = FRAME.assign(**FRAME[SHARES] + added)
    frame["z"] = frame[SHARES] @ np.array(SECTORS["shock"])
    z, d, y = (frame[name] - np.polyval(np.polyfit(frame.x, frame[name], 1), frame.x) for name in "zdy")
    S, errors = frame[SHARES].to_numpy(), y - d * (z @ y) / (z @ d)
    by_cluster = (np.linalg.lstsq(S, z)[0] * (S.T @ errors)).reshape(6, 2).sum(axis=1)

    table = pd.DataFrame(SECTORS)[::-1].assign(note="")
    table.loc[99] = ["unused", None, np.nan, "an extra row"]
    table.to_csv(tmp_path / "sectors.csv", index=False)
    frame.to_parquet(tmp_path / "data.parquet")
    forms = [
        (frame, SECTORS),
        (frame.astype(dict.fromkeys(SHARES, pd.SparseDtype(float, 0))), table.set_index("sector")),
        (tmp_path / "data.parquet", tmp_path / "sectors.csv"),
        (pl.from_pandas(frame), pl.DataFrame(SECTORS)),
    ]
    for data, sectors in forms:
        result = fit(data, shares="s_*", sectors=sectors, cov="akm")
        assert result.std_errors["d"] == pytest.approx(np.linalg.norm(by_cluster) / abs(z @ d), rel=1e-8)
        again = json.loads(json.dumps(result.record.settings, allow_nan=False))
        assert_same(hdiv.fit(data, **again), result)


def test_globs_skip_the_shares_unless_they_ask_for_them():
    roles = {"formula": None, "outcome": "s_y", "endogenous": "d", "shares": "s_*"}
    frame = FRAME.rename(columns={"y": "s_y", "x": "size"})
    assert fit(frame, controls="s*", instruments="z", **roles).controls == ("size",)
    assert fit(frame, controls="s_0", instruments="z", **roles).controls == ("s_0",)
    assert fit(frame, controls="s_0", instruments="s_*", **roles).instruments == tuple(SHARES[1:])


def test_sparse_shares_are_never_dense():
    from scipy.sparse import random_array

    rng = np.random.default_rng(0)
    shares = pd.DataFrame(random_array((20_000, 300), density=0.01, rng=rng).toarray()).add_prefix("s_")
    frame = pd.DataFrame(rng.standard_normal((20_000, 2)), columns=["y", "x"])
    frame = frame.join(shares.astype(pd.SparseDtype(float, 0)))
    fit(FRAME, "y ~ x", method="ols", shares="s_*")  # loads the libraries
    tracemalloc.start()
    fit(frame, "y ~ x", method="ols", shares="s_*")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * shares.size / 2


def test_too_many_sectors_are_refused_unread(monkeypatch):
    frame = pd.DataFrame(-np.ones((2, 10_001))).add_prefix("s_").join(FRAME[["y", "x", "d", "z"]])
    assert "10,001 sectors, and may name 10,000" in refusal(frame, shares="s_*")
    monkeypatch.setenv("HDIV_MEMORY_GB", "2")
    assert "10,000 sectors need about 4.8 GB" in refusal(frame.iloc[:, 1:], shares="s_*")


@pytest.mark.parametrize("settings", [{"time": "t"}, PLACE, {"shares": "s_*", "sectors": SECTORS}])
def test_a_balance_test_has_the_same_dependence(settings):
    frame = DATED.assign(age=np.sin(DATED.index).where(DATED.index != 7))
    found = fit(frame, **settings).balance_test("age")
    expected = fit(frame, "age ~ x + [d ~ z]", **settings)
    assert found.std_error["age"] == pytest.approx(expected.std_errors["d"], rel=1e-9)
