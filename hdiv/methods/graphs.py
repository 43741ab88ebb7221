"""Each method as a graph of stages, and the inputs that the stages read."""

from typing import Any

import numpy as np

from hdiv.arrays import Ints
from hdiv.methods import checks, classical
from hdiv.methods.paper import stages as paper
from hdiv.methods.paper.cross_moment import cross_moment
from hdiv.methods.paper.nodewise import Rows
from hdiv.methods.paper.theta import piece_count, theta, theta_rows
from hdiv.methods.refit import first_stage as first
from hdiv.methods.refit import second_stage as second
from hdiv.pipeline.job import Job
from hdiv.pipeline.stage import Inputs, Pieces, Stage
from hdiv.pipeline.store import Store
from hdiv.prepare.sample import Sample
from hdiv.spec import Spec


def _unless_fixed(setting: str) -> Any:
    return lambda inputs: inputs[setting] is None


_CONTROLS = (Stage("gram", first.gram, 1), Stage("partial_out", first.partial_out, 1))
_CLASSICAL = (Stage("least_squares", classical.least_squares, 1),)
GRAPHS = {
    "paper": (
        Stage("theta", theta, 1, _unless_fixed("theta_penalty"), Pieces(piece_count, theta_rows, Rows)),
        Stage("cross_moment", cross_moment, 1, _unless_fixed("threshold")),
        Stage("theta_m", paper.theta_m, 1, _unless_fixed("theta_m_penalty")),
        Stage("iv_lasso", paper.iv_lasso, 1, _unless_fixed("lasso_penalty")),
        Stage("desparsify", paper.desparsify, 1),
        Stage("covariance", paper.covariance, 1),
    ),
    "refit": (
        *_CONTROLS,
        Stage("first_stage", first.first_stage, 1, lambda inputs: inputs["cross_fit"]),
        Stage("iv_lasso", second.iv_lasso, 1),
        Stage("theta_m", second.theta_m, 1),
        Stage("desparsify", second.desparsify, 1),
        Stage("covariance", second.covariance, 1),
    ),
    "2sls": _CLASSICAL,
    "ols": _CLASSICAL,
}
_INSTRUMENT_TESTS = Stage("instrument_tests", checks.instrument_tests, 1)
_DIAGNOSTICS = {
    "paper": (*_CONTROLS, Stage("strength", checks.strength, 1), _INSTRUMENT_TESTS),
    "refit": (_INSTRUMENT_TESTS,),
    "2sls": (*_CONTROLS, _INSTRUMENT_TESTS),
    "ols": (),
}
VIEWS = ("X", "Z")
"""Inputs that are parts of `columns`. A stage that reads one is not recomputed when the rest changes."""


def stage_versions() -> dict[str, list[tuple[str, int]]]:
    return {method: [(s.name, s.version) for s in GRAPHS[method] + _DIAGNOSTICS[method]] for method in GRAPHS}


def build_job(
    method: str,
    inputs: Inputs,
    seed: int,
    splits: int,
    store: Store | None,
    digests: dict[str, str] | None = None,
    diagnostics: bool = True,
) -> Job:
    """The first output is the method's last stage. Any others are diagnostics."""
    m, columns = inputs["n_endogenous"], inputs["columns"]
    views = {"X": columns[:, : m + inputs["n_controls"]], "Z": columns[:, m:]}
    extra = _DIAGNOSTICS[method] if diagnostics and m else ()
    outputs = [GRAPHS[method][-1].name, *(stage.name for stage in extra if stage not in _CONTROLS)]
    return Job(GRAPHS[method] + extra, outputs, {**inputs, **views}, seed, splits, store, digests)


def stage_inputs(sample: Sample, spec: Spec) -> dict[str, Any]:
    m, p, tuning = len(sample.endogenous), len(sample.controls), spec.tuning
    positions = {name: j for j, name in enumerate(sample.regressors)}
    cross_fit = first.is_cross_fitted(sample.nobs, m, len(sample.instruments))
    unpenalised = 0.0 if paper.too_few_moments(sample.Z.shape[1], m + p) else None
    return {
        "y": sample.y,
        "columns": sample.columns,
        "n_endogenous": m,
        "n_controls": p,
        "targets": np.array([positions[t] for t in sample.targets if t not in sample.unidentified], np.int64),
        "keep": np.ones(p, bool) if spec.method == "2sls" else sample.keep,
        "constant": sample.constant,
        "groups": _fold_groups(sample),
        "clusters": sample.clusters,
        "absorbed_dof": sample.absorbed_dof,
        "cov": spec.cov,
        "folds": tuning.folds or (10 if spec.method == "paper" else 5),
        "cross_fit": cross_fit if tuning.cross_fit is None else tuning.cross_fit and m > 0,
        "theta_penalty": tuning.theta_penalty,
        "threshold": tuning.threshold,
        "theta_m_penalty": unpenalised if tuning.theta_m_penalty is None else tuning.theta_m_penalty,
        "lasso_penalty": unpenalised if tuning.lasso_penalty is None else tuning.lasso_penalty,
        "shared_node_penalty": tuning.shared_node_penalty,
    }


def _fold_groups(sample: Sample) -> Ints | None:
    """What folds keep whole: the coarser clusters, or else small absorbed groups, whose rows share a mean."""
    if len(sample.clusters):
        return min(sample.clusters, key=np.max)
    finest = max(sample.effects, key=np.max, default=None)
    return finest if finest is not None and finest.max() >= max(sample.nobs // 10, 10) else None
