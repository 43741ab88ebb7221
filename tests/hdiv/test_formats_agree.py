"""One table gives one result, whichever format holds it."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import hdiv

ROWS = 90
DAYS = pd.to_datetime(["1959-12-31", "2019-12-30", "2019-12-31", "2020-02-29", "2020-10-01"])
MONTHS = pd.PeriodIndex(["1959-12", "2019-11", "2019-12", "2020-01", "2020-10"], freq="M")
QUARTERS = pd.PeriodIndex(["1959Q4", "2019Q3", "2019Q4", "2020Q1", "2020Q4"], freq="Q")

ARROW = {"frame", "arrow", "parquet", "folder", "feather"}
CATEGORIES = ARROW | {"polars", "rds"}
EVERY = CATEGORIES | {"csv", "xlsx", "dta", "sav", "xpt"}

# Five values in rising order, a condition that picks the first three, what they are to a model, and their formats.
KINDS = {
    "integers": (pd.array([-3, 2, 10, 11, 400], "Int32"), "g <= 10", "numbers", EVERY),
    "single": (np.float32([0.1, 0.2, 0.3, 0.4, 0.7]), "g <= 0.3", "numbers", ARROW | {"polars", "csv", "dta"}),
    "double": (np.array([0.1, 0.2, 0.3, 0.4, 0.7]), "g in [0.1, 0.2, 0.3]", "numbers", EVERY),
    "labels": (np.array(["a b", "c", "d,e", "z", "é"], object), "g not in ['z', 'é']", "levels", EVERY),
    "text categories": (pd.Categorical([*"zyxwv"], [*"zyxwv"]), "g in ['z', 'y', 'x']", "levels", CATEGORIES),
    "ordered": (pd.Categorical([*"zyxwv"], [*"zyxwv"], ordered=True), "g <= 'x'", "levels", ARROW),
    "integer categories": (pd.Categorical([2, 10, 11, 30, 100]), "g <= 11", "levels", ARROW),
    "float categories": (pd.Categorical(np.float32([0.1, 0.2, 0.3, 0.4, 0.7])), "g <= 0.3", "levels", ARROW),
    "date categories": (pd.Categorical(DAYS), "g <= '2019-12-31'", "levels", ARROW),
    "dates": (DAYS.array, "g <= '2019-12-31'", "dates", EVERY - {"rds"}),
    "months": (MONTHS.array, "g <= '2019-12'", "dates", ARROW | {"csv", "dta"}),
    "quarters": (QUARTERS.array, "g < '2020Q1'", "dates", ARROW | {"csv", "dta"}),
}


def write_stata(frame, path):
    if isinstance(frame.g.dtype, pd.PeriodDtype):
        unit = "t" + frame.g.array.freqstr[0].lower()
        return frame.assign(g=frame.g.dt.start_time).to_stata(path, convert_dates={"g": unit})
    return frame.to_stata(path, version=118, convert_dates={"g": "td"} if frame.g.dtype.kind == "M" else None)


def write_r(frame, path):
    is_text = pd.api.types.is_string_dtype(frame.g.dropna()) and frame.g.dtype != "category"
    rdata.write_rds(path, frame.assign(g=frame.g.astype(object).where(frame.g.notna(), None)) if is_text else frame)


def write_folder(frame, path):
    path.mkdir()
    frame[:40].to_parquet(path / "a.parquet")
    frame[40:].to_parquet(path / "b.parquet")


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "parquet": pd.DataFrame.to_parquet,
    "folder": write_folder,
    "feather": pd.DataFrame.to_feather,
    "dta": write_stata,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": write_r,
}
IN_MEMORY = {"frame": pd.DataFrame, "arrow": pa.table, "polars": pl.from_pandas}


def draw(seed=0):
    rng = np.random.default_rng(seed)
    x, z, u, v = rng.standard_normal((4, ROWS))
    level = rng.permutation(np.arange(ROWS) % 5)
    d = z + np.sin(level) + u + v
    return pd.DataFrame({"y": d + x + u, "d": d, "x": x, "z": z}), level


def numbers_of(data, formula, **options):
    result = hdiv.fit(data, formula, method="2sls", n_jobs=1, **options)
    return [result.nobs, *result.tidy().loc["d"].iloc[:2]]


def in_every_role(data, term, labels, condition):
    """The numbers of five fits, with the column as a control, an instrument, clusters, effects and a condition."""
    model = "y ~ x + [d ~ z]"
    return [
        *numbers_of(data, f"{model} + {term}"),
        *numbers_of(data, f"y ~ I({condition}) + [d ~ z + {term}]"),
        *numbers_of(data, model, cluster=labels),
        *numbers_of(data, model, absorb=labels),
        *numbers_of(data, model, where=condition),
    ]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=1, phases=[Phase.generate])
@given(seed=st.integers(0, 2**16))
def test_a_kind_of_column_gives_the_same_fits_in_every_format(tmp_path_factory, kind, seed):
    """The reference is a frame of plain doubles, whose dummies were made and whose gaps were dropped by hand."""
    values, condition, meaning, forms = KINDS[kind]
    frame, level = draw(seed)
    is_gap = np.arange(ROWS) % 13 == seed % 13
    if meaning == "numbers":
        by_hand = {"g": np.array(values, float)[level]}
    else:
        by_hand = {f"g{j}": 1.0 * (level == j) for j in range(1, 5)}
    plain = frame.assign(**by_hand, level=1.0 * level)[~is_gap]
    expected = in_every_role(plain, " + ".join(by_hand), "level", "level < 3")

    data = frame.assign(g=pd.Series(values.take(level)).mask(is_gap))
    for form in sorted(forms):
        if form in IN_MEMORY:
            source = IN_MEMORY[form](data)
        else:
            WRITERS[form](data, source := tmp_path_factory.mktemp("data") / f"data.{form}")
        found = in_every_role(source, "C(g)" if meaning == "dates" else "g", "g", condition)
        assert found == pytest.approx(expected, rel=1e-5), form


ROLES = {"outcome": "y", "endogenous": "d", "controls": ["x_*", "région"], "instruments": "z_*", "method": "2sls"}


@pytest.fixture(scope="module")
def survey(iv_frame):
    return iv_frame(60, 2, 2).assign(région=["nord", "süd", "a, b"] * 20)


def zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", frame.to_csv(index=False))


EXPORTS = {
    "csv": lambda f, path: f.to_csv(path),
    "tsv": lambda f, path: f.to_csv(path, sep="\t", index=False),
    "txt": lambda f, path: f.to_csv(path, sep=" ", index_label=False),
    "csv.gz": lambda f, path: path.write_bytes(gzip.compress(f.to_csv().encode())),
    "csv.bz2": lambda f, path: path.write_bytes(bz2.compress(f.to_csv().encode())),
    "csv.xz": lambda f, path: path.write_bytes(lzma.compress(f.to_csv().encode())),
    "zip": zipped,
    "parquet": lambda f, path: f.to_parquet(path),
    "feather": lambda f, path: f.to_feather(path),
    "dta": lambda f, path: f.to_stata(path, version=118),
    "xlsx": lambda f, path: f.to_excel(path, startrow=2),
}


@pytest.mark.parametrize("suffix", EXPORTS)
def test_every_format_gives_the_same_fit(survey, tmp_path, suffix):
    EXPORTS[suffix](survey, path := tmp_path / f"data.{suffix}")
    expected = hdiv.fit(survey, **ROLES, targets="all").tidy()
    pd.testing.assert_frame_equal(hdiv.fit(path, **ROLES, targets="all").tidy(), expected, rtol=1e-10)


@pytest.mark.parametrize("convert", [pa.table, pl.from_pandas, pd.DataFrame.convert_dtypes, lambda f: f.set_index("d")])
def test_every_kind_of_table_gives_the_same_fit(survey, convert):
    pd.testing.assert_frame_equal(hdiv.fit(convert(survey), **ROLES).tidy(), hdiv.fit(survey, **ROLES).tidy())


def with_shares(dtype="float32"):
    frame, level = draw()
    return frame.assign(share=pd.array(np.array([0.1, 0.2, 0.3, 0.4, 0.7])[level], dtype), limit=0.3)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
@pytest.mark.parametrize(
    ("where", "levels"),
    [
        ("share == 0.3", 1),
        ("share != 0.3", 4),
        ("0.7 <= share", 1),
        ("share in [0.1, 0.7]", 2),
        ("share <= limit", 3),
        ("100 * share <= 30", 3),
        ("log(share) <= log(0.3)", 3),
        (f"share >= {float(np.float32(0.3))}", 3),
    ],
)
def test_single_precision_is_compared_as_it_was_typed(dtype, where, levels):
    assert numbers_of(with_shares(dtype), "y ~ [d ~ z]", where=where)[0] == levels * ROWS // 5


@pytest.mark.parametrize(("term", "name"), [("C(share)", "C(share)[T.0.3]"), ("C(-share)", "C(-share)[T.-0.3]")])
def test_levels_in_single_precision_are_named_as_they_were_typed(term, name):
    assert name in hdiv.fit(with_shares(), f"y ~ {term} + [d ~ z]", method="2sls").controls


def test_a_folder_may_mix_single_and_double_precision(tmp_path):
    with_shares("float32").to_parquet(tmp_path / "a.parquet")
    with_shares("float64").to_parquet(tmp_path / "b.parquet")
    result = hdiv.fit(tmp_path, "y ~ [d ~ z]", method="2sls", where="share <= 0.3", cluster="share")
    assert (result.nobs, result.n_clusters) == (108, {"share": 3})


def test_months_are_months_in_a_process_that_has_not_written_any(tmp_path):
    frame, level = draw()
    frame.assign(month=MONTHS[level]).to_parquet(tmp_path / "a.parquet")
    code = "import sys, hdiv; print(hdiv.fit(sys.argv[1], 'y ~ d', method='ols', where=sys.argv[2]).nobs)"
    command = [sys.executable, "-c", code, tmp_path / "a.parquet", "month < '2020-01'"]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == "54"


@pytest.mark.parametrize(
    "column", [MONTHS, DAYS.to_period("D"), DAYS.to_period("W"), DAYS.to_period("h"), DAYS.strftime("%Y/%m/%d")]
)
def test_periods_and_dates_with_slashes_are_ordered_against_a_date(column):
    frame, level = draw()
    assert numbers_of(frame.assign(t=column[level]), "y ~ [d ~ z]", where="t >= '2020-01-01'")[0] == 36


@pytest.mark.parametrize(
    ("column", "where", "message"),
    [
        (DAYS, "t <= '2019-12'", "holds dates"),
        (np.arange(43800, 43805), "t <= '2019-12-31'", "holds numbers"),
        (QUARTERS, "t <= '2019-12-31'", "like '1959Q4'"),
        (DAYS.strftime("%d/%m/%Y"), "t <= '2019-12-31'", "with the year first"),
        *((np.arange(5), f"t <= {date}", "without quotes") for date in ("2019-12-31", "12/31/2019", "2019-12")),
    ],
)
def test_a_date_that_could_be_misread_is_refused(column, where, message):
    frame, level = draw()
    with pytest.raises(hdiv.InputError, match=message):
        numbers_of(frame.assign(t=column[level]), "y ~ [d ~ z]", where=where)


def test_arithmetic_is_not_taken_for_a_date():
    frame, level = draw()
    assert numbers_of(frame.assign(t=2008 + level), "y ~ I(x/2000/10/10) + [d ~ z]", where="t > 2020 - 10")[0] == 36


@pytest.mark.parametrize("form", ["frame", "parquet", "feather"])
@pytest.mark.parametrize("cell", [[1, 2], {"a": 1, "b": 2}, b"\xff", None])
def test_an_unused_column_never_stops_a_fit(tmp_path, form, cell):
    frame, _ = draw()
    source = pd.DataFrame({"unused": [cell] * ROWS}).join(frame)
    if form != "frame":
        WRITERS[form](source, source := tmp_path / "data")
    assert numbers_of(source, "y ~ [d ~ z]") == numbers_of(frame, "y ~ [d ~ z]")


@pytest.mark.parametrize("named", [".", "table", "table/data"])
@pytest.mark.parametrize(
    ("log", "kind"), [("_delta_log/0.json", "Delta"), (".hoodie/a", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_a_table_with_a_log_is_not_read_as_a_folder_of_files(tmp_path, log, kind, named):
    for name in (log, "data/a.parquet"):
        (tmp_path / "table" / name).parent.mkdir(parents=True)
    (tmp_path / "table" / log).write_text("{}")
    draw()[0].to_parquet(tmp_path / "table/data/a.parquet")
    with pytest.raises(hdiv.InputError, match=f"table of {kind}"):
        numbers_of(tmp_path / named, "y ~ [d ~ z]")


@pytest.mark.parametrize("delimiter", ",;\t")
def test_row_names_do_not_shift_a_table_whose_last_column_starts_empty(tmp_path, delimiter):
    frame = pd.concat([draw()[0]] * 30, ignore_index=True)
    frame.assign(left=np.where(frame.index > 2600, 1, np.nan)).to_csv(tmp_path / "a", sep=delimiter, index_label=False)
    assert numbers_of(tmp_path / "a", "y ~ [d ~ z]") == pytest.approx(numbers_of(frame, "y ~ [d ~ z]"))


@pytest.mark.parametrize("row_names", [True, "no"])
def test_rows_that_may_have_names_or_end_in_a_delimiter_need_the_option(tmp_path, row_names):
    frame, _ = draw()
    header = "y,d,x,z,left\n" if row_names is True else "id,y,d,x,z\n"
    (path := tmp_path / "a.csv").write_text(header + frame.assign(left="").to_csv(header=False))
    with pytest.raises(hdiv.InputError, match="row_names"):
        numbers_of(path, "y ~ [d ~ z]")
    found = numbers_of(path, "y ~ [d ~ z]", read={"row_names": row_names})
    assert found == pytest.approx(numbers_of(frame, "y ~ [d ~ z]"))


def test_rows_may_end_in_a_delimiter_unless_one_far_down_fills_that_cell(tmp_path):
    frame = pd.concat([draw()[0]] * 50).assign(note="a" * 1000)
    (path := tmp_path / "a.csv").write_text(text := "y,d,x,z,note\n" + frame.assign(e="").to_csv(header=0, index=False))
    assert numbers_of(path, "y ~ [d ~ z]") == pytest.approx(numbers_of(frame, "y ~ [d ~ z]"))
    path.write_text(text + "1,2,3,4,a,5\n")
    with pytest.raises(hdiv.InputError, match="row_names"):
        numbers_of(path, "y ~ [d ~ z]")


@pytest.mark.parametrize(("row", "megabytes"), [(0, 5), (0, 9), (30, 5)])
def test_a_row_over_the_limit_is_named_as_that(tmp_path, row, megabytes):
    frame = draw()[0].assign(note="a")
    frame.loc[row, "note"] = "a" * megabytes * 10**6
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(hdiv.InputError, match="line of over 4 MB"):
        numbers_of(tmp_path / "a.csv", "y ~ [d ~ z]")


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize("sheet", ["About", "Daily"])
def test_a_workbook_of_one_series_is_found_under_or_beside_its_description(tmp_path, sheet):
    about = [["Observations", None], [None, None], ["RATE", "Percent, daily"], [None, None], ["Not adjusted", None]]
    series = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=ROWS), "RATE": draw()[0].y})
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame(about).to_excel(book, sheet_name="About", header=False, index=False)
        series.to_excel(book, sheet_name=sheet, startrow=5 * (sheet == "About"), index=False)
    result = hdiv.fit(path, "RATE ~ I(date >= '2020-02-01')", method="ols")
    assert result.params.iloc[0] == pytest.approx(series.RATE[31:].mean() - series.RATE[:31].mean())


def test_a_date_is_named_alike_however_it_is_declared_a_category(iv_frame):
    frame = iv_frame().assign(day=lambda f: DAYS[f.index % 5])
    declared = hdiv.fit(frame, "y ~ day", method="ols", read={"categorical": "day"})
    assert "day[T.2019-12-30]" in declared.params
    assert "C(day)[T.2019-12-30]" in hdiv.fit(frame, "y ~ C(day)", method="ols").params
