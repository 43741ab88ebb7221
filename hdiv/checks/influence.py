"""The estimate without each cluster or row.

Leaving out unit g lowers YᵀMY by eᵍᵀ·M_gg⁻¹·eᵍ, for any residual maker M and its residuals e = MY. That gives 2SLS and
OLS exactly. Other methods are fitted again without each of a few units, and with many, their scores give the change to
first order.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdiv import validation
from hdiv.arrays import Floats, Ints
from hdiv.checks.covariates import Reread, refitted, reread, unchanged_data
from hdiv.checks.question import Answer, Drawing, Grid, Question, is_iv, require_data
from hdiv.errors import InputError, listing, suggest
from hdiv.formula.terms import terms_on
from hdiv.inference.estimates import Estimates
from hdiv.inference.expressions import respelt
from hdiv.inference.live import Live
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.jackknife import within
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import unit_scores
from hdiv.memory import check_room
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.read.names import table_names
from hdiv.read.source import open_table
from hdiv.read.used import read_columns

_MOST_REFITS = 60
"""Enough for the states of a federation."""
_COPIES = 4
_MOST_SHOWN = 10
_MOST_IN_JSON = 100


def influence(result: Estimates, target: str | None = None, by: str | None = None) -> pd.DataFrame:
    live = require_data(result, "influence")
    name = target_of(result, target)
    by = validation.checked("by", validation.Name | None, by) or next(iter(live.sample.dependence.labels), None)
    return live.memo(("influence", name, by), lambda: _influence(result.with_targets([name]), name, by)).copy()


def target_of(result: Estimates, target: Any) -> str:
    if target is None and (result.endogenous or len(result.targets) == 1):
        return result.endogenous[result.place_of(None)] if result.endogenous else result.targets[0]
    regressors = [*result.endogenous, *result.controls]
    if not isinstance(target, str) or (name := respelt(target, regressors)) not in regressors:
        hint = suggest(str(target), regressors) or f" They are {listing(regressors)}."
        raise InputError(f"target must name one of the fit's regressors, not {target!r}.{hint}")
    return name


def _influence(result: Estimates, name: str, by: str | None) -> pd.DataFrame:
    live = require_data(result, "influence")
    if np.isnan(estimate := result.params[name]):
        raise InputError(f"{name!r} is not identified, so nothing has influence on it. Name another target.")
    labels, index = (None, live.index[live.sample.rows]) if by is None else _units(result, live, by)
    is_least_squares = live.method.is_least_squares(live.fit.inputs) and not live.spec.learner
    has_formula = is_least_squares and (name in result.endogenous or not result.is_iv)
    # Where the dummies link too many levels, the blocks of M are themselves approximate.
    is_exact = has_formula and live.design.everything.dummies.is_exact
    if not is_exact and len(index) <= _MOST_REFITS and not live.spec.learner:
        model, codes = reread(result, "influence"), np.arange(len(index)) if labels is None else labels
        without, is_exact = np.array([_refitted(model, name, codes != unit) for unit in range(len(index))]), True
    else:
        with single_threaded_blas():
            is_two_stage = has_formula and result.is_iv
            without = _two_stage(live, name, labels) if is_two_stage else estimate - _scores(live, name, labels)
    return pd.DataFrame({"estimate": without, "change": without - estimate, "is_exact": is_exact}, index)


def _units(result: Estimates, live: Live, by: str) -> tuple[Ints, pd.Index]:
    """Each used row's unit, and the units' labels. A frame's own values serve, and a file's are as it writes them."""
    table = open_table(unchanged_data(result, "influence"), live.spec.read)
    ((name, parts), *others) = table_names(table).crossings([by], "by").items()
    if others:
        raise InputError(f"by={by!r} names several columns. Give one, or 'a^b' for the combinations of two.")
    rows = live.sample.rows
    labels = pd.DataFrame({part: column[rows] for part, column in read_columns(table, [], parts)[1].items()})
    if labels.isna().any(axis=None):
        raise InputError(f"by={by!r} is missing in some rows of the fit. Fill it in, or leave them out with where=.")
    codes = labels.groupby(parts, observed=True).ngroup().to_numpy()
    firsts = np.unique(codes, return_index=True)[1]
    if len(firsts) == 1:
        raise InputError(f"by={by!r} has one value in the rows of the fit, so leaving it out leaves nothing.")
    if len(parts) == 1 and isinstance(live.data, pd.DataFrame) and name in live.data:
        return codes, pd.Index(live.data[name].iloc[rows[firsts]], name=name)
    return codes, pd.Index(labels.iloc[firsts].astype(str).agg(", ".join, axis=1), name=name)


def _two_stage(live: Live, name: str, labels: Ints | None) -> Floats:
    """β̂ = (DᵀPD)⁻¹DᵀPy, with YᵀPY = YᵀM_W·Y − YᵀM_X·Y on the other units. NaN where they do not identify it."""
    place = live.sample.endogenous.index(name)
    explained = _squares_without(live, live.design.controls, labels)
    sizes = explained[:, 1:, 1:].diagonal(axis1=1, axis2=2).max(axis=0)
    explained -= _squares_without(live, live.design.everything, labels)
    values, vectors = np.linalg.eigh(explained[:, 1:, 1:] / np.sqrt(np.outer(sizes, sizes)))
    is_live = values > SPANNED_BELOW
    along = np.einsum("gji,gj->gi", vectors, explained[:, 1:, 0] / np.sqrt(sizes)) / np.where(is_live, values, np.inf)
    slopes = (vectors[:, place] * along).sum(axis=1) / np.sqrt(sizes[place])
    is_lost = (vectors[:, place] ** 2 * ~is_live).sum(axis=1) > SPANNED_BELOW
    return np.where(is_lost, np.nan, slopes * live.scales[0] / live.scales[1 + place])


def _squares_without(live: Live, projection: Projection, labels: Ints | None) -> Floats:
    """YᵀMY without each unit."""
    residuals = projection.residuals(live.Y, is_net=True)
    adjusted, width = within(projection, labels, residuals, -1), residuals.shape[1]
    units = len(residuals) if labels is None else labels.max() + 1
    check_room(8 * _COPIES * units * width**2, f"The influence of {units:,} units on {width - 1} endogenous regressors")

    def products(rows: slice) -> Floats:
        return (residuals[rows, :, None] * adjusted[rows, None, :]).reshape(-1, width**2)

    own = np.vstack(list(unit_scores(products, len(residuals), width**2, labels)))
    return residuals.T @ residuals - own.reshape(-1, width, width)


def _scores(live: Live, name: str, labels: Ints | None) -> Floats:
    """hᵍ·M_gg⁻¹·eᵍ and the feedback through a fitted instrument, averaged over the splits. It is exact for OLS."""
    job, sample = live.learning or live.fit, live.sample
    regressor = sample.regressors.index(name)
    column = [list(job.inputs["targets"]).index(regressor)]
    splits = job.splits_of("solution")
    total: Any = 0.0
    held: dict[str, Any] = {}
    for split in splits:
        held = {stage: record for stage, record in held.items() if not job.varies(stage)}
        found = job.record("solution", split, held).influence
        if found.projection is not None:
            found = replace(found, residuals=within(found.projection, labels, found.errors, -1))
        total += np.vstack(list(unit_scores(found.scores, sample.nobs, found.width, labels)))[:, column]
    return total[:, 0] / len(splits) * sample.y_scale / sample.x_scale[regressor]


def _refitted(model: Reread, name: str, kept: Any) -> float:
    """NaN if the other rows cannot be fitted, or do not identify it."""
    terms = {role: terms_on(members, kept) for role, members in model.terms.items()}
    rows = model.rows.on(kept)
    try:
        rows.dependence.check()
        return refitted(model.result, terms["outcome"][0], terms, rows, targets=(name,)).params[name]
    except InputError:
        return np.nan


def largest(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """The units without which the estimate moves most. First come any without which there is none."""
    return table.iloc[np.argsort(-table.change.abs().fillna(np.inf).to_numpy(), kind="stable")[:count]]


def _answer(result: Estimates, asked: bool, level: float) -> Answer:
    document, shown, plots = {}, [], []
    for name in result.reported:
        table = influence(result, name)
        unit, is_exact = table.index.name if result.n_clusters else "row", bool(table.is_exact.all())
        least, most = table.estimate.min(), table.estimate.max()
        movers = largest(table, _MOST_IN_JSON)[["estimate", "change"]].rename(index=str)
        note = f"Without any one of the {len(table):,}, the estimate lies between {least:.4g} and {most:.4g}."
        note += "" if is_exact else " These are approximations to first order."
        listed = [{"unit": unit, **row} for unit, row in zip(movers.index, movers.to_dict("records"), strict=True)]
        document[name] = {"by": unit, "least": least, "most": most, "is_exact": is_exact, "largest": listed}
        shown.append(Grid(f"Without {unit}", movers.head(_MOST_SHOWN), note, {"estimate": name, "change": "Change"}))
        plots.append(Drawing("influence", "Influence", f"The estimate without each {unit}", {"target": name}))
    return Answer({"influence": document}, shown, plots[:1])


QUESTION = Question(answer=_answer, suits=is_iv)
