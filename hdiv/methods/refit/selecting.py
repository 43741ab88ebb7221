"""The stages of `refit` where it cannot keep every regressor: select, refit by IV, and correct for the rest."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import NONE, Bools, Floats, Ints
from hdiv.controls.regressors import Regressors
from hdiv.first_stage.instrument import FirstStage
from hdiv.first_stage.leave_out import LinearFit
from hdiv.linalg.rank import generalised_inverse, submatrix

_CHANCE_ODDS = 4
"""A column that only just passes as a confounder is then taken to be chance, at odds of two to one."""


class FittedRegressors(Regressors):
    """R = [fitted endogenous regressors, controls, base levels] as instruments for the actual regressors X."""

    def __init__(self, linear_fit: LinearFit, first_stage: FirstStage) -> None:
        self.linear_fit, self.first_stage = linear_fit, first_stage
        D, leave_out, partial_out = linear_fit.D, linear_fit.found, linear_fit.controls.partial_out
        alone = linear_fit.controls.alone
        self._base_levels = partial_out.base_levels
        self.unexplained = linear_fit.design.controls.residuals(D, is_net=True) - first_stage.instrument
        super().__init__(D - self.unexplained, alone.W, alone.gram, alone.kept, alone.blocks, alone.absorbed)
        self._gap = self.cross(self.unexplained)
        self._first_stage_controls = leave_out.controls
        if not leave_out.is_left_out and partial_out.coefficients.size:
            self._first_stage_controls = leave_out.controls | partial_out.coefficients.any(axis=1)

    def residuals(self, y: Floats, coefficients: Floats) -> Floats:
        """y − Xβ."""
        return y - self.times(coefficients) - self.unexplained @ coefficients[: self.m]

    def iv_inverse(self, columns: Ints) -> tuple[Floats, Bools]:
        """The inverse of RᵀX/n on some columns in rising order, and which of them the others do not span."""
        # Reversed, so that where a fitted regressor adds nothing to the controls it is the one left out.
        inverse, determined = generalised_inverse(submatrix(self.gram, columns[::-1]))
        inverse = np.ascontiguousarray(inverse[::-1, ::-1])
        # Woodbury's identity, since RᵀX differs from the Gram matrix only in the endogenous columns.
        count = int(np.searchsorted(columns, self.m))
        shift = inverse @ self._gap[columns[:, None], columns[:count]]
        return inverse - shift @ np.linalg.solve(np.eye(count) + shift[:count], inverse[:count]), determined[::-1]

    def refit(self, cross: Floats, support: Ints) -> Floats:
        coefficients = np.zeros(len(self.gram))
        coefficients[support] = self.iv_inverse(support)[0] @ cross[support]
        return coefficients

    def node_columns(self, j: int) -> Ints:
        """The columns that predict regressor j's instrument."""
        given = self.m + np.flatnonzero(self._first_stage_controls) if j < self.m else self.other_levels(j)
        return self.plug_in(self.column(j), self.gram[j], given, skip=self.standing_for(j))

    def standing_for(self, j: int) -> Ints:
        """Column j and, if it is a level of a category, the base level against which its coefficient is measured."""
        return np.r_[j, self.m + len(self._base_levels) + self._bases_of(j)]

    def other_levels(self, j: int) -> Ints:
        """A level's coefficient is a contrast with the base level only while the other levels are held fixed."""
        return np.setdiff1d(self.m + np.flatnonzero(self._base_levels[:, self._bases_of(j)].any(axis=1)), [j])

    def as_coded(self, coefficients: Floats) -> Floats:
        """The same fit without the base levels, which is how the user's coefficients are defined."""
        own, of_bases = np.split(coefficients, [self.m + len(self._base_levels)])
        return own + np.r_[np.zeros(self.m), self._base_levels @ of_bases]

    def _bases_of(self, j: int) -> Ints:
        return np.flatnonzero(self._base_levels[j - self.m]) if j >= self.m else NONE


@dataclass(frozen=True)
class Refitted:
    coefficients: Floats
    support: Ints


@dataclass(frozen=True)
class NodeRows:
    nodes: Ints
    """The targets, then any other endogenous regressors whose first-stage strength is reported."""
    rows: Floats
    """Zeros where a node is not identified."""
    noise: Floats
    """For each node, the share that selection adds to its variance."""
    used: Bools


@dataclass(frozen=True)
class Corrected:
    estimate: Floats


def fitted_regressors(linear_fit: LinearFit, first_stage: FirstStage) -> FittedRegressors:
    """The model that the stages below share."""
    return FittedRegressors(linear_fit, first_stage)


def iv_lasso(y: Floats, model: FittedRegressors) -> Refitted:
    """β̃ = (R_SᵀX_S)⁻¹R_Sᵀy, on the columns S that predict the outcome.

    S is the best of the Lasso path's pruned supports by extended BIC (Chen and Chen 2008), with those that a Lasso at
    the plug-in penalty then adds (Belloni, Chen, Chernozhukov and Hansen 2012).
    """
    cross, outcome = model.cross(y), y
    for _ in range(2):
        support = model.pruned_path(outcome)
        # Taking out the first-stage error leaves the structural error as the only noise.
        outcome = y - model.unexplained @ model.refit(cross, support)[: model.m]
    support = model.plug_in(outcome, model.cross(outcome), given=support)
    return Refitted(model.refit(cross, support), support)


def theta_m(y: Floats, targets: Ints, model: FittedRegressors, iv_lasso: Refitted) -> NodeRows:
    """Each target's row of Θ̂ᴹ = (R_TᵀX_T/n)⁻¹.

    T holds the target, the columns that predict the outcome or the target's instrument (Belloni, Chernozhukov and
    Hansen 2014), and those that matter jointly for the two.
    """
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
    return NodeRows(nodes, rows, noise, used)


def _selection_noise(
    model: FittedRegressors, inverse: Floats, place: int, squared_effects: Floats, by_outcome: Bools
) -> float:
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


def desparsify(y: Floats, targets: Ints, model: FittedRegressors, iv_lasso: Refitted, theta_m: NodeRows) -> Corrected:
    """Correct the IV Lasso as Breunig, Mammen and Simoni do: β̂ = β̃ + Θ̂ᴹRᵀ(y − Xβ̃)/n."""
    crosses = model.cross(model.residuals(y, iv_lasso.coefficients))
    return Corrected(model.as_coded(iv_lasso.coefficients)[targets] + theta_m.rows[: len(targets)] @ crosses)
