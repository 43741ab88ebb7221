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
_CELLS_SEARCHED = 2**17
_MOST_ROWS_IF_WIDE = 2**13
_CELLS_AT_ONCE = 2**16
_GLIMPSED = 64
_ROUNDING = 1e-5
_NONE = -1


class TermSearch:
    """Among terms of three factors, each a control or `_NONE`, on as many rows as are quick."""

    def __init__(self, W: Floats, places: Ints, constant: Floats) -> None:
        """W is times √weight, and has the controls at these `places`."""
        self._W, self.places, self._constant = W, places, constant
        self._rows = slice(None, None, -(-len(W) // max(_CELLS_SEARCHED // W.shape[1], _MOST_ROWS_IF_WIDE)))
        glimpse = slice(None, None, max(len(W) // _GLIMPSED, 1))
        self._numeric = np.flatnonzero(_has_three_values(W[glimpse] / constant[glimpse, None]))

    def clearest(self, h: Floats) -> Ints:
        """The terms whose t statistics in a regression of h pass what chance gives to the largest."""
        h = h[self._rows]
        scores = h * self._constant[self._rows] / divisor(np.linalg.norm(h))
        numeric, count = self._numeric, self._W.shape[1]
        step = max(_CELLS_AT_ONCE // len(h), 1)
        found = [self._powers(numeric[first : first + step], scores) for first in range(0, len(numeric), step)]
        # Among many controls, the dummies are not multiplied.
        if len(paired := np.arange(count) if count <= _MOST_PAIRED else numeric) <= _MOST_PAIRED:
            found.append(self._products(paired, scores))
        terms, squared_t = map(np.concatenate, zip(*found, strict=True))
        best = np.argsort(-squared_t)[:_MOST_TERMS]
        return terms[best[squared_t[best] > 2 * np.log(2 * len(terms) + 2) + 2]]

    def fit(self, terms: Ints, h: Floats) -> Floats:
        """What the terms add to their factors' lines in a least-squares fit of h, for all rows.

        Where controls are selected, those lines may not be in the model, and their faint effects are no curve.
        """
        x = {j: self._W[:, j] / self._constant for j in np.setdiff1d(terms, _NONE)} | {_NONE: np.ones(len(h))}
        rows, count = self._rows, len(terms)
        products = [x[a][rows] * x[b][rows] * x[c][rows] for a, b, c in terms]
        design = np.array([*products, *(line[rows] for line in x.values())]) * self._constant[rows]
        sizes = divisor(np.linalg.norm(design, axis=1))
        design /= sizes[:, None]
        gram = design @ design.T
        on_terms = np.linalg.lstsq(gram, design @ h[rows], NEGLIGIBLE)[0][:count]
        on_lines = np.linalg.lstsq(gram[count:, count:], gram[count:, :count] @ on_terms, NEGLIGIBLE)[0]
        curve = sum(
            slope * x[a] * x[b] * x[c] for slope, (a, b, c) in zip(on_terms / sizes[:count], terms, strict=True)
        )
        lines = sum(slope * line for slope, line in zip(on_lines / sizes[count:], x.values(), strict=True))
        return self._constant * (curve - lines)

    def _powers(self, columns: Ints, scores: Floats) -> tuple[Ints, Floats]:
        """Squares and cubes, with their squared t statistics. Each is taken net of its own line."""
        x = self._standardised(columns)
        squares = x * x
        cubes = squares * x
        third, fourth, sixth = (_mean_products(*pair) for pair in ((squares, x), (squares, squares), (cubes, cubes)))
        variances = np.concatenate([fourth - third**2 - 1, sixth - fourth**2 - third**2])
        terms = np.tile(columns[:, None], (2, 3))
        terms[: len(columns), 2] = _NONE
        along = scores @ x
        sums = np.concatenate([scores @ squares - third * along, scores @ cubes - fourth * along])
        return terms, sums**2 / divisor(variances - NEGLIGIBLE)

    def _products(self, columns: Ints, scores: Floats) -> tuple[Ints, Floats]:
        x = self._standardised(columns)
        sums, is_pair = x.T @ (x * scores[:, None]), columns[:, None] < columns
        x *= x
        first, second = np.nonzero(is_pair)
        terms = np.column_stack([columns[first], columns[second], np.full(len(first), _NONE)])
        return terms, (sums**2 / divisor(x.T @ x / len(x)))[is_pair]

    def _standardised(self, columns: Ints) -> Floats:
        """On the rows that are searched, without the weights."""
        x = self._W[self._rows, columns].astype(float, copy=False)
        x /= self._constant[self._rows, None]
        x /= divisor(np.sqrt(_mean_products(x, x)))
        return x


def _mean_products(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second) / len(first)


def curve_search(
    Z: Columns, n_controls: int, constant: Floats, unabsorbed: Floats, unabsorbed_places: list[int]
) -> TermSearch:
    """Where the controls were too many to be held with their absorbed effects, their deviations from those serve."""
    if unabsorbed_places:
        return TermSearch(unabsorbed * constant[:, None].astype(np.float32), np.array(unabsorbed_places), constant)
    places = np.flatnonzero(Z.is_dense[:n_controls])
    return TermSearch(Z.dense[:, : len(places)], places, constant)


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


def shared_curve(row_scores: RowScores, D: Floats, dependence: Dependence, curve_search: TermSearch) -> SharedCurve:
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
