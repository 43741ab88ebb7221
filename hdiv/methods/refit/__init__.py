"""`method="refit"`: its stages, tuning, memory and warnings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hdiv.controls.regressors import keeps_endogenous
from hdiv.errors import InputError, Notice, listing
from hdiv.first_stage.instrument import first_stage
from hdiv.first_stage.leave_out import SPARE_FOR_LEAST_SQUARES, is_left_out
from hdiv.methods.method import Fitted, Folds, Heading, Method, least_squares_memory
from hdiv.methods.notes import leave_out_notes, leave_out_warnings
from hdiv.methods.refit.balancing import balance
from hdiv.methods.refit.selecting import desparsify, fitted_regressors, iv_lasso, theta_m
from hdiv.methods.refit.solutions import with_all_kept, with_some_selected
from hdiv.methods.solution import solution_stage, variance_stage
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.sample.needs import Memory, Shape, can_keep
from hdiv.sample.sample import Sample

_LEAST_SPARE_ROWS = 3
_STRONG_ABOVE = 3.3
"""The evidence for faint effects that chance gives in about 1% of samples."""


@dataclass(frozen=True, kw_only=True)
class RefitTuning:
    folds: Folds = 5
    cross_fit: bool | None = None
    """Whether the first stage leaves out the rows that it predicts. By default it does, unless instruments are few."""
    controls: Literal["auto", "keep", "select", "balance"] = "auto"
    """By default all are kept while they number at most half of the rows. Beyond that, the faint ones are balanced."""


def _inputs(sample: Sample, tuning: RefitTuning) -> dict[str, Any]:
    m, p = len(sample.endogenous), len(sample.controls)
    if tuning.controls == "keep" and p + m + _LEAST_SPARE_ROWS > sample.rows_left:
        raise InputError(
            f"tuning.controls='keep' needs fewer controls than rows, and there are {p:,} for the {sample.rows_left:,} "
            "rows that the intercept and any absorbed effects leave. Use 'auto' or 'balance'."
        )
    keeps_all = tuning.controls == "keep" or (tuning.controls == "auto" and can_keep(p, sample.rows_left))
    kept = sample.keep | keeps_all
    cross_fit = is_left_out(sample.nobs, m, len(sample.instruments)) if tuning.cross_fit is None else tuning.cross_fit
    selects = not kept.all() or not keeps_endogenous(m, sample.nobs)
    return {
        "columns": sample.columns.densified() if selects else sample.columns,
        "folds": tuning.folds,
        "cross_fit": cross_fit and m > 0,
        "kept": kept,
        "balances": tuning.controls != "select",
        "selects": selects,
    }


def _memory(shape: Shape, tuning: RefitTuning, splits: int) -> Memory:
    shared, each_thread = least_squares_memory(shape, tuning, splits)
    shared += 3 * splits * shape.targets**2
    if tuning.controls in ("select", "balance") or not can_keep(shape.controls, shape.rows):
        shared += shape.rows * shape.coded + 3 * shape.width**2
        # The spectrum holds the controls scaled, their loadings, the squares of those, and its vectors.
        shared += 4 * shape.rows * shape.controls
        each_thread += (shape.endogenous + shape.controls) ** 2
    dense_instruments = max(shape.instruments - shape.coded, 0)
    if dense_instruments > shape.endogenous + SPARE_FOR_LEAST_SQUARES:
        each_thread += (2 * tuning.folds + 2) * dense_instruments**2
    return Memory(shared, each_thread)


def _amounts_to(fitted: Fitted) -> Heading | None:
    """Where every regressor is kept, there is no Lasso to desparsify."""
    if fitted.inputs["selects"]:
        return None
    if not fitted.sample.endogenous:
        return Heading("Ordinary least squares", "OLS")
    if not fitted.inputs["cross_fit"]:
        return Heading("Two-stage least squares", "2SLS")
    if not all(split.used_instruments.all() for split in fitted.splits):
        return Heading("IV with a cross-fitted Lasso first stage", "Lasso first stage")
    return Heading("IV with a leave-out first stage", "leave-out IV")


def _notes(fitted: Fitted) -> dict[str, str]:
    notes = leave_out_notes(fitted)
    if not fitted.sample.controls:
        return notes
    if fitted.inputs["kept"].all():
        done = "All are kept, each with a linear effect of any size."
    elif fitted.inputs["balances"]:
        done = "Those with large effects were selected, and the rest balanced, which allows for many faint effects."
    else:
        done = "Those with clear effects were selected, which assumes that the rest add up to little."
    return {"Controls": done} | notes


def _warnings(fitted: Fitted) -> Iterator[Notice]:
    yield from leave_out_warnings(fitted)
    if fitted.inputs["kept"].all():
        return
    evidence = np.median([split.facts["evidence"] for split in fitted.splits], axis=0)
    # With many targets, the largest evidence is large by chance.
    is_strong = evidence > _STRONG_ABOVE + np.sqrt(np.log(len(evidence)))
    if is_strong.any():
        names = [fitted.sample.regressors[j] for j in fitted.inputs["targets"][is_strong]]
        if fitted.inputs["balances"]:
            cure = "The main interval allows for that, and the shorter one does not. Name likely confounders in keep."
        else:
            cure = "Selection alone misses them: use the balanced interval, or tuning={'controls': 'balance'}."
        yield Notice(
            "dense_controls",
            f"Many controls seem to matter a little each for {listing(names)} (evidence {evidence.max():.1f}). {cure}",
        )


def _selects(inputs: Inputs) -> bool:
    return inputs["selects"]


def _may_draw_folds(inputs: Inputs) -> bool:
    return inputs["cross_fit"] and bool(inputs["penalised"].any())


REFIT = Method(
    name="refit",
    title="Desparsified IV Lasso with refitting",
    stages=(
        Stage("first_stage", first_stage, 3, _may_draw_folds, settled_by="leave_out"),
        solution_stage(with_all_kept, 1, applies=lambda inputs: not _selects(inputs)),
        Stage("model", fitted_regressors, 1, applies=_selects, stored=False),
        Stage("iv_lasso", iv_lasso, 3, applies=_selects),
        Stage("theta_m", theta_m, 3, applies=_selects),
        Stage("desparsify", desparsify, 3, applies=_selects),
        Stage("balance", balance, 2, applies=_selects),
        solution_stage(with_some_selected, 1, applies=_selects),
        variance_stage("covariance"),
    ),
    tuning=RefitTuning,
    inputs=_inputs,
    is_least_squares=lambda inputs: not (inputs["selects"] or inputs["cross_fit"]),
    selects=True,
    memory=_memory,
    measures_strength=True,
    counts_units=True,
    instrument_stage="first_stage",
    amounts_to=_amounts_to,
    notes=_notes,
    warnings=_warnings,
)
