"""The stages of `refit` where it cannot keep every regressor: select, refit by IV, and correct for the rest."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.records import SplitEstimate
from hdiv.methods.refit.first_stage import FirstStage, first_stage_facts, first_stage_feedback
from hdiv.methods.refit.model import Model
from hdiv.methods.shared.balance import BALANCE_ABOVE, Balance
from hdiv.methods.shared.exogenous import Gram, PartialOut
from hdiv.methods.shared.leave_out import LeaveOut
from hdiv.methods.shared.scores import as_f, estimate_variance, slope_strength
from hdiv.solve.columns import Columns
from hdiv.solve.projection import Projection
from hdiv.solve.rank import ill_posedness, submatrix

_CHANCE_ODDS = 4
"""A column that only just passes as a confounder is then taken to be chance, at odds of two to one."""
_TRIM = 0.5
"""Of the jackknife's overshoot. The rest makes up for selected columns, which fit more noise than given ones would."""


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
    balanced_rows: Floats
    """The same, with the controls that a node's model leaves out balanced."""
    balanced_share: Floats
    """For each node, `Balance.variance_share`."""
    evidence: Floats
    """For each node, the sum of the score statistics for faint effects on its instrument and on the outcome."""
    noise: Floats
    """For each node, the share that selection adds to its variance."""
    used: Bools


@dataclass(frozen=True)
class Desparsified:
    selected: Floats
    balanced: Floats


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
    rows, balanced_rows = np.zeros((2, len(nodes), len(model.gram)))
    evidence, noise = np.zeros((2, len(nodes)))
    balanced_share = np.ones(len(nodes))
    crosses = model.cross(residuals)
    error_variance = max(residuals @ residuals / model.n, 1e-100)
    for i, j in enumerate(nodes):
        own = model.node_columns(j)
        given = np.setdiff1d(np.union1d(own, iv_lasso.support), [j])
        totals = np.array([model.gram[j, j], error_variance])
        others = np.sort(model.with_confounders(given, np.array([model.gram[j], crosses]), totals, j))
        columns = np.sort(np.append(others, j))
        inverse, determined = model.iv_inverse(columns)
        place = int(np.searchsorted(columns, j))
        if not determined[place] or len(columns) >= model.n - 2:
            continue
        rows[i, columns] = balanced_rows[i, columns] = inverse[place]
        estimates = iv_lasso.coefficients[columns] + inverse @ crosses[columns]
        by_outcome = ~np.isin(columns, own) & (columns != j)
        noise[i] = _selection_noise(model, inverse, place, estimates**2 / error_variance, by_outcome)
        if not kept.all() and (balance := Balance(model, columns, others)).is_possible:
            balanced_rows[i] = model.balanced_row(j, rows[i], columns, balance)
            # A biased estimate takes up some of what the faint controls do, and so would hide them.
            at_balanced = model.shifted(residuals, j, rows[i], balanced_rows[i] @ crosses)
            evidence[i] = balance.evidence(model.column(j)) + (on_outcome := balance.evidence(at_balanced))
            balanced_share[i] = balance.variance_share(balanced_rows[i], on_outcome)
    used = rows[nodes < model.m].any(axis=0)
    used[iv_lasso.support] = True
    return ThetaM(nodes, rows, balanced_rows, balanced_share, evidence, noise, used)


def _selection_noise(model: Model, inverse: Floats, place: int, squared_effects: Floats, by_outcome: Bools) -> float:
    """A column chosen for its fit to the outcome moves the estimate by the product of its two t statistics over √n.

    That is a correction if the column matters, and noise that the sandwich cannot see if it does not. So each
    counts by the probability that chance alone put it among so many candidates.
    """
    dof = model.n - len(inverse) - 1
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
    """Correct the IV Lasso as Breunig, Mammen and Simoni do: β̂ = β̃ + Θ̂ᴹRᵀ(y − Xβ̃)/n, with either form of Θ̂ᴹ."""
    model = Model(D, Z, kept, clusters, gram, partial_out, leave_out, first_stage)
    crosses = model.cross(model.residuals(y, iv_lasso.coefficients))
    start, count = iv_lasso.coefficients[targets], len(targets)
    return Desparsified(start + theta_m.rows[:count] @ crosses, start + theta_m.balanced_rows[:count] @ crosses)


