import pytest

import hdiv
from hdiv.analysis import Analysis
from hdiv.pipeline.housekeeping import entries
from hdiv.pipeline.store import store_at
from hdiv.spec import Spec
from hdiv.tasks.references import publish, published_job


def test_a_worker_rebuilds_the_job_from_a_small_reference(iv_frame, tmp_path):
    store, spec = store_at(tmp_path), Spec.of(formula="y ~ x_0 + [d ~ z_0 + z_1]", method="paper")
    job = Analysis.from_data(iv_frame(5000), spec, store).job
    reference = publish(job, "paper", store)
    assert len(reference) < 3000
    stored = len(entries(store))
    assert (publish(job, "paper", store), len(entries(store))) == (reference, stored)
    assert published_job(reference).key("covariance", 3) == job.key("covariance", 3)
    with pytest.raises(hdiv.InputError, match="Install the same"):
        published_job(reference.replace(hdiv.__version__, "0.0.1", 1))
