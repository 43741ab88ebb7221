"""What the files of R, Stata, SPSS and SAS declare about their columns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import hdiv

WORKSPACE = Path(__file__).parent / "data" / "workspace.RData"
"""R wrote it, with workspace.R."""

ROW = np.arange(60)
CASES = pd.DataFrame({"x": np.sin(ROW), "d": np.cos(3 * ROW), "y": np.sin(7 * ROW) + np.cos(3 * ROW)})


def fit(data, formula="y ~ d", **options):
    return hdiv.fit(data, formula, method="ols", n_jobs=1, **options)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("series", CASES.x),
        ("scaled", CASES.x / 2),
        ("answer", pd.Categorical.from_codes(ROW % 3, ["no", "sí", "<NA>"])),
        ("worded", ["a", "b", "c", None] * 15),
        *((name, [1, 2, 4, np.nan] * 15) for name in ("coded", "ranged", "tagged")),
    ],
)
def test_a_column_of_r_is_what_it_is_in_r(name, values):
    expected = fit(CASES.assign(**{name: values}), f"y ~ d + {name}")
    pd.testing.assert_frame_equal(fit(WORKSPACE, f"y ~ d + {name}").tidy(), expected.tidy())


@pytest.mark.parametrize(
    ("where", "rows"), [("day >= '2020-01-01'", 29), ("in_tokyo >= '2020-01-01'", 29), ("size >= 'medium'", 40)]
)
def test_dates_and_ordered_factors_of_r_pick_rows(where, rows):
    assert fit(WORKSPACE, where=where).nobs == rows


@pytest.mark.parametrize("name", ["basis", "items", "bytes"])
def test_a_column_of_r_that_is_no_vector_is_refused_when_used(name):
    with pytest.raises(hdiv.InputError, match=f"'{name}' holds a list, bytes or a matrix"):
        fit(WORKSPACE, f"y ~ d + {name}")


def test_a_frame_in_an_r_list_is_named_by_its_path():
    assert fit(WORKSPACE, read={"sheet": "study$early"}).nobs == 20
    with pytest.raises(hdiv.InputError, match=r"'study\$early'"):
        fit(WORKSPACE, read={"sheet": "study"})


@pytest.mark.parametrize(("unit", "where"), [("td", "t >= 21915"), ("tm", "t >= 720"), ("tw", "t >= '2020W01'")])
def test_a_stata_date_is_both_a_count_and_a_date(tmp_path, unit, where):
    dated = CASES.assign(t=pd.date_range("2019-10-31", periods=60, freq="2D"))
    dated.to_stata(tmp_path / "a.dta", convert_dates={"t": unit})
    assert fit(tmp_path / "a.dta", where=where).nobs == 29


def test_a_stata_time_is_compared_with_a_date(tmp_path):
    CASES.assign(t=pd.date_range("2019-12-31", periods=60, freq="h")).to_stata(tmp_path / "a.dta")
    assert fit(tmp_path / "a.dta", where="t >= '2020-01-01'").nobs == 36


def test_a_value_label_in_where_asks_for_its_code(tmp_path):
    CASES.assign(sex=pd.Categorical(["male", "female"] * 30)).to_stata(tmp_path / "a.dta")
    with pytest.raises(hdiv.InputError, match="for a value label, write its code"):
        fit(tmp_path / "a.dta", where="sex == 'female'")


@pytest.mark.parametrize(
    ("write", "shown", "new_year", "placeholder"),
    [(pyreadstat.write_xport, "YYMMDD10", 21915, 99999999), (pyreadstat.write_sav, "ADATE10", 13797216000, -99999e9)],
)
def test_a_placeholder_among_dates_matters_only_if_they_are_used(tmp_path, write, shown, new_year, placeholder):
    counts = np.where(ROW < 10, placeholder, new_year).astype(float)
    write(CASES.assign(t=counts), path := tmp_path / "a", variable_format={"t": shown})
    assert fit(path).nobs == 60
    with pytest.raises(hdiv.InputError, match=r"'t' have -?99999.* row 1,.*missing"):
        fit(path, where="t == '2020-01-01'")
    assert fit(path, where="t == '2020-01-01'", read={"missing": placeholder}).nobs == 50


@pytest.mark.parametrize(("letter", "options"), [(b"\xb5", {}), (b"\xe6", {"encoding": "cp850"})])
def test_a_sas_transport_file_may_be_in_a_code_page(tmp_path, letter, options):
    frame = CASES.assign(unit=["~g/L", "mg/L", "mg/L"] * 20)
    pyreadstat.write_xport(frame, path := tmp_path / "a.xpt", column_labels={"x": "In ~g/L"}, file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"~g/L", letter + b"g/L"))
    assert fit(path, where="unit == 'µg/L'", read=options).nobs == 20


def test_text_outside_the_declared_encoding_matters_only_if_it_is_used(tmp_path):
    pyreadstat.write_sav(CASES.assign(unit=["~g/L", "mg/L", "mg/L"] * 20), path := tmp_path / "a.sav")
    path.write_bytes(path.read_bytes().replace(b"~g/L", b"\xb5g/L"))
    assert fit(path).nobs == 60
    with pytest.raises(hdiv.InputError, match="another encoding"):
        fit(path, where="unit == 'µg/L'")
    assert fit(path, where="unit == 'µg/L'", read={"encoding": "cp1252"}).nobs == 20
