import io
import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import maketables
import numpy as np
import pandas as pd
import pytest

import hdiv

from .helpers import altered, command, with_splits

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
NAME = "=<b>50% $a_b$ & c|d</b>"


@pytest.fixture(scope="module")
def results(iv_frame):
    frame = iv_frame().rename(columns={"d": NAME})
    methods = ("refit", "paper", "2sls")
    return {method: hdiv.fit(frame, **ROLES | {"endogenous": NAME}, method=method, splits=3) for method in methods}


@pytest.mark.parametrize("method", ["refit", "paper", "2sls"])
def test_a_saved_result_comes_back_whole(results, tmp_path, method):
    result = results[method]
    result.save(tmp_path)
    loaded = hdiv.load(tmp_path)
    assert str(loaded.summary()) == str(result.summary())
    assert (loaded.provenance, loaded.weak_iv_set()) == (result.provenance, result.weak_iv_set())
    pd.testing.assert_frame_equal(loaded.split_estimates, result.split_estimates, check_exact=True)
    assert pd.read_parquet(tmp_path / "splits.parquet").estimate.median() == result.params[NAME]
    with pytest.raises(hdiv.InputError, match="holds no data"):
        loaded.lincom("x_0")


def test_an_unidentified_coefficient_is_null_in_json(iv_frame, tmp_path):
    frame = iv_frame().assign(d2=lambda f: f.x_3 + f.x_4)
    hdiv.fit(frame, **ROLES | {"endogenous": ["d", "d2"]}).save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["coefficients"]["d2"]["std_error"] is None
    assert np.isnan(hdiv.load(tmp_path).params["d2"])


def test_a_damaged_or_newer_result_is_refused(results, tmp_path):
    results["2sls"].save(tmp_path)
    (tmp_path / "splits.parquet").write_bytes((tmp_path / "splits.parquet").read_bytes()[:-20])
    with pytest.raises(hdiv.InputError, match="damaged"):
        hdiv.load(tmp_path)
    (tmp_path / "result.json").write_text('{"format": 99}')
    with pytest.raises(hdiv.InputError, match="Upgrade"):
        hdiv.load(tmp_path)


def test_names_stay_text_in_tables(results):
    table = hdiv.compare(results)
    assert r"=\textless{}b\textgreater{}50\% \$a\_b\$ \& c\textbar{}d" in table.to_latex()
    assert r"=&lt;b&gt;50% \$a_b\$ &amp; c\|d" in table.to_markdown()
    rows = pd.read_csv(io.StringIO(table.to_csv()))
    assert rows.coefficient.tolist() == ["'" + NAME] * 3
    np.testing.assert_allclose(rows.estimate, [result.params[NAME] for result in results.values()], rtol=1e-14)


def test_the_report_is_self_contained_and_escapes_names(iv_frame, tmp_path):
    iv_frame().rename(columns={"d": NAME}).to_parquet(tmp_path / "data.parquet")
    roles = [f"--{role}={names}" for role, names in (ROLES | {"endogenous": NAME}).items()]
    command("fit", tmp_path / "data.parquet", *roles, "--method=paper", "--splits=3", "--no-cache", "--out", tmp_path)
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"b", "script", "link"} & {tag for tag, _ in tags}
    assert [attributes["src"][:14] for _, attributes in tags if "src" in attributes] == ["data:image/png"] * 3


def test_the_summary_gives_the_numbers_and_diagnostics(results):
    result = results["refit"]
    for text in (f"{result.params[NAME]:.4f}", "method: refit", "weak below", "Instruments selected"):
        assert text in result.summary()
        assert text in result._repr_html_()
    assert [method for method, result in results.items() if "Omega" in result.summary()] == ["paper"]


def test_the_summary_pools_only_splits_that_differ(results):
    paper = results["paper"]
    alike = with_splits(paper, paper.split_estimates * 0 + 1, paper.cov)
    assert "3, pooled by the median" in paper.summary()
    assert "nothing is random" in alike.summary()
    assert "Spread over splits" not in alike.summary()


