"""An analysis: a sample and a specification, turned into a job and then into a result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from hdiv.checks.registry import CHECKS
from hdiv.fitting.assemble import Ran, assemble
from hdiv.fitting.jobs import build_job, checks_job, learning_stages, stage_inputs
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Spec
from hdiv.inference.estimates import Estimates
from hdiv.pipeline.job import Job, Progress, run_job
from hdiv.pipeline.store import SharedStages, Store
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
    is_shown: ClassVar[bool] = True
    """If not, only the intervals and warnings are read, so slow statistics on which no warning rests are left out."""

    @classmethod
    def from_data(cls, data: Any, spec: Spec, store: Store | None = None) -> "Analysis":
        # A shallow copy keeps the rows and columns that the frame has now.
        held = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        return cls(build_sample(data, spec), spec, store, held)

    @cached_property
    def job(self) -> Job:
        spec, store = self.spec, self.store
        inputs = stage_inputs(self.sample, spec.estimator, spec.own_tuning, spec.learner) | {"is_shown": self.is_shown}
        if spec.learner and store is None:
            # Questions that refit, such as a balance test, then learn only their own outcome.
            store = SharedStages([stage.name for stage in learning_stages(spec.estimator)], None)
        return build_job(spec.method, inputs, spec.seed, spec.splits, store, diagnostics=self.diagnostics)

    def run(
        self, n_jobs: int | None = -1, progress: Progress | None = None, plan: dict[str, list[int]] | None = None
    ) -> Result:
        """Compute what the store lacks, and pool. A flow passes the `plan` that its tasks have carried out."""
        job, threads = self.job, self.threads(n_jobs)
        remaining = job.plan() if plan is None else {name: [] for name in plan}
        run = Ran(job, job, run_job(job, remaining, threads, progress), job.counts(plan or remaining))
        if self.spec.learner:
            with single_threaded_blas():
                checked = checks_job(self.spec.estimator, job, run.records, self.diagnostics)
            missing = checked.plan()
            records = run.records | run_job(checked, missing, threads)
            run = Ran(job, checked, records, checked.counts(missing) | run.counts)

        def refit(sample: Sample, spec: Any, diagnostics: bool) -> Estimates:
            return Analysis(sample, spec, job.store, self.data, diagnostics and self.diagnostics).run(n_jobs).record

        with single_threaded_blas():
            found = assemble(self.data, self.sample, self.spec, run, CHECKS if self.diagnostics else {})
        return Result(replace(found, refit=refit))

    def threads(self, n_jobs: int | None) -> int:
        return min(thread_count(n_jobs), affordable_threads(self.sample.shape, self.spec))
