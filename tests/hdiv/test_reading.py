"""An ordinary file reads as a clean one does, and an ambiguous one is refused."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdiv
from hdiv.read.cells import iter_columns
from hdiv.read.source import open_table

ROLES = {"outcome": "y", "endogenous": "d", "controls": ["x_*", "région"], "instruments": "z_*", "method": "2sls"}


@pytest.fixture(scope="module")
def frame(iv_frame):
    return iv_frame(60, 2, 2).assign(région=["nord", "süd", "a, b"] * 20)


def read(source, **options):
    table = open_table(source, options)
    return pd.DataFrame({name: values for name, values, _ in iter_columns(table, list(filter(None, table.names)))})


def written(tmp_path, text):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    return tmp_path / "data.csv"


def zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", frame.to_csv(index=False))


WRITERS = {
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


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_fit(frame, tmp_path, suffix):
    WRITERS[suffix](frame, path := tmp_path / f"data.{suffix}")
    expected = hdiv.fit(frame, **ROLES, targets="all").tidy()
    pd.testing.assert_frame_equal(hdiv.fit(path, **ROLES, targets="all").tidy(), expected, rtol=1e-10)


@pytest.mark.parametrize("convert", [pa.table, pl.from_pandas, pd.DataFrame.convert_dtypes, lambda f: f.set_index("d")])
def test_every_kind_of_table_gives_the_same_fit(frame, convert):
    pd.testing.assert_frame_equal(hdiv.fit(convert(frame), **ROLES).tidy(), hdiv.fit(frame, **ROLES).tidy())


@settings(max_examples=300)
@given(
    seed=st.integers(0, 1000),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    missing=st.sampled_from(["", "NA", ".", "#N/A", ".a"]),
    extras=st.sets(st.sampled_from(["title", "index", "spaces", "empty rows"])),
)
def test_random_dialects_read_back(tmp_path_factory, seed, marks, grouped, encoding, ending, quoting, missing, extras):
    rng = np.random.default_rng(seed)
    values = (rng.standard_normal((12, 3)) * [1, 1e3, 1e6]).round(4)
    values[rng.integers(12), rng.integers(3)] = np.nan
    expected = pd.DataFrame(values, columns=["größe", "T (°C)", "a@b"])
    expected["kind"] = pd.Categorical(rng.permutation(["é", "x; y", "p, q"] * 4))

    def cell(value):
        text = f"{value:,.4f}" if grouped else f"{value:.4f}"
        return missing if np.isnan(value) else text.translate(str.maketrans(".,", ",.") if marks[1] == "," else {})

    rows = [list(expected), *([*map(cell, row), kind] for row, kind in zip(values, expected.kind, strict=True))]
    if "index" in extras:
        rows = [[str(i or ""), *row] for i, row in enumerate(rows)]
    if "spaces" in extras:
        rows = [[f" {text} " for text in row] for row in rows]
    if "empty rows" in extras:
        rows = [*rows[:5], [], *rows[5:], [""] * len(rows[0])]
    if "title" in extras:
        rows = [["Survey of 2024, second wave"], [], *rows]
    csv.writer(text := io.StringIO(), delimiter=marks[0], lineterminator=ending, quoting=quoting).writerows(rows)
    (path := tmp_path_factory.getbasetemp() / "dialect.csv").write_bytes(text.getvalue().encode(encoding))
    pd.testing.assert_frame_equal(read(path).dropna(how="all").reset_index(drop=True), expected, check_exact=True)


@pytest.mark.parametrize(("text", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_a_number_with_two_readings_is_refused_until_told(tmp_path, text, point, comma):
    path = written(tmp_path, f"a;b\n1;5\n2;{text}\n")
    with pytest.raises(hdiv.InputError, match=r"'b'.*row 2.*decimal"):
        read(path)
    assert [read(path, decimal=mark).b[1] for mark in ".,"] == [point, comma]


def test_stata_keeps_numbers_under_labels_and_reads_missing_codes(tmp_path):
    frame = pd.DataFrame({"school": np.array([8, 12, 16, 99], np.int8)})
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels={"school": {8: "low", 12: "high"}})
    # 102 is Stata's .a for a byte.
    path.write_bytes(path.read_bytes().replace(bytes([8, 12, 16, 99]), bytes([8, 12, 16, 102])))
    np.testing.assert_array_equal(read(path).school, [8, 12, 16, np.nan])


def test_a_stray_word_far_down_a_file_is_named(tmp_path):
    rows = [f"{i}.5,{i}" for i in range(400_000)]
    rows[399_990] = "oops,1"
    path = written(tmp_path, "a,b\n" + "\n".join(rows))
    with pytest.raises(hdiv.InputError, match="'a' has 'oops' in data row 399991"):
        read(path)
    assert read(path, missing="oops").a.isna().sum() == 1


def test_text_that_looks_the_same_is_one_category():
    assert read(pd.DataFrame({"a": ["é b", "e\u0301 b", "é\xa0b", " é  b"]})).a.nunique() == 1


def test_labels_that_differ_only_as_text_stay_apart(frame, tmp_path):
    frame.assign(g=["1", "01", "1.0", "2"] * 15).to_csv(path := tmp_path / "a.csv")
    assert hdiv.fit(path, **ROLES, cluster="g").n_clusters == {"g": 4}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no row of names"),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", "'5,6,7' has 3 cells"),
        ("a,b\n$1,2\n$3,4\n", "plain number"),
        ("a,b\n\0\0\0\1", "is not CSV"),
    ],
)
def test_a_bad_file_says_what_is_wrong(tmp_path, text, message):
    with pytest.raises(hdiv.InputError, match=message):
        read(written(tmp_path, text))


def test_a_row_of_totals_is_refused(frame, tmp_path):
    pd.concat([frame, frame.iloc[:, :-1].sum().to_frame().T.assign(région="Total")]).to_csv(tmp_path / "a.csv")
    with pytest.raises(hdiv.InputError, match="row 61 holds the totals"):
        hdiv.fit(tmp_path / "a.csv", **ROLES)


def test_the_result_counts_rows_that_the_reader_skipped(frame, tmp_path):
    lines = frame.to_csv(index=False).splitlines()
    result = hdiv.fit(written(tmp_path, "\n".join([*lines[:-2], *(f"#{line}" for line in lines[-2:])])), **ROLES)
    assert result.nobs == 58
    assert any(notice.code == "skipped_rows" and notice.message.startswith("2 rows") for notice in result.warnings)


def test_a_workbook_with_two_tables_needs_a_sheet(frame, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        frame.to_excel(book, sheet_name="all")
        frame.head(30).to_excel(book, sheet_name="half")
    with pytest.raises(hdiv.InputError, match="'all', 'half'"):
        read(path)
    assert len(read(path, sheet="half")) == 30
