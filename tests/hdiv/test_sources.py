"""Labels and missing values in every kind of source, and one version of the data for many fits."""

import datetime
import gzip
import json
import os
import re
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

import hdiv
from hdiv.read import source

from .cells import each_column, read_cells

LONG_IDS = [10**17 + 1, 10**17 + 2, None]


def column(data, name, as_label=False, **options):
    """The column with None for a gap, and the codes of the warnings."""
    frame, warnings = read_cells(data, [] if as_label else [name], [name] if as_label else [], **options)
    return [None if pd.isna(cell) else cell for cell in frame[name]], warnings


def fit(data, formula="y ~ x", **settings):
    return hdiv.fit(data, formula, method="ols", **settings)


def objects(frame):
    return frame.astype({name: object for name in frame if frame[name].dtype.kind == "O"})


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "sas7bdat": lambda frame, path: pyreadstat.write_sas7bdat(frame, path),
    "rds": lambda frame, path: rdata.write_rds(path, objects(frame)),
    "rda": lambda frame, path: rdata.write_rda(path, {"data": objects(frame), "n": 3}, compression="xz"),
}


def saved(frame, folder, suffix):
    if suffix == "sas7bdat" and not hasattr(pyreadstat, "write_sas7bdat"):
        pytest.skip("this pyreadstat cannot write SAS files")
    WRITERS[suffix](frame, path := folder / f"data.{suffix}")
    return path


@pytest.mark.parametrize("suffix", sorted(WRITERS.keys() - {"csv"}))
def test_typed_files_use_their_own_nulls(tmp_path, suffix):
    frame = pd.DataFrame({"Y": [1.5, np.nan, -2.25], "COUNTRY": ["ZA", "NA", ""]})
    path = saved(frame, tmp_path, suffix)
    assert column(path, "Y") == ([1.5, None, -2.25], [])
    assert column(path, "COUNTRY") == column(path, "COUNTRY", as_label=True) == (["ZA", "NA", None], [])
    assert column(path, "COUNTRY", missing="NA") == (["ZA", None, None], [])


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table, pl.DataFrame, lambda d: pd.DataFrame(d, dtype="category")])
def test_tables_use_their_own_nulls(convert):
    assert column(convert({"g": ["EU", "NA", None]}), "g") == (["EU", "NA", None], [])


def test_a_doubtful_label_in_a_typed_source_is_kept_and_pointed_out():
    frame = pd.DataFrame({"g": ["north", "nan", "south"]})
    assert column(frame, "g") == (["north", "nan", "south"], ["ambiguous_label"])
    assert column(frame, "g", not_missing="nan") == (["north", "nan", "south"], [])


def test_text_that_looks_the_same_is_one_category():
    assert column(pd.DataFrame({"a": ["é b", "e\u0301 b", "é\xa0b", " é  b"]}), "a")[0] == ["é b"] * 4


def test_among_numbers_the_usual_codes_are_missing_everywhere():
    frame = pd.DataFrame({"x": ["1.5", "NA", ".", "2"]})
    assert column(frame, "x") == ([1.5, None, None, 2], [])
    assert column(frame, "x", as_label=True) == (["1.5", None, None, "2"], [])


def test_in_a_text_file_the_codes_can_be_overridden(tmp_path):
    (path := tmp_path / "a.csv").write_text("country,x\nZA,NA\nNA,-99\nBW,2\n")
    assert column(path, "country") == (["ZA", None, "BW"], ["ambiguous_label"])
    assert column(path, "country", missing="NA") == (["ZA", None, "BW"], [])
    assert column(path, "country", not_missing="NA") == (["ZA", "NA", "BW"], [])
    assert column(path, "x", not_missing="NA", missing=-99) == ([None, None, 2], [])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("code", [-99, -99.0, "-99", np.int64(-99), {-99}, np.array([-99.0]), range(-99, -90)])
