"""What a result works out on demand while it has its data. A fit pays nothing for it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats
from hdiv.controls.exogenous import exogenous
from hdiv.controls.kept import projected
from hdiv.controls.regressors import keeps_endogenous
from hdiv.errors import InputError
from hdiv.first_stage.strength import can_estimate, suits_anderson_rubin
from hdiv.fitting.jobs import on_demand_job
from hdiv.inference.estimates import QUICK_CELLS
from hdiv.inference.evidence import Bins, ClassicalMoments, Coefficients, Evidence, RobustMoments
from hdiv.linalg.projection import Projection
from hdiv.memory import available_bytes
from hdiv.pipeline.job import Job
from hdiv.pipeline.threads import single_threaded_blas

if TYPE_CHECKING:
    from hdiv.fitting.analysis import Analysis

MOST_IN_A_TABLE = 6000
"""Instruments. A table's time grows as their cube, and it holds `_SQUARE_MATRICES` matrices of that size."""
MOST_MOMENTS = 600
"""Instruments times variables, under robust errors. A set inverts their covariance at some hundreds of points."""
_MOST_SAVED_UNASKED = 200
"""Instruments times variables."""
_BINS = 20
_BINS_LEFT_OUT = 10
"""A row's own regressor lowers its leave-out instrument, so a bin's edge sorts a judge's rows, which adds noise."""
_SQUARE_MATRICES = 9


