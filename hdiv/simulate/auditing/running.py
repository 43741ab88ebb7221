"""The course of an audit, which is the same on threads and in a flow."""

from collections.abc import Callable, Mapping, Sequence

from hdiv.errors import InputError
from hdiv.report.numbers import counted
from hdiv.simulate.auditing.audit import Audit
from hdiv.simulate.auditing.plan import Trial
from hdiv.simulate.auditing.trials import Record, Trials

CarryOut = Callable[[Sequence[Trial], float], Mapping[Trial, Record]]
"""Runs some trials, given the seconds that one takes on average."""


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
