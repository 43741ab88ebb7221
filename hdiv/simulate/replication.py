"""One replication of a study: draw each cell's sample, fit each method, and score the intervals."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hdiv.arrays import Bools, Floats
from hdiv.errors import ConvergenceError, InputError
from hdiv.fitting.jobs import build_job, stage_inputs
from hdiv.fitting.spec import Spec
from hdiv.inference.pooling import pool
from hdiv.inference.student import quantile
from hdiv.pipeline import codec
from hdiv.pipeline.job import Job, run_job
from hdiv.pipeline.stage import digest
from hdiv.pipeline.store import MemoryStore, Store
from hdiv.sample.build import sample_from_arrays
from hdiv.sample.sample import Sample
from hdiv.simulate.cells import Cell, Plan
from hdiv.simulate.designs import Draw, replication_rng

STAGE = "replication"
_LEVEL = 0.95
_VERSION = 1

Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Fit:
    """All that is stored of one fit: pooled over splits, by target, on the sample's scaled columns."""

    estimate: Floats
    std_error: Floats
    unchecked_estimate: Floats
    unchecked_std_error: Floats
    """The formula's numbers, also where they are not identified."""
    lasso: Floats
    """β̃, for every regressor."""
    dof: Floats = field(default_factory=lambda: np.empty(0))
    """Empty leaves the degrees of freedom to the method."""


def replicate(plan: Plan, number: int, store: Store | None) -> list[Row]:
    """A row for each cell and method. Fits that the store holds are not computed again."""
    same_z: dict[tuple[str, str], list[tuple[Cell, Draw]]] = defaultdict(list)
    for cell in plan.cells:
        draw = draw_sample(cell, plan.seed, number)
        same_z[digest(draw.controls), digest(draw.instruments)].append((cell, draw))
    # One seed for all cells lets them share stages. A new one in each replication keeps those independent.
    seed = int(np.random.SeedSequence([plan.seed, number, 1]).generate_state(1)[0])
    rows = []
    for group in same_z.values():
        shared = MemoryStore() if len(group) > 1 else None
        for cell, draw in group:
            averaged = _averaged(cell, len(draw.beta), number)
            for method in plan.methods:
                row: Row = {"design": cell.name, "method": method, "replication": number}
                rows.append(row | _fit_and_score(cell, draw, averaged, method, seed, store, shared))
    return rows


def draw_sample(cell: Cell, seed: int, number: int) -> Draw:
    """A cell's sample, checked, with a single column or none made into a matrix."""
    parts = cell.design(replication_rng(seed, number))
    labels = (parts.effects, parts.clusters) if isinstance(parts, Draw) else ()
    parts = parts[:5] if labels else parts  # type: ignore[assignment]
    try:
        y, D, W, E, beta = (np.asarray([] if part is None else part, dtype=float) for part in parts)
    except (TypeError, ValueError):
        raise InputError(
            f"Design {cell.name!r} must return five numeric arrays: y, endogenous, controls, instruments and "
            f"beta. It returned {parts!r:.80}."
        ) from None
    y, beta = y.ravel(), beta.ravel()
    D, W, E = (np.empty((len(y), 0)) if a.size == 0 else np.atleast_2d(a.T).T for a in (D, W, E))
    for name, block in (("endogenous", D), ("controls", W), ("instruments", E)):
        if block.ndim != 2 or len(block) != len(y):
            raise InputError(f"Design {cell.name!r} has {len(y)} outcomes, but {name} of shape {block.shape}.")
    regressors = D.shape[1] + W.shape[1]
    if len(beta) != regressors or regressors == 0 or not np.isfinite(beta).all():
        raise InputError(
            f"Design {cell.name!r} has {regressors} endogenous regressors and controls, so beta needs as many "
            f"finite numbers, in that order. It has {len(beta)} entries."
        )
    return Draw(y, D, W, E, beta, *labels)


def sample_of(draw: Draw, spec: Spec) -> Sample:
    """The regressors are named x0, x1 and so on, and the instruments z0, z1 and so on."""
    names = [f"x{j}" for j in range(len(draw.beta))] + [f"z{j}" for j in range(draw.instruments.shape[1])]
    return sample_from_arrays(*draw[:4], spec, names, draw.effects, draw.clusters)


