"""From a method and a sample to a job: the inputs that every stage may read, and the stages that apply."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hdiv.arrays import Bools
from hdiv.checks.moments import MOMENT_STAGES
from hdiv.checks.registry import fit_stages, question_stages
from hdiv.dependence.base import Dependence
from hdiv.dependence.kinds import KINDS, as_arrays, from_arrays
from hdiv.first_stage.leave_out import is_left_out
from hdiv.linalg.columns import Columns
from hdiv.methods.method import SHARED_STAGES, Method
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline.job import Job, needed_for
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.pipeline.store import Store
from hdiv.sample.needs import can_keep
from hdiv.sample.sample import Sample, exogenous_columns

VIEWS = ("D", "X", "Z")
"""Inputs that `build_job` derives from the others. A stage that reads one is not recomputed when the rest changes."""


def stage_versions() -> dict[str, list[tuple[str, int]]]:
    """All that says which numbers this code gives."""
    lists: dict[str, Iterable[Stage | type[Dependence]]] = {name: method_named(name).stages for name in METHODS}
    lists[""] = (*SHARED_STAGES, *MOMENT_STAGES, *fit_stages(), *KINDS)
    return {name: [(each.name, each.version) for each in listed] for name, listed in lists.items()}


def own_stages(method: Method, inputs: Inputs) -> list[Stage]:
    """Those that lead to the estimate, which is the last."""
    stages = _applying([*SHARED_STAGES, *method.stages], inputs)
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
    """The job of the method so named. Its first output is the estimate, and any others are diagnostics."""
    method = method_named(name)
    inputs = {**inputs, **_views(inputs["columns"], inputs["n_endogenous"], inputs["n_controls"])}
    checks = _applying(fit_stages() if diagnostics else [], inputs)
    outputs = [stage.name for stage in (method.stages[-1], *checks) if stage.stored]
    stages = _applying([*SHARED_STAGES, *method.stages, *MOMENT_STAGES, *checks], inputs)
    return Job(needed_for(outputs, stages), outputs, inputs, seed, splits, store, digests)


def on_demand_job(fit: Job) -> Job:
    """The stages that a result can run later. They share the fit's cache."""
    stages = _applying([*SHARED_STAGES, *MOMENT_STAGES, *question_stages()], fit.inputs)
    return Job(stages, [], fit.inputs, fit.seed, 1, fit.store, fit.digests)


def _applying(stages: Iterable[Stage], inputs: Inputs) -> list[Stage]:
    return [stage for stage in stages if stage.applies(inputs)]


def _views(columns: Columns, m: int, p: int) -> dict[str, Any]:
    X = columns.memo("X", lambda: columns.select(slice(m + p)))
    return {"D": columns.dense[:, :m], "X": X, "Z": exogenous_columns(columns, m)}


def portable(inputs: Inputs) -> dict[str, Any]:
    """A job's inputs as plain arrays and settings, which can travel to a worker."""
    plain = {name: value for name, value in inputs.items() if name not in (*VIEWS, "columns", "dependence")}
    columns = {f"columns.{name}": array for name, array in inputs["columns"].arrays().items()}
    return plain | columns | as_arrays(inputs["dependence"])


def from_portable(plain: Inputs) -> dict[str, Any]:
    columns = {name.removeprefix("columns."): value for name, value in plain.items() if name.startswith("columns.")}
    others = {name: value for name, value in plain.items() if "." not in name}
    return others | {"columns": Columns.from_arrays(columns), "dependence": from_arrays(plain)}


def stage_inputs(sample: Sample, method: Method, tuning: Any) -> dict[str, Any]:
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
        "is_in_order": sample.clues.is_in_order,
        "likely_times": sample.clues.times,
        "likely_places": sample.clues.places,
        "measures_strength": method.measures_strength,
        "counts_units": method.counts_units,
    }
    inputs = shared | method.inputs(sample, tuning)
    if inputs["kept"].all():
        # Nothing is left to balance, and only selection can tell one level from another.
        return inputs | {"balances": False, "base_levels": np.empty((len(sample.controls), 0))}
    return inputs | {"base_levels": sample.base_levels}


def _penalised(sample: Sample) -> Bools:
    """The instruments that may be shrunk or selected. For dummies, the result would depend on the omitted one."""
    are_too_many = sample.in_category.sum() + len(sample.controls) >= sample.rows_left and not sample.columns.sets
    return ~sample.in_category | (are_too_many and can_keep(len(sample.controls), sample.rows_left))
