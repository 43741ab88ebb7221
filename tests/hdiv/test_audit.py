"""`hdiv.audit` as users meet it. test_rebuilding.py checks the samples that it draws."""

import itertools
import json
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.methods.paper import matrices

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*", "n_jobs": 1, "splits": 1}


def many_instruments(n=800, k=100):
    """Their concentration parameter is 100."""
    rng = np.random.default_rng(0)
    W, E = rng.standard_normal((n, 10)), rng.standard_normal((n, k))
    u, e = rng.standard_normal((2, n))
    d = E.sum(1) * np.sqrt(100 / n / k) + 0.3 * W[:, 0] + 0.8 * u + 0.6 * e
    return pd.DataFrame(W).add_prefix("x_").join(pd.DataFrame(E).add_prefix("z_")).assign(y=d + W[:, 0] + u, d=d)


def counties(n=600, levels=90):
    """The instrument is valid only within counties, which enter as ordinary dummies."""
    rng = np.random.default_rng(0)
    county = rng.integers(levels, size=n)
    effect = 0.5 * rng.standard_normal(levels)[county]
    u, e, z = rng.standard_normal((3, n))
    d = z + effect + 0.6 * u + 0.8 * e
    return pd.get_dummies(county, prefix="x", drop_first=True, dtype=float).assign(
        y=d + effect + u, d=d, z_0=z + effect
    )


@pytest.fixture(scope="module")
def found(iv_frame):
    return hdiv.audit(iv_frame(), **ROLES, methods=["2sls", "refit", "ols"], reps=60, placebos=8)


def test_the_table_counts_the_replications(found):
    truth = found.truth["d"]
    fits = found.replications.query("method == '2sls' and kind == 'rebuilt'")
    coverage = np.mean([lower < truth < upper for lower, upper in zip(fits.lower, fits.upper, strict=True)])
    row = found.table.loc["2sls"]
    assert list(found.table.index) == ["2sls", "refit", "ols"]
    assert len(fits) == 60
    assert row.coverage == coverage
    assert row.coverage_error == pytest.approx(np.sqrt(coverage * (1 - coverage) / 60))
    assert row.length == pytest.approx(np.median(fits.upper - fits.lower))
    assert row.bias == pytest.approx(np.median(fits.estimate) - truth)


def test_the_real_interval_is_that_of_fit(found, iv_frame):
    lower, upper = hdiv.fit(iv_frame(), **ROLES).conf_int().loc["d"]
    assert found.table.loc["refit", ["lower", "upper"]].tolist() == pytest.approx([lower, upper], rel=1e-12)


def test_the_verdict_names_the_shortest_interval_that_holds(found):
    table = found.table
    assert table.length.idxmin() == "ols"
    assert table.verdict.to_dict() == {"2sls": "holds", "refit": "holds", "ols": "fails"}
    assert found.best == table.length.drop("ols").idxmin()
    assert f"is that of {found.best}," in found.verdict
    assert "Invalid instruments" in str(found)


def test_placebos_are_called_weak(found):
    assert found.table.placebo_strong.tolist()[:2] == [0, 0]
    assert np.isnan(found.table.placebo_strong["ols"])


def test_many_instruments_sink_2sls_which_finds_effects_with_placebos():
    found = hdiv.audit(many_instruments(), **ROLES, methods="2sls", reps=12, placebos=4)
    row = found.table.loc["2sls"]
    assert (row.verdict, row.warned, row.placebo_significant, row.placebo_both) == ("fails", 1, 1, 0)
    assert row.bias > row.length
    assert found.best is None
    assert "no method's 95% interval holds" in found.verdict


def test_selection_fails_where_many_dummies_confound():
    methods = {"kept": {}, "selected": {"tuning": {"controls": "select"}}}
    table = hdiv.audit(counties(), **ROLES, methods=methods, reps=30, placebos=0).table
    assert table.verdict["selected"] == "fails"
    assert table.verdict["kept"] != "fails"


def test_a_method_that_refuses_the_data_is_reported(iv_frame):
    wide = iv_frame(n=60, controls=90, instruments=3)
    found = hdiv.audit(wide, **ROLES, methods=["refit", "2sls"], reps=3)
    assert found.table.verdict["2sls"] == "refused"
    assert "2sls" in found.table.note["2sls"]
    assert found.table.length["refit"] > 0
    assert "refuses these data" in str(found)
    assert found.plot()._repr_png_()
    with pytest.raises(hdiv.InputError, match="No method can fit"):
        hdiv.audit(wide, **ROLES, methods="2sls")


def test_each_target_is_judged(iv_frame):
    data = iv_frame().assign(d2=lambda t: t.z_4 - t.z_5 + t.x_7**2 + 0.1 * t.y)
    settings = ROLES | {"endogenous": ["d", "d2"], "targets": ["d", "d2", "x_1"]}
    found = hdiv.audit(data, **settings, methods="2sls", reps=30, placebos=0)
    for name in ("d2", "x_1"):
        row = found.for_target(name).table.loc["2sls"]
        assert abs(row.bias) < row.length / 4
    assert list(found.to_dict()["other_targets"]) == ["d2", "x_1"]
    with pytest.raises(hdiv.InputError, match="target must be one of"):
        found.for_target("x_2")