def _averaged(cell: Cell, count: int, number: int) -> Bools:
    """The coefficients over which this replication averages coverage."""
    averaged = np.arange(count) % 5 == number % 5 if cell.targets == "fifth" else np.full(count, cell.targets == "all")
    averaged[cell.judged] &= cell.follows_paper
    return averaged


def _fit_and_score(
    cell: Cell, draw: Draw, averaged: Bools, method: str, seed: int, store: Store | None, shared: Store | None
) -> Row:
    spec = cell.spec(method, seed)
    names = [f"x{j}" for j in range(len(draw.beta))]
    try:
        sample = sample_of(draw, spec)
        wanted = {names[j] for j in (cell.judged, *np.flatnonzero(averaged))}
        sample = replace(sample, targets=tuple(name for name in sample.targets if name in wanted))
        job = build_job(
            method,
            stage_inputs(sample, spec.estimator, spec.own_tuning),
            seed,
            spec.splits,
            shared,
            diagnostics=False,
        )
        fit, cached = _cached_fit(job, store)
    except (InputError, ConvergenceError) as error:
        return _score(cell, averaged, draw.beta, *np.full((4, len(names)), np.nan)) | {
            "identified": False,
            "cached": False,
            "error": str(error),
        }
    targets = [name for name in sample.targets if name not in sample.unidentified]
    trusted = cell.follows_paper and cell.is_published(method)
    estimate, std_error = (
        (fit.unchecked_estimate, fit.unchecked_std_error) if trusted else (fit.estimate, fit.std_error)
    )
    score = _score(
        cell,
        averaged,
        draw.beta,
        _in_units(sample, names, targets, estimate),
        _in_units(sample, names, targets, std_error),
        _in_units(sample, names, list(sample.regressors), fit.lasso),
        _in_units(sample, names, targets, quantile(_LEVEL, fit.dof) * std_error),
    )
    identified = np.isfinite(_in_units(sample, names, targets, fit.estimate)[cell.judged])
    return score | {"identified": bool(identified), "cached": cached, "error": ""}


def _cached_fit(job: Job, store: Store | None) -> tuple[Fit, bool]:
    last = job.outputs[0]
    # The last stage's keys cover the data, the settings, the seed and the version of every stage.
    key = digest([STAGE, _VERSION, [job.key(last, split) for split in job.splits_of(last)]]) if store else ""
    if store is not None and (arrays := store.get(STAGE, key)) is not None:
        return codec.restore(Fit, arrays), True
    splits = run_job(job, job.plan())[last]
    estimates = np.array([split.estimate for split in splits])
    variances = np.array([np.diag(split.cov) for split in splits])
    estimate, std_error = pool(np.where([split.identified for split in splits], estimates, np.nan), variances)
    unchecked_estimate, unchecked_std_error = pool(estimates, variances)
    fit = Fit(
        estimate=estimate,
        std_error=std_error,
        unchecked_estimate=unchecked_estimate,
        unchecked_std_error=unchecked_std_error,
        dof=np.median([split.dof for split in splits], axis=0),
        lasso=np.median([split.lasso for split in splits], axis=0),
    )
    if store is not None:
        store.put(STAGE, key, codec.flatten(fit))
    return fit, False


def _in_units(sample: Sample, names: list[str], known: list[str], values: Floats) -> Floats:
    """One number for each of `names`, in the design's units, and NaN for those that are not `known`."""
    scales = dict(zip(sample.regressors, sample.y_scale / sample.x_scale, strict=True))
    by_name = {name: value * scales[name] for name, value in zip(known, values, strict=True)}
    return np.array([by_name.get(name, np.nan) for name in names])


def _score(
    cell: Cell, averaged: Bools, beta: Floats, estimate: Floats, std_error: Floats, lasso: Floats, margin: Floats
) -> Row:
    # No interval, or one of length 0, covers nothing.
    covered = np.abs(estimate - beta) < margin

    def share(among: Bools) -> float:
        return float(covered[among].mean()) if among.any() else np.nan

    return {
        "truth": float(beta[cell.judged]),
        "estimate": float(estimate[cell.judged]),
        "std_error": float(std_error[cell.judged]),
        "length": float(2 * margin[cell.judged]),
        "lasso": float(lasso[cell.judged]),
        "covered": bool(covered[cell.judged]),
        "covered_nonzero": share(averaged & (beta != 0)),
        "covered_zero": share(averaged & (beta == 0)),
    }
