"""What earlier releases stored must still open. Never regenerate these files."""

import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy.stats import chi2

import hdiv
from hdiv.fitting.spec import Spec
from hdiv.study.history import summary_of

from .helpers import altered, command, metadata, split_rows

STORED = Path(__file__).parents[1] / "stored" / "v1"
V2 = STORED.with_name("v2")
ANSWERS = json.loads((V2 / "answers.json").read_text())
"""What release 0.2.0 answered from each of its saved results."""
QUESTIONS = {
    "tidy": lambda result: result.tidy(),
    "cov": lambda result: result.cov,
    "lincom": lambda result: result.lincom([1, -1]).upper,
    "wald": lambda result: result.wald_test(np.eye(2)).statistic,
    "simultaneous": lambda result: result.conf_int(simultaneous=True),
    "first_stage": lambda result: result.first_stage("d"),
    "reduced_form": lambda result: result.reduced_form(),
    "set_default": lambda result: list(result.weak_iv_set(0.9, "d")),
    "set_ar": lambda result: list(result.weak_iv_set(0.9, "d", "ar")),
    "set_clr": lambda result: list(result.weak_iv_set(0.9, "d", "clr")),
}


def leaves(value, path=()):
    """Each number or text in nested JSON, by the keys that lead to it."""
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    inside = {place: leaf for key, item in items for place, leaf in leaves(item, (*path, key)).items()}
    return {path: type(value).__name__} | inside


def assert_holds_all_of(stored, found):
    """`found` may have more keys, as later releases add them."""
    stored, found = leaves(stored), leaves(found)
    for path, value in stored.items():
        assert found[path] == (pytest.approx(value, rel=1e-9, nan_ok=True) if isinstance(value, float) else value), path


def in_blocks(moments):
    """The moments of the default set as format 2 laid them out."""
    if moments is None:
        return None
    (outcome, endogenous), V, k = np.transpose(moments["sums"]), np.array(moments["cov"]), len(moments["sums"])
    parts = {"outcome": outcome, "endogenous": endogenous, "cov_outcome": V[:k, :k], "cov_endogenous": V[k:, k:]}
    parts["cov_cross"] = V[:k, k:] + V[k:, :k]
    return {name: [part.tolist()] for name, part in parts.items()} | {"dof": moments["dof"]}


@pytest.mark.parametrize("name", ANSWERS)
def test_every_field_of_a_version_2_result_comes_back(name, tmp_path):
    stored = V2 / "results" / name
    hdiv.load(stored).save(tmp_path)
    printed, reprinted = (json.loads((folder / "result.json").read_text()) for folder in (stored, tmp_path))
    assert_holds_all_of(printed, reprinted)
    unprinted = {key: value for key, value in metadata(stored).items() if key not in printed}
    fields = metadata(tmp_path)["fields"]
    assert_holds_all_of(unprinted, fields | {"score_moments": in_blocks(fields["set_moments"])})
    assert_holds_all_of(pq.read_table(stored / "splits.parquet").to_pydict(), split_rows(tmp_path).to_dict("list"))


@pytest.mark.filterwarnings("ignore:The robust likelihood-ratio test")
@pytest.mark.parametrize("name", ANSWERS)
def test_a_version_2_result_gives_the_answers_that_it_gave(name):
    result = hdiv.load(V2 / "results" / name)
    for question, answer in ANSWERS[name].items():
        assert np.array(QUESTIONS[question](result)) == pytest.approx(np.array(answer), rel=1e-6), question


def test_a_version_1_history_opens_whole(monkeypatch):
    monkeypatch.chdir(V2)
    printed = command("history", "study", "--json")
    assert_holds_all_of(json.loads((V2 / "history.json").read_text()), json.loads(printed))


def test_an_audit_still_writes_every_key_and_column_of_version_1(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(240, 7)), columns=["x0", "x1", "x2", "z0", "z1", "u", "v"])
    data = data.assign(flat=1.0, d=data.z0 + data.u + data.v).eval("y = d + x0 + u")
    roles = {"outcome": "y", "endogenous": "d", "controls": ["x*", "flat"], "instruments": "z*"}
    hdiv.audit(data, **roles, reps=40).save(tmp_path)
    stored, written = (json.loads((folder / "audit.json").read_text()) for folder in (V2 / "audit", tmp_path))

    def keys(document):
        return {tuple(key for key in path if isinstance(key, str)) for path in leaves(document)}

    assert written["format"] == stored["format"]
    assert keys(stored) <= keys(written)
    assert set(pd.read_csv(V2 / "audit" / "audit.csv")) <= set(pd.read_csv(tmp_path / "audit.csv"))


