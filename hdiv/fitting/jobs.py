"""From a method and a sample to a job: the inputs that every stage may read, and the stages that apply."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hdiv.arrays import Bools
from hdiv.checks.moments import MOMENT_STAGES
from hdiv.checks.registry import fit_stages, question_stages
from hdiv.checks.signal_moments import SIGNAL_MOMENTS
from hdiv.dependence.base import Dependence
from hdiv.dependence.kinds import KINDS, as_arrays, from_arrays
from hdiv.first_stage.leave_out import is_left_out
from hdiv.learners.cross_fitting import FOLD_STAGES, FOLDS, Learned, learner_inputs
from hdiv.learners.learner import Learner
from hdiv.linalg.columns import Columns
from hdiv.methods.method import SHARED_STAGES, Method
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline.job import Job, needed_for
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.pipeline.store import Store
from hdiv.sample.needs import can_keep
from hdiv.sample.sample import Sample, exogenous_columns

VIEWS = ("D", "X", "Z", "given_y", "given_D", "given_Z")
"""Inputs that `build_job` derives from the others. A stage that reads one is not recomputed when the rest changes.

A learner's stages replace y, D, X and Z, and read the `given` ones.
"""
_EVERY_MOMENT_STAGE = (*MOMENT_STAGES, SIGNAL_MOMENTS)


def stage_versions() -> dict[str, list[tuple[str, int]]]:
    """All that says which numbers this code gives."""
    lists: dict[str, Iterable[Stage | type[Dependence]]] = {}
    for method in map(method_named, METHODS):
        lists[method.name] = (*learning_stages(method), *method.stages)
    lists[""] = (*SHARED_STAGES, *_EVERY_MOMENT_STAGE, *fit_stages(), *KINDS)
    return {name: [(each.name, each.version) for each in listed] for name, listed in lists.items()}


def learning_stages(method: Method) -> tuple[Stage, ...]:
    return (*FOLD_STAGES, *method.learning.stages) if method.learning else ()


def own_stages(method: Method, inputs: Inputs) -> list[Stage]:
    """Those that lead to the estimate, which is the last."""
    learning = learning_stages(method) if "learner" in inputs else ()
    stages = _applying([*learning, *SHARED_STAGES, *method.stages], inputs)
    return needed_for([stages[-1].name], stages)


def build_job(
    name: str,
    inputs: Inputs,
    seed: int,
    splits: int,
    store: Store | None,
    digests: dict[str, str] | None = None,
    diagnostics: bool = True,
) -> Job:
    """The job of the method so named. Its first output is the estimate, and any others are diagnostics.

    With a learner the others are what it learned, and the diagnostics wait for `checks_job`.
    """
    method = method_named(name)
    inputs = _with_views(inputs)
    if "learner" in inputs:
        stages = own_stages(method, inputs)
        outputs = [stages[-1].name, *(stage.name for stage in stages if stage.stored and stage.record is Learned)]
        return Job(stages, outputs, inputs, seed, splits, store, digests)
    checks = _applying(fit_stages() if diagnostics else [], inputs)
    outputs = [stage.name for stage in (method.stages[-1], *checks) if stage.stored]
    stages = _applying([*SHARED_STAGES, *method.stages, *_EVERY_MOMENT_STAGE, *checks], inputs)
    return Job(needed_for(outputs, stages), outputs, inputs, seed, splits, store, digests)


def checks_job(method: Method, learning: Job, records: dict[str, list[Any]], diagnostics: bool) -> Job:
    """The diagnostics of a fit with a learner. They run once, on the splits' mean predictions.

    No split's prediction for a row saw that row, so neither did their mean.
    """
    assert method.learning is not None
    held = {name: _mean(records[name]) for name in learning.outputs[1:]}
    every = _applying(learning_stages(method), learning.inputs)
    pooled = Job(every, [], learning.inputs, learning.seed, 1, None)
    inputs = {name: value for name, value in learning.inputs.items() if name != "learner"}
    inputs = _with_views(inputs | {name: pooled.record(name, 0, held) for name in method.learning.for_checks})
    checks = _applying(fit_stages() if diagnostics else [], inputs)
    outputs = [stage.name for stage in checks if stage.stored]
    own = method.stages if method.is_linear else ()
    stages = _applying([*SHARED_STAGES, *own, *_EVERY_MOMENT_STAGE, *checks], inputs)
    wanted = [*outputs, *(stage.name for stage in own)]
    return Job(needed_for(wanted, stages), outputs, inputs, learning.seed, learning.splits, learning.store)


def _mean(splits: list[Learned]) -> Learned:
    return Learned(np.mean([split.values for split in splits], axis=0), {}, {})


def on_demand_job(fit: Job) -> Job:
    """The stages that a result can run later. They share the fit's cache."""
    stages = _applying([*SHARED_STAGES, *_EVERY_MOMENT_STAGE, *question_stages()], fit.inputs)
    return Job(stages, [], fit.inputs, fit.seed, 1, fit.store, fit.digests)


