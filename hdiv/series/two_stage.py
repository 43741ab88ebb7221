"""Series 2SLS with its influence, which gives the covariance between fits of different sizes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, divisor
from hdiv.dependence.influence import HC0, Influence, Lazy, Variance
from hdiv.formula.terms import Term
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.columns import Columns, intercept
from hdiv.linalg.linkage import degrees_of_freedom
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.linalg.rank import positive_semidefinite, whitener
from hdiv.sample.matrix import coded_sets, form_matrix, standardise
from hdiv.sample.rows import UsedRows
from hdiv.series.bases import Basis
from hdiv.series.model import Expansion, SeriesModel

_NO_CORRELATION = 1e-6


class SeriesFit(NamedTuple):
    basis: Basis
    coefficients: Floats
    influence: Influence
    least_correlation: float
    """The least canonical correlation between the terms and the instruments, net of the controls."""
    strength: float
    """Cragg and Donald's F: that of the combination of terms which the instruments predict worst."""


class TwoStage:
    """2SLS for any expansion of a model, with the controls and effects partialled out."""

    def __init__(self, model: SeriesModel) -> None:
        self.model = model
        controls = _control_columns(model)
        self._effects = controls.effects
        self._controls = Projection(controls, floors=np.full(controls.shape[1], NEGLIGIBLE))
        self.dof = len(model.x) - self._controls.column_rank - degrees_of_freedom(list(model.rows.effects.values()))
        self.y = self._net([model.outcome])[:, 0]

    def fit(self, expansion: Expansion) -> SeriesFit | None:
        """β̂ = (X̂ᵀX̂)⁻¹X̂ᵀy, with scores (X̂ᵀX̂)⁻¹x̂ᵢûᵢ.

        None if it is not identified, or if the instruments take over half of the degrees of freedom, so that it
        would be mostly OLS.
        """
        basis = expansion.basis
        if 2 * max(len(expansion.instruments), basis.terms) > self.dof:
            return None
        X = self._net(self.model.curve_terms(basis))
        unit = whitener(X.T @ X)
        if unit.shape[1] < basis.terms or basis.terms == 0:
            return None
        fitted = X
        rank = basis.terms
        if self.model.spec.needs.uses_instruments:
            if len(expansion.instruments) < basis.terms:
                return None
            Z = self._net(expansion.instruments)
            inverse_root = whitener(Z.T @ Z)
            rank = inverse_root.shape[1]
            fitted = Z @ (inverse_root @ (inverse_root.T @ (Z.T @ X)))
        squared_correlations, directions = np.linalg.eigh(unit.T @ (fitted.T @ fitted) @ unit)
        least = float(squared_correlations[0])
        if least < _NO_CORRELATION**2:
            return None
        root = unit @ directions / np.sqrt(squared_correlations)
        weights = fitted @ (root @ root.T)
        coefficients = self.y @ weights
        correction = HC0(len(X) / (self.dof - basis.terms))
        influence = Influence(weights, self.y - X @ coefficients, self._controls.with_extra(fitted), correction)
        strength = least / max(1 - least, SPANNED_BELOW) * (self.dof - rank) / rank
        return SeriesFit(basis, coefficients, influence, least**0.5, strength)

    def _net(self, terms: Sequence[Term]) -> Floats:
        """Net of the controls and the effects, and times √weight, in the columns' own units."""
        matrix = np.array([term.values() for term in terms], float).T
        scaling = standardise(matrix, [term.name for term in terms], self.model.rows, self._effects)
        matrix[:, list(scaling.flat)] = 0
        net = self._controls.residuals(matrix, is_net=True)
        # What the controls span leaves rounding noise, which would pass for a column once it is scaled.
        varies = (net**2).mean(axis=0) > SPANNED_BELOW
        return net * (scaling.scales * varies)


def _control_columns(model: SeriesModel) -> Columns:
    """Those that vary, held as a fit holds them: large sets of dummies stay codes."""
    terms = [model.outcome, *model.controls]
    roles = ["outcome"] + ["controls"] * len(model.controls)
    sets = coded_sets(terms, roles, targets=(), rows=len(model.x))
    matrix = form_matrix(terms, roles, sets, model.rows, on_disk=False, with_raw=False)
    varying = [j for j in range(1, len(terms)) if j not in matrix.scaling.flat]
    return matrix.compact(varying, standardize=True)


def joint_variance(influences: Sequence[Influence], rows: UsedRows) -> Variance:
    """Of several fits' estimates side by side. Each has the variances that it has alone, from its own projection."""
    dependence = rows.dependence.robust
    alone = [dependence.variance(influence) for influence in influences]
    weights = Lazy(lambda some: np.hstack([influence.weights[some] for influence in influences]))
    residuals = np.hstack([influence.errors.repeat(influence.count, axis=1) for influence in influences])
    together = dependence.variance(Influence(weights, residuals, influences[0].projection))
    variances = np.concatenate([found.cov.diagonal() for found in alone])
    cov = together.scaled(np.sqrt(variances / divisor(together.cov.diagonal()))).cov
    if dependence.may_be_indefinite and cov.diagonal().all():
        cov = positive_semidefinite(cov)
    return Variance(cov, np.concatenate([found.dof for found in alone]), together.units)


class Level(NamedTuple):
    """The level's error is loadingsᵀ(β̂ - β), plus a part with this variance that is uncorrelated with β̂."""

    mean: float
    loadings: Floats
    variance: float
    dof: float


def level_of(model: SeriesModel, basis: Basis, coefficients: Floats, fit: SeriesFit | None) -> Level:
    """The curve in levels is ȳ + ψ(d)ᵀβ̂, the mean outcome if every unit had the value d. The terms ψ have mean 0.

    Beside ψ(d)ᵀ(β̂ - β), its error is the mean of y - ψᵀβ. That mean is regressed on the scores of the 2SLS `fit`.
    Without one, it is taken as uncorrelated with β̂, as it is when the errors have a constant variance.
    """
    y = model.outcome.values()
    weights = np.ones(len(y)) if model.rows.weights is None else model.rows.weights
    mean = float(np.average(y, weights=weights))
    of_mean = _influence_of_mean(y - mean - basis.values(model.x) @ coefficients, weights)
    if fit is None:
        found = joint_variance([of_mean], model.rows)
        return Level(mean, np.zeros(basis.terms), float(found.cov[0, 0]), found.dof[0])
    found = joint_variance([fit.influence, of_mean], model.rows)
    if model.rows.dependence.is_noisy:
        # A few terms would fit the mean's sums along a few waves all but exactly.
        loadings = np.linalg.lstsq(fit.influence.scores(), of_mean.scores()[:, 0])[0]
    else:
        loadings = np.linalg.lstsq(found.cov[:-1, :-1], found.cov[:-1, -1])[0]
    left = np.r_[-loadings, 1]
    return Level(mean, loadings, max(float(left @ found.cov @ left), 0.0), found.dof[-1])


def _influence_of_mean(deviations: Floats, weights: Floats) -> Influence:
    rows, constant = len(weights), np.sqrt(weights / weights.mean())
    projection = Projection(Columns(np.empty((rows, 0)), intercept(constant)))
    return Influence(constant[:, None] / rows, constant * deviations, projection)
