"""The warning `nonlinear_controls`: the instrument and the errors bend along the same curve in the controls.

Straight lines bias an estimate only where both do. The curve c is what squares, cubes and products of the controls add
to the fit of the estimate's weights h. Holding it fixed would move the estimate by cᵀe/(1 − cᵀc/hᵀh), and to warn, that
must be both material and significant, as in Hausman's (1978) test. The search for c reads no errors, so however many
terms it tries, the test keeps its level.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from hdiv.arrays import Bools, Floats, Ints, divisor
from hdiv.checks.check import Checked
from hdiv.checks.scores import RowScores, has_scores
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import HC1, Influence
from hdiv.errors import Notice, listing
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.pipeline.stage import Inputs, Stage

_LEVEL = 0.01
_MATERIAL = 0.5
"""In standard errors. With such a bias, a 95% interval covers 92%."""
_MOST_TERMS = 6
_MOST_PAIRED = 40
_MOST_REGRESSORS = 3
_CELLS_SEARCHED, _LEAST_ROWS_SEARCHED = 2**19, 2**13
_GLIMPSED = 64
_ROUNDING = 1e-5
_NONE = -1


class Search:
    """Among terms of three factors, each a control or `_NONE`, on as many rows as are quick."""

    def __init__(self, W: Floats, places: Ints, constant: Floats) -> None:
        """W is times √weight, and has the controls at these `places`."""
        self._W, self.places, self._constant = W, places, constant
        self._rows = slice(None, None, max(len(W) // max(_CELLS_SEARCHED // W.shape[1], _LEAST_ROWS_SEARCHED), 1))
        # A dummy has no curve, and among many controls it is not multiplied either.
        glimpse = slice(None, None, max(len(W) // _GLIMPSED, 1))
        is_numeric = _has_three_values(W[glimpse] / constant[glimpse, None])
        self._columns = np.flatnonzero(is_numeric | (W.shape[1] <= _MOST_PAIRED))
        self._is_numeric = is_numeric[self._columns]

    def clearest(self, h: Floats) -> Ints:
        """The terms whose t statistics in a regression of h pass what chance gives to the largest."""
        columns, h = self._columns, h[self._rows]
        x = self._standardised(columns, self._rows)
        scores = h * self._constant[self._rows] * np.sqrt(len(h)) / divisor(np.linalg.norm(h))
        squares = x * x
        third, fourth = np.einsum("ij,ij->j", squares, x) / len(x), np.einsum("ij,ij->j", squares, squares) / len(x)
        cubes = squares * x
        sixth = np.einsum("ij,ij->j", cubes, cubes) / len(x)
        # Each power's variance is that beyond its own line.
        sums, variances = [scores @ squares, scores @ cubes], [fourth - third**2 - 1, sixth - fourth**2 - third**2]
        variances = [variance * self._is_numeric for variance in variances]
        terms = [np.column_stack([columns, columns, np.full(len(columns), _NONE)]), np.tile(columns[:, None], 3)]
        if len(columns) <= _MOST_PAIRED:
            pairs = np.triu_indices(len(columns), 1)
            sums.append((x.T @ (x * scores[:, None]))[pairs])
            variances.append((squares.T @ squares)[pairs] / len(x))
            terms.append(np.column_stack([columns[pairs[0]], columns[pairs[1]], np.full(len(pairs[0]), _NONE)]))
        squared_t = np.concatenate(sums) ** 2 / divisor(np.concatenate(variances) - NEGLIGIBLE) / len(x)
        best = np.argsort(-squared_t)[:_MOST_TERMS]
        return np.vstack(terms)[best[squared_t[best] > 2 * np.log(2 * len(squared_t) + 2) + 2]]

    def fit(self, terms: Ints, h: Floats) -> Floats:
        """The terms' part in the least squares of h on them and their factors' lines, for all rows."""
        factors, constant = np.setdiff1d(terms, _NONE), self._constant
        x = self._standardised(factors, slice(None))
        by_factor = dict(zip(factors, x.T, strict=True)) | {_NONE: 1.0}
        formed = np.array([constant * by_factor[a] * by_factor[b] * by_factor[c] for a, b, c in terms]).T
        root = constant[self._rows, None]
        design = np.hstack([formed[self._rows], root, root * x[self._rows]])
        sizes = divisor(np.linalg.norm(design, axis=0))
        design /= sizes
        coefficients = np.linalg.lstsq(design.T @ design, h[self._rows] @ design, NEGLIGIBLE)[0] / sizes
        return formed @ coefficients[: len(terms)]

    def _standardised(self, columns: Ints, rows: slice) -> Floats:
        """Without the weights."""
        x = self._W[rows, columns].astype(float, copy=False)
        x /= self._constant[rows, None]
        x /= divisor(np.sqrt(np.einsum("ij,ij->j", x, x) / len(x)))
        return x


def curve_search(
    Z: Columns, n_controls: int, constant: Floats, unabsorbed: Floats, unabsorbed_places: list[int]
) -> Search:
    """Where the controls were too many to be held with their absorbed effects, their deviations from those serve."""
    if unabsorbed_places:
        return Search(unabsorbed * constant[:, None].astype(np.float32), np.array(unabsorbed_places), constant)
    places = np.flatnonzero(Z.is_dense[:n_controls])
    return Search(Z.dense[:, : len(places)], places, constant)


def _has_three_values(columns: Floats) -> Bools:
    low, high = columns.min(axis=0), columns.max(axis=0)
    return (np.minimum(columns - low, high - columns) > _ROUNDING * (high - low)).any(axis=0)


@dataclass(frozen=True)
class SharedCurve:
    controls: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Those that it bends along, the clearest first. None if there is no cause to warn."""
    regressor: int = 0
    shift: float = 0.0
    """In standard errors."""