def test_a_missing_code_applies_to_numbers_and_labels(tmp_path, suffix, code):
    path = saved(pd.DataFrame({"g": [1.5, -99.0], "x": [1, 2]}), tmp_path, suffix)
    assert column(path, "g", missing=code)[0] == [1.5, None]
    assert column(path, "g", as_label=True, missing=code)[0] == ["1.5", None]


def test_a_missing_code_is_found_in_single_precision():
    frame = pd.DataFrame({"x": np.float32([1, -99.9])})
    assert column(frame, "x", missing=-99.9)[0] == [1, None]
    assert column(frame, "x", as_label=True, missing=-99.9)[0] == ["1", None]


def test_options_become_plain_values(iv_frame):
    given = {"missing": {np.int64(-99), "x", np.nan}, "header": np.int32(2), "categorical": pd.Index(["g"])}
    plain = fit(iv_frame().assign(g=1), "y ~ d", read=given).provenance["settings"]["read"]
    assert json.dumps(plain) == '{"missing": [-99, "nan", "x"], "header": 2, "categorical": ["g"]}'
    with pytest.raises(hdiv.InputError, match="for all columns"):
        fit(iv_frame(), "y ~ d", read={"missing": {"income": -99}})


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather"])
def test_long_identifiers_stay_apart(tmp_path, suffix):
    path = saved(pd.DataFrame({"id": pd.array(LONG_IDS, "Int64"), "x": 1}), tmp_path, suffix)
    assert column(path, "id", as_label=True) == (["100000000000000001", "100000000000000002", None], [])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "dta"])
def test_versions_stay_apart(tmp_path, suffix):
    path = saved(pd.DataFrame({"v": ["3.1", "3.10"], "x": 1}), tmp_path, suffix)
    assert column(path, "v", as_label=True)[0] == ["3.1", "3.10"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "sav"])
def test_dates_are_the_same_labels_in_every_format(tmp_path, suffix):
    path = saved(pd.DataFrame({"day": pd.to_datetime(["2020-01-31", None]), "x": 1}), tmp_path, suffix)
    assert column(path, "day", as_label=True)[0] == ["2020-01-31", None]


@pytest.mark.parametrize("ids", [np.float64([1e17, 2e17]), np.float32([2e7, 3e7]), ["1.23457E+17", "1.23458E+17"]])
def test_identifiers_that_were_rounded_earlier_are_pointed_out(ids):
    assert column(pd.DataFrame({"id": ids}), "id", as_label=True)[1] == ["rounded_labels"]


def test_text_in_rows_that_are_left_out_has_no_say():
    frame = pd.DataFrame({"x": ["1", "refused", "2", "3", "4", "5"], "y": [1, 9, 3, 2, 5, 4]})
    assert fit(frame, where="y < 9").params.to_dict() == {"x": pytest.approx(0.8)}


