"""The stages of `refit` where it cannot keep every regressor: select, refit by IV, and correct for the rest."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.refit.first_stage import FirstStage
from hdiv.methods.refit.model import Model
from hdiv.methods.shared.exogenous import Gram, PartialOut
from hdiv.methods.shared.leave_out import LeaveOut
from hdiv.solve.columns import Columns

_CHANCE_ODDS = 4
"""A column that only just passes as a confounder is then taken to be chance, at odds of two to one."""


@dataclass(frozen=True)
class IVLasso:
    coefficients: Floats
    support: Ints


@dataclass(frozen=True)
class ThetaM:
    nodes: Ints
    """The targets, then any other endogenous regressors whose first-stage strength is reported."""
    rows: Floats
    """Zeros where a node is not identified."""
    noise: Floats
    """For each node, the share that selection adds to its variance."""
    used: Bools


@dataclass(frozen=True)
class Desparsified:
    estimate: Floats


def iv_lasso(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    clusters: Ints,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
    first_stage: FirstStage,
) -> IVLasso:
    """β̃ = (R_SᵀX_S)⁻¹R_Sᵀy, on the columns S that predict the outcome.

    S is the best of the Lasso path's pruned supports by extended BIC (Chen and Chen 2008), with those that a Lasso at
    the plug-in penalty then adds (Belloni, Chen, Chernozhukov and Hansen 2012).
    """
    model = Model(D, Z, kept, clusters, gram, partial_out, leave_out, first_stage)
    cross, outcome = model.cross(y), y
    for _ in range(2):
        support = model.pruned_path(outcome)
        # Taking out the first-stage error leaves the structural error as the only noise.
        outcome = y - model.unexplained @ model.refit(cross, support)[: model.m]
    support = model.plug_in(outcome, model.cross(outcome), given=support)
    return IVLasso(model.refit(cross, support), support)


def theta_m(
    y: Floats,
    D: Floats,
    Z: Columns,
    targets: Ints,
    kept: Bools,
    clusters: Ints,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
    first_stage: FirstStage,
    iv_lasso: IVLasso,
) -> ThetaM:
    """Each target's row of Θ̂ᴹ = (R_TᵀX_T/n)⁻¹.

    T holds the target, the columns that predict the outcome or the target's instrument (Belloni, Chernozhukov and
    Hansen 2014), and those that matter jointly for the two.
    """
    model = Model(D, Z, kept, clusters, gram, partial_out, leave_out, first_stage)
    nodes = np.array([*targets, *(j for j in range(model.m) if model.kept[j] and j not in targets)], np.int64)
    residuals = model.residuals(y, iv_lasso.coefficients)
    rows, noise = np.zeros((len(nodes), len(model.gram))), np.zeros(len(nodes))
    crosses = model.cross(residuals)
    error_variance = max(residuals @ residuals / model.n, 1e-100)
    for i, j in enumerate(nodes):
        own = model.node_columns(j)
        given = np.setdiff1d(np.union1d(own, iv_lasso.support), model.standing_for(j))
        totals = np.array([model.gram[j, j], error_variance])
        others = model.with_confounders(given, np.array([model.gram[j], crosses]), totals, model.standing_for(j))
        columns = np.sort(np.append(others, j))
        inverse, determined = model.iv_inverse(columns)
        place = int(np.searchsorted(columns, j))
        if not determined[place] or len(columns) >= model.rows - 2:
            continue
        rows[i, columns] = inverse[place]
        estimates = iv_lasso.coefficients[columns] + inverse @ crosses[columns]
        by_outcome = ~np.isin(columns, own) & (columns != j)
        noise[i] = _selection_noise(model, inverse, place, estimates**2 / error_variance, by_outcome)
    used = rows[nodes < model.m].any(axis=0)
    used[iv_lasso.support] = True
    return ThetaM(nodes, rows, noise, used)


def _selection_noise(model: Model, inverse: Floats, place: int, squared_effects: Floats, by_outcome: Bools) -> float:
    """A column chosen for its fit to the outcome moves the estimate by the product of its two t statistics over √n.

    That is a correction if the column matters, and noise that the sandwich cannot see if it does not. So each
    counts by the probability that chance alone put it among so many candidates.
    """
    dof = model.rows - len(inverse) - 1
    variances = inverse.diagonal()
    counted = by_outcome & (variances > 0) & (variances[place] > 0)
    outcome_t2 = dof * squared_effects[counted] / variances[counted]
    node_t2 = dof * inverse[place, counted] ** 2 / variances[place] / variances[counted]
    odds_of_chance = _CHANCE_ODDS * len(model.gram) * np.exp(-(outcome_t2 + node_t2) / 2)
    return float((odds_of_chance / (1 + odds_of_chance)) @ (outcome_t2 * node_t2)) / dof


def desparsify(
    y: Floats,
    D: Floats,
    Z: Columns,
    targets: Ints,
    kept: Bools,
    clusters: Ints,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
    first_stage: FirstStage,
    iv_lasso: IVLasso,
    theta_m: ThetaM,
) -> Desparsified:
    """Correct the IV Lasso as Breunig, Mammen and Simoni do: β̂ = β̃ + Θ̂ᴹRᵀ(y − Xβ̃)/n."""
    model = Model(D, Z, kept, clusters, gram, partial_out, leave_out, first_stage)
    crosses = model.cross(model.residuals(y, iv_lasso.coefficients))
    return Desparsified(model.as_coded(iv_lasso.coefficients)[targets] + theta_m.rows[: len(targets)] @ crosses)
