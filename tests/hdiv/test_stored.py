"""What earlier releases stored must still open. Never regenerate these files."""

import json
from pathlib import Path

import pytest

import hdiv
from hdiv.methods.records import SplitEstimate
from hdiv.pipeline import codec
from hdiv.pipeline.store import store_at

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