def test_merged_cells_are_filled_but_titles_and_notes_are_not(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Survey"], ["state", "y", "x"], ["Ohio", 1, 7], [None, 2], ["Utah", 3], [None, 4, 8], ["Source: a survey"]]
    for row in rows:
        book.active.append(row)
    for cells in ["A1:C1", "A3:A4", "C3:C4", "B5:C5", "A7:C7"]:
        book.active.merge_cells(cells)
    book.save(path := tmp_path / "a.xlsx")
    assert column(path, "state", as_label=True)[0][:4] == ["Ohio", "Ohio", "Utah", None]
    assert column(path, "x")[0] == [7, 7, 3, 8, None]


def test_a_panel_that_pandas_saved_keeps_its_rows(tmp_path, iv_frame):
    frame = iv_frame(40, 2, 2).set_index(pd.MultiIndex.from_product([range(10), range(4)], names=["state", "wave"]))
    frame.to_excel(path := tmp_path / "panel.xlsx")
    result = hdiv.fit(path, outcome="y", endogenous="d", instruments="z*", cluster="state", method="2sls")
    assert (result.nobs, result.n_clusters) == (40, {"state": 10})


def test_old_excel_is_read_with_its_merged_cells():
    """The file was written with xlwt: Ohio is merged over three rows."""
    path = Path(__file__).parent / "data" / "merged.xls"
    assert column(path, "y")[0] == [1.5, 2.5, 3.5]
    assert column(path, "g")[0] == ["Ohio"] * 3


def test_opendocument_is_read_with_its_merged_cells(tmp_path):
    def cell(value, span=""):
        kind = f'"float" office:value="{value}"' if isinstance(value, float) else '"string"'
        return f"<table:table-cell {span} office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    rows = [
        cell("y") + cell("state"),
        cell(1.5) + cell("Ohio", 'table:number-rows-spanned="2"'),
        cell(2.5) + "<table:covered-table-cell/>",
    ]
    names = (f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    with zipfile.ZipFile(path := tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {' '.join(names)}><office:body><office:spreadsheet>"
            f'<table:table table:name="a">{"".join(f"<table:table-row>{row}</table:table-row>" for row in rows)}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    assert column(path, "y")[0] == [1.5, 2.5]
    assert column(path, "state")[0] == ["Ohio", "Ohio"]


def test_a_workbook_may_have_unknown_properties_and_empty_or_hidden_sheets(tmp_path):
    frame = pd.DataFrame({"y": np.arange(9.0), "x": 1})
    with pd.ExcelWriter(tmp_path / "plain.xlsx") as writer:
        writer.book.create_sheet("empty")
        frame.to_excel(writer, sheet_name="data")
        (-frame).to_excel(writer, sheet_name="lookup")
        writer.book["lookup"].sheet_state = "hidden"
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as other:
        for name in plain.namelist():
            other.writestr(name, re.sub(rb"<sheetPr\b", b'<sheetPr synchVertical="1"', plain.read(name)))
    assert column(tmp_path / "a.xlsx", "y")[0] == list(range(9))
    with pytest.raises(hdiv.InputError, match="is empty"):
        fit(tmp_path / "a.xlsx", read={"sheet": "empty"})


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path, iv_frame):
    frame = iv_frame(60, 2, 2)
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        frame.to_excel(book, sheet_name="all")
        frame.head(30).to_excel(book, sheet_name="half")
    with pytest.raises(hdiv.InputError, match="'all', 'half'"):
        fit(path, "y ~ d")
    assert fit(path, "y ~ d", read={"sheet": "half"}).nobs == 30


def test_a_specification_with_numpy_options_is_saved(tmp_path, iv_frame):
    frame = iv_frame(40, 2, 2)
    frame.loc[:4, "y"] = -99
    result = hdiv.fit(frame, "y ~ d", method="ols", read={"missing": np.int64(-99)})
    result.save(tmp_path / "out")
    assert hdiv.load(tmp_path / "out").nobs == 35


def test_stata_keeps_numbers_under_labels_and_reads_missing_codes(tmp_path):
    frame = pd.DataFrame({"school": np.array([8, 12, 16, 99], np.int8)})
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels={"school": {8: "low", 12: "high"}})
    # 102 is Stata's .a for a byte.
    path.write_bytes(path.read_bytes().replace(bytes([8, 12, 16, 99]), bytes([8, 12, 16, 102])))
    np.testing.assert_array_equal(read_cells(path).frame.school, [8, 12, 16, np.nan])


def test_spss_keeps_numbers_under_labels_and_drops_declared_codes(tmp_path):
    frame = pd.DataFrame({"school": [8.0, 12.0, 99.0]})
    labels = {"school": {8: "low", 12: "high"}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"school": [99]})
    assert column(tmp_path / "a.sav", "school")[0] == [8, 12, None]


def test_r_factors_keep_their_order_and_a_workspace_needs_a_choice(tmp_path):
    frame = pd.DataFrame({"g": pd.Categorical(["low", "NA", None], ["low", "NA"])})
    rdata.write_rda(path := tmp_path / "a.RData", {"first": frame, "second": frame[:1]})
    with pytest.raises(hdiv.InputError, match="'first', 'second'"):
        fit(path)
    values = read_cells(path, sheet="first").frame.g.array
    assert (list(values.categories), list(values.codes)) == (["low", "NA"], [0, 1, -1])


