"""Tables, summaries and the study's page: what they show of a result."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import maketables
import numpy as np
import pandas as pd
import pytest
from scipy.stats import t

import hdiv
from hdiv.checks.weak_sets import disagree
from hdiv.report.page import comparison_page
from hdiv.report.rows import every_row

from .helpers import altered

FORMULA = "y ~ x_0 + x_1 + x_2 + [d ~ z_0 + z_1]"
WEAK_SET = "Weak-IV 95% set"


@pytest.fixture(scope="module")
def frame(iv_frame):
    return iv_frame().assign(w=np.linspace(1, 3, 300), g=np.arange(300) % 40, y=lambda f: f.y + 5)


@pytest.fixture(scope="module")
def fits(frame):
    return {
        "ols": hdiv.fit(frame, FORMULA, method="ols", targets=["d", "x_2"]),
        "iv": hdiv.fit(frame, FORMULA, method="2sls", weights="w", absorb="g", where="x_3 < 1"),
        "weak": hdiv.fit(frame, "y ~ x_0 + [d ~ z_5]", method="2sls"),
    }


@pytest.fixture(scope="module")
def described(fits):
    """A result with known values in every diagnostic."""
    own = fits["iv"].diagnostics.statistics
    statistics = {
        "strength": replace(own["strength"], label="Leave-out strength", value=87.0, by_name=pd.Series({"d": 87.0})),
        "conventional_f": replace(own["conventional_f"], value=4.9, by_name=pd.Series({"d": 4.9})),
        "faint": replace(own["overidentification"], label="Faint effects", value=3.5, test="", df=(), p_value=0.0123),
    }
    found = replace(
        fits["iv"].diagnostics,
        statistics=own | statistics,
        instrument_rank=1,
        balanced=pd.DataFrame({"estimate": 2.0, "std_error": 0.5, "dof": 9.0}, ["d"]),
        notes={"Controls": "Selected by the Lasso."},
    )
    return altered(fits["iv"], diagnostics=found)


def footer(comparison):
    return {label: cells for label, *cells in comparison.table().footer}


def written_set(result):
    return footer(hdiv.compare([result], rows=["weak_iv_set"]))["Weak-IV 95% set"][0]


def test_a_table_takes_labels_digits_stars_and_an_order(fits):
    labels = {"d": "Treated", "y": "Wage", "iv": "IV", "nobs": "N"}
    asked = {"rows": ["nobs", "outcome"], "coefficients": ["x_2", "d"], "intervals": False}
    table = hdiv.compare(fits, labels=labels, digits=2, stars=True, **asked).table()
    assert table.header == ["", "ols", "IV", "weak"]
    assert [row[0] for row in [*table.rows, *table.footer]] == ["x_2", "", "Treated", "", WEAK_SET, "N", "Outcome"]
    assert table.rows[2][2] == f"{fits['iv'].params['d']:.2f}***"
    assert table.footer[2][1] == "Wage"
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01." in table.note


def test_stars_count_the_cutoffs_that_the_p_value_is_under(fits):
    p = fits["ols"].pvalues["x_2"]
    table = hdiv.compare([fits["ols"]], stars=[p / 2, (1 + p) / 2, 1.01 * p], coefficients="x_2").table()
    assert table.rows[0][1].count("*") == 2


def test_rows_give_the_mean_the_j_test_and_the_set(fits, frame):
    rows = footer(hdiv.compare(fits, rows=["outcome_mean", "overidentification", "weak_iv_set", "where"], digits=3))
    used = frame[frame.x_3 < 1]
    assert rows["Mean of the outcome"][:2] == [f"{frame.y.mean():.3f}", f"{np.average(used.y, weights=used.w):.3f}"]
    assert rows["Hansen's J, p-value"] == ["", f"{fits['iv'].diagnostics.overidentification.p_value:.4f}", ""]
    assert rows["Weak-IV 95% set"][1] == "[{:.3f}, {:.3f}]".format(*fits["iv"].weak_iv_set()[0])
    assert rows["Rows"] == ["", "x_3 < 1", ""]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": ["n_obs"]}, "Did you mean 'nobs'"),
        ({"coefficients": "x_0"}, "No result has 'x_0' among its targets"),
        ({"stars": [10, 5]}, "p-values such as"),
        ({"digits": -1}, "digits must be a whole number"),
        ({"labels": ["a"]}, "must map names to text"),
    ],
)
def test_a_bad_option_is_named(fits, options, message):
    with pytest.raises(hdiv.InputError, match=message):
        hdiv.compare(fits, **options)


def test_the_conventional_f_and_the_methods_strength_never_share_a_name(described):
    rows = footer(hdiv.compare([described], rows=["conventional_f", "strength", "instruments"]))
    assert rows == {"First-stage F, classical": ["4.9"], "Leave-out strength": ["87"], "Instruments": ["1"]}
    for text in (str(described.summary()), maketables.ETable([described]).make(type="tex")):
        assert re.search(rf"First-stage F, robust\W+{int(described.diagnostics.robust_f['d'])}\.", text)
        assert re.search(r"Leave-out strength\W+87", text)


def test_the_summary_and_json_say_what_was_done(described, tmp_path):
    text = str(described.summary())
    lower = 2 - t.ppf(0.975, 9) * 0.5
    for shown in ("Selected by the Lasso.", "3.5, p = 0.0123", f"{lower:.4f}", "1 by rank, of 2 columns"):
        assert shown in text
    assert "Omega" not in text
    described.save(tmp_path)
    printed = json.loads((tmp_path / "result.json").read_text())
    assert printed["balanced"]["d"]["lower"] == pytest.approx(lower)
    assert printed["diagnostics"]["findings"]["faint"]["p_value"] == 0.0123


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ([(0.9, 3.4)], False),
        ([(1, 3.6)], True),
        ([(1.6, 3)], True),
        ([], True),
        ([(1, np.inf)], True),
        ([(1, 3), (8, 9)], True),
    ],
)
def test_when_a_set_disagrees_with_the_interval(found, expected):
    assert disagree(found, 1, 3) is expected
    assert disagree([(-0.1, 2)], 0.1, 2)


def test_the_summary_shows_the_set_only_where_it_matters(fits, frame):
    agrees = hdiv.fit(frame, "y ~ x_0 + x_1 + [d ~ z_0]", method="2sls")
    invalid = hdiv.fit(frame.assign(y=frame.y + 2 * frame.z_1), FORMULA, method="2sls")
    assert "Weak-instrument" not in agrees.summary()
    assert "differs from the interval\n  d  empty" in invalid.summary()
    assert f"confidence set\n  d  {written_set(fits['weak'])}" in fits["weak"].summary()
    assert "Weak-IV 95% set" not in footer(hdiv.compare([agrees]))


def test_the_studys_page_links_and_gives_the_set(fits):
    results = {f"{name} <{copy}> long_and_unbroken": result for name, result in fits.items() for copy in range(3)}
    links = {name: f"{name}#/report.html" for name in results}
    html = comparison_page("study", hdiv.compare(results).side_by_side(), links, ["<h2>History</h2>"])
    assert re.findall('href="(.*?)"', html)[0] == "ols%20%3C0%3E%20long_and_unbroken%23/report.html"
    assert [table.count("<a ") for table in re.findall("<thead>.*?</thead>", html)] == [5, 4]
    assert html.count("<h2>History") == html.count(">x_2<") == 1
    assert written_set(fits["weak"]) in html
    assert "weak_iv_set(" not in html
    assert not re.search(r"</th>(<td></td>)+</tr>", html)


def test_the_plot_puts_each_estimate_on_its_line(fits):
    panel = hdiv.compare(fits).plot().axes[0]
    assert [label.get_text() for label in panel.get_yticklabels()] == list(fits)
    assert list(panel.lines[0].get_xdata()) == [result.params["d"] for result in fits.values()]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(fits, described, tmp_path):
    labels = {"d": r"[*] 50% $a_b$ & #{c}|~^\ <é> `x`", "x_2": "*--"}
    tabular = hdiv.compare(fits | {"a_b": described}, labels=labels, stars=True, rows=list(every_row())).to_latex()
    assert r"\infty" in tabular
    letters_and_symbols = "".join(map(chr, [*range(0xA0, 0x500), *range(0x1E00, 0x2400)])) + "中😀"
    for start in range(0, len(letters_and_symbols), 200):
        tabular += "\n" + hdiv.compare({letters_and_symbols[start : start + 200]: described}, rows=[]).to_latex()
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + tabular + r"\end{document}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("label", "latex"),
    [
        ("Δ log price", r"\ensuremath{\Delta} log price"),
        ("Age ≥ 65", r"Age \ensuremath{\geq} 65"),
        ("μg × m²", r"\ensuremath{\mu}g {\texttimes} m{\texttwosuperior}"),
        ("Caf\xe9 or cafe\u0301", r"Caf\'e or caf\'e"),
    ],
)
def test_latex_has_commands_for_letters_and_symbols(fits, label, latex):
    table = hdiv.compare(fits, labels={"d": label}).to_latex()
    assert table.startswith(r"\begin{tabular}")
    assert f"\n{latex} & $" in table


def test_latex_keeps_a_character_that_has_no_command_and_defines_a_stand_in(fits):
    before, tabular = hdiv.compare(fits, labels={"d": "中 ễ"}).to_latex().split(r"\begin{tabular}")
    assert "\n中 ễ & $" in tabular
    assert re.findall(r"detokenize{(.)}\\endcsname{(.*)}", before) == [("ễ", "e"), ("中", "[U+4E2D]")]


@pytest.mark.parametrize("name", ["2019-2020", "1 and 2", "1e-5", "(3)", "1,2"])
def test_a_name_like_a_number_is_text_and_numbers_are_mathematics(frame, name):
    data = frame.rename(columns={"y": name}).assign(h=np.arange(300) // 20)
    result = hdiv.fit(data, outcome=name, controls="x_0", method="ols", cluster=["g", "h"])
    lines = hdiv.compare([result]).to_latex().splitlines()
    assert {rf"Outcome & {name} \\", r"Clusters & 40 and 15 \\", r"Observations & $300$ \\"} <= set(lines)