def shared_curve(row_scores: RowScores, D: Floats, dependence: Dependence, curve_search: Search) -> SharedCurve:
    """The first endogenous regressor whose estimate a curve would move."""
    weights, errors = row_scores.regressor_weights, row_scores.residuals
    for regressor, h in enumerate(weights.T[:_MOST_REGRESSORS]):
        if not len(terms := curve_search.clearest(h)):
            continue
        curve = row_scores.controls.residuals(curve_search.fit(terms, h))
        curve *= curve @ h / divisor(curve @ curve)
        # The residuals have lost whatever the estimates' own errors put along the curve.
        contrast = (curve - weights @ (curve @ D)) / max(1 - curve @ curve / (h @ h), NEGLIGIBLE)
        shift = contrast @ errors
        if abs(shift) <= _MATERIAL * np.linalg.norm(h * errors) / 2:
            continue
        influence = Influence(np.column_stack([h, contrast]), errors, row_scores.controls, HC1(len(h)))
        variance = dependence.variance(influence)
        of_estimate, of_shift = np.sqrt(variance.cov.diagonal())
        if abs(shift) > max(_MATERIAL * of_estimate, stdtrit(variance.dof[1], 1 - _LEVEL / 2) * of_shift):
            controls = [place for place in dict.fromkeys(terms.ravel()) if place != _NONE]
            return SharedCurve(curve_search.places[controls], regressor, abs(shift) / of_estimate)
    return SharedCurve()


def _applies(inputs: Inputs) -> bool:
    has_controls = bool(inputs["Z"].is_dense[: inputs["n_controls"]].any())
    return has_controls and inputs["n_endogenous"] > 0 and not inputs["has_learner"] and has_scores(inputs)


STAGES = (
    Stage("curve_search", curve_search, 1, applies=_applies, stored=False),
    Stage("shared_curve", shared_curve, 1, applies=_applies),
)


def warnings(fit: Checked) -> Iterator[Notice]:
    for found in fit.records.get("shared_curve", ()):
        if len(found.controls):
            names = listing(fit.sample.controls[j] for j in found.controls)
            yield Notice(
                "nonlinear_controls",
                f"The controls {names} act along curves or in products, which straight lines miss. That biases "
                f"{fit.sample.endogenous[found.regressor]!r} by about {found.shift:.1f} standard errors, or more. Use "
                "learner='stack', or add their powers and products to the controls.",
            )
