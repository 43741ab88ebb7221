"""Fit each method to the real data, to rebuilt samples and to placebos. Each trial leaves one small record."""

import json
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import hdiv
from hdiv.arrays import Floats, Ints, json_array
from hdiv.auditing.curves import curves_in
from hdiv.auditing.first_stage import design_of
from hdiv.auditing.placebos import NoPlacebos, Placebos, choose_placebos
from hdiv.auditing.plan import PLACEBO, REBUILT, AuditPlan, Trial
from hdiv.auditing.subject import Subject
from hdiv.auditing.truth import Truth, with_variables
from hdiv.errors import ConvergenceError, InputError
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.jobs import stage_versions
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Spec
from hdiv.inference.student import tested
from hdiv.linalg.jackknife import EXACT_BELOW
from hdiv.pipeline import codec
from hdiv.pipeline.stage import digest
from hdiv.pipeline.store import SharedStages, Store
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.sample.sample import Sample

STAGE = "audit"
NONLINEAR = "nonlinear_controls"
_VERSION = 3
"""Raise it whenever rebuilt samples, placebos or the record change."""
_STREAMS = {"truth": 0, REBUILT: 1, PLACEBO: 2}
_SALT = 0x61756469
"""So that no draw repeats those of data that were simulated with the same seed."""


@dataclass(frozen=True)
class TrialRecord:
    bounds: Floats
    """For each target: the estimate, and the interval's lower and upper end. NaN where there is none."""
    text: np.ndarray
    """JSON, as bytes, of the warnings' codes and of any error."""
    seconds: float

    @property
    def warnings(self) -> list[str]:
        return json.loads(self.text.tobytes())["warnings"]

    @property
    def error(self) -> str:
        return json.loads(self.text.tobytes())["error"]


class _TrialAnalysis(Analysis):
    """An audit spreads whole fits over its threads. A trial must not fail, and be stored so, for want of memory."""

    is_shown = False

    def threads(self, n_jobs: int | None) -> int:
        return 1


class Refitter:
    """One method on one set of controls and instruments, for any outcome and endogenous regressors."""

    def __init__(self, subject: Subject, base: Sample, spec: Spec, cache: Store | None) -> None:
        if not spec.estimator.is_linear:
            raise InputError("It needs a binary treatment, and the rebuilt one is continuous.")
        self.spec = spec
        self.sample = subject.sample(spec)
        self._rows: Ints | slice = slice(None)
        if self.sample.nobs < base.nobs:
            self._rows = np.flatnonzero(1 - design_of(base).everything.leverage > EXACT_BELOW)
            if len(self._rows) != self.sample.nobs:
                raise InputError("It drops rows that are fitted all but exactly. Leave those out of the data.")
        # Whatever has the same key after the variables have changed does not read them.
        variables = subject.variables()
        first, second = (
            self._analysis(changed, None).job
            for changed in (variables, {name: np.roll(values, 1) for name, values in variables.items()})
        )
        self.shared_stages = [name for name in first.stages if first.key(name, 0) == second.key(name, 0)]
        self._store = SharedStages(self.shared_stages, cache)
        # No stage that reads a changing input is stored, so those need not be hashed.
        self._digests = {name: own if own == second.digests[name] else "changes" for name, own in first.digests.items()}

    def fit_real(self, n_jobs: int | None) -> Result:
        return self._run(Analysis(self.sample, self.spec, self._store), n_jobs)

    def fit(self, variables: Mapping[str, Floats]) -> Result:
        return self._run(self._analysis(variables, self._store), 1)

    def _analysis(self, variables: Mapping[str, Floats], store: Store | None) -> Analysis:
        sample = with_variables(self.sample, variables, self._rows, self.spec.standardize)
        return _TrialAnalysis(sample, self.spec, store)

    def _run(self, analysis: Analysis, n_jobs: int | None) -> Result:
        analysis.job.digests.update(self._digests)
        return analysis.run(n_jobs)