def r_vector(kind, length, content, **attributes):
    """A vector as R serialises it. The kinds are 13 for integers, 14 for doubles, 16 for strings and 19 for lists."""
    pairs = b"".join(struct.pack(">ii", 0x402, 1) + r_text(name) + value for name, value in attributes.items())
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    return struct.pack(">ii", flags, length) + content + (pairs + struct.pack(">i", 254) if pairs else b"")


def r_text(text):
    return struct.pack(">ii", 0x40009, len(text)) + text.encode()


def r_strings(*texts):
    return r_vector(16, len(texts), b"".join(map(r_text, texts)))


def test_a_tibble_keeps_its_long_identifiers_and_dates(tmp_path):
    ids = r_vector(14, 3, struct.pack(">3q", *LONG_IDS[:2], -(2**63)), **{"class": r_strings("integer64")})
    days = r_vector(14, 3, struct.pack(">3d", 0, 18292, np.nan), **{"class": r_strings("Date")})
    attributes = {
        "names": r_strings("id", "day"),
        "class": r_strings("tbl_df", "tbl", "data.frame"),
        "row.names": r_vector(13, 2, struct.pack(">2i", -(2**31), -3)),
    }
    start = b"X\n" + struct.pack(">3i", 2, 0x40400, 0x20300)
    (path := tmp_path / "a.rds").write_bytes(gzip.compress(start + r_vector(19, 2, ids + days, **attributes)))
    assert column(path, "id", as_label=True)[0] == ["100000000000000001", "100000000000000002", None]
    assert column(path, "day", as_label=True)[0] == ["1970-01-01", "2020-01-31", None]


@pytest.mark.parametrize(("suffix", "library"), [("sav", "pyreadstat"), ("rds", "rdata")])
def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch, suffix, library):
    path = saved(pd.DataFrame({"y": [1.0]}), tmp_path, suffix)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(hdiv.InputError, match=rf"{library}.*hdiv\[formats\]"):
        fit(path)


def test_a_compressed_stata_file_is_read_if_it_fits(tmp_path, monkeypatch):
    plain = saved(pd.DataFrame({"y": np.ones(10_000)}), tmp_path, "dta")
    (path := tmp_path / "a.dta.gz").write_bytes(gzip.compress(plain.read_bytes()))
    assert column(path, "y")[0] == [1] * 10_000
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.00005")
    with pytest.raises(hdiv.InputError, match=r"a\.dta\.gz.* needs about"):
        fit(path)


@pytest.mark.parametrize("suffix", sorted(WRITERS.keys() - {"csv", "por", "xpt"}))
def test_a_file_that_was_cut_short_is_refused(tmp_path, suffix):
    path = saved(pd.DataFrame({"y": np.random.default_rng(0).normal(size=2000)}), tmp_path, suffix)
    os.truncate(path, path.stat().st_size * 2 // 3)
    with pytest.raises(hdiv.InputError, match="Cannot read"):
        column(path, "y")


def test_the_files_of_a_parquet_folder_may_differ(tmp_path, monkeypatch):
    first = {"x": [1, 2], "id": LONG_IDS[:2], "g": pa.array(["a", "b"]).dictionary_encode(), "late": [None, None]}
    second = {"id": ["100000000000000001"], "x": [2.5], "g": ["c"], "late": [3], "new": [4.0]}
    for year, columns in [("2020", first), ("2021", second)]:
        (tmp_path / f"year={year}").mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"year={year}" / "part-0")
    (tmp_path / "README.md").write_text("Two waves.")
    (tmp_path / "_SUCCESS").touch()
    assert column(tmp_path, "x") == ([1, 2, 2.5], [])
    assert column(tmp_path, "id", as_label=True)[0] == [str(LONG_IDS[i]) for i in (0, 1, 0)]
    assert column(tmp_path, "g")[0] == ["a", "b", "c"]
    assert column(tmp_path, "late")[0] == [None, None, 3]
    assert column(tmp_path, "new")[0] == [None, None, 4]
    assert column(tmp_path, "year")[0] == [2020, 2020, 2021]
    (tmp_path / "2022.csv").write_text("x\n1\n")
    assert column(tmp_path, "x")[1] == ["skipped_rows"]
    monkeypatch.setenv("HDIV_MEMORY_GB", "1e-9")
    with pytest.raises(hdiv.InputError, match="of 3 rows"):
        fit(tmp_path, "x ~ year")


