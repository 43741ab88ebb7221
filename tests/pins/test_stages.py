"""Every stage's numbers, held beside its version, so that a cache cannot serve numbers from an older formula.

To record a new stage, or a stage whose version you have raised, run this file with `python`.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hdiv.dependence.clusters import Clusters
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.jobs import on_demand_job
from hdiv.fitting.spec import Spec
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline import codec

PINS = Path(__file__).with_name("stages.json")
RECORD = "python tests/pins/test_stages.py"
SAMPLES = {
    "few": ((120, 4, 2), {"targets": "all"}),
    "selection": ((60, 70, 1), {"targets": ["d", "x_1"], "keep": "x_2"}),
    "cross_fitting": ((150, 20, 30), {}),
    "wide": ((70, 50, 40), {}),
    "clusters": ((200, 6, 14), {"cluster": "g", "absorb": "h", "weights": "w"}),
    "two_ways": ((200, 6, 3), {"cluster": ["g", "h"], "endogenous": ["d", "x_5"]}),
    "judges": ((300, 3, 0), {"instruments": "judge", "cluster": "judge"}),
    "time": ((200, 6, 14), {"time": "g", "cluster": "judge", "weights": "w"}),
    "space": ((200, 6, 3), {"coordinates": ["x_4", "x_5"], "absorb": "h"}),
    "shares": ((200, 6, 1), {"shares": "s_*", "targets": "all"}),
    "newey_west": ((200, 6, 2), {"time": "g", "cov": "newey_west(2)"}),
    "conley": ((200, 6, 2), {"coordinates": ["x_4", "x_5"], "cov": "conley(50)"}),
    "akm": ((200, 6, 1), {"shares": "s_*", "cov": "akm"}),
    "stack": ((200, 3, 2), {"learner": "stack", "cluster": "g", "absorb": "h", "weights": "w"}),
    "forest": ((120, 3, 0), {"learner": "forest", "instruments": "judge", "tuning": {"folds": 2}}),
    "binary": ((200, 3, 1), {"formula": "y ~ x_0 + x_1 + [I(d > 0) ~ I(z_0 > 0)]", "weights": "w"}),
    "unscaled": ((120, 12, 5), {"standardize": False, "cov": "classical"}),
}
MORE_COLUMNS_THAN_ROWS = ("selection", "wide")
BY_DEFAULT_ALONE = ("time", "space", "shares", "newey_west", "conley", "akm", "stack", "forest")
"""A kind of error or a learner is the same for every method."""
ON_DEMAND = ("time", "few", "selection", "clusters", "two_ways", "judges", "unscaled")


def draw(n, controls, instruments):
    # The legacy generator is the one whose stream NumPy promises to keep.
    rng = np.random.RandomState(n + controls)
    W, E, u = rng.randn(n, controls), rng.randn(n, instruments), rng.randn(n)
    g, h, judge = rng.randint(40, size=n), rng.randint(8, size=n), rng.randint(12, size=n)
    d = E[:, :2].sum(1) + 0.5 * W[:, 0] + 0.2 * judge * (instruments == 0) + 0.6 * u + rng.randn(n)
    table = {"y": 3 * (d + W[:, 0] - W[:, 1] + u), "d": d, "g": g, "h": h, "w": 1 + rng.rand(n)}
    table |= {f"x_{j}": column for j, column in enumerate(W.T)} | {f"z_{j}": column for j, column in enumerate(E.T)}
    table |= {f"s_{j}": np.exp(-((E.sum(1) - centre) ** 2)) for j, centre in enumerate(np.linspace(-3, 3, 8))}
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
    """By stored stage: its key, with the data's hashes left out, and its numbers."""
    shape, settings = SAMPLES[sample]
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
    roles = {} if "formula" in settings else roles
    job = Analysis.from_data(draw(*shape), Spec.of(**roles | settings, method=method, splits=2)).job
    hashed = (name for name, value in job.inputs.items() if hasattr(value, "shape") or name == "learner")
    job.digests.update({name: name for name in hashed})
    jobs = [job, on_demand_job(job)] if method == "refit" and sample in ON_DEMAND else [job]
    held = {}
    return {
        f"{method}/{sample}/{name}": {
            "key": each.key(name, 1)[:16],
            "numbers": {field: fingerprint(a) for field, a in codec.flatten(each.record(name, 1, held)).items()},
        }
        for each in jobs
        for name in each.stages
    }


def agree(found, pinned):
    def close(numbers, wanted):
        return numbers == wanted or numbers == pytest.approx(wanted, rel=1e-7, abs=1e-9)

    numbers, wanted = found["numbers"], pinned["numbers"]
    return numbers.keys() == wanted.keys() and all(close(numbers[field], wanted[field]) for field in wanted)


def check_not_stale(name, found, pinned):
    """Other numbers under the same key are what a user's cache would go on serving. A key may move freely."""
    assert agree(found, pinned) or found["key"] != pinned["key"], (
        f"The numbers of {name} have moved, and its version has not, so caches would serve the old ones. If the change "
        f"is meant, raise the stage's version, run `{RECORD}`, and say in CHANGELOG.md which results it corrects."
    )


def cases():
    every = [(m, s) for m in METHODS for s in SAMPLES if m == "refit" or s not in BY_DEFAULT_ALONE]
    every = [(m, s) for m, s in every if method_named(m).is_linear != (s == "binary")]
    return [(m, s) for m, s in every if method_named(m).selects or s not in MORE_COLUMNS_THAN_ROWS]


@cache
def pins():
    return json.loads(PINS.read_text())


@pytest.mark.parametrize(("method", "sample"), cases())
def test_numbers_move_only_with_a_version(method, sample):
    for name, found in measure(method, sample).items():
        assert name in pins(), f"{name} is not pinned. Run `{RECORD}`."
        check_not_stale(name, found, pins()[name])
        assert agree(found, pins()[name]), f"{name} has a new version and new numbers. Run `{RECORD}`."


def test_a_changed_variance_formula_is_caught(monkeypatch):
    monkeypatch.setattr(Clusters, "cluster_factor", 1.0)
    with pytest.raises(AssertionError, match="paper/clusters/covariance have moved"):
        test_numbers_move_only_with_a_version("paper", "clusters")


if __name__ == "__main__":
    new = {name: pin for case in cases() for name, pin in measure(*case).items()}
    for name in new.keys() & pins().keys():
        check_not_stale(name, new[name], pins()[name])
        if agree(new[name], pins()[name]):
            new[name]["numbers"] = pins()[name]["numbers"]  # rounding would show as a change
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(pin, ensure_ascii=False)}" for name, pin in new.items())
    PINS.write_text(f"{{\n{lines}\n}}\n")