def covariance(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    penalised: Bools,
    controls: str,
    cov: str,
    clusters: Ints,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
    first_stage: FirstStage,
    iv_lasso: IVLasso,
    theta_m: ThetaM,
    desparsify: Desparsified,
) -> SplitEstimate:
    """The variance of Hᵀu for H = RΘ̂ᴹᵀ/n, as in `hdiv.solve.variance`, times one plus the noise of selection.

    With `controls="auto"`, a target is balanced if its evidence exceeds `BALANCE_ABOVE`.
    """
    model = Model(D, Z, kept, clusters, gram, partial_out, leave_out, first_stage)
    count = len(desparsify.selected)
    evidence = theta_m.evidence[:count]
    is_balanced = evidence > BALANCE_ABOVE if controls == "auto" else np.full(count, controls == "balance")
    rows = np.vstack([theta_m.rows[:count], theta_m.balanced_rows[:count]]).T / model.n
    residuals = model.residuals(y, iv_lasso.coefficients)
    projection = Projection(Columns(model.some(iv_lasso.support), Z.effects))
    fed_back = first_stage_feedback(
        model.design, penalised, clusters, leave_out, first_stage, residuals, rows[: model.m]
    )
    by_estimate = np.repeat(residuals[:, None], 2 * count, axis=1)
    for i, j in enumerate(theta_m.nodes[:count]):
        change = desparsify.balanced[i] - desparsify.selected[i]
        by_estimate[:, count + i] = model.shifted(residuals, j, theta_m.rows[i], change)
    variance = estimate_variance(
        projection, lambda some: model.times(rows, some), by_estimate, cov, clusters, fed_back, _TRIM
    )
    widening = np.sqrt(np.tile(1 + theta_m.noise[:count], 2) * np.r_[np.ones(count), theta_m.balanced_share[:count]])
    matrix = variance.cov * np.outer(widening, widening)
    chosen = np.arange(count) + count * is_balanced
    balanced = {"estimate": desparsify.balanced, "variance": matrix.diagonal()[count:], "dof": variance.dof[count:]}
    used = model.independent(np.flatnonzero(theta_m.used))
    facts = first_stage_facts(model.design, leave_out, first_stage)
    return SplitEstimate(
        estimate=np.r_[desparsify.selected, desparsify.balanced][chosen],
        cov=submatrix(matrix, chosen),
        dof=variance.dof[chosen],
        identified=theta_m.rows[:count].any(axis=1),
        lasso=iv_lasso.coefficients,
        used_controls=theta_m.used[model.m :],
        used_instruments=first_stage.used_instruments,
        omega=ill_posedness(submatrix(model.gram, used)) if model.m and len(used) else np.nan,
        strength=_strength(model, theta_m, projection, leave_out, first_stage),
        curves={"First-stage penalty": first_stage.curve} if first_stage.curve.size else {},
        balanced={} if kept.all() else balanced,
        facts=facts | {"evidence": evidence, "is_balanced": is_balanced, "units": variance.units[chosen]},
    )


def _strength(
    model: Model, theta_m: ThetaM, projection: Projection, leave_out: LeaveOut, first_stage: FirstStage
) -> Floats:
    """Each endogenous node's robust F, given the other columns of its model (Sanderson and Windmeijer 2016)."""
    strength = np.full(model.m, np.nan)
    nodes, rows = theta_m.nodes[theta_m.nodes < model.m], theta_m.rows[theta_m.nodes < model.m]
    if len(nodes):
        own = rows[np.arange(len(nodes)), nodes]
        noise = model.unexplained @ (rows[:, : model.m].T / np.where(own != 0, own, 1))
        strength[nodes] = slope_strength(projection, model.times(rows.T) / model.n, noise, model.clusters)
    return as_f(strength, first_stage.slopes, None if leave_out.is_left_out else leave_out.degrees)
