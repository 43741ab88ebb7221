"""From the stages' records to `Estimates` in the user's units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from platform import python_version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hdiv
from hdiv.arrays import Floats, Ints
from hdiv.checks import learners, notices, rotemberg, shift_share
from hdiv.checks.check import Check, Checked
from hdiv.checks.conventional_f import instrument_rank
from hdiv.checks.registry import fit_warnings
from hdiv.checks.units import approximate_weights, behind_targets, concentrated
from hdiv.checks.weak_sets import prepared_moments
from hdiv.dependence.units import Independent
from hdiv.errors import InputError
from hdiv.fitting.jobs import on_demand_job, own_stages
from hdiv.fitting.spec import Spec
from hdiv.inference.diagnostics import Diagnostics
from hdiv.inference.estimates import Estimates
from hdiv.inference.hotelling import Concentration, Weights
from hdiv.inference.live import Live, is_quick
from hdiv.inference.pooling import pool
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.linalg.rank import positive_semidefinite
from hdiv.methods.method import Method
from hdiv.methods.solution import SplitEstimate
from hdiv.pipeline.job import Job
from hdiv.sample.sample import Sample


class Ran(NamedTuple):
    """A fit's jobs, once they have run."""

    job: Job
    checked: Job
    """That of the checks. It is `job`, unless that has a learner."""
    records: dict[str, list[Any]]
    """Of their outputs."""
    counts: dict[str, dict[str, int]]


def assemble(data: Any, sample: Sample, spec: Spec, run: Ran, checks: Mapping[str, Check]) -> Estimates:
    method, job, records = spec.estimator, run.checked, run.records
    splits: list[SplitEstimate] = records[run.job.outputs[0]]
    fit = Checked(sample, spec.own_tuning, job.inputs, splits, method, records)
    shift_share.check_not_absorbed(fit)
    scaled = TargetUnits(sample, job.inputs["targets"])
    estimates, covs, exact = in_units(scaled, splits)
    _, std_errors = pool(estimates, np.einsum("sii->si", covs))
    split_estimates = pd.DataFrame(estimates, pd.RangeIndex(len(splits), name="split"), list(sample.targets))
    lost = notices.unidentified(sample, method.why_unidentified, split_estimates, std_errors)
    if np.isnan(std_errors).all():
        raise InputError(" ".join(notice.message for notice in lost))

    spread = split_estimates.std(ddof=0) / std_errors
    effective = behind_targets(fit)
    is_classical = sample.dependence.is_classical
    residual_dof = sample.nobs - sample.absorbed_dof - int(job.inputs["kept"].sum())
    residual_dof = int(min(residual_dof, sample.dependence.most_dof))
    heading = method.heading(fit)
    details = ", ".join(filter(None, [heading.detail, spec.learner and spec.learner.name]))
    own = {stage.name for stage in own_stages(method, run.job.inputs)}
    has_units = isinstance(sample.dependence, Independent)
    weights = _weights(scaled, method, job) if has_units else None
    dofs = None if has_units else scaled.placed(np.median([split.dof for split in splits], axis=0))
    result = Estimates(
        method=spec.method,
        title=heading.title,
        label=f"{spec.method}: {details}" if details else spec.method,
        selects=method.selects and method.is_linear,
        outcome=sample.outcome,
        outcome_mean=float(sample.y_mean),
        endogenous=sample.endogenous,
        controls=sample.controls,
        instruments=sample.instruments,
        nobs=sample.nobs,
        n_missing=sample.n_missing,
        missing=sample.missing,
        dropped=sample.dropped,
        errors=sample.dependence.describe(),
        absorbed=sample.n_levels,
        split_estimates=split_estimates,
        split_covs=_held_once(covs),
        split_dofs=np.nan_to_num([scaled.placed(split.dof) for split in splits], nan=np.inf, posinf=np.inf),
        split_two_way=_two_way(scaled, splits, covs),
        concentration=None if is_classical else Concentration(scaled.placed(effective), residual_dof, dofs=dofs),
        set_moments=prepared_moments(fit),
        warnings=[],
        diagnostics=_diagnostics(fit, scaled, checks, spread),
        provenance=_provenance(spec),
        stages={name: count for name, count in run.counts.items() if name in own},
        diagnostic_stages={name: count for name, count in run.counts.items() if name not in own},
        live=Live(
            data=data,
            sample=sample,
            spec=spec,
            method=method,
            fit=job,
            job=on_demand_job(job),
            learning=run.job if spec.learner else None,
            weights=weights,
        ),
    )
    warnings = [
        *sample.notices,
        *lost,
        *(notice for check in checks.values() for notice in check.warnings(result)),
        *sample.dependence.warnings(),
        *fit_warnings(fit),
        *notices.replaced(scaled.names, splits, result.errors.name),
        *notices.more_splits(spread, len(splits)),
        *notices.exact_fit(exact),
        *concentrated(scaled.names, effective, f"{result.errors.unit}s"),
        *method.warnings(fit),
    ]
    return replace(result, warnings=warnings, evidence=rotemberg.prepared(fit, result.params))


