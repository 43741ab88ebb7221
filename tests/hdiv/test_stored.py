"""What earlier releases stored must still open. Never regenerate these files."""

import json
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import hdiv
from hdiv.arrays import Floats
from hdiv.infer.diagnostics import Finding
from hdiv.methods.records import SplitEstimate
from hdiv.pipeline import codec
from hdiv.pipeline.store import store_at
from hdiv.report.plain import plain, restored

STORED = Path(__file__).parents[1] / "stored" / "v1"


def test_a_version_1_result_opens_whole():
    result, printed = hdiv.load(STORED / "result"), json.loads((STORED / "result" / "result.json").read_text())
    for name, found in printed["coefficients"].items():
        assert result.tidy().loc[name].tolist() == pytest.approx(list(found.values()))
    assert result.weak_iv_set()[0] == pytest.approx(printed["weak_iv_set"][0])
    assert result.provenance == printed["provenance"]
    assert result.lincom("price - x_air").std_error > 0
    assert "clustered by firm" in result.summary()


def test_a_version_1_cache_entry_opens():
    (entry,) = (STORED / "cache" / "v1" / "least_squares").iterdir()
    record = codec.restore(SplitEstimate, store_at(STORED / "cache").get("least_squares", entry.stem))
    assert record.identified.tolist() == [True]
    assert record.estimate[0] == record.lasso[0] < 0


@pytest.fixture
def rich():
    """A result with every field that version 1 lacked."""
    old = hdiv.load(STORED / "result")
    targets = old.params.index
    diagnostics = replace(
        old.diagnostics,
        strength_name="Leave-out strength",
        conventional_f=pd.Series({"price": 4.9}),
        instrument_rank=7,
        balanced=pd.DataFrame({"estimate": -0.2, "std_error": 0.05, "dof": np.inf}, targets),
        notes={"Controls": "Selected."},
        findings={"faint": Finding("Faint effects", 3.5, 0.01)},
    )
    return replace(old, diagnostics=diagnostics, _split_dofs=np.full(old.split_estimates.shape, 12.5))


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
    assert json.loads(pq.read_schema(tmp_path / "splits.parquet").metadata[b"hdiv"])["format"] == 2


def test_records_gain_and_lose_fields_with_no_change_in_the_loader():
    @dataclass
    class Early:
        scores: Floats

    @dataclass
    class Late:
        grid: Floats
        label: str = "default"

    assert restored(Early | Late | None, plain(Early(np.ones(2)))).scores.tolist() == [1, 1]
    late = restored(Early | Late | None, {"grid": [2.0], "from_a_later_release": 1})
    assert (late.grid.tolist(), late.label) == ([2], "default")
