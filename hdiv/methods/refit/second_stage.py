"""The stages of `refit` that follow the first: select, refit by IV, and correct for what was left out."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.records import SplitEstimate
from hdiv.methods.refit.first_stage import FirstStage, Gram
from hdiv.methods.refit.regressors import Regressors
from hdiv.solve.rank import generalised_inverse, ill_posedness, submatrix
from hdiv.solve.sandwich import clustered, groupings, meat, unit_scores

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


class SecondStage(Regressors):
    """The fitted regressors as instruments for the actual ones."""

    def __init__(self, X: Floats, gram: Gram, first_stage: FirstStage, keep: Bools, clusters: Ints) -> None:
        m = first_stage.fitted.shape[1]
        super().__init__(first_stage.fitted, X[:, m:], gram.controls(m, len(keep)), keep, clusters)
        self.first_stage, self.unexplained = first_stage, X[:, :m] - first_stage.fitted
        self._gap = self.cross(self.unexplained)
        self._last: tuple[Ints, Floats, Bools] = (np.empty(0), np.empty(0), np.empty(0))

    def iv_inverse(self, columns: Ints) -> tuple[Floats, Bools]:
        """The inverse of fittedᵀX/n on some columns in rising order, and which of them the others do not span."""
        # Reversed, so that where a fitted regressor adds nothing to the controls it is the one left out.
        inverse, determined = generalised_inverse(submatrix(self.gram, columns[::-1]))
        inverse, count = np.ascontiguousarray(inverse[::-1, ::-1]), int(np.searchsorted(columns, self.m))
        # Woodbury's identity, since fittedᵀX differs from the Gram matrix only in the endogenous columns.
        shift = inverse @ self._gap[columns[:, None], columns[:count]]
        return inverse - shift @ np.linalg.solve(np.eye(count) + shift[:count], inverse[:count]), determined[::-1]

    def refit(self, cross: Floats, support: Ints) -> Floats:
        coefficients = np.zeros(len(self.gram))
        coefficients[support] = self.iv_inverse(support)[0] @ cross[support]
        return coefficients

    def node_columns(self, j: int) -> Ints:
        """The columns that predict regressor j's instrument."""
        given = self.m + np.flatnonzero(self.first_stage.controls[j]) if j < self.m else None
        return self.plug_in(self.column(j), self.gram[j], given, skip=j)

    def inverse_row(self, j: int, others: Ints) -> tuple[Floats, Ints, Floats]:
        """Regressor j's row of `iv_inverse` on itself and some `others`, then those columns and the whole inverse."""
        row, model = np.zeros(len(self.gram)), np.sort(np.append(others, j))
        if not np.array_equal(model, self._last[0]):
            self._last = (model, *self.iv_inverse(model))
        (_, inverse, determined), position = self._last, np.searchsorted(model, j)
        row[model] = inverse[position] * (determined[position] and len(model) < self.n - 2)
        return row, model, inverse

    def strength(self, nodes: Ints, rows: Floats) -> Floats:
        """Sanderson and Windmeijer's (2016) conditional F, in robust form, for the endogenous among the nodes."""
        strength = np.full(self.m, np.nan)
        for j, row in zip(nodes, rows, strict=True):
            if j < self.m:
                strength[j] = 1 / self._slope_variance(j, row) / self.first_stage.degrees[j] if row[j] else 0
        return strength

    def _slope_variance(self, j: int, row: Floats) -> float:
        """Of regressor j, net of the others, on its instrument. That slope is 1."""
        noise = self.unexplained @ (row[: self.m] / row[j])
        scores = (self.times(row) * noise / self.n)[:, None]
        sums = (unit_scores(scores.__getitem__, self.n, 1, labels) for labels in groupings(self.clusters))
        variance = max(sum(float((part**2).sum()) for part in units) for units in sums)
        return max(variance * self.n / (self.n - np.count_nonzero(row) - 1), 1e-300)


def iv_lasso(y: Floats, X: Floats, keep: Bools, clusters: Ints, gram: Gram, first_stage: FirstStage) -> IVLasso:
    model, outcome = SecondStage(X, gram, first_stage, keep, clusters), y
    cross, support = model.cross(y), np.arange(X.shape[1])
    if not model.kept.all():
        for _ in range(2):
            support = model.pruned_path(outcome)
            # Taking out the first-stage error leaves the structural error as the only noise.
            outcome = y - model.unexplained @ model.refit(cross, support)[: model.m]
        support = model.plug_in(outcome, model.cross(outcome), given=support)
    return IVLasso(model.refit(cross, support), support)