def test_categories_and_dates_may_differ_between_parquet_files(tmp_path):
    days = [datetime.date(2020, 1, 1), pd.Timestamp("2020-01-01")]
    for name, levels, day in zip("ab", [["z", "y"], [f"k{i}" for i in range(200)]], days, strict=True):
        pd.DataFrame({"g": pd.Categorical(levels[:1], levels), "day": [day]}).to_parquet(tmp_path / f"{name}.parquet")
    assert column(tmp_path, "g")[0] == ["z", "k0"]
    assert column(tmp_path, "day", as_label=True)[0] == ["2020-01-01"] * 2


def test_parquet_is_held_a_few_columns_at_a_time(tmp_path, monkeypatch):
    rows = 20_000
    monkeypatch.setattr("hdiv.read.frames._CELLS_AT_ONCE", rows)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 40))).add_prefix("x")
    frame.to_parquet(path := tmp_path / "a.parquet", row_group_size=6000)
    before = pa.total_allocated_bytes()
    for name, values in each_column(path)[0]:
        np.testing.assert_array_equal(values, frame[name])
        assert pa.total_allocated_bytes() - before < 5 * 8 * rows


OLD = pd.DataFrame({"y": [1.0, 2.0], "x": 0})
NEW = pd.DataFrame({"y": [7.0, 8.0, 9.0], "x": 0})


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather", "dta", "xlsx"])
def test_an_opened_source_ignores_later_changes(tmp_path, suffix):
    opened = source.open_source(saved(OLD, tmp_path, suffix))
    saved(NEW, tmp_path, suffix)
    assert column(opened, "y", missing=2)[0] == [1, None]
    assert column(opened, "y")[0] == [1, 2]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather"])
def test_a_large_source_survives_replacement_and_notices_rewriting(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(source, "KEPT_BYTES", 0)
    path = saved(OLD, tmp_path, suffix)
    opened = source.open_source(path)
    path.unlink()
    saved(NEW, tmp_path, suffix)
    assert column(opened, "y")[0] == [1, 2]
    opened = source.open_source(path)
    assert column(opened, "y")[0] == [7, 8, 9]
    saved(OLD, tmp_path, suffix)
    with pytest.raises(hdiv.InputError, match="changed while"):
        column(opened, "y")


def test_an_opened_folder_keeps_its_files(tmp_path, monkeypatch):
    OLD.to_parquet(tmp_path / "a.parquet")
    small = source.open_source(tmp_path)
    monkeypatch.setattr(source, "KEPT_BYTES", 0)
    large = source.open_source(tmp_path)
    NEW.to_parquet(tmp_path / "b.parquet")
    assert column(large, "y")[0] == [1, 2]
    (tmp_path / "a.parquet").unlink()
    assert column(small, "y")[0] == [1, 2]
    with pytest.raises(hdiv.InputError, match="changed while"):
        column(large, "y")


def test_a_polars_type_that_arrow_lacks_matters_only_where_it_is_used(iv_frame):
    import polars as pl

    frame = pl.from_pandas(iv_frame()).with_columns(pl.lit(1, pl.Int128).alias("long"))
    assert hdiv.fit(frame, "y ~ d", method="ols").params.equals(hdiv.fit(iv_frame(), "y ~ d", method="ols").params)
    with pytest.raises(hdiv.InputError, match="'long' is of type Int128"):
        hdiv.fit(frame, "y ~ d + long", method="ols")
