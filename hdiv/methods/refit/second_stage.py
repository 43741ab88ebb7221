"""The stages of `refit` that follow the first: select, refit by IV, and correct for what was left out."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.infer.sandwich import clustered, groupings, meat, unit_scores
from hdiv.methods.records import SplitEstimate
from hdiv.methods.refit.first_stage import FirstStage, Gram
from hdiv.methods.refit.regressors import Regressors
from hdiv.solve.rank import generalised_inverse, ill_posedness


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

    def iv_inverse(self, columns: Ints) -> tuple[Floats, Bools]:
        """The inverse of fittedᵀX/n on some columns, and which of them the others do not span."""
        # Controls first, so that where a fitted regressor adds nothing to them it is the one left out.
        order = np.argsort(columns < self.m, kind="stable")
        inverse, determined = generalised_inverse(self.gram[np.ix_(columns[order], columns[order])])
        back = np.argsort(order)
        inverse, endogenous = inverse[np.ix_(back, back)], np.flatnonzero(columns < self.m)
        # Woodbury's identity, since fittedᵀX differs from the Gram matrix only in the endogenous columns.
        shift = inverse @ self._gap[np.ix_(columns, columns[endogenous])]
        core = np.eye(len(endogenous)) + shift[endogenous]
        return inverse - shift @ np.linalg.solve(core, inverse[endogenous]), determined[back]

    def refit(self, cross: Floats, support: Ints) -> Floats:
        coefficients = np.zeros(len(self.gram))
        coefficients[support] = self.iv_inverse(support)[0] @ cross[support]
        return coefficients

    def node_columns(self, j: int) -> Ints:
        """The columns that predict regressor j's instrument."""
        given = self.m + np.flatnonzero(self.first_stage.controls[j]) if j < self.m else None
        return self.plug_in(self.column(j), self.gram[j], given, skip=j)

    def inverse_rows(self, nodes: Ints, columns: list[Ints]) -> Floats:
        """For each node, the row of `iv_inverse` on that node and its columns."""
        rows, last = np.zeros((len(nodes), len(self.gram))), np.empty(0)
        for row, j, others in zip(rows, nodes, columns, strict=True):
            if not np.array_equal(model := np.union1d(others, j), last):
                (inverse, determined), last = self.iv_inverse(model), model
            position = np.searchsorted(model, j)
            row[model] = inverse[position] * (determined[position] and len(model) < self.n - 2)
        return rows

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
    nodes = np.r_[targets, np.setdiff1d(np.flatnonzero(model.kept[: model.m]), targets)]
    residuals = y - X @ iv_lasso.coefficients
    cross, total = model.cross(residuals), residuals @ residuals / model.n
    columns = [
        model.with_confounders(
            np.setdiff1d(np.r_[iv_lasso.support, model.node_columns(j)], j),
            np.vstack([model.gram[j], cross]),
            np.array([model.gram[j, j], total]),
            skip=j,
        )
        for j in nodes
    ]
    rows = model.inverse_rows(nodes, columns)
    used = np.isin(np.arange(X.shape[1]), iv_lasso.support) | rows[nodes < model.m].any(axis=0)
    return ThetaM(nodes, rows, used)


def desparsify(
    y: Floats, X: Floats, targets: Ints, first_stage: FirstStage, iv_lasso: IVLasso, theta_m: ThetaM
) -> Desparsified:
    residuals, fitted = y - X @ iv_lasso.coefficients, first_stage.fitted
    cross = np.r_[residuals @ fitted, residuals @ X[:, fitted.shape[1] :]] / len(y)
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
    return SplitEstimate(
        estimate=desparsify.estimate,
        cov=clustered(one_way, clusters, at_least_one_way=True) * inflation,
        identified=rows.any(axis=1),
        lasso=iv_lasso.coefficients,
        used_controls=theta_m.used[model.m :],
        used_instruments=first_stage.used_instruments,
        omega=ill_posedness(model.gram[np.ix_(used, used)]) if model.m and len(used) else np.nan,
        strength=model.strength(theta_m.nodes, theta_m.rows) / inflation,
        curves={"First-stage penalty": first_stage.curve} if first_stage.curve.size else {},
    )
