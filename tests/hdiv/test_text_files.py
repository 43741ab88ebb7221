"""A text file reads in any dialect. Unused columns decide nothing, and no row vanishes uncounted."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdiv
from hdiv.read import delimited

from .cells import read_cells

ROWS = [f"{i}.5,{i % 7},ok" for i in range(300)]


@pytest.fixture
def read(tmp_path):
    """Gives the named columns of some text, and the codes of the warnings."""

    def read(content, variables=None, labelled=(), **options):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        frame, warnings = read_cells(path, variables, labelled, **options)
        return frame.to_dict("list"), warnings

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "LONGEST_ROW", 2**12)
    monkeypatch.setattr(delimited, "_BLOCK", 2**12)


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
    found = read_cells(path).frame.dropna(how="all").reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize(("text", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_a_number_with_two_readings_is_refused_until_told(read, text, point, comma):
    lines = ["a;b", "1;5", f"2;{text}"]
    with pytest.raises(hdiv.InputError, match=r"'b'.*row 2.*decimal"):
        read(lines)
    assert [read(lines, decimal=mark)[0]["b"][1] for mark in ".,"] == [point, comma]


@pytest.mark.parametrize("delimiter", ",\t| ")
def test_an_unused_column_does_not_set_the_decimal_mark(read, delimiter):
    lines = [delimiter.join(row) for row in [("y", "q"), ("5.123", '"1,3"'), ("4.900", "2")]]
    assert read(lines, ["y"]) == ({"y": [5.123, 4.9]}, [])
    assert read(lines, ["y"], ["q"])[0]["y"] == [5.123, 4.9]


def test_between_semicolons_a_list_of_answers_is_no_evidence_for_thousands(read):
    with pytest.raises(hdiv.InputError, match=r"could be 5\.123 or 5123"):
        read(["y;q", "5.123;1,3", "4.900;2"], ["y"])


def test_other_columns_settle_what_a_column_leaves_open(read):
    lines = ["y;share;price", *(f"5.{100 + i};0,{200 + i};1,{300 + i}" for i in range(20))]
    assert read(lines, ["y", "share"])[0]["y"][0] == 5100
    assert read(lines, ["y", "share"])[1] == []
    assert read(lines, ["price"])[0]["price"][0] == 1.3
    columns, warnings = read(lines, ["y"])
    assert (columns["y"][0], warnings) == (5100, ["ambiguous_decimal"])
    with pytest.raises(hdiv.InputError, match="decimal mark"):
        read([line.replace(";", "\t") for line in lines], ["y"])


def test_an_unused_column_does_not_set_the_delimiter(read):
    lines = ["name,y,answers", *(f"firm,{i}.5,1;2;3;4;5;6" for i in range(30))]
    assert read(lines, ["y"])[0]["y"][:2] == [0.5, 1.5]


def test_each_column_keeps_its_own_encoding(read, small_blocks):
    rows = [b"y,town,note", *[b"1,Bern,ok"] * 3000, "2,Zürich,".encode() + b"caf\xe9", b"3,Z\xfcrich,\x81"]
    assert read(b"\n".join(rows), ["town"])[0]["town"][-3:] == ["Bern", "Zürich", "Zürich"]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["größe", "北京"])
def test_wide_encodings_are_read_across_blocks(read, small_blocks, encoding, name):
    columns, _ = read("\r\n".join([f"{name},x,note", *ROWS * 10]).encode(encoding), [name])
    assert columns[name] == [i + 0.5 for i in range(300)] * 10


def test_zero_bytes_that_pad_a_label_are_dropped(read):
    assert read(["y,g", "1,a\0\0", "2,a"], ["g"])[0] == {"g": ["a", "a"]}


@pytest.mark.parametrize("first", [0, 150, 298])
@pytest.mark.parametrize("second", [None, '"14 inch', '5 ft"', '"'])
def test_an_unclosed_quote_is_named(read, first, second):
    lines = ROWS.copy()
    lines[first] = lines[first].replace("ok", '"12 inch')
    if second:
        lines[299] = lines[299].replace("ok", second)
    with pytest.raises(hdiv.InputError, match=rf"starts '{first}\.5.*opens a quote"):
        read(["y,x,note", *lines], ["y"])


def test_an_unclosed_quote_is_named_before_the_file_is_held_whole(read, small_blocks):
    with pytest.raises(hdiv.InputError, match="opens a quote"):
        read(["y,x,note", *ROWS, '1,2,"12 inch', *ROWS * 30], ["y"])


@settings(max_examples=40)
@given(notes=st.lists(st.text('ab ,"\n#', max_size=12), min_size=1, max_size=9), ending=st.sampled_from(["\n", "\r\n"]))
def test_any_quoted_text_keeps_every_row(tmp_path_factory, notes, ending):
    text = io.StringIO()
    rows = [[i + 0.5, i, notes[i % len(notes)]] for i in range(2500)]
    csv.writer(text, lineterminator=ending).writerows([["y", "x", "note"], *rows])
    path = tmp_path_factory.getbasetemp() / "quoted.csv"
    path.write_bytes(text.getvalue().encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "LONGEST_ROW", 2**13)
        patch.setattr(delimited, "_BLOCK", 2**13)
        frame, warnings = read_cells(path, ["y"])
    np.testing.assert_array_equal(frame.y, np.arange(2500) + 0.5)
    assert not warnings


@pytest.mark.parametrize("commented", ["#9.5,1,ok", "# 9.5,1,ok", '#9.5,1,"ok', "#9.5,1"])
@pytest.mark.parametrize("place", [0, 200, 300])
def test_rows_that_were_commented_out_are_skipped_and_counted(read, commented, place):
    lines = ["y,x,note", *ROWS[:place], commented, *ROWS[place:]]
    expected = {"x": [i % 7 for i in range(300)]}
    assert read(lines, ["x"]) == (expected, ["skipped_rows"])
    assert read(lines, ["x"], comment="#") == (expected, [])


def test_the_result_counts_rows_that_the_reader_skipped(tmp_path):
    (path := tmp_path / "data.csv").write_text("\n".join(["y,x,note", *ROWS[:-2], *(f"#{row}" for row in ROWS[-2:])]))
    result = hdiv.fit(path, "y ~ x", method="ols")
    assert result.nobs == 298
    assert any(notice.code == "skipped_rows" and notice.message.startswith("2 rows") for notice in result.warnings)


def test_a_label_may_begin_with_a_hash(read):
    lines = ["firm,y", "Acme,1", "#1 Motors,2", "#N/A,3", "#Acme,4", "Best,5"]
    assert read(lines, ["y"]) == ({"y": [1, 2, 3, 5]}, ["skipped_rows", "ambiguous_label"])
    assert read(lines, ["y"], comment="none") == ({"y": [1, 2, 3, 4, 5]}, [])
    assert read(["#,y", "#1,1", "#2,2", "#3,3"], ["y"]) == ({"y": [1, 2, 3]}, [])


@pytest.mark.parametrize("above", [[], ["Title", ""], ["# made in 2024", "# by a script"]])
def test_a_name_may_begin_with_a_hash(read, above):
    lines = [*above, "# of children,town", "2,Bern", "0,Chur", "1,Bern"]
    assert read(lines, ["# of children"]) == ({"# of children": [2, 0, 1]}, [])


def test_a_note_among_the_rows_is_counted(read):
    columns, warnings = read(["y,x,note", *ROWS[:9], "North Dakota", *ROWS[9:]], ["y"])
    assert (len(columns["y"]), warnings) == (300, ["skipped_rows"])


@pytest.mark.parametrize(
    "foot", ["Source: Eurostat, 2024", "Source: Eurostat,,", "All values in €", "(300 rows)", '# see "notes']
)
def test_comments_above_and_notes_below_are_layout(read, foot):
    lines = [*["# one, two, three"] * 150, "y,x,note", *ROWS, "", foot]
    assert read("\n".join(lines).encode("cp1252"), ["y"]) == ({"y": [i + 0.5 for i in range(300)]}, [])


def test_a_last_row_that_was_cut_short_is_refused(read):
    with pytest.raises(hdiv.InputError, match="has 2 cells"):
        read(["state,y,x", "North Dakota,1,2", "New York,3,4", "South Dakota,5"], ["y"])


@pytest.mark.parametrize(
    "lines",
    [
        ["    y   x", "  1.5 -20", "-10.5   3"],
        ["y  x  ", "1.5 -20", "-10.5 3"],
        ["       y   x", "0    1.5 -20", "1  -10.5   3"],
        ["y\t\tx", "1.5\t\t-20", "-10.5\t3"],
        ["# y x", "1.5 -20", "-10.5 3"],
        ["state         y    x", '"New  York"   1.5 -20', "Ohio        -10.5   3"],
        ["Table one of the survey", "", "    y   x", "  1.5 -20", "-10.5   3"],
    ],
)
def test_columns_may_be_aligned(read, lines):
    assert read(lines, ["y", "x"]) == ({"y": [1.5, -10.5], "x": [-20, 3]}, [])


def test_between_single_spaces_a_cell_may_be_empty(read):
    columns, _ = read(["y x z", "1  3", "4 5 6", " 8 9"], ["y", "x", "z"])
    np.testing.assert_array_equal(pd.DataFrame(columns), [[1, np.nan, 3], [4, 5, 6], [np.nan, 8, 9]])


def test_a_column_may_change_its_type_far_down(read, small_blocks):
    columns, _ = read(["a,b,c", *["1,,7"] * 5000, '2.5,3,"1,234.5"'], ["a", "b", "c"])
    np.testing.assert_array_equal(pd.DataFrame(columns)[-2:], [[1, np.nan, 7], [2.5, 3, 1234.5]])


def test_a_stray_word_far_down_a_file_is_named(tmp_path):
    rows = [f"{i}.5,{i % 7}" for i in range(400_000)]
    rows[399_990] = "oops,1"
    (path := tmp_path / "data.csv").write_text("a,b\n" + "\n".join(rows))
    with pytest.raises(hdiv.InputError, match="'a' has 'oops' in data row 399991"):
        hdiv.fit(path, "a ~ b", method="ols")
    assert hdiv.fit(path, "a ~ b", method="ols", read={"missing": "oops"}).missing == {"a": 1}


def test_labels_that_differ_only_as_text_stay_apart(iv_frame, tmp_path):
    iv_frame(60).assign(g=["1", "01", "1.0", "2"] * 15).to_csv(path := tmp_path / "a.csv")
    assert hdiv.fit(path, "y ~ d", method="ols", cluster="g").n_clusters == {"g": 4}


def test_a_missing_code_is_not_mistaken_for_thousands(read):
    columns, _ = read(["y;x", "99.000;1,5", "99;2,5"], ["y", "x"], missing=99)
    np.testing.assert_array_equal(columns["y"], [99_000, np.nan])


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", content)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, lambda text: lzma.compress(text, preset=0), zipped])
def test_rows_are_estimated_from_the_unpacked_size(tmp_path, monkeypatch, pack):
    (path := tmp_path / "data").write_bytes(pack(b"y,x\n" + b"1.5,2.5\n" * 1_500_000))
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.02")
    with pytest.raises(hdiv.InputError, match="needs about") as caught:
        hdiv.fit(path, "y ~ x", method="ols")
    rows = re.search(r"([\d,]+) rows", str(caught.value))[1]
    assert int(rows.replace(",", "")) == pytest.approx(1_500_000, rel=0.01)


def test_a_file_that_grows_denser_is_stopped_on_the_way(tmp_path, monkeypatch, small_blocks):
    """Its first rows suggest a few thousand, which would fit."""
    (path := tmp_path / "dense.csv").write_bytes(
        b"y,x,z\n" + (b"1.5,2," + b"a" * 200 + b"\n") * 50 + b"1,3,a\n" * 100_000
    )
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.001")
    with pytest.raises(hdiv.InputError, match=r"dense\.csv.* needs about"):
        hdiv.fit(path, "y ~ x", method="ols")


@pytest.mark.parametrize("before", [[], ["y,x,note", *ROWS * 3]])
def test_an_endless_line_is_refused(read, small_blocks, before):
    with pytest.raises(hdiv.InputError, match="has a line of over"):
        read([*before, "1," * 50_000], ["y"])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_download_that_broke_off_is_refused(read, pack):
    with pytest.raises(hdiv.InputError, match="Cannot read"):
        read(pack("\n".join(["y,x,note", *ROWS]).encode())[:-40], ["y"])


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
def test_a_bad_file_says_what_is_wrong(read, text, message):
    with pytest.raises(hdiv.InputError, match=message):
        read(text)
