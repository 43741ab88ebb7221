"""One replication of a study: draw each cell's sample, fit each method, and score the intervals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdiv.arrays import Bools, Floats
from hdiv.errors import ConvergenceError, InputError
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.assemble import TargetUnits, in_units
from hdiv.inference.pooling import pool
from hdiv.inference.student import quantile
from hdiv.methods.solution import SplitEstimate
from hdiv.pipeline import codec
from hdiv.pipeline.job import run_job
from hdiv.pipeline.stage import digest
from hdiv.pipeline.store import MemoryStore, Store
from hdiv.sample.build import sample_from_arrays
from hdiv.simulate.cells import Cell, Plan
from hdiv.simulate.designs import Draw, replication_rng

STAGE = "replication"
_LEVEL = 0.95
_VERSION = 2

Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Intervals:
    """All that is stored of one fit: for each of the design's regressors, in its units, and NaN if it has none."""

    estimate: Floats
    std_error: Floats
    margin: Floats
    """Half of the interval's length."""
    lasso: Floats
    identified: Bools

    @classmethod
    def none(cls, count: int) -> "Intervals":
        gaps = np.full(count, np.nan)
        return cls(estimate=gaps, std_error=gaps, margin=gaps, lasso=gaps, identified=np.zeros(count, bool))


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
    parts: Any = cell.design(replication_rng(seed, number))
    effects = clusters = None
    if isinstance(parts, Draw):
        *parts, effects, clusters = parts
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
    return Draw(y, D, W, E, beta, effects, clusters)


def _averaged(cell: Cell, count: int, number: int) -> Bools:
    """The coefficients over which this replication averages coverage."""
    averaged = np.arange(count) % 5 == number % 5 if cell.targets == "fifth" else np.full(count, cell.targets == "all")
    averaged[cell.judged] &= cell.follows_paper
    return averaged


def _fit_and_score(
    cell: Cell, draw: Draw, averaged: Bools, method: str, seed: int, store: Store | None, shared: Store | None
) -> Row:
    spec = cell.spec(method, seed)
    unchecked = cell.follows_paper and spec.estimator.is_published
    count = len(draw.beta)
    names = [f"x{j}" for j in range(count)]
    instruments = [f"z{j}" for j in range(draw.instruments.shape[1])]
    wanted = {names[j] for j in (cell.judged, *np.flatnonzero(averaged))}
    try:
        sample = sample_from_arrays(*draw[:4], spec, names + instruments, draw.effects, draw.clusters)
        sample = replace(sample, targets=tuple(name for name in sample.targets if name in wanted))
        analysis = Analysis(sample, spec, shared, diagnostics=False)
        found, cached = _cached_intervals(analysis, names, unchecked, store)
    except (InputError, ConvergenceError) as error:
        return _score(cell, averaged, draw.beta, Intervals.none(count)) | {"cached": False, "error": str(error)}
    return _score(cell, averaged, draw.beta, found) | {"cached": cached, "error": ""}


def _cached_intervals(
    analysis: Analysis, names: list[str], unchecked: bool, store: Store | None
) -> tuple[Intervals, bool]:
    if store is None:
        return _intervals(analysis, names, unchecked), False
    job, sample = analysis.job, analysis.sample
    last = job.outputs[0]
    # The last stage's keys cover the scaled data, the settings, the seed and the version of every stage.
    keys = [job.key(last, split) for split in job.splits_of(last)]
    key = digest([STAGE, _VERSION, keys, sample.units, sample.regressors, len(names), unchecked])
    if (arrays := store.get(STAGE, key)) is not None:
        return codec.restore(Intervals, arrays), True
    found = _intervals(analysis, names, unchecked)
    store.put(STAGE, key, codec.flatten(found))
    return found, False


def _intervals(analysis: Analysis, names: list[str], unchecked: bool) -> Intervals:
    """Those that `hdiv.fit` gives, without the rest of a result, which would add a third to the time of a small fit.

    With `unchecked` the formula's numbers stand, as in the paper's tables: identified or not, and with no floor.
    """
    job, sample = analysis.job, analysis.sample
    splits: list[SplitEstimate] = run_job(job, job.plan())[job.outputs[0]]
    units = TargetUnits(sample, job.inputs["targets"])

    def placed(values: Floats, known: Sequence[str] = sample.targets) -> Floats:
        by_name = dict(zip(known, values, strict=True))
        return np.array([by_name.get(name, np.nan) for name in names])

    estimates, covs, _ = in_units(units, splits)
    estimate, std_error = pool(estimates, np.einsum("sii->si", covs))
    identified = np.isfinite(placed(estimate))
    if unchecked:
        variances = np.array([split.cov.diagonal() for split in splits])
        scaled = pool(np.array([split.estimate for split in splits]), variances)
        estimate, std_error = (units.placed(values * units.factors) for values in scaled)
    critical = units.placed(quantile(_LEVEL, np.median([split.dof for split in splits], axis=0)))
    # A method need not have a first estimate of every regressor.
    lasso = np.median([split.lasso for split in splits], axis=0) if splits[0].lasso.size else np.nan
    return Intervals(
        estimate=placed(estimate),
        std_error=placed(std_error),
        margin=placed(critical * std_error),
        lasso=placed(lasso * sample.y_scale / sample.x_scale, sample.regressors),
        identified=identified,
    )


def _score(cell: Cell, averaged: Bools, beta: Floats, found: Intervals) -> Row:
    # No interval, or one of length 0, covers nothing.
    covered = np.abs(found.estimate - beta) < found.margin

    def share(among: Bools) -> float:
        return float(covered[among].mean()) if among.any() else np.nan

    return {
        "truth": float(beta[cell.judged]),
        "estimate": float(found.estimate[cell.judged]),
        "std_error": float(found.std_error[cell.judged]),
        "length": float(2 * found.margin[cell.judged]),
        "lasso": float(found.lasso[cell.judged]),
        "covered": bool(covered[cell.judged]),
        "covered_nonzero": share(averaged & (beta != 0)),
        "covered_zero": share(averaged & (beta == 0)),
        "identified": bool(found.identified[cell.judged]),
    }
