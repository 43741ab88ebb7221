"""An analysis: a sample and a specification, turned into a job and then into a result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from hdiv.checks.registry import CHECKS
from hdiv.fitting.assemble import assemble
from hdiv.fitting.jobs import build_job, stage_inputs
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Spec
from hdiv.inference.estimates import Estimates
from hdiv.pipeline.job import Job, Progress, run_job
from hdiv.pipeline.store import Store
from hdiv.pipeline.threads import single_threaded_blas, thread_count
from hdiv.sample.build import build_sample
from hdiv.sample.needs import affordable_threads
from hdiv.sample.sample import Sample


@dataclass(frozen=True)
class Analysis:
    sample: Sample
    spec: Spec
    store: Store | None = None
    data: Any = None
    """What the sample came from. A balance test reads it again, and results by row take its index."""
    diagnostics: bool = True
    """Whether the checks run."""

    @classmethod
    def from_data(cls, data: Any, spec: Spec, store: Store | None = None) -> "Analysis":
        # A shallow copy keeps the rows and columns that the frame has now.
        held = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        return cls(build_sample(data, spec), spec, store, held)

    @cached_property
    def job(self) -> Job:
        inputs = stage_inputs(self.sample, self.spec.estimator, self.spec.own_tuning)
        spec = self.spec
        return build_job(spec.method, inputs, spec.seed, spec.splits, self.store, diagnostics=self.diagnostics)

    def run(
        self, n_jobs: int | None = -1, progress: Progress | None = None, plan: dict[str, list[int]] | None = None
    ) -> Result:
        """Compute what the store lacks, and pool. A flow passes the `plan` that its tasks have carried out."""
        remaining = self.job.plan() if plan is None else {name: [] for name in plan}
        records = run_job(self.job, remaining, self.threads(n_jobs), progress)

        def refit(sample: Sample, spec: Any, diagnostics: bool) -> Estimates:
            return Analysis(sample, spec, self.store, self.data, diagnostics and self.diagnostics).run(n_jobs).record

        checks = CHECKS if self.diagnostics else {}
        with single_threaded_blas():
            found = assemble(self.data, self.sample, self.spec, self.job, records, plan or remaining, checks)
        return Result(replace(found, refit=refit))

    def threads(self, n_jobs: int | None) -> int:
        return min(thread_count(n_jobs), affordable_threads(self.sample.shape, self.spec))
