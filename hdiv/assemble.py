"""From the stages' records to a `Result` in the user's units."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

import hdiv
from hdiv.arrays import Floats
from hdiv.errors import InputError
from hdiv.infer.diagnostics import ChiSquareTest, Diagnostics
from hdiv.infer.pooling import pool
from hdiv.infer.weak_iv import ScoreMoments
from hdiv.methods import notices
from hdiv.methods.method import Fitted
from hdiv.methods.records import SplitEstimate
from hdiv.pipeline.job import Job
from hdiv.pipeline.keys import digest
from hdiv.prepare.sample import Sample
from hdiv.result import Result
from hdiv.solve.sandwich import positive_semidefinite
from hdiv.spec import Spec

WEAK_BELOW = 10.0
WEAK_BELOW_CROSS_FITTED = 20.0
"""Each pair of folds enters a cross-fitted F twice, which doubles it when the instruments are irrelevant."""


def assemble(
    sample: Sample,
    spec: Spec,
    job: Job,
    records: dict[str, list[Any]],
    plan: dict[str, list[int]],
    retarget: Callable[[Sequence[str]], Result],
) -> Result:
    splits: list[SplitEstimate] = records[job.outputs[0]]
    estimates, covs = _in_units(sample, job, splits)
    _, std_errors = pool(estimates, np.einsum("sii->si", covs))
    split_estimates = pd.DataFrame(estimates, pd.RangeIndex(len(splits), name="split"), list(sample.targets))
    lost = notices.unidentified(sample, spec.estimator.why_unidentified, split_estimates, std_errors)
    if np.isnan(std_errors).all():
        raise InputError(" ".join(notice.message for notice in lost))
    diagnostics = _diagnostics(sample, spec, job, records, split_estimates.std(ddof=0) / std_errors)
    counts, own = job.counts(plan), {stage.name for stage in spec.estimator.stages}
    return Result(
        method=spec.method,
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
            *notices.cautions(sample, diagnostics, len(splits)),
            *spec.estimator.warnings(Fitted(sample, spec.own_tuning, job.inputs, diagnostics)),
        ],
        diagnostics=diagnostics,
        split_estimates=split_estimates,
        provenance={
            "data_hash": digest([job.input_digest(name) for name in ("y", "columns", "clusters")] + sample.units),
            "settings": spec.to_dict(),
            "versions": dict(_versions()),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
        },
        stages={name: count for name, count in counts.items() if name in own},
        diagnostic_stages={name: count for name, count in counts.items() if name not in own},
        _split_covs=covs,
        _split_dofs=np.full(estimates.shape, np.inf),
        _selects=spec.estimator.selects,
        _score_moments=_score_moments(sample, records),
        _retarget=retarget,
    )


def _in_units(sample: Sample, job: Job, splits: list[SplitEstimate]) -> tuple[Floats, Floats]:
    """Estimates and covariances by split, with NaN for a target that a split does not identify."""
    count, units = len(sample.targets), sample.y_scale / sample.x_scale[job.inputs["targets"]]
    computed = np.flatnonzero([name not in sample.unidentified for name in sample.targets])
    estimates, covs = np.full((len(splits), count), np.nan), np.full((len(splits), count, count), np.nan)
    # Sandwiches are positive semidefinite as they stand.
    may_be_indefinite = len(sample.clusters) == 2 or job.inputs["cov"] == "classical"
    for estimate, cov, split in zip(estimates, covs, splits, strict=True):
        variances = np.diag(split.cov)
        good = split.identified & np.isfinite(split.estimate) & np.isfinite(variances) & (variances > 0)
        block = split.cov[np.ix_(good, good)]
        block = positive_semidefinite(block) if may_be_indefinite else block
        estimate[computed[good]] = (split.estimate * units)[good]
        cov[np.ix_(computed[good], computed[good])] = block * np.outer(units[good], units[good])
    return estimates, covs


def _diagnostics(sample: Sample, spec: Spec, job: Job, records: dict[str, list[Any]], spread: pd.Series) -> Diagnostics:
    splits: list[SplitEstimate] = records[job.outputs[0]]
    is_iv, overidentification = "instrument_tests" in records, None
    strengths = [r.f for r in records["strength"]] if "strength" in records else [s.strength for s in splits]
    if is_iv and np.isfinite(statistic := (tests := records["instrument_tests"][0]).overidentification):
        name, df = "Sargan" if spec.cov == "classical" else "Hansen's J", tests.spare_instruments
        overidentification = ChiSquareTest(name, statistic, df, float(chdtrc(df, statistic)))

    def shares(used: list[Any], names: Sequence[str]) -> pd.Series:
        return pd.Series(np.mean(used, axis=0), list(names), float)

    return Diagnostics(
        selected_controls=shares([split.used_controls for split in splits], sample.controls),
        selected_instruments=shares([split.used_instruments for split in splits], sample.instruments),
        first_stage_f=pd.Series(np.median(strengths, axis=0), list(sample.endogenous)).dropna() if is_iv else None,
        weak_below=WEAK_BELOW_CROSS_FITTED if job.inputs.get("cross_fit") else WEAK_BELOW,
        omega=float(np.median([split.omega for split in splits])) if is_iv else None,
        overidentification=overidentification,
        split_spread=spread,
        cv_curves={name: pd.DataFrame(c.T, columns=["value", "loss"]) for name, c in splits[0].curves.items()},
    )


def _score_moments(sample: Sample, records: dict[str, list[Any]]) -> ScoreMoments | None:
    if "instrument_tests" not in records or not (scores := records["instrument_tests"][0].scores):
        return None
    scaled, unit = ScoreMoments(**scores), sample.x_scale[0] / sample.y_scale
    return ScoreMoments(
        scaled.outcome,
        scaled.endogenous * unit,
        scaled.cov_outcome,
        scaled.cov_cross * unit,
        scaled.cov_endogenous * unit**2,
    )


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "pandas", "pyarrow", "prefect")}
    return {"hdiv": hdiv.__version__, "python": python_version()} | libraries
