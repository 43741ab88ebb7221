"""`method="refit"`: its stages, tuning, memory and warnings."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from annotated_types import Ge

from hdiv.methods import checks
from hdiv.methods.method import Method
from hdiv.methods.refit import first_stage as first
from hdiv.methods.refit import second_stage as second
from hdiv.pipeline.stage import Stage
from hdiv.prepare.request import Memory, Shape
from hdiv.prepare.sample import Sample


@dataclass(frozen=True, kw_only=True)
class RefitTuning:
    folds: Annotated[int, Ge(2)] = 5
    cross_fit: bool | None = None
    """Whether the first stage leaves out the rows that it predicts. By default it does, unless instruments are few."""
    controls: Literal["auto", "keep", "select", "balance"] = "auto"


def _inputs(sample: Sample, tuning: RefitTuning) -> dict[str, Any]:
    m = len(sample.endogenous)
    cross_fit = first.is_cross_fitted(sample.nobs, m, len(sample.instruments))
    return {"folds": tuning.folds, "cross_fit": cross_fit if tuning.cross_fit is None else tuning.cross_fit and m > 0}


def _memory(shape: Shape, tuning: RefitTuning, splits: int) -> Memory:
    n, m, p, e, t, _ = shape
    own = 8 * n * (1 + m) + (m + p) ** 2 + (2 * tuning.folds + 2) * (m + e) ** 2 * (e > m + 2)
    return Memory(3 * shape.width**2 + 3 * splits * t**2, own)


REFIT = Method(
    name="refit",
    title="Desparsified IV Lasso with refitting",
    stages=(
        *checks.CONTROLS,
        Stage("first_stage", first.first_stage, 1, lambda inputs: inputs["cross_fit"]),
        Stage("iv_lasso", second.iv_lasso, 1),
        Stage("theta_m", second.theta_m, 1),
        Stage("desparsify", second.desparsify, 1),
        Stage("covariance", second.covariance, 1),
    ),
    checks=(checks.INSTRUMENT_TESTS,),
    tuning=RefitTuning,
    inputs=_inputs,
    selects=True,
    memory=_memory,
)
