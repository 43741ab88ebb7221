"""As test_pins.py, for the stages that run on demand. To record them, run this file with `python`."""

import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import hdiv
from hdiv.checks.on_demand import ON_DEMAND
from hdiv.pipeline import codec

PINS = Path(__file__).with_name("on_demand.json")
pins = SimpleNamespace(**runpy.run_path(str(PINS.with_name("test_pins.py"))))
CASES = ("few", "selection", "clusters", "two_ways", "judges", "unscaled")


def measure(sample):
    shape, settings = pins.SAMPLES[sample]
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    job = hdiv.fit(pins.draw(*shape), **roles | settings, splits=1).record.live.job
    job.digests.update({name: name for name, value in job.inputs.items() if hasattr(value, "shape")})
    return {
        f"{sample}/{name}": {
            "key": job.key(name, 0)[:16],
            "numbers": {field: pins.fingerprint(a) for field, a in codec.flatten(job.record(name, 0)).items()},
        }
        for name in dict.fromkeys(stage.name for stage in ON_DEMAND)
    }


@pytest.mark.parametrize("sample", CASES)
def test_numbers_move_only_with_a_version(sample):
    pinned = json.loads(PINS.read_text())
    for name, found in measure(sample).items():
        assert not pins.is_stale(found, pinned[name]), pins.stale_message("on_demand", name)
        assert found["key"] == pinned[name]["key"], f"{name} has a new key. Run `python tests/pins/test_on_demand.py`."


if __name__ == "__main__":
    old = json.loads(PINS.read_text()) if PINS.exists() else {}
    new = {name: pin for sample in CASES for name, pin in measure(sample).items()}
    if stale := [name for name in new.keys() & old.keys() if pins.is_stale(new[name], old[name])]:
        sys.exit(pins.stale_message("on_demand", stale[0]))
    PINS.write_text("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(pin)}" for name, pin in new.items()) + "\n}\n")