def theta_m(
    y: Floats,
    X: Floats,
    targets: Ints,
    keep: Bools,
    clusters: Ints,
    gram: Gram,
    first_stage: FirstStage,
    iv_lasso: IVLasso,
) -> ThetaM:
    model = SecondStage(X, gram, first_stage, keep, clusters)
    nodes = np.array([*targets, *(j for j in range(model.m) if model.kept[j] and j not in targets)], np.int64)
    residuals = y - X @ iv_lasso.coefficients
    n = len(y)
    cross, total = model.cross(residuals), max(residuals @ residuals / n, 1e-100)
    rows, noise = np.zeros((len(nodes), X.shape[1])), np.zeros(len(nodes))
    in_support = np.isin(np.arange(X.shape[1]), iv_lasso.support)
    for i, j in enumerate(nodes):
        own = np.zeros(X.shape[1], bool)
        own[model.node_columns(j)] = True
        given = np.flatnonzero(own | in_support)
        crosses, totals = np.array([model.gram[j], cross]), np.array([model.gram[j, j], total])
        rows[i], columns, inverse = model.inverse_row(j, model.with_confounders(given[given != j], crosses, totals, j))
        if rows[i, j] > 0 and (by_outcome := ~own[columns] & (columns != j)).any():
            dof = n - len(columns) - 1
            estimates, variances = iv_lasso.coefficients[columns] + inverse @ cross[columns], inverse.diagonal()
            squares = np.array([estimates**2 / total, rows[i, columns] ** 2 / rows[i, j]]) * dof
            by_outcome &= variances > 0
            outcome_t2, node_t2 = squares[:, by_outcome] / variances[by_outcome]
            noise[i] = _selection_noise(outcome_t2, node_t2, X.shape[1]) / dof
    return ThetaM(nodes, rows, noise, in_support | rows[nodes < model.m].any(axis=0))


def _selection_noise(outcome_t2: Floats, node_t2: Floats, candidates: int) -> float:
    """A column chosen for its fit to the outcome moves the estimate by the product of its two t statistics over √n.

    That is a correction if the column matters, and noise that the sandwich cannot see if it does not. So each
    counts by the probability that chance alone put it among so many candidates.
    """
    odds_of_chance = _CHANCE_ODDS * candidates * np.exp(-(outcome_t2 + node_t2) / 2)
    return float((odds_of_chance / (1 + odds_of_chance)) @ (outcome_t2 * node_t2))


def desparsify(
    y: Floats, X: Floats, targets: Ints, first_stage: FirstStage, iv_lasso: IVLasso, theta_m: ThetaM
) -> Desparsified:
    residuals, fitted = y - X @ iv_lasso.coefficients, first_stage.fitted
    cross = np.append(residuals @ fitted, residuals @ X[:, fitted.shape[1] :]) / len(y)
    return Desparsified(iv_lasso.coefficients[targets] + theta_m.rows[: len(targets)] @ cross)


def covariance(
    y: Floats,
    X: Floats,
    keep: Bools,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    gram: Gram,
    first_stage: FirstStage,
    iv_lasso: IVLasso,
    theta_m: ThetaM,
    desparsify: Desparsified,
) -> SplitEstimate:
    model, n = SecondStage(X, gram, first_stage, keep, clusters), len(y)
    residuals, rows = (y - X @ iv_lasso.coefficients)[:, None], theta_m.rows[: len(desparsify.estimate)]

    def one_way(labels: Ints | None) -> Floats:
        left_out = model.left_out(iv_lasso.support, residuals, labels)
        if cov == "classical":
            return (left_out**2).mean() * rows @ model.gram @ rows.T / n
        return meat(lambda block: model.times(rows.T, block) * left_out[block] / n, n, X.shape[1], labels)

    inflation, used = (n - 1) / (n - absorbed_dof), model.independent(np.flatnonzero(theta_m.used))
    matrix = clustered(one_way, clusters, at_least_one_way=True) * inflation
    widening = np.sqrt(1 + theta_m.noise[: len(rows)])
    return SplitEstimate(
        estimate=desparsify.estimate,
        cov=matrix * np.outer(widening, widening),
        identified=rows.any(axis=1),
        lasso=iv_lasso.coefficients,
        used_controls=theta_m.used[model.m :],
        used_instruments=first_stage.used_instruments,
        omega=ill_posedness(submatrix(model.gram, used)) if model.m and len(used) else np.nan,
        strength=model.strength(theta_m.nodes, theta_m.rows) / inflation,
        curves={"First-stage penalty": first_stage.curve} if first_stage.curve.size else {},
    )
