"""Every stage's numbers, held beside its version, so that a cache cannot serve numbers from an older formula.

To record a new stage, or a stage whose version you have raised, run this file with `python`.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hdiv.fitting.analysis import Analysis
from hdiv.fitting.spec import Spec
from hdiv.methods.registry import METHODS
from hdiv.pipeline import codec

FOLDER = Path(__file__).parent
RECORD = "python tests/pins/test_pins.py"
SAMPLES = {
    "few": ((120, 4, 2), {"targets": "all"}),
    "selection": ((60, 70, 1), {"targets": ["d", "x_1"], "keep": "x_2"}),
    "cross_fitting": ((150, 20, 30), {}),
    "wide": ((70, 50, 40), {}),
    "clusters": ((200, 6, 14), {"cluster": "g", "absorb": "h", "weights": "w"}),
    "two_ways": ((200, 6, 3), {"cluster": ["g", "h"], "endogenous": ["d", "x_5"]}),
    "judges": ((300, 3, 0), {"instruments": "judge", "cluster": "judge"}),
    "unscaled": ((120, 12, 5), {"standardize": False, "cov": "classical"}),
}
MORE_COLUMNS_THAN_ROWS = ("selection", "wide")


def draw(n, controls, instruments):
    # The legacy generator is the one whose stream NumPy promises to keep.
    rng = np.random.RandomState(n + controls)
    W, E, u = rng.randn(n, controls), rng.randn(n, instruments), rng.randn(n)
    g, h, judge = rng.randint(40, size=n), rng.randint(8, size=n), rng.randint(12, size=n)
    d = E[:, :2].sum(1) + 0.5 * W[:, 0] + 0.2 * judge * (instruments == 0) + 0.6 * u + rng.randn(n)
    table = {"y": 3 * (d + W[:, 0] - W[:, 1] + u), "d": d, "g": g, "h": h, "w": 1 + rng.rand(n)}
    table |= {f"x_{j}": column for j, column in enumerate(W.T)} | {f"z_{j}": column for j, column in enumerate(E.T)}
    return pd.DataFrame(table).assign(judge=pd.Categorical(judge))


def fingerprint(array):
    """The shape, two weighted sums that any entry moves, and the count of entries that are not finite."""
    if array.dtype.kind == "U":
        return str(array)
    values = array.astype(float).ravel()
    finite = np.where(np.isfinite(values), values, 0)
    weights = 2 + np.cos(np.arange(len(values)))
    return [*array.shape, float(finite @ weights), float(np.abs(finite) @ weights), int((finite != values).sum())]


def measure(method, sample):
    """By stage: its version, its key with the data's hashes left out, and its numbers."""
    shape, settings = SAMPLES[sample]
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    job = Analysis.from_data(draw(*shape), Spec.of(**roles | settings, method=method, splits=2)).job
    job.digests.update({name: name for name, value in job.inputs.items() if hasattr(value, "shape")})
    held = {}
    return {
        name: {
            "version": stage.version,
            "key": job.key(name, 1)[:16],
            "numbers": {field: fingerprint(a) for field, a in codec.flatten(job.record(name, 1, held)).items()},
        }
        for name, stage in job.stages.items()
    }


def agree(numbers, pinned):
    def close(found, wanted):
        return found == (wanted if isinstance(wanted, str) else pytest.approx(wanted, rel=1e-7, abs=1e-9))

    return numbers.keys() >= pinned.keys() and all(close(numbers[field], pinned[field]) for field in pinned)


def is_stale(found, pinned):
    """Other numbers under the same key, which is what a user's cache would go on serving."""
    return found["key"] == pinned["key"] and not agree(found["numbers"], pinned["numbers"])


def stale_message(method, stage):
    return (
        f"The numbers of the stage {stage!r} of {method!r} have moved, and its version has not, so caches would serve "
        f"the old ones. If the change is meant, raise the stage's version, run `{RECORD}`, and say in "
        "CHANGELOG.md which results it corrects."
    )


def cases():
    selecting = ("refit", "paper")
    return [(m, s) for m in METHODS for s in SAMPLES if m in selecting or s not in MORE_COLUMNS_THAN_ROWS]


def pins(method):
    path = FOLDER / f"{method}.json"
    return json.loads(path.read_text()) if path.exists() else {}


@pytest.mark.parametrize(("method", "sample"), cases())
def test_numbers_move_only_with_a_version(method, sample):
    pinned = pins(method)
    for stage, found in measure(method, sample).items():
        pin = pinned.get(f"{sample}/{stage}")
        assert pin is not None, f"The stage {stage!r} of {method!r} is not pinned. Run `{RECORD}`."
        assert not is_stale(found, pin), stale_message(method, stage)
        assert found["key"] == pin["key"], (
            f"The stage {stage!r} of {method!r} has a new key, so users lose its cached entries. If its version or an "
            f"earlier stage's was raised, run `{RECORD}`. Otherwise restore its name and its parameters' names."
        )


def test_a_changed_variance_formula_is_caught(monkeypatch):
    from hdiv.methods.paper import stages

    monkeypatch.setattr(stages, "cluster_factor", lambda clusters: 1.0)
    with pytest.raises(AssertionError, match="'covariance' of 'paper' have moved"):
        test_numbers_move_only_with_a_version("paper", "clusters")


def record(methods):
    for method in methods:
        old = pins(method)
        new = {f"{s}/{stage}": pin for m, s in cases() if m == method for stage, pin in measure(m, s).items()}
        for name in new.keys() & old.keys():
            if is_stale(new[name], old[name]):
                sys.exit(stale_message(method, name.partition("/")[2]))
            if new[name]["key"] == old[name]["key"]:
                new[name] = old[name]
        lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(pin, ensure_ascii=False)}" for name, pin in new.items())
        (FOLDER / f"{method}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    record(sys.argv[1:] or METHODS)