def test_a_model_without_instruments_has_no_placebos(iv_frame):
    found = hdiv.audit(iv_frame(), "y ~ x_0 + x_1", methods="ols", reps=5)
    assert (found.target, found.fits["computed"]) == ("x_0", 5)


def test_threads_the_cache_and_the_other_methods_change_no_number(found, iv_frame, tmp_path):
    settings = ROLES | {"methods": "refit", "cache": tmp_path, "n_jobs": 2}
    hdiv.audit(iv_frame(), **settings, reps=4, placebos=2)
    again = hdiv.audit(iv_frame(), **settings, reps=6, placebos=2)
    assert again.fits == {"computed": 2, "cached": 6}
    for kind, count in (("rebuilt", 6), ("placebo", 2)):
        assert again.fitted("refit", kind).upper.tolist() == found.fitted("refit", kind).upper.tolist()[:count]
    entries = {folder.name: len(list(folder.iterdir())) for folder in (tmp_path / "v1").iterdir()}
    assert entries.pop("audit") == 8
    assert set(entries.values()) == {1}
    for changed, data in (({"seed": 1}, iv_frame()), ({"level": 0.9}, iv_frame()), ({}, iv_frame(seed=1))):
        assert hdiv.audit(data, **settings | changed, reps=1, placebos=0).fits["cached"] == 0


def test_stages_that_read_only_the_instruments_and_controls_run_once(iv_frame, monkeypatch):
    calls = []
    record = matrices.Theta
    monkeypatch.setattr(matrices, "Theta", lambda *args, **keys: calls.append(1) or record(*args, **keys))
    hdiv.fit(iv_frame(), **ROLES, method="paper")
    assert len(calls) == 1
    hdiv.audit(iv_frame(), **ROLES, methods="paper", reps=3, placebos=0)
    assert len(calls) == 2


def test_the_files_hold_names_as_text(iv_frame, tmp_path):
    name = "<b>$d$</b>"
    data = iv_frame().rename(columns={"d": name})
    found = hdiv.audit(data, **ROLES | {"endogenous": name}, methods={"=a": {"method": "2sls"}}, reps=3)
    found.save(tmp_path)
    document = json.loads((tmp_path / "audit.json").read_text())
    assert (document["format"], document["verdict"]) == (1, found.verdict)
    assert document["table"]["=a"]["length"] == found.table.length["=a"]
    assert "<b>" not in (tmp_path / "audit.html").read_text(encoding="utf-8") + found._repr_html_()
    assert not (tmp_path / "audit.csv").read_text().splitlines()[1].startswith("=")


def test_the_expected_time_is_shown(iv_frame, capsys, tmp_path, monkeypatch):
    settings = ROLES | {"methods": "2sls", "cache": tmp_path, "progress": True}
    hdiv.audit(iv_frame(), **settings, reps=4)
    assert capsys.readouterr().err.startswith("The audit takes 5 fits. Expected time: about ")
    # Each fit seems to take an hour. One is timed, and four are left for eight threads.
    monkeypatch.setattr(time, "perf_counter", itertools.count(step=3600).__next__)
    hdiv.audit(iv_frame(), **settings | {"n_jobs": 8}, reps=9, placebos=1)
    assert "of which 5 are in the cache. Expected time: between 30 minutes and 4 hours." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methods": ["2SLS"]}, "Did you mean '2sls'"),
        ({"methods": []}, "methods is empty"),
        ({"methods": {"a": "2sls"}}, "maps labels to settings"),
        ({"methods": {"a": {"cov": "classical"}}}, "takes method, learner, tuning and splits"),
        ({"reps": 0}, "reps must be a whole number of at least 1"),
        ({"reps": 10**9}, "reps must be at most"),
        ({"placebos": -1}, "placebos must be"),
        ({"level": 95}, "level must lie"),
        ({"methods": "2sls", "tuning": {"folds": 3}}, "tuning.folds has no effect"),
    ],
)
def test_bad_settings_are_named(iv_frame, settings, message):
    with pytest.raises(hdiv.InputError, match=message):
        hdiv.audit(iv_frame(), **ROLES | settings)


@pytest.mark.parametrize(("misses", "verdict"), [(0, "holds"), (6, "holds"), (7, "borderline"), (11, "fails")])
def test_a_verdict_allows_for_chance(found, misses, verdict):
    fits = found.replications.assign(lower=-9.0, upper=9.0)
    fits.loc[(fits.kind == "rebuilt") & (fits["sample"] < misses), "upper"] = -8.0
    assert set(replace(found, replications=fits).table.verdict) == {verdict}


def test_false_claims_with_placebos_are_pointed_out(found):
    fooled = replace(found, replications=found.replications.assign(lower=0.5, upper=1.5, warnings=""))
    assert fooled.table.placebo_both["refit"] == 1
    assert "with 100% of the placebos" in str(fooled)
    assert "of the placebos" not in str(found)