class LiveFit:
    """Everything that it returns is in the user's units."""

    def __init__(self, analysis: "Analysis", n_jobs: int | None) -> None:
        self._analysis = analysis
        self._sample = analysis.sample
        self._n_jobs = n_jobs
        self._held: dict[str, Any] = {}
        self._endogenous = len(self._sample.endogenous)
        self._instruments = len(self._sample.instruments)
        self._scales = np.r_[self._sample.y_scale, self._sample.x_scale[: self._endogenous]]
        """Of the outcome and the endogenous regressors."""

    @cached_property
    def coefficients(self) -> Coefficients:
        """The reduced form and the first stages."""
        most = int(min(MOST_IN_A_TABLE, np.sqrt(available_bytes() / 8 / _SQUARE_MATRICES)))
        if self._instruments > most:
            raise InputError(
                f"With this memory a table takes at most {most:,} instruments, and this fit has {self._instruments:,}. "
                "Use plot('first_stage') or fitted_instrument()."
            )
        self._check_rows_are_left("the instruments have no coefficients", "plot('first_stage') or fitted_instrument()")
        found = self._record("instrument_coefficients")
        if found.rank >= self._sample.nobs:
            raise InputError(
                f"Balancing the controls for each of {self._instruments:,} instruments leaves none of the rows, so the "
                "instruments have no coefficients. Use plot('first_stage') or fitted_instrument(), or refit with "
                "tuning={'controls': 'select'} if only a few controls matter."
            )
        units = self._scales / self._sample.z_scale[:, None]
        dof = self._sample.dependence.usual_dof(self._sample.nobs - found.rank)
        return Coefficients(found.estimates * units, np.sqrt(found.variances) * units, dof)

    @cached_property
    def joint(self) -> ClassicalMoments | RobustMoments:
        """The moments of all the instruments."""
        sample = self._sample
        count = self._instruments
        self._check_few_regressors()
        self._check_rows_are_left("they cannot be tested jointly", "the default test")
        if sample.dependence.is_classical:
            found = self._record("alike_moments")
            products = np.outer(self._scales, self._scales)
            are_many = not can_estimate(found.instruments, sample.dependence)
            return ClassicalMoments(found.explained * products, found.errors * products, found.instruments, are_many)
        if not can_estimate(count, sample.dependence) or count * len(self._scales) > MOST_MOMENTS:
            raise InputError(
                f"With robust errors this test needs the covariance of all {count:,} instruments' moments. They may "
                "number at most a tenth of the rows, half of the clusters, and "
                f"{MOST_MOMENTS // len(self._scales)} in all. Use the default test, which allows for many instruments."
            )
        return self._robust("joint_moments")

    @cached_property
    def leave_out(self) -> RobustMoments | None:
        """The moments of the leave-out instruments, unless the default test is another or was prepared by the fit."""
        sample = self._sample
        is_joint = suits_anderson_rubin(self._instruments, sample.dependence)
        if self._endogenous == 1 or is_joint:
            return None
        self._check_few_regressors()
        return self._robust("leave_out_moments")

    def evidence(self) -> Evidence:
        """For saving: the parts that are known already, and those that are small and quick to find."""
        is_quick = bool(self._instruments) and self._sample.nobs * self._sample.shape.width <= QUICK_CELLS
        sizes = {"coefficients": self._instruments, "joint": self._instruments, "leave_out": self._endogenous}
        # The leave-out moments decide which test is the default, so the joint ones never go without them.
        asked = vars(self).keys() | ({"leave_out"} if "joint" in vars(self) else set())
        parts = {}
        for name, size in sizes.items():
            if name in asked or (is_quick and size * len(self._scales) <= _MOST_SAVED_UNASKED):
                with suppress(InputError):
                    parts[name] = getattr(self, name)
        return Evidence(**parts)

    def residuals(self, slopes: Floats, used_controls: pd.Series) -> pd.Series:
        """M_W(y − Dβ̂). Where controls were selected, W holds those that at least half of the splits used."""
        sample = self._sample
        inputs = self._analysis.job.inputs
        with single_threaded_blas():
            controls = self._controls(used_controls.to_numpy() >= 0.5)
            left = controls.residuals(sample.y * sample.y_scale - inputs["D"] @ (slopes * self._scales[1:]))
        return self._by_row(left[:, None], ["residual"])["residual"]

    def fitted_instrument(self) -> pd.DataFrame:
        return self._by_row(self._instrument[0] * self._scales[1:], self._sample.endogenous)

    def bins(self) -> Bins:
        """Net of the controls, with the means added back to the regressor and the outcome. Bins hold equal weight."""
        sample = self._sample
        inputs = self._analysis.job.inputs
        instruments, is_left_out = self._instrument
        with single_threaded_blas():
            controls = self._controls(self._record("held_controls").chosen)
            net = controls.residuals(np.column_stack([sample.y, inputs["D"]])) * self._scales
            instruments = controls.residuals(instruments) * self._scales[1:]
        tables = {}
        slopes = {}
        means = {}
        count = _BINS_LEFT_OUT if is_left_out else _BINS
        for j, name in enumerate(sample.endogenous):
            values = pd.DataFrame({"instrument": instruments[:, j], "regressor": net[:, 1 + j], "outcome": net[:, 0]})
            means[name] = pd.Series({"instrument": 0, "regressor": sample.x_mean[j], "outcome": sample.y_mean})
            slopes[name] = values.instrument @ values / max(values.instrument @ values.instrument, 1e-300)
            tables[name] = _bin_means(values.div(sample.constant, axis=0), sample.constant**2, count) + means[name]
        return Bins(tables, pd.DataFrame(slopes).T, pd.DataFrame(means).T, is_left_out)

    def balance(self, covariates: Sequence[str] | None, level: float) -> pd.DataFrame:
        from hdiv.fitting.balance_test import balance_table

        return balance_table(self._analysis, covariates, level, self._n_jobs)

    @cached_property
    def _instrument(self) -> tuple[Floats, bool]:
        """On the scaled columns, and whether it leaves out the rows that it predicts.

        It is that of the method's last stage to hold one, averaged over the splits, and else least squares. Where least
        squares may have too many columns, it is the leave-out one.
        """
        job = self._analysis.job
        method = self._analysis.spec.estimator
        own = method.instrument_stage
        if not own and not method.selects:
            with single_threaded_blas():
                return projected(job.inputs["D"], exogenous(job.inputs["Z"], job.inputs["n_controls"]))[0], False
        if not own:
            return self._record("leave_out").instrument, job.inputs["cross_fit"]
        total = np.zeros(job.inputs["D"].shape)
        held = dict[str, Any]()
        with single_threaded_blas():
            for split in job.splits_of(own):
                held = {name: record for name, record in held.items() if not job.varies(name)}
                record = job.record(own, split, held)
                # A prediction that was rescaled to have slope 1 would make any first stage look strong.
                slopes = getattr(record, "slopes", 1.0)
                total += record.instrument / np.where(slopes != 0, slopes, 1)
        return total / len(job.splits_of(own)), job.inputs["cross_fit"]

    @cached_property
    def job(self) -> Job:
        return on_demand_job(self._analysis.job)

    def _record(self, stage: str) -> Any:
        with single_threaded_blas():
            found = self.job.record(stage, 0, self._held)
        self._held = {name: record for name, record in self._held.items() if name in self.job.stages}
        return found

    def _controls(self, selected: Bools) -> Projection:
        """On the absorbed effects and every control, or where the fit selected among them, on these."""
        inputs = self._analysis.job.inputs
        if inputs["kept"].all():
            return exogenous(inputs["Z"], inputs["n_controls"]).controls
        return Projection(inputs["Z"].select(np.flatnonzero(selected)))

    def _robust(self, stage: str) -> RobustMoments:
        found = self._record(stage)
        stacked = np.repeat(self._scales, len(found.sums))
        cov = found.cov * np.outer(stacked, stacked)
        return RobustMoments(found.sums * self._scales, cov, self._sample.dependence.count, float(found.dof))

    def _check_rows_are_left(self, consequence: str, cure: str) -> None:
        """Controls that are not all kept are counted once they are selected, and coded dummies by their rank."""
        sample = self._sample
        inputs = self._analysis.job.inputs
        controls = int(self._record("held_controls").chosen.sum()) if self._instruments < sample.rows_left else 0
        if self._instruments + controls < sample.rows_left:
            return
        if inputs["Z"].sets and exogenous(inputs["Z"], inputs["n_controls"]).everything.rank < sample.nobs:
            return
        raise InputError(
            f"With {self._instruments:,} instruments and the controls for {sample.nobs:,} rows, least squares may fit "
            f"every row, so {consequence}. Use {cure}."
        )

    def _check_few_regressors(self) -> None:
        count = self._endogenous
        if not keeps_endogenous(count, self._sample.nobs) or count * (count + 1) > MOST_MOMENTS:
            raise InputError(
                f"A weak-instrument set must search over all the other coefficients, and {count:,} endogenous "
                f"regressors are too many for that with {self._sample.nobs:,} rows. Fit a model with fewer."
            )

    def _by_row(self, values: Floats, names: Sequence[str]) -> pd.DataFrame:
        """Without the weights, and with NaN in unused rows. A file's rows are numbered from 0 to the last one used."""
        data = self._analysis.data
        rows = self._sample.rows
        if isinstance(data, pd.DataFrame):
            index = data.index
        else:
            index = pd.RangeIndex(data.shape[0] if hasattr(data, "shape") else rows[-1] + 1)
        placed = np.full((len(index), len(names)), np.nan)
        placed[rows] = values / self._sample.constant[:, None]
        return pd.DataFrame(placed, index, list(names))


def _bin_means(values: pd.DataFrame, weights: Floats, count: int) -> pd.DataFrame:
    """Rows with one value of the instrument share a bin, so a binary instrument gives two."""
    rounded = (values.instrument / (values.instrument.abs().max() or 1)).round(9)
    _, level_of_row = np.unique(rounded, return_inverse=True)
    masses = np.bincount(level_of_row, weights)
    middles = (masses.cumsum() - masses / 2) / masses.sum()
    bins = level_of_row if len(masses) <= count else (middles * count).astype(int)[level_of_row]
    totals = values.mul(weights, axis=0).groupby(bins).sum()
    return totals.div(pd.Series(weights).groupby(bins).sum(), axis=0)
