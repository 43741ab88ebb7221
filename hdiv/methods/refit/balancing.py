"""The stage of `refit` that turns each target's selected model into balanced weights."""

from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.controls.balance import Balance, fit_balance
from hdiv.controls.faint import Effects, effects_on, jointly
from hdiv.controls.kept import iv_inverse
from hdiv.linalg.rank import whitener
from hdiv.methods.refit.selecting import FittedRegressors, NodeRows, Refitted


@dataclass(frozen=True)
class Balanced:
    """Each array has a column for each node of `NodeRows`. All are empty where every control is kept."""

    weights: Floats
    """h, such that the estimate is hᵀy. Zeros where a node is not identified."""
    loadings: Floats
    """The part that each endogenous regressor's instrument has in h."""
    faint: Floats
    """What the faint effects add to the estimates' covariance, in units of the errors' variance."""
    doubts: Floats
    """What `Balance.doubt` adds to their variances."""
    evidence: Floats
    """The sum of that for faint effects on the node's instrument and on the structural error."""
    residuals: Floats
    """M(y − Dβ̂), for the M of `Balance`."""
    hat: Floats
    """Q, such that M = I − QQᵀ once the instruments are fitted too."""
    used: Bools
    """The columns of the model that count as large."""


def balance(y: Floats, model: FittedRegressors, iv_lasso: Refitted, theta_m: NodeRows) -> Balanced:
    """h = MR(XᵀMR)⁻¹eⱼ, for the M of `hdiv.controls.balance`.

    X is node j and the endogenous regressors of its selected model, and R is their instruments. A control is its own
    instrument. The search for large controls starts from those that were selected.
    """
    D, exogenous = model.linear_fit.D, model.linear_fit.controls
    if exogenous.kept.all():
        return Balanced(*(np.empty(0) for _ in fields(Balanced)))
    m, controls = model.m, exogenous.spectrum()
    always = np.flatnonzero(model.kept[m:])
    R, given = _instruments(model, always)
    selected = theta_m.rows != 0

    @cache
    def on_instrument(k: int) -> Effects:
        return effects_on(R[:, k], controls, _controls(model.node_columns(k), m), given)

    @cache
    def on_instruments(*some: int) -> list[Effects]:
        return jointly(R[:, some], controls, [on_instrument(k) for k in some])

    active = iv_lasso.support[iv_lasso.support < m]
    start = _controls(iv_lasso.support, m)
    common = fit_balance(controls, y, D[:, active], R[:, active], on_instruments(*active), start, always)
    net = common(R[:, active])
    errors = (y - D[:, active] @ (iv_inverse(net, D[:, active])[0] @ (y @ net)))[:, None]

    count = len(theta_m.nodes)
    weights, loadings, exposures = (np.zeros((size, count)) for size in (len(y), m, model.W.shape[1]))
    evidence, doubts = np.zeros((2, count))
    used = np.isin(np.arange(len(model.gram)), np.r_[active, m + common.large])
    for i in np.flatnonzero(selected.any(axis=1)):
        j, endogenous = theta_m.nodes[i], np.union1d(active, np.flatnonzero(selected[i, :m]))
        effects, others = on_instruments(*endogenous), controls
        regressors, instruments, place = D[:, endogenous], R[:, endogenous], np.searchsorted(endogenous, j)
        if j >= m:
            others = controls.without(model.standing_for(j) - m)
            effects = [replace(each, prediction=others.carried_over(each.prediction)) for each in effects]
            held = np.setdiff1d(np.union1d(always, model.other_levels(j) - m), others.own)
            effects.append(effects_on(model.column(j), others, np.flatnonzero(selected[i, m:]), held))
            regressors, instruments = (np.column_stack([part, model.column(j)]) for part in (regressors, instruments))
        node = Balance(others, common.error, effects)
        net = node(instruments)
        inverse, determined = iv_inverse(net, regressors)
        if determined[place]:
            weights[:, i] = net @ inverse[place]
            loadings[endogenous, i] = inverse[place, : len(endogenous)]
            exposures[:, i] = node.exposures(weights[:, i])
            doubts[i] = node.doubt(weights[:, [i]], errors).item()
            evidence[i] = (on_instrument(j) if j < m else effects[-1]).evidence + common.error.evidence
    residuals, hat = common(errors)[:, 0], common.hat(R[:, active])
    return Balanced(weights, loadings, exposures.T @ exposures, doubts, evidence, residuals, hat, used)


def _instruments(model: FittedRegressors, always: Ints) -> tuple[Floats, Ints]:
    """An instrument for each endogenous regressor, and the controls that must be held fixed for it.

    A least-squares first stage is traced back to the instruments as they were given, so that the controls which its
    Lasso removed can be judged afresh. A leave-out one cannot be, and those controls stay.
    """
    fit, instrument = model.linear_fit, model.first_stage.instrument
    if fit.found.is_left_out:
        return instrument, np.flatnonzero(fit.found.controls)
    design = fit.design
    root = whitener(design.net_gram * np.outer(design.varies, design.varies))
    coefficients = root @ (root.T @ design.net_instruments.cross(instrument))
    return fit.controls.instruments @ coefficients, always


def _controls(columns: Ints, m: int) -> Ints:
    return columns[columns >= m] - m
