"""`method="paper"`: its stages, tuning, memory and warnings."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Annotated, Any

from annotated_types import Ge

from hdiv.errors import Notice
from hdiv.linalg.content_order import ranked_groups
from hdiv.methods.method import Fitted, Folds, Method
from hdiv.methods.paper.basis import basis_inputs, width_of
from hdiv.methods.paper.matrices import NODES_IN_A_PIECE, InverseRows, cross_moment, piece_count, theta, theta_rows
from hdiv.methods.paper.stages import desparsify, iv_lasso, solution, theta_m, too_few_moments
from hdiv.methods.solution import solution_stage, variance_stage
from hdiv.pipeline.stage import Inputs, Pieces, Stage
from hdiv.sample.needs import Memory, Shape
from hdiv.sample.sample import Sample

_ACTIVE_COLUMNS = 200
"""About how many columns a wide Lasso path holds at once."""


@dataclass(frozen=True, kw_only=True)
class PaperTuning:
    """The penalties and the threshold are the paper's λ, λᶿ, λᴹ and cₙ. None leaves one to cross-validation."""

    folds: Folds = 10
    lasso_penalty: Annotated[float, Ge(0)] | None = None
    theta_penalty: Annotated[float, Ge(0)] | None = None
    theta_m_penalty: Annotated[float, Ge(0)] | None = None
    threshold: Annotated[float, Ge(0)] | None = None
    shared_node_penalty: bool = False
    """Cross-validate one penalty for all the nodewise regressions of a matrix."""


def _unpenalised(basis: Inputs, tuning: PaperTuning) -> list[str]:
    """The penalties that are left to cross-validation, where the moment rows are too few for it."""
    if not too_few_moments(width_of(basis["z_basis"]), width_of(basis["x_basis"])):
        return []
    return [key for key in ("lasso_penalty", "theta_m_penalty") if getattr(tuning, key) is None]


def _inputs(sample: Sample, tuning: PaperTuning) -> dict[str, Any]:
    """`units` numbers the rows by their content, or the groups of rows that folds keep whole."""
    row_ranks, groups, basis = sample.content.row_ranks, sample.fold_groups, basis_inputs(sample)
    units = row_ranks if groups is None else ranked_groups(row_ranks, groups)
    return asdict(tuning) | dict.fromkeys(_unpenalised(basis, tuning), 0.0) | basis | {"units": units}


def _memory(shape: Shape, tuning: PaperTuning, splits: int) -> Memory:
    moments = shape.controls + shape.instruments
    regressors = shape.controls + shape.endogenous
    shared = 3 * shape.width**2 + 3 * splits * shape.targets**2
    fold_grams = (tuning.folds + 3) * max(moments, regressors) ** 2
    split = 8 * shape.rows * (1 + shape.endogenous) + regressors**2 + fold_grams
    if moments < 2 * NODES_IN_A_PIECE:
        return Memory(shared, split)
    # Threads then share one split.
    return Memory(shared + split, (tuning.folds + 1) * _ACTIVE_COLUMNS * shape.width)


def _warnings(fitted: Fitted) -> Iterator[Notice]:
    yield Notice("may_undercover", "The paper's intervals can undercover badly: see docs/calibration.md.")
    if _unpenalised(fitted.inputs, fitted.tuning):
        moments = width_of(fitted.inputs["z_basis"])
        yield Notice(
            "no_penalty",
            f"{moments} moment rows are too few to cross-validate, so the IV Lasso and Θ̂ᴹ use no penalty unless "
            "tuning sets one.",
        )


def _unless_fixed(setting: str) -> Callable[[Inputs], bool]:
    return lambda inputs: inputs[setting] is None


PAPER = Method(
    name="paper",
    title="Desparsified IV Lasso as published",
    stages=(
        Stage("theta", theta, 2, _unless_fixed("theta_penalty"), Pieces(piece_count, theta_rows, InverseRows)),
        Stage("cross_moment", cross_moment, 2, _unless_fixed("threshold")),
        Stage("theta_m", theta_m, 2, _unless_fixed("theta_m_penalty")),
        Stage("iv_lasso", iv_lasso, 2, _unless_fixed("lasso_penalty")),
        Stage("desparsify", desparsify, 2),
        solution_stage(solution, 1),
        variance_stage("covariance"),
    ),
    tuning=PaperTuning,
    inputs=_inputs,
    selects=True,
    memory=_memory,
    warnings=_warnings,
    why_unidentified=(
        "the threshold leaves it, or an endogenous regressor that it moves with, no instrument, or τ² is 0. "
        "Try method='refit' or a lower tuning.threshold"
    ),
    learning=None,
    is_published=True,
    shows_omega=True,
)
