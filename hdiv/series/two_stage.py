"""Series 2SLS with its scores by row, which give the covariance between fits of different sizes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats
from hdiv.dependence.influence import Influence
from hdiv.formula.terms import Term
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.linkage import degrees_of_freedom
from hdiv.linalg.rank import positive_semidefinite, whitener
from hdiv.sample.matrix import effects_of, standardise
from hdiv.sample.rows import UsedRows
from hdiv.series.bases import Basis
from hdiv.series.model import Expansion, SeriesModel

_NO_CORRELATION = 1e-6


class SeriesFit(NamedTuple):
    basis: Basis
    coefficients: Floats
    scores: Floats
    """A row for each row of the data. They sum to the coefficients' error, to first order."""
    least_correlation: float
    """The least canonical correlation between the terms and the instruments, net of the controls."""
    strength: float
    """Cragg and Donald's F: that of the combination of terms which the instruments predict worst."""


class TwoStage:
    """2SLS for any expansion of a model, with the controls and effects partialled out."""

    def __init__(self, model: SeriesModel) -> None:
        self.model = model
        controls, self.rows = _absorb_dummies(model.controls, model.rows)
        self._effects = effects_of(self.rows)
        self.controls = np.empty((len(model.x), 0))
        if controls:
            scaled = self._prepared(_matrix(controls), [term.name for term in controls])
            self.controls = scaled @ whitener(scaled.T @ scaled)
        self.dof = len(model.x) - self.controls.shape[1] - degrees_of_freedom(list(self.rows.effects.values()))
        self.y = self._net(_matrix([model.outcome]), model.outcome.name)[:, 0]

    def fit(self, expansion: Expansion) -> SeriesFit | None:
        """β̂ = (X̂ᵀX̂)⁻¹X̂ᵀy, with scores (X̂ᵀX̂)⁻¹x̂ᵢûᵢ.

        None if it is not identified, or if the instruments take over half of the degrees of freedom, so that it
        would be mostly OLS.
        """
        basis = expansion.basis
        if 2 * max(len(expansion.instruments), basis.terms) > self.dof:
            return None
        X = self._net(basis.values(self.model.x), self.model.endogenous.name)
        unit = whitener(X.T @ X)
        if unit.shape[1] < basis.terms or basis.terms == 0:
            return None
        fitted = X
        rank = basis.terms
        if self.model.spec.needs.uses_instruments:
            if len(expansion.instruments) < basis.terms:
                return None
            Z = self._net(_matrix(expansion.instruments), "instrument")
            inverse_root = whitener(Z.T @ Z)
            rank = inverse_root.shape[1]
            fitted = Z @ (inverse_root @ (inverse_root.T @ (Z.T @ X)))
        squared_correlations, directions = np.linalg.eigh(unit.T @ (fitted.T @ fitted) @ unit)
        least = float(squared_correlations[0])
        if least < _NO_CORRELATION**2:
            return None
        root = unit @ directions / np.sqrt(squared_correlations)
        influence = fitted @ (root @ root.T)
        coefficients = self.y @ influence
        residuals = (self.y - X @ coefficients) * np.sqrt(len(X) / (self.dof - basis.terms))
        strength = least / max(1 - least, SPANNED_BELOW) * (self.dof - rank) / rank
        return SeriesFit(basis, coefficients, influence * residuals[:, None], least**0.5, strength)

    def _prepared(self, matrix: Floats, names: Sequence[str]) -> Floats:
        """Net of the intercept and the effects, and times √weight, in the columns' own units."""
        scaling = standardise(matrix, names, self.rows, self._effects)
        matrix *= scaling.scales
        matrix[:, list(scaling.flat)] = 0
        return matrix

    def _net(self, matrix: Floats, name: str) -> Floats:
        matrix = self._prepared(np.asfortranarray(matrix), [name] * matrix.shape[1])
        squares = np.einsum("ij,ij->j", matrix, matrix)
        matrix -= self.controls @ (self.controls.T @ matrix)
        # What the controls span leaves rounding noise, which would pass for a column once it is scaled.
        matrix[:, np.einsum("ij,ij->j", matrix, matrix) <= SPANNED_BELOW * squares] = 0
        return matrix


def covariance(scores: Floats, rows: UsedRows) -> Floats:
    """Of the sums of the scores' columns, which depend on each other as the model's errors do."""
    dependence = rows.dependence.robust
    cov = dependence.variance(Influence(scores, np.ones(len(scores)))).cov
    return positive_semidefinite(cov) if dependence.may_be_indefinite and np.diag(cov).all() else cov


def _matrix(terms: Sequence[Term]) -> Floats:
    return np.array([term.values() for term in terms], float).T


def _absorb_dummies(controls: Sequence[Term], rows: UsedRows) -> tuple[list[Term], UsedRows]:
    """Turn each complete set of dummies into an absorbed effect, which spans the same and takes no room."""
    counts = Counter(term.dummy.coding for term in controls if term.dummy and term.dummy.coding.values is None)
    effects = dict(rows.effects)
    absorbed = set()
    for coding, count in counts.items():
        levels, codes = np.unique(coding.codes, return_inverse=True)
        own = [term.dummy.level for term in controls if term.dummy and term.dummy.coding is coding]
        if count > 1 and len(np.setdiff1d(levels, own)) <= 1:
            effects[f"dummies {len(effects)}"] = codes
            absorbed.add(coding)
    others = [term for term in controls if not (term.dummy and term.dummy.coding in absorbed)]
    return others, replace(rows, effects=effects)


class Level(NamedTuple):
    """The level's error is loadingsᵀ(β̂ - β), plus a part with this variance that is uncorrelated with β̂."""

    mean: float
    loadings: Floats
    variance: float


def level_of(model: SeriesModel, basis: Basis, coefficients: Floats, fit: SeriesFit | None) -> Level:
    """The curve in levels is ȳ + ψ(d)ᵀβ̂, the mean outcome if every unit had the value d. The terms ψ have mean 0.

    Beside ψ(d)ᵀ(β̂ - β), its error is the mean of y - ψᵀβ. That mean is regressed on the scores of the 2SLS `fit`.
    Without one, it is taken as uncorrelated with β̂, as it is when the errors have a constant variance.
    """
    y = model.outcome.values()
    weights = np.ones(len(y)) if model.rows.weights is None else model.rows.weights
    mean = float(np.average(y, weights=weights))
    scores = (y - mean - basis.values(model.x) @ coefficients) * weights / weights.sum()
    if fit is None:
        return Level(mean, np.zeros(basis.terms), float(covariance(scores[:, None], model.rows)[0, 0]))
    cov = covariance(np.column_stack([fit.scores, scores]), model.rows)
    loadings = np.linalg.lstsq(cov[:-1, :-1], cov[:-1, -1])[0]
    return Level(mean, loadings, max(float(cov[-1, -1] - loadings @ cov[:-1, -1]), 0.0))