class TargetUnits:
    """Between the targets that the stages computed, on scaled columns, and all the targets in the user's units."""

    def __init__(self, sample: Sample, computed: Ints) -> None:
        self.sample = sample
        self.names = [sample.regressors[j] for j in computed]
        self.places = np.flatnonzero([name not in sample.unidentified for name in sample.targets])
        self.factors = sample.y_scale / sample.x_scale[computed]
        dense = sample.columns.dense.T
        sizes = np.array([np.linalg.norm(dense[j]) for j in (np.cumsum(sample.columns.is_dense) - 1)[computed]])
        self.least_variances = (NEGLIGIBLE * np.linalg.norm(sample.y) / sizes) ** 2 / sample.nobs
        """What rounding alone could give."""

    def placed(self, values: Floats) -> Floats:
        """With NaN for the targets that were not computed."""
        full = np.full(len(self.sample.targets), np.nan)
        full[self.places] = values
        return full


def in_units(units: TargetUnits, splits: list[SplitEstimate]) -> tuple[Floats, Floats, list[str]]:
    """Estimates and covariances by split, with NaN where a split does not identify a target, and the exact targets."""
    count = len(units.sample.targets)
    estimates = np.full((len(splits), count), np.nan)
    covs = np.full((len(splits), count, count), np.nan)
    is_exact = np.zeros(len(units.names), bool)
    for estimate, cov, split in zip(estimates, covs, splits, strict=True):
        variances = np.diag(split.cov)
        good = split.identified & np.isfinite(split.estimate) & np.isfinite(variances) & (variances >= 0)
        # A variance that is only rounding would make a coefficient that is only rounding look significant.
        is_exact |= good & (variances < units.least_variances)
        block = split.cov[np.ix_(good, good)]
        np.fill_diagonal(block, np.maximum(variances, units.least_variances)[good])
        block = positive_semidefinite(block) if units.sample.dependence.may_be_indefinite else block
        places, factors = units.places[good], units.factors[good]
        estimate[places] = split.estimate[good] * factors
        cov[np.ix_(places, places)] = block * np.outer(factors, factors)
    return estimates, covs, [name for name, exact in zip(units.names, is_exact, strict=True) if exact]


def _two_way(units: TargetUnits, splits: list[SplitEstimate], covs: Floats) -> Floats | None:
    """Each split's parts of a two-way covariance, in the units of `covs`."""
    if not splits[0].two_way.size:
        return None
    parts = np.full((len(splits), 3, *covs.shape[1:]), np.nan)
    parts[:, :, units.places[:, None], units.places] = [split.two_way for split in splits]
    errors = np.sqrt(np.einsum("sii->si", covs))
    return _held_once(parts * errors[:, None, :, None] * errors[:, None, None, :])


def _held_once(by_split: Floats) -> Floats:
    """Where no folds were drawn the splits are all alike, and can share the memory of one."""
    if all(np.array_equal(own, by_split[0], equal_nan=True) for own in by_split[1:]):
        return np.broadcast_to(by_split[0].copy(), by_split.shape)
    return by_split


def _weights(units: TargetUnits, method: Method, job: Job) -> Weights:
    """Formed only when a joint test or saving asks for them."""
    sample = units.sample

    @cache
    def instrument() -> Floats | None:
        if not method.selects:
            return None
        return job.record("leave_out", 0, {}).instrument if "leave_out" in job.stages else job.inputs["D"]

    def of(places: Ints) -> Floats:
        is_computed = np.isin(places, units.places)
        computed = np.searchsorted(units.places, places[is_computed])
        scaled = approximate_weights(job.inputs, job.inputs["targets"][computed], instrument())
        weights = np.zeros((sample.nobs, len(places)))
        weights[:, is_computed] = scaled * units.factors[computed]
        return weights

    return Weights(of, sample.dependence.blocks, is_quick(sample))


def _diagnostics(fit: Checked, units: TargetUnits, checks: Mapping[str, Check], spread: pd.Series) -> Diagnostics:
    splits = fit.splits

    def shares(used: list[Any], names: Sequence[str]) -> pd.Series:
        return pd.Series(np.mean(used, axis=0) if len(used[0]) else 1.0, list(names), float)

    return Diagnostics(
        statistics={key: found for key, check in checks.items() if (found := check.statistic(fit))},
        selected_controls=shares([split.used_controls for split in splits], fit.sample.controls),
        selected_instruments=shares([split.used_instruments for split in splits], fit.sample.instruments),
        instrument_rank=instrument_rank(fit),
        split_spread=spread,
        cv_curves={name: pd.DataFrame(c.T, columns=["value", "loss"]) for name, c in splits[0].curves.items()},
        balanced=_side_estimates(units, splits, [split.balanced for split in splits]),
        selected=_side_estimates(units, splits, [split.selected for split in splits]),
        notes=learners.notes(fit) | fit.method.notes(fit),
        learners=learners.performance(fit),
    )


def _side_estimates(
    units: TargetUnits, splits: list[SplitEstimate], sides: list[dict[str, Floats]]
) -> pd.DataFrame | None:
    """Estimates under another assumption than the method's own, pooled from one of `sides` for each split."""
    if not sides[0]:
        return None
    by_split = {name: np.array([side[name] for side in sides]) for name in sides[0]}
    identified = np.array([split.identified for split in splits])
    estimate, std_error = pool(np.where(identified, by_split["estimate"], np.nan), by_split["variance"])
    columns = {"estimate": estimate * units.factors, "std_error": std_error * units.factors}
    return pd.DataFrame(columns | {"dof": np.median(by_split["dof"], axis=0)}, units.names)


def _provenance(spec: Spec) -> dict[str, Any]:
    return {
        "settings": spec.to_dict(),
        "versions": _versions() | ({"scikit-learn": version("scikit-learn")} if spec.learner else {}),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
    }


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "pandas", "pyarrow", "prefect")}
    return {"hdiv": hdiv.__version__, "python": python_version()} | libraries