def _applying(stages: Iterable[Stage], inputs: Inputs) -> list[Stage]:
    return [stage for stage in stages if stage.applies(inputs)]


def _with_views(inputs: Inputs) -> dict[str, Any]:
    columns, m, p = inputs["columns"], inputs["n_endogenous"], inputs["n_controls"]
    X = columns.memo("X", lambda: columns.select(slice(m + p)))
    D, Z = columns.dense[:, :m], exogenous_columns(columns, m)
    return {**inputs, "D": D, "X": X, "Z": Z, "given_y": inputs["y"], "given_D": D, "given_Z": Z}


def portable(inputs: Inputs) -> dict[str, Any]:
    """A job's inputs as plain arrays and settings, which can travel to a worker."""
    plain = {name: value for name, value in inputs.items() if name not in (*VIEWS, "columns", "dependence")}
    columns = {f"columns.{name}": array for name, array in inputs["columns"].arrays().items()}
    return plain | columns | as_arrays(inputs["dependence"])


def from_portable(plain: Inputs) -> dict[str, Any]:
    columns = {name.removeprefix("columns."): value for name, value in plain.items() if name.startswith("columns.")}
    others = {name: value for name, value in plain.items() if "." not in name}
    return others | {"columns": Columns.from_arrays(columns), "dependence": from_arrays(plain)}


def stage_inputs(sample: Sample, method: Method, tuning: Any, learner: Learner | None = None) -> dict[str, Any]:
    """What stages may read. D is the endogenous regressors, X = [D, controls] and Z = [controls, instruments]."""
    positions = {name: j for j, name in enumerate(sample.regressors)}
    shared = {
        "y": sample.y,
        "columns": sample.columns,
        "n_endogenous": len(sample.endogenous),
        "n_controls": len(sample.controls),
        "targets": np.array([positions[t] for t in sample.targets if t not in sample.unidentified], np.int64),
        "keep": sample.keep,
        "kept": sample.keep | (not method.selects or can_keep(len(sample.controls), sample.rows_left)),
        "balances": True,
        "penalised": _penalised(sample),
        "cross_fit": is_left_out(sample.nobs, len(sample.endogenous), len(sample.instruments)),
        "absorbed_rank": sample.nobs - sample.rows_left,
        "constant": sample.constant,
        "groups": sample.fold_groups,
        "blocks": sample.dependence.blocks,
        "absorbed_dof": sample.absorbed_dof,
        "dependence": sample.dependence,
        "lone_instrument": sample.lone_instrument,
        "unabsorbed": np.array(list(sample.unabsorbed.values())).T,
        "unabsorbed_places": list(sample.unabsorbed),
        "is_in_order": sample.clues.is_in_order,
        "likely_times": sample.clues.times,
        "likely_places": sample.clues.places,
        "measures_strength": method.measures_strength,
        "counts_units": method.counts_units,
        "has_learner": learner is not None,
        "is_shown": True,
    }
    inputs = shared | method.inputs(sample, tuning)
    if learner and method.learning:
        inputs |= method.learning.inputs(sample)
        inputs |= learner_inputs(sample, learner, getattr(tuning, "folds", FOLDS), inputs["groups"])
    if inputs["kept"].all():
        # Nothing is left to balance, and only selection can tell one level from another.
        return inputs | {"balances": False, "base_levels": np.empty((len(sample.controls), 0))}
    return inputs | {"base_levels": sample.base_levels}


def _penalised(sample: Sample) -> Bools:
    """The instruments that may be shrunk or selected. For dummies, the result would depend on the omitted one."""
    are_too_many = sample.in_category.sum() + len(sample.controls) >= sample.rows_left and not sample.columns.sets
    return ~sample.in_category | (are_too_many and can_keep(len(sample.controls), sample.rows_left))