def test_maketables_takes_results(iv_frame):
    result = hdiv.fit(iv_frame(), **ROLES, splits=2)
    table = maketables.ETable([result]).make(type="tex")
    assert f"{result.params['d']:.3f}" in table
    assert "refit" in table


def test_a_method_that_needed_no_cross_validation_still_plots(results):
    paper = results["paper"]
    (ax,) = altered(paper, diagnostics=replace(paper.diagnostics, cv_curves={})).plot("cv").axes
    assert "needed no cross-validation" in ax.texts[0].get_text()
    with pytest.raises(hdiv.InputError, match="no curves"):
        results["2sls"].plot("cv")


@pytest.mark.parametrize(
    ("instrument", "ends", "digits", "cell"),
    [
        ("z_0", (-0.0312, 4000), None, "[-0.0312, 4000.0000]"),
        ("z_5", (-2.5, 1.25), 2, "(-inf, -2.50] and [1.25, inf)"),
    ],
)
def test_a_far_end_of_a_set_leaves_the_near_end_its_digits(iv_frame, instrument, ends, digits, cell):
    """The outcome a·y + b·d moves each end of the set from e to a·e + b."""
    frame, formula = iv_frame(), f"y ~ x_0 + [d ~ {instrument}]"
    found = np.ravel(hdiv.fit(frame, formula, method="2sls").weak_iv_set())
    a, b = np.polyfit(found[np.isfinite(found)], ends, 1)
    moved = hdiv.fit(frame.assign(y=a * frame.y + b * frame.d), formula, method="2sls")
    assert f"| {cell} |" in hdiv.compare([moved], rows=["weak_iv_set"], digits=digits).to_markdown()


def test_a_report_is_drawn_again_when_only_its_baselines_change(iv_frame, tmp_path):
    def is_drawn(frame):
        frame.to_parquet(tmp_path / "data.parquet")
        before = page.stat().st_mtime_ns if page.exists() else None
        roles = [f"--{role}={names}" for role, names in ROLES.items()]
        flags = ["--method=ols", "--no-cache", f"--out={page.parent}"]
        command("fit", tmp_path / "data.parquet", *roles, *flags)
        return page.stat().st_mtime_ns != before

    page = tmp_path / "out" / "report.html"
    frame = iv_frame()
    assert [is_drawn(each) for each in (frame, frame, frame.assign(z_0=frame.z_0**3))] == [True, False, True]


@pytest.mark.parametrize(
    ("shape", "settings", "heading", "cell"),
    [
        ((200, 3, 2), {}, "Two-stage least squares", "refit: 2SLS"),
        ((200, 3, 9), {"tuning": {"cross_fit": False}}, "Two-stage least squares", "refit: 2SLS"),
        ((200, 3, 2), {"endogenous": None, "instruments": None}, "Ordinary least squares", "refit: OLS"),
        ((2000, 3, 5), {}, "IV with a leave-out first stage", "refit: leave-out IV"),
        ((200, 3, 150), {}, "IV with a cross-fitted Lasso first stage", "refit: Lasso first stage"),
        ((60, 80, 2), {}, "Desparsified IV Lasso", "refit"),
    ],
)
def test_the_default_is_named_for_what_it_computed(iv_frame, tmp_path, shape, settings, heading, cell):
    frame = iv_frame(*shape)
    result = hdiv.fit(frame, **ROLES | settings, splits=2)
    result.save(tmp_path)
    for each in (result, hdiv.load(tmp_path)):
        assert each.summary().title.startswith(heading)
        assert re.search(rf"Method +\| +{cell} +\|", hdiv.compare([each]).to_markdown())
    if shape[1] < shape[0] and result.endogenous:
        two_stage = hdiv.fit(frame, **ROLES, method="2sls").params["d"]
        assert (result.params["d"] == pytest.approx(two_stage, rel=1e-9)) == ("2SLS" in cell)
