import pickle
import subprocess
import sys

import numpy as np
import pytest

import hdiv
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.spec import Spec
from hdiv.pipeline.store import entries, store_at
from hdiv.sample import build, matrix
from hdiv.tasks.batches import InStore
from hdiv.tasks.work import StageWork


def test_a_worker_rebuilds_the_job_from_a_small_reference(iv_frame, tmp_path):
    store, spec = store_at(tmp_path), Spec.of(formula="y ~ x_0 + [d ~ z_0 + z_1]", method="paper")
    job = Analysis.from_data(iv_frame(5000), spec, store).job
    sent = pickle.dumps(InStore(StageWork(job, "paper"), store))
    assert len(sent) < 3000
    stored = entries(store)
    InStore(StageWork(job, "paper"), store)
    assert len(entries(store)) == len(stored)
    received = pickle.loads(sent)
    assert received.work().job.key("covariance", 3) == job.key("covariance", 3)
    assert received.work() is pickle.loads(sent).work()
    received.version = "0.0.1"
    with pytest.raises(hdiv.InputError, match="Install the same"):
        received.work()


def test_another_process_maps_data_on_disk_and_rebuilds_their_codes(iv_frame, tmp_path, monkeypatch):
    monkeypatch.setattr(build, "on_disk", lambda shape, spec: True)
    monkeypatch.setattr(matrix, "CODED_FROM", 0)
    frame = iv_frame(2000).assign(judge=lambda f: f.z_0.rank() // 100, court=np.arange(2000) % 7)
    store, spec = store_at(tmp_path), Spec.of(formula="y ~ x_0 + [d ~ z_1 + C(judge)]", absorb="court", splits=1)
    job = Analysis.from_data(frame, spec, store).job
    reference = InStore(StageWork(job, "refit"), store)
    assert list(reference.mapped) == ["columns.dense"]
    worker = "import pickle, sys; pickle.load(sys.stdin.buffer).work().run('covariance', 0)"
    subprocess.run([sys.executable, "-c", worker], input=pickle.dumps(reference), check=True)
    assert job.plan()["covariance"] == []
    assert job.record("covariance", 0).estimate == Analysis.from_data(frame, spec).job.record("covariance", 0).estimate
