"""What a result has for as long as it has its data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.controls.exogenous import Exogenous, exogenous
from hdiv.controls.kept import projected
from hdiv.errors import InputError
from hdiv.inference.hotelling import Weights
from hdiv.linalg.columns import Memo
from hdiv.methods.method import Method
from hdiv.pipeline.job import Job
from hdiv.pipeline.stage import digest
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.sample.needs import Request
from hdiv.sample.sample import Sample

QUICK_CELLS = 2**24
"""Saving works out what was not asked for only on data up to this size, where that takes well under a second."""


def is_quick(sample: Sample) -> bool:
    return sample.nobs * sample.shape.width <= QUICK_CELLS


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Live:
    data: Any
    """What the sample came from."""
    sample: Sample
    spec: Request
    method: Method
    fit: Job
    job: Job
    """The stages that questions can run. They share the fit's cache."""
    learning: Job | None
    """With a learner, the job that made the estimate. The inputs of the other two are then net of its predictions."""
    weights: Weights | None
    """For joint tests. None with classical errors."""
    memo: Memo = field(default_factory=Memo, init=False)
    """For answers that hold rows, and that a plot needs again."""
    _held: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def scales(self) -> Floats:
        """Of the outcome and the endogenous regressors."""
        return np.r_[self.sample.y_scale, self.sample.x_scale[: len(self.sample.endogenous)]]

    @property
    def design(self) -> Exogenous:
        """With every control."""
        return exogenous(self.fit.inputs["Z"], self.fit.inputs["n_controls"])

    @property
    def Y(self) -> Floats:
        """[outcome, endogenous regressors], scaled, and net of the absorbed effects and any learner."""
        return np.column_stack([self.fit.inputs["y"], self.fit.inputs["D"]])

    @cached_property
    def data_hash(self) -> str:
        """It takes as long as a Gram matrix, so a fit without a cache leaves it until it is wanted."""
        job, dependence = self.learning or self.fit, self.sample.dependence
        columns = [job.input_digest(name) for name in ("y", "columns", "blocks")]
        columns += map(digest, list(dependence.arrays().values())[len(dependence.labels) :])
        return digest(columns + self.sample.units)

    def residual_dof(self, others: int) -> int:
        """Of a regression on every control and so many other columns."""
        return self.sample.nobs - self.sample.absorbed_dof - self.design.control_rank - others

    def record(self, stage: str) -> Any:
        """That of a question's stage, on the scaled columns."""
        with single_threaded_blas():
            found = self.job.record(stage, 0, self._held)
        # What is not worth storing is too large to hold on to.
        for name in self._held.keys() - self.job.stages.keys():
            del self._held[name]
        return found

    @property
    def index(self) -> pd.Index:
        """Of the data. A file's rows are numbered from 0 to the last one used."""
        if isinstance(self.data, pd.DataFrame):
            return self.data.index
        return pd.RangeIndex(self.data.shape[0] if hasattr(self.data, "shape") else self.sample.rows[-1] + 1)

    def by_row(self, values: Floats, names: Sequence[Hashable]) -> pd.DataFrame:
        """Without the weights, and with NaN in unused rows."""
        placed = np.full((len(self.index), len(names)), np.nan)
        placed[self.sample.rows] = values / self.sample.constant[:, None]
        return pd.DataFrame(placed, self.index, list(names))

    @cached_property
    def instrument(self) -> tuple[Floats, bool]:
        """The fitted instrument on the scaled columns, and whether it leaves out the rows that it predicts.

        It is the method's own, averaged over the splits, and else that of least squares. Where least squares may have
        too many columns, it is the leave-out one.
        """
        inputs = self.fit.inputs
        own = self.method.instrument_stage
        if not own and not self.method.selects:
            with single_threaded_blas():
                return projected(inputs["D"], self.design)[0], False
        if not own:
            return self.record("leave_out").instrument, inputs["cross_fit"]
        total = np.zeros(inputs["D"].shape)
        held = dict[str, Any]()
        with single_threaded_blas():
            for split in self.fit.splits_of(own):
                held = {name: record for name, record in held.items() if not self.fit.varies(name)}
                record = self.fit.record(own, split, held)
                # A prediction that was rescaled to have slope 1 would make any first stage look strong.
                slopes = getattr(record, "slopes", 1.0)
                total += record.instrument / np.where(slopes != 0, slopes, 1)
        return total / len(self.fit.splits_of(own)), inputs["cross_fit"]

    def check_rows_are_left(self, consequence: str, cure: str) -> None:
        """Refuse least squares on all the instruments where it may fit every row.

        Controls that are not all kept are counted once they are selected, and coded dummies by their rank.
        """
        sample = self.sample
        inputs = self.fit.inputs
        instruments = len(sample.instruments)
        controls = int(self.record("held_controls").chosen.sum()) if instruments < sample.rows_left else 0
        if instruments + controls < sample.rows_left:
            return
        if inputs["Z"].sets and self.design.everything.rank < sample.nobs:
            return
        raise InputError(
            f"With {instruments:,} instruments and the controls for {sample.nobs:,} rows, least squares may fit "
            f"every row, so {consequence}. Use {cure}."
        )
