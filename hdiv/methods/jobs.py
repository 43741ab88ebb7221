"""From a method and a sample to a job: the inputs that every stage may read, and the stages that apply."""

from typing import Any

import numpy as np

from hdiv.arrays import Ints
from hdiv.methods.method import Method
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline.job import Job
from hdiv.pipeline.stage import Inputs
from hdiv.pipeline.store import Store
from hdiv.prepare.sample import Sample

VIEWS = ("X", "Z")
"""Inputs that `build_job` derives from the others. A stage that reads one is not recomputed when the rest changes."""

_SMALL_GROUP = 10
"""Folds keep absorbed groups whole where they average no more rows than this, and number more."""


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
    m, columns = inputs["n_endogenous"], inputs["columns"]
    inputs = {**inputs, "X": columns[:, : m + inputs["n_controls"]], "Z": columns[:, m:]}
    stages = [stage for stage in method.stages if stage.applies(inputs)]
    checks = [stage for stage in method.checks if diagnostics and m and stage.applies(inputs) and stage not in stages]
    read = {name for stage in checks for name in stage.reads}
    outputs = [stages[-1].name, *(stage.name for stage in checks if stage.name not in read)]
    return Job(stages + checks, outputs, inputs, seed, splits, store, digests)


def stage_inputs(sample: Sample, method: Method, tuning: Any, cov: str) -> dict[str, Any]:
    """Plain arrays and settings, which can travel through the store to a worker."""
    positions = {name: j for j, name in enumerate(sample.regressors)}
    shared = {
        "y": sample.y,
        "columns": sample.columns,
        "n_endogenous": len(sample.endogenous),
        "n_controls": len(sample.controls),
        "targets": np.array([positions[t] for t in sample.targets if t not in sample.unidentified], np.int64),
        "keep": sample.keep if method.selects else np.ones(len(sample.controls), bool),
        "constant": sample.constant,
        "groups": _fold_groups(sample),
        "clusters": sample.clusters,
        "absorbed_dof": sample.absorbed_dof,
        "cov": cov,
    }
    return shared | method.inputs(sample, tuning)


def _fold_groups(sample: Sample) -> Ints | None:
    """What folds keep whole: the coarser clusters, or else small absorbed groups, whose rows share a mean."""
    if len(sample.clusters):
        return min(sample.clusters, key=np.max)
    finest = max(sample.effects, key=np.max, default=None)
    are_small = finest is not None and finest.max() >= max(sample.nobs // _SMALL_GROUP, _SMALL_GROUP)
    return finest if are_small else None
