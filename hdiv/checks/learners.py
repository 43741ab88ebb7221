"""What a fit with a learner says of it: how much it explained, and by row the folds and the propensities."""

import numpy as np
import pandas as pd

from hdiv.checks.check import Checked
from hdiv.checks.question import Grid, require_data
from hdiv.errors import InputError
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.pipeline.job import Job

_WEIGHT = "weight of {}"
_MOST_SHOWN = 12
_PROPENSITY = "learn_propensity"


def performance(fit: Checked) -> pd.DataFrame | None:
    """The means over the splits."""
    if not (fit.inputs["has_learner"] and fit.method.learning):
        return None
    tables = []
    for stage, labels in fit.method.learning.labels(fit.sample).items():
        splits = [
            pd.DataFrame(found.explained | {_WEIGHT.format(name): each for name, each in found.weights.items()}, labels)
            for found in fit.records.get(stage, ())
        ]
        tables += [sum(splits) / len(splits)] if splits else []
    return pd.concat(tables)


def notes(fit: Checked) -> dict[str, str]:
    return {"Learner": fit.method.learning.note} if fit.inputs["has_learner"] and fit.method.learning else {}


def shown(result: Estimates) -> list[Grid]:
    """For the summary."""
    if (table := result.diagnostics.learners) is None:
        return []
    note = "The share that each learner predicts from other folds. Under 0, it adds only noise."
    if len(table) > _MOST_SHOWN:
        note += f" The first {_MOST_SHOWN} of {len(table):,} variables: diagnostics.learners has all."
    return [Grid("Explained of", table.head(_MOST_SHOWN).round(3) + 0.0, note)]


def folds(result: Estimates) -> pd.DataFrame:
    live, job = _learning(result, "folds")
    numbers = np.zeros((live.sample.nobs, job.splits))
    for split in range(job.splits):
        for fold in job.record("learners", split).folds:
            numbers[fold.held, split] = fold.number
    by_row = live.by_row(numbers * live.sample.constant[:, None], range(job.splits))
    return by_row.round().astype("Int64").rename_axis(columns="split")


def propensity(result: Estimates) -> pd.Series:
    live, job = _learning(result, "propensity")
    if _PROPENSITY not in job.stages:
        raise InputError("propensity needs a fit with method='late'.")
    mean = sum(job.record(_PROPENSITY, split).values for split in range(job.splits)) / job.splits
    return live.by_row(mean * live.sample.constant[:, None], ["propensity"]).propensity


def _learning(result: Estimates, what: str) -> tuple[Live, Job]:
    live = require_data(result, what)
    if live.learning is None:
        raise InputError(f"{what} needs a fit with a learner, such as learner='stack' or method='late'.")
    return live, live.learning
