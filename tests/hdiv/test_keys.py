"""A stage's key covers all that the stage can read."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.dependence.base import Dependence
from hdiv.dependence.kinds import as_arrays, from_arrays
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.jobs import on_demand_job
from hdiv.fitting.spec import Spec
from hdiv.linalg.columns import Columns
from hdiv.pipeline import codec
from hdiv.pipeline.job import Job
from hdiv.pipeline.stage import digest

from .helpers import LINEAR_METHODS, hold_dummies_as_codes, sample_of


def twins():
    """Whole numbers that were demeaned by pair have the same bits whether or not pairs are absorbed."""
    rng = np.random.default_rng(0)
    z, u, v = rng.integers(2, size=300), rng.integers(-5, 5, size=300), rng.integers(3, size=300)
    raw = pd.DataFrame({"z": z, "d": 3 * z + v + (u > 0), "pair": np.arange(300) // 2}).assign(y=lambda f: f.d + u)
    data = raw[["y", "d", "z"]] - raw.groupby("pair").transform("mean")
    return data.assign(pair=raw.pair, family=raw.pair // 2, town=rng.integers(40, size=300))


@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_fits_that_differ_only_in_their_effects_or_clusters_do_not_share_results(tmp_path, method):
    for cluster in (None, "town"):
        for absorb in (None, "pair", "family"):
            settings = {"method": method, "cluster": cluster, "absorb": absorb, "splits": 1}
            cached, fresh = (hdiv.fit(twins(), "y ~ [d ~ z]", **settings, cache=cache) for cache in (tmp_path, None))
            pd.testing.assert_frame_equal(cached.tidy(), fresh.tidy(), check_exact=True)
            if fresh.instruments:
                assert cached.weak_iv_set() == fresh.weak_iv_set()
                pd.testing.assert_frame_equal(cached.first_stage(), fresh.first_stage(), check_exact=True)


def from_what_is_hashed(value):
    if isinstance(value, Columns):
        return Columns.from_arrays(value.content())
    if isinstance(value, Dependence):
        return from_arrays(as_arrays(value))
    if isinstance(value, list):
        return [from_what_is_hashed(each) for each in value]
    # Any other object could hold more than its digest sees.
    assert isinstance(value, np.ndarray | bool | int | float | str | None), type(value)
    assert not isinstance(value, np.ndarray) or value.dtype != object
    return value


@pytest.mark.parametrize("form", ["dense", "coded", "selected"])
@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_every_stage_gives_its_record_from_what_its_key_hashes(iv_frame, monkeypatch, method, form):
    frame = iv_frame(240, 3, 5).assign(w=lambda f: 1 + f.x_0**2, g=np.arange(240) % 40, h=np.arange(240) // 20)
    frame["judge"] = np.random.default_rng(0).integers(12, size=240).astype(str)
    roles = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": ["z_*", "judge"]}
    spec = Spec.of(**roles, method=method, absorb="h", cluster="g", weights="w", splits=1)
    if form == "coded":
        hold_dummies_as_codes(monkeypatch)
    if form == "selected":
        if "controls" not in spec.estimator.tuning_keys:
            pytest.skip("It has no choice of what to do with controls.")
        spec = replace(spec, tuning=replace(spec.tuning, controls="select"))
    analysis = Analysis.from_data(frame, spec)
    jobs = [analysis.job, on_demand_job(analysis.job)] if spec.estimator.uses_instruments else [analysis.job]
    for job in jobs:
        read = {name for stage in job.graph.values() for name in stage.reads} & job.inputs.keys()
        inputs = job.inputs | {name: from_what_is_hashed(job.inputs[name]) for name in read}
        rebuilt, held, again = Job(list(job.graph.values()), [], inputs, job.seed, 1, None), {}, {}
        for name, stage in job.stages.items():
            assert stage.settled_by in (None, *job.upstream[name])
            assert rebuilt.key(name, 0) == job.key(name, 0)
            found, expected = codec.flatten(rebuilt.record(name, 0, again)), codec.flatten(job.record(name, 0, held))
            for field, values in expected.items():
                np.testing.assert_allclose(found[field], values, rtol=1e-7, atol=1e-9, err_msg=f"{name}.{field}")


def test_every_array_of_the_columns_is_in_their_digest(monkeypatch):
    hold_dummies_as_codes(monkeypatch)
    coded = sample_of(hdiv.fit(twins(), "y ~ [d ~ z + C(town)]", absorb=["family", "pair"], splits=1)).columns
    for columns in (coded, coded.densified()):
        arrays = columns.arrays()
        for name, array in arrays.items():
            if array.size:
                assert digest(Columns.from_arrays(arrays | {name: array + 1})) != digest(columns), name
