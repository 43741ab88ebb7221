"""`hdiv.audit`, and the course of an audit, which is the same on threads and in a flow."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

from hdiv.auditing.audit import Audit
from hdiv.auditing.plan import AuditPlan, Trial
from hdiv.auditing.subject import Subject
from hdiv.auditing.trials import TrialRecord, Trials
from hdiv.errors import InputError
from hdiv.fitting.api import Names
from hdiv.pipeline.job import Progress
from hdiv.pipeline.store import open_store
from hdiv.pipeline.threads import thread_count, thread_map
from hdiv.report.numbers import counted
from hdiv.report.progress import progress_bar
from hdiv.sample.needs import affordable_threads
from hdiv.settings import AuditKeys

CarryOut = Callable[[Sequence[Trial], float], Mapping[Trial, TrialRecord]]
"""Runs some trials, given the seconds that one takes on average."""


def audit(
    data: Any,
    formula: str | None = None,
    *,
    methods: Names | Mapping[str, Mapping[str, Any]] = None,
    reps: int = AuditKeys.reps,
    placebos: int | None = None,
    level: float = 0.95,
    n_jobs: int | None = -1,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | Progress = False,
    **settings: Any,
) -> Audit:
    """Measure how often each method's interval holds a known coefficient, on samples rebuilt from these data.

    Rebuilt samples keep the real controls, instruments, effects and weights, and have new errors that depend on each
    other as the real ones do. The audit takes the instruments to be valid, and cannot see whether they are.

    Args:
        methods: The methods to compare, by default "refit", "ujive" and "2sls". To compare tunings, give a dict from
            labels to `method`, `learner`, `tuning` and `splits`, such as {"learned": {"learner": "stack"}}.
        reps: How many samples to rebuild.
        placebos: How many times to shuffle the instruments. By default a quarter of `reps`.
        level: The level of the intervals.
        cache: A folder or an fsspec URL that keeps a small record of each fit, so that an audit resumes.
        progress: True for the expected time and a bar on stderr, or a function of the fits done and their total.
        **settings: Those of `hdiv.fit`. A `method` is one more to audit, and each key of `tuning` goes to the methods
            that have it.

    Returns:
        An `Audit`. Print it for the verdict. Its `table` has a row for each method.

    Raises:
        InputError: The data or a setting cannot be used, or every method refuses the data.

    Examples:
        >>> import hdiv
        >>> people = hdiv.simulate.savings().query("30 < income < 40 and 35 < age < 55")
        >>> found = hdiv.audit(people, "assets ~ [member ~ eligible]", methods=["2sls", "ols"], reps=40)
        >>> found.table.verdict.to_dict()
        {'2sls': 'holds', 'ols': 'fails'}
    """
    plan = AuditPlan.of({"formula": formula} | settings, methods, reps, placebos, level)
    threads = thread_count(n_jobs)
    trials = Trials(Subject.read(data, plan.base), plan, open_store(cache), n_jobs)
    threads = min(threads, affordable_threads(trials.base.shape, plan.base))

    def carry_out(some: Sequence[Trial], seconds_each: float) -> dict[Trial, TrialRecord]:
        records = {}
        with progress_bar("fits") if progress is True and some else nullcontext(progress) as report:

            def run(place: int) -> None:
                records[some[place]] = trials.run(some[place])
                if callable(report):
                    report(len(records), len(some))

            list(thread_map(threads)(run, range(len(some))))
        return records

    def say(text: str) -> None:
        if progress is True:
            print(text, file=sys.stderr)

    return conduct(trials, carry_out, threads, say)


def conduct(trials: Trials, carry_out: CarryOut, workers: int, say: Callable[[str], None]) -> Audit:
    """Fit the real data, time one trial of each kind, say how long the rest will take, and carry them out."""
    real = trials.real_fits()
    refusals = {label: fit for label, fit in real.items() if isinstance(fit, str)}
    if len(refusals) == len(real):
        reasons = " ".join(f"{label}: {why}" for label, why in refusals.items())
        raise InputError(f"No method can fit these data, so there is nothing to audit. {reasons}")
    every = trials.of(label for label in real if label not in refusals)
    records = {trial: record for trial in every if (record := trials.stored(trial))}
    cached = len(records)

    timings: dict[tuple[str, str], float] = {}
    for trial in every:
        if trial not in records and (trial.label, trial.kind) not in timings:
            records[trial] = trials.run(trial)
            timings[trial.label, trial.kind] = records[trial].seconds
    rest = [trial for trial in every if trial not in records]
    seconds = sum(timings[trial.label, trial.kind] for trial in rest)
    say(expected_time(len(every), cached, seconds, workers))
    records |= carry_out(rest, seconds / max(len(rest), 1))
    fits = {"computed": len(every) - cached, "cached": cached}
    return Audit.of(trials, real, {trial: records[trial] for trial in every}, fits)


def expected_time(fits: int, cached: int, seconds: float, workers: int) -> str:
    start = f"The audit takes {counted(fits, 'fit')}"
    if cached == fits:
        return f"{start}, all of which are in the cache."
    start += f", of which {cached:,} are in the cache." if cached else "."
    if workers == 1 or _duration(seconds) == _duration(seconds / workers):
        return f"{start} Expected time: about {_duration(seconds)}."
    # Small fits spend much of their time in Python, where threads take turns.
    return f"{start} Expected time: between {_duration(seconds / workers)} and {_duration(seconds)}."


def _duration(seconds: float) -> str:
    for unit, length in (("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return counted(round(seconds / length), unit)
    return counted(max(round(seconds), 1), "second")
