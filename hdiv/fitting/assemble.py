"""From the stages' records to `Estimates` in the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

import hdiv
from hdiv.arrays import Floats, Ints
from hdiv.checks import notices
from hdiv.checks.moments import Overidentification
from hdiv.checks.units import approximate_weights
from hdiv.errors import InputError, Notice
from hdiv.first_stage.strength import WEAK_BELOW, WEAK_BELOW_LEFT_OUT
from hdiv.fitting.jobs import own_stages
from hdiv.fitting.spec import Spec
from hdiv.inference.diagnostics import ChiSquareTest, Diagnostics, Finding
from hdiv.inference.estimates import QUICK_CELLS, Estimates
from hdiv.inference.hotelling import Concentration, Weights
from hdiv.inference.pooling import pool
from hdiv.inference.weak_iv import ScoreMoments
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.linalg.rank import positive_semidefinite
from hdiv.methods.method import Fitted, Method
from hdiv.methods.solution import SplitEstimate
from hdiv.pipeline.job import Job
from hdiv.pipeline.stage import digest
from hdiv.sample.sample import Sample


def assemble(
    sample: Sample,
    spec: Spec,
    job: Job,
    records: dict[str, list[Any]],
    plan: dict[str, list[int]],
    retarget: Callable[[Sequence[str]], Estimates],
) -> Estimates:
    splits: list[SplitEstimate] = records[job.outputs[0]]
    scaled = _Units(sample, job.inputs["targets"])
    estimates, covs, exact = _in_units(scaled, splits)
    _, std_errors = pool(estimates, np.einsum("sii->si", covs))
    split_estimates = pd.DataFrame(estimates, pd.RangeIndex(len(splits), name="split"), list(sample.targets))
    lost = notices.unidentified(sample, spec.estimator.why_unidentified, split_estimates, std_errors)
    if np.isnan(std_errors).all():
        raise InputError(" ".join(notice.message for notice in lost))
    method = spec.estimator
    diagnostics = _diagnostics(scaled, method, job, records, split_estimates.std(ddof=0) / std_errors)
    fitted = Fitted(sample, spec.own_tuning, job.inputs, splits)
    own_dofs = [scaled.placed(split.dof) for split in splits]
    units = _effective_units(sample, method, records, splits)
    is_classical = sample.dependence.is_classical
    residual_dof = sample.nobs - sample.absorbed_dof - int(job.inputs["kept"].sum())
    residual_dof = int(min(residual_dof, sample.dependence.most_dof))
    score_moments = _score_moments(sample, records)
    counts = job.counts(plan)
    own = {stage.name for stage in own_stages(method, job.inputs)}
    heading = method.heading(fitted)
    return Estimates(
        method=spec.method,
        title=heading.title,
        label=f"{spec.method}: {heading.detail}" if heading.detail else spec.method,
        shows_omega=method.shows_omega,
        outcome=sample.outcome,
        endogenous=sample.endogenous,
        controls=sample.controls,
        instruments=sample.instruments,
        nobs=sample.nobs,
        outcome_mean=float(sample.y_mean),
        n_missing=sample.n_missing,
        missing=sample.missing,
        dropped=sample.dropped,
        n_clusters=sample.n_clusters,
        absorbed=sample.n_levels,
        warnings=[
            *sample.notices,
            *lost,
            *notices.cautions(sample, diagnostics, len(splits), score_moments),
            *notices.exact_fit(exact),
            *notices.concentrated(scaled.names, units, "clusters" if sample.n_clusters else "rows"),
            *method.warnings(fitted),
            *(Notice(name, found.warning) for name, found in diagnostics.findings.items() if found.warning),
        ],
        diagnostics=replace(diagnostics, notes=method.notes(fitted)),
        split_estimates=split_estimates,
        provenance={
            "data_hash": digest([job.input_digest(name) for name in ("y", "columns", "blocks")] + sample.units),
            "settings": spec.to_dict(),
            "versions": dict(_versions()),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
        },
        stages={name: count for name, count in counts.items() if name in own},
        diagnostic_stages={name: count for name, count in counts.items() if name not in own},
        split_covs=_held_once(covs),
        split_dofs=np.nan_to_num(own_dofs, nan=np.inf, posinf=np.inf),
        split_two_way=_two_way(scaled, splits, covs),
        concentration=None if is_classical else Concentration(scaled.placed(units), residual_dof),
        weights=None if is_classical else _weights(scaled, method, job),
        selects=method.selects,
        score_moments=score_moments,
        retarget=retarget,
    )


class _Units:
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


def _in_units(units: _Units, splits: list[SplitEstimate]) -> tuple[Floats, Floats, list[str]]:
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


def _two_way(units: _Units, splits: list[SplitEstimate], covs: Floats) -> Floats | None:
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


def _effective_units(
    sample: Sample, method: Method, records: dict[str, list[Any]], splits: list[SplitEstimate]
) -> Floats:
    """The rows or clusters behind each computed target: by a check, or by the method, or else all of them."""
    if "effective_units" in records:
        return records["effective_units"][0].units
    if method.counts_units:
        return np.median([split.units for split in splits], axis=0)
    return np.full(len(splits[0].estimate), float(sample.dependence.count))


def _weights(units: _Units, method: Method, job: Job) -> Weights:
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

    return Weights(of, sample.dependence.blocks, sample.nobs * sample.shape.width <= QUICK_CELLS)


def _diagnostics(
    units: _Units, method: Method, job: Job, records: dict[str, list[Any]], spread: pd.Series
) -> Diagnostics:
    sample, splits = units.sample, records[job.outputs[0]]

    def shares(used: list[Any], names: Sequence[str]) -> pd.Series:
        return pd.Series(np.mean(used, axis=0) if len(used[0]) else 1.0, list(names), float)

    is_left_out = job.inputs["cross_fit"] and method.strength_name is None
    general = Diagnostics(
        selected_controls=shares([split.used_controls for split in splits], sample.controls),
        selected_instruments=shares([split.used_instruments for split in splits], sample.instruments),
        first_stage_f=None,
        weak_below=WEAK_BELOW_LEFT_OUT if is_left_out else WEAK_BELOW,
        strength_name=method.strength_name or ("Leave-out F" if is_left_out else "Capped robust F"),
        omega=None,
        overidentification=None,
        split_spread=spread,
        cv_curves={name: pd.DataFrame(c.T, columns=["value", "loss"]) for name, c in splits[0].curves.items()},
        balanced=_side_estimates(units, splits, [split.balanced for split in splits]),
        selected=_side_estimates(units, splits, [split.selected for split in splits]),
        findings={name: found for name, (found, *_) in records.items() if isinstance(found, Finding)},
    )
    if "first_stage_fit" not in records:
        return general

    def by_regressor(values: Floats) -> pd.Series:
        return pd.Series(values, list(sample.endogenous)).dropna()

    tests, fit = records.get("overidentification", [Overidentification()])[0], records["first_stage_fit"][0]
    strengths = [records["strength"][0].f] if "strength" in records else [split.strength for split in splits]
    overidentification = None
    if np.isfinite(tests.statistic):
        name = "Sargan" if sample.dependence.is_classical else "Hansen's J"
        p_value = float(chdtrc(tests.spare_instruments, tests.statistic))
        overidentification = ChiSquareTest(name, tests.statistic, tests.spare_instruments, p_value)
    return replace(
        general,
        first_stage_f=by_regressor(np.median(strengths, axis=0)),
        conventional_f=by_regressor(fit.f) if np.isfinite(fit.f).any() else None,
        instrument_rank=fit.rank if fit.rank >= 0 else None,
        omega=float(np.median([split.omega for split in splits])),
        overidentification=overidentification,
    )


def _side_estimates(units: _Units, splits: list[SplitEstimate], sides: list[dict[str, Floats]]) -> pd.DataFrame | None:
    """Estimates under another assumption than the method's own, pooled from one of `sides` for each split."""
    if not sides[0]:
        return None
    by_split = {name: np.array([side[name] for side in sides]) for name in sides[0]}
    identified = np.array([split.identified for split in splits])
    estimate, std_error = pool(np.where(identified, by_split["estimate"], np.nan), by_split["variance"])
    columns = {"estimate": estimate * units.factors, "std_error": std_error * units.factors}
    return pd.DataFrame(columns | {"dof": np.median(by_split["dof"], axis=0)}, units.names)


def _score_moments(sample: Sample, records: dict[str, list[Any]]) -> ScoreMoments | None:
    if "set_moments" not in records:
        return None
    found, unit = records["set_moments"][0], sample.x_scale[0] / sample.y_scale
    k, sums, V = len(found.sums), found.sums, found.cov
    cross = V[:k, k:] + V[k:, :k]
    parts = (sums[:, 0], sums[:, 1] * unit, V[:k, :k], cross * unit, V[k:, k:] * unit**2)
    return ScoreMoments(*(part[None] for part in parts), dof=float(found.dof))  # type: ignore[misc]


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "pandas", "pyarrow", "prefect")}
    return {"hdiv": hdiv.__version__, "python": python_version()} | libraries