class Trials:
    """Carries out an audit's trials, in any order and from any thread. A trial's numbers depend on nothing else."""

    def __init__(self, subject: Subject, plan: AuditPlan, store: Store | None, n_jobs: int | None = 1) -> None:
        self.subject = subject
        self.plan = plan
        self.store = store
        self.n_jobs = n_jobs
        self.base = subject.sample(plan.base)
        self.targets = [name for name in self.base.targets if name not in self.base.unidentified]
        self._refitters: dict[str, Refitter] = {}
        self._lock = threading.Lock()

    @cached_property
    def truth(self) -> Truth:
        """Where the controls act along curves, the linear model is fitted to what those leave."""
        sample, variables, curves = self.base, self.subject.variables(), {}
        reference = self._reference(sample)
        if reference.record.has_warning(NONLINEAR):
            # Data that the stack refuses are still audited, and `Findings` then lets no straight line hold.
            with suppress(InputError):
                curves = curves_in(self.subject, self.plan.base, self.store)
            variables = {name: values - curves.get(name, 0) for name, values in variables.items()}
            sample = with_variables(sample, variables, slice(None), self.plan.base.standardize)
            reference = self._reference(sample)
        with single_threaded_blas():
            return Truth(sample, variables, reference, self._rng("truth", 0), curves)

    def _reference(self, sample: Sample) -> Result:
        targeted = sample.with_targets(sample.endogenous or self.targets[:1])
        return Analysis(targeted, self.plan.base, self.store).run(self.n_jobs)

    @cached_property
    def placebos(self) -> Placebos | NoPlacebos:
        with single_threaded_blas():
            return choose_placebos(self.subject.rows.dependence, self.subject)

    @property
    def why_no_placebos(self) -> str | None:
        """If some were asked for, and none would be honest."""
        if self.plan.placebos and self.base.instruments and isinstance(self.placebos, NoPlacebos):
            return self.placebos.reason
        return None

    def refitter(self, label: str) -> Refitter:
        with self._lock, single_threaded_blas():
            if label not in self._refitters:
                self._refitters[label] = Refitter(self.subject, self.base, self.plan.specs[label], self.store)
            return self._refitters[label]

    def real_fits(self) -> dict[str, Result | str]:
        """Each method's fit to the real data, or why it refuses them."""
        fits: dict[str, Result | str] = {}
        for label in self.plan.specs:
            try:
                fits[label] = self.refitter(label).fit_real(self.n_jobs)
            except (InputError, ConvergenceError) as error:
                fits[label] = str(error)
        return fits

    def of(self, labels: Iterable[str]) -> list[Trial]:
        """All the trials of some methods, with the first samples first."""
        series = [(label, REBUILT, self.plan.reps) for label in labels]
        placebos = 0 if self.why_no_placebos else self.plan.placebos
        series += [(label, PLACEBO, placebos) for label, *_ in series if self.refitter(label).sample.instruments]
        trials = [Trial(label, kind, number) for label, kind, count in series for number in range(count)]
        return sorted(trials, key=lambda trial: trial.number)

    def stored(self, trial: Trial) -> TrialRecord | None:
        arrays = self.store and self.store.get(STAGE, self._key(trial))
        return codec.restore(TrialRecord, arrays) if arrays else None

    def run(self, trial: Trial) -> TrialRecord:
        """From the store if it is there, as when a task is tried again."""
        if (record := self.stored(trial)) is not None:
            return record
        # The clock must not count what is done only once.
        truth = self.truth
        refitter = self.refitter(trial.label)
        rng = self._rng(trial.kind, trial.number)
        start = time.perf_counter()
        bounds = np.full((len(self.targets), 3), np.nan)
        text: dict[str, object] = {"warnings": [], "error": ""}
        try:
            with single_threaded_blas():
                sample = refitter.sample
                if trial.kind == REBUILT:
                    result = refitter.fit(truth.draw(rng))
                else:
                    assert not isinstance(self.placebos, NoPlacebos)
                    sample = self.placebos.draw(self.subject, rng).sample(refitter.spec)
                    result = _TrialAnalysis(sample, refitter.spec).run()
            bounds = self.bounds(result)
            # Notices on how the data were read say nothing about the interval.
            text["warnings"] = sorted({notice.code for notice in result.warnings if notice not in sample.notices})
        except (InputError, ConvergenceError) as error:
            text["error"] = str(error)
        record = TrialRecord(bounds, json_array(text), time.perf_counter() - start)
        if self.store is not None:
            self.store.put(STAGE, self._key(trial), codec.flatten(record))
        return record

    def bounds(self, result: Result) -> Floats:
        """As in a `TrialRecord`. The ends are those of `conf_int`, without its table, which is slow to build."""
        found = tested(result.params, result.std_errors, result.dof.to_numpy(), self.plan.level)
        bounds = np.column_stack([found["estimate"], found["lower"], found["upper"]])
        rows = dict(zip(result.record.targets, bounds, strict=True))
        return np.array([rows.get(name, np.full(3, np.nan)) for name in self.targets])

    def _rng(self, stream: str, number: int) -> np.random.Generator:
        """The same for every method, so that all are compared on the same samples."""
        return np.random.default_rng([_SALT, self.plan.base.seed, _STREAMS[stream], number])

    def _key(self, trial: Trial) -> str:
        return digest([self._method_keys[trial.label], trial.kind, trial.number])

    @cached_property
    def _method_keys(self) -> dict[str, str]:
        """Warnings are not stages, so only the release's number can say that they have changed."""
        code = [_VERSION, hdiv.__version__, stage_versions()]
        shared = [STAGE, code, self.subject.key, self.plan.base.to_dict(), self.plan.level]
        return {label: digest([shared, spec.to_dict()]) for label, spec in self.plan.specs.items()}