def test_a_version_1_result_opens_whole():
    result, printed = hdiv.load(STORED / "result"), json.loads((STORED / "result" / "result.json").read_text())
    for name, found in printed["coefficients"].items():
        assert result.tidy().loc[name].tolist() == pytest.approx(list(found.values()))
    assert result.weak_iv_set()[0] == pytest.approx(printed["weak_iv_set"][0])
    assert result.provenance == printed["provenance"]
    assert result.lincom("price - x_air").std_error > 0
    assert "clustered by firm" in result.summary()


def version_1_with(folder, score_moments):
    saved = metadata(STORED / "result") | {"score_moments": score_moments}
    table = pq.read_table(STORED / "result" / "splits.parquet").replace_schema_metadata({"hdiv": json.dumps(saved)})
    pq.write_table(table, folder / "splits.parquet")
    return hdiv.load(folder)


def test_the_sup_score_set_of_a_version_1_result_is_where_no_instrument_rejects(tmp_path):
    scores = {"outcome": [3, 1.5, -0.5], "endogenous": [4, 0.1, -2.5]}
    variances = {"cov_outcome": [1, 0.2, 2], "cov_cross": [0.6, 0.2, 0], "cov_endogenous": [0.8, 1, 1]}
    blocks = {name: [[value] for value in values] for name, values in scores.items()}
    blocks |= {name: [[[value]] for value in values] for name, values in variances.items()}
    version_1_with(tmp_path, blocks).save(tmp_path / "again")

    b = np.linspace(-5, 5, 10_001)[:, None]
    squares = (scores["outcome"] - b * scores["endogenous"]) ** 2
    variance = variances["cov_outcome"] - b * variances["cov_cross"] + b**2 * variances["cov_endogenous"]
    accepted = b[(squares / variance).max(axis=1) <= chi2.ppf(0.95 ** (1 / 3), 1)]
    np.testing.assert_allclose(
        hdiv.load(tmp_path / "again").weak_iv_set(), [(accepted.min(), accepted.max())], atol=1e-3
    )


def test_a_version_1_result_whose_instruments_were_all_dropped_rejects_no_value(tmp_path):
    names = ("outcome", "endogenous", "cov_outcome", "cov_cross", "cov_endogenous")
    for nothing in ([], [[]]):
        assert version_1_with(tmp_path, dict.fromkeys(names, nothing)).weak_iv_set() == [(-np.inf, np.inf)]


def test_a_version_1_cache_is_still_listed():
    printed = command("cache", "info", "--cache", STORED / "cache", "--json")
    assert json.loads(printed)["stages"]["least_squares"]["entries"] == 1


@pytest.fixture
def rich():
    """A result with every field that version 1 lacked."""
    old = hdiv.load(STORED / "result")
    targets = old.params.index
    strength = old.diagnostics.statistics["strength"]
    statistics = {
        "conventional_f": replace(strength, label="First-stage F", value=4.9, by_name=pd.Series({"price": 4.9})),
        "faint": replace(strength, label="Faint", value=3.5, by_name=None, test="Wald", df=(2, 30.5), p_value=0.01),
    }
    diagnostics = replace(
        old.diagnostics,
        instrument_rank=7,
        balanced=pd.DataFrame({"estimate": -0.2, "std_error": 0.05, "dof": np.inf}, targets),
        selected=pd.DataFrame({"estimate": -0.3, "std_error": 0.04, "dof": 20.0}, targets),
        notes={"Controls": "Selected."},
        statistics=old.diagnostics.statistics | statistics,
    )
    return altered(old, diagnostics=diagnostics, split_dofs=np.full(old.split_estimates.shape, 12.5))


def test_every_field_comes_back(rich, tmp_path):
    rich.save(tmp_path)
    loaded = hdiv.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.tidy(), rich.tidy(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.diagnostics.balanced, rich.diagnostics.balanced)
    for field in fields(rich.diagnostics):
        assert repr(getattr(loaded.diagnostics, field.name)) == repr(getattr(rich.diagnostics, field.name))
    assert loaded.weak_iv_set() == rich.weak_iv_set()


def test_the_json_keeps_its_version_and_the_splits_turn_older_releases_away(rich, tmp_path):
    rich.save(tmp_path)
    printed = json.loads((tmp_path / "result.json").read_text())
    assert (printed["format"], printed["dof"]["price"]) == (1, 12.5)
    assert metadata(tmp_path)["format"] == 3


