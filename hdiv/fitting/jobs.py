"""From a method and a sample to a job: the inputs that every stage may read, and the stages that apply."""

from typing import Any

import numpy as np

from hdiv.arrays import Bools
from hdiv.checks import PREREQUISITES
from hdiv.first_stage.leave_out import is_left_out
from hdiv.linalg.columns import Columns
from hdiv.methods.method import Method
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline.job import Job
from hdiv.pipeline.stage import Inputs
from hdiv.pipeline.store import Store
from hdiv.sample.needs import can_keep
from hdiv.sample.sample import Sample, exogenous_columns

VIEWS = ("D", "X", "Z")
"""Inputs that `build_job` derives from the others. A stage that reads one is not recomputed when the rest changes."""


def stage_versions() -> dict[str, list[tuple[str, int]]]:
    methods = map(method_named, METHODS)
    return {method.name: [(s.name, s.version) for s in method.stages + method.checks] for method in methods}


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
    stages = [stage for stage in method.stages if stage.applies(inputs)]
    checks = [stage for stage in method.checks if diagnostics and stage.applies(inputs)]
    outputs = [stages[-1].name, *(stage.name for stage in checks if stage not in PREREQUISITES)]
    needed = set(outputs)
    for stage in reversed(checks):
        needed |= set(stage.reads if stage.name in needed else ())
    checks = [stage for stage in checks if stage.name in needed]
    return Job(stages + checks, outputs, inputs, seed, splits, store, digests)


def _views(columns: Columns, m: int, p: int) -> dict[str, Any]:
    X = columns.memo("X", lambda: columns.select(slice(m + p)))
    return {"D": columns.dense[:, :m], "X": X, "Z": exogenous_columns(columns, m)}


def portable(inputs: Inputs) -> dict[str, Any]:
    """A job's inputs as plain arrays and settings, which can travel to a worker."""
    plain = {name: value for name, value in inputs.items() if name not in (*VIEWS, "columns")}
    return plain | {f"columns.{name}": array for name, array in inputs["columns"].arrays().items()}


def from_portable(plain: Inputs) -> dict[str, Any]:
    arrays = {name.partition(".")[2]: value for name, value in plain.items() if "." in name}
    return {name: value for name, value in plain.items() if "." not in name} | {"columns": Columns.from_arrays(arrays)}


def stage_inputs(sample: Sample, method: Method, tuning: Any, cov: str) -> dict[str, Any]:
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
        "clusters": sample.clusters,
        "absorbed_dof": sample.absorbed_dof,
        "cov": cov,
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