def test_identical_splits_take_the_room_of_one(iv_frame, tmp_path):
    wide = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 99))).add_prefix("w")
    roles = {"outcome": "y", "endogenous": "d", "controls": "w*", "instruments": "z*", "targets": "all"}
    result = hdiv.fit(iv_frame().join(wide), **roles, tuning={"controls": "keep"}, splits=15)
    result.save(tmp_path)
    loaded = hdiv.load(tmp_path)
    assert loaded.splits == 15
    assert (tmp_path / "splits.parquet").stat().st_size < 4 * result.cov.to_numpy().nbytes
    pd.testing.assert_frame_equal(loaded.cov, result.cov, check_exact=True)
    assert all(np.shares_memory(*each.record.split_covs[:2]) for each in (result, loaded))


@pytest.mark.parametrize("pattern", [[0, 0, 0, 0], [0, 1, 0, 3], [0, 0, 2, 2], [0, 1, 2, 3]])
def test_each_distinct_covariance_is_stored_once_and_comes_back_to_its_splits(iv_frame, tmp_path, pattern):
    data = iv_frame().assign(a=np.arange(300) % 20, b=np.arange(300) // 15)
    fitted = hdiv.fit(data, "y ~ x_0 + x_1 + [d ~ z_0]", method="2sls", targets="all", cluster=["a", "b"])
    scales = 1.0 + np.array(pattern)
    covs = np.multiply.outer(scales, fitted.cov.to_numpy())
    result = altered(
        fitted,
        split_estimates=pd.DataFrame(np.outer([1, 1.1, 1.2, 1.3], fitted.params), columns=fitted.params.index),
        split_covs=covs,
        split_two_way=np.multiply.outer(scales, fitted.record.split_two_way[0]),
        split_dofs=np.tile(fitted.dof, (4, 1)),
    )
    result.save(tmp_path)
    rows = pd.read_parquet(tmp_path / "splits.parquet")
    assert rows.cov_split.tolist() == np.repeat(pattern, 3).tolist()
    assert set(rows.dropna(subset=["cov", "two_way"], how="all").split) == set(pattern)
    assert split_rows(tmp_path)["cov"].tolist() == covs.reshape(12, 3).tolist()
    loaded = hdiv.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy(), check_exact=True)
    assert loaded.wald_test(np.eye(3)).p_value == pytest.approx(result.wald_test(np.eye(3)).p_value, rel=1e-9, abs=0)


def resaved(result, folder, change):
    """Load a result after `change` has altered the fields in its file."""
    result.save(folder)
    saved = metadata(folder)
    change(saved["fields"])
    table = pq.read_table(folder / "splits.parquet").replace_schema_metadata({"hdiv": json.dumps(saved)})
    pq.write_table(table, folder / "splits.parquet")
    return hdiv.load(folder)


@pytest.mark.parametrize("within", [lambda fields: fields, lambda fields: fields["set_moments"]])
def test_a_field_under_a_name_that_is_not_known_is_refused_and_not_lost(rich, tmp_path, within):
    with pytest.raises(hdiv.InputError, match="holds 'renamed', which this version lacks"):
        resaved(rich, tmp_path, lambda fields: within(fields).update(renamed=1))


def test_a_result_of_a_method_that_this_version_lacks_opens(rich, tmp_path):
    loaded = resaved(rich, tmp_path, lambda fields: fields.update(method="later", title="Later IV", label="later"))
    assert str(loaded).startswith("Later IV (method: later)")
    assert hdiv.compare([loaded], rows="method").table().footer[-1] == ["Method", "later"]


def test_a_stored_warning_is_whole_and_a_page_gives_the_set_in_place_of_its_cure():
    result = hdiv.load(STORED / "result")
    assert result.warnings[0].message.endswith("cannot be trusted. Use weak_iv_set(), which stays valid.")
    assert "cannot be trusted. The robust 95% set for 'price' is" in hdiv.compare([result]).notes()[0].items[0][1]


def test_settings_hash_as_they_did_in_the_stored_history():
    """Or the first run after an upgrade would blame the settings for whatever moved."""
    logged = json.loads((V2 / "study/history/runs.jsonl").read_text().splitlines()[0])["results"]["base"]
    saved = json.loads((V2 / "study" / logged["folder"] / "result.json").read_text())
    saved["provenance"]["settings"] = Spec.of(**saved["provenance"]["settings"]).to_dict()
    assert summary_of(saved, "")["settings_hash"] == logged["settings_hash"]
