"""Predict each endogenous regressor out of fold by a Lasso or post-Lasso on the instruments.

The controls and the absorbed effects are removed within each training set. Removed on all rows, they would leave a
held-out row's error, negated, in the training rows.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints, positive
from hdiv.controls.exogenous import Exogenous
from hdiv.first_stage.leave_out import ridge
from hdiv.lasso import EXCLUDED
from hdiv.lasso.folds import draw_folds, fold_rows
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg import content_order as order
from hdiv.linalg.dummies import Dummies
from hdiv.linalg.jackknife import ClusterBlock

_LEVELS = np.geomspace(1, 0.08, 12)
"""The penalties, as shares of σ√(2 log q/n)."""
_REFITTED_LEVELS = 3
"""Least squares refits the supports at so many of the largest penalties."""
_PATIENCE = 2
"""How many levels are tried beyond the best."""


@dataclass(frozen=True)
class LassoFits:
    predictions: Floats
    """Out of fold, with a column for each regressor."""
    supports: Bools
    """By regressor, fold and instrument."""
    curve: Floats


def draw_labels(
    rng: Generator, net_D: Floats, design: Exogenous, penalised: Bools, folds: int, groupings: list[Ints | None]
) -> Ints:
    """Each row's fold, in each way of grouping the rows. The draw follows the rows' content, and not their order."""
    n, net, free = len(net_D), design.net_instruments, ridge(design, penalised).unpenalised
    weights = penalised / np.where(design.varies, design.net_gram.diagonal(), np.inf)
    links = [lambda colours: colours - free.residuals(colours), order.by_columns(net, weights)]
    links += [order.by_levels(Dummies(g, np.ones(n), int(g.max()) + 1)) for g in groupings if g is not None]
    classes, _ = order.refined_by(np.zeros(n, np.int64), links, net_D)
    ways = [_units(classes, np.arange(n) if groups is None else groups, design, folds) for groups in groupings]
    ways.sort(key=lambda units: order.colours_of(classes) @ units)
    return np.array([draw_folds(rng, units, folds) for units in ways])


def _units(classes: Ints, groups: Ints, design: Exogenous, folds: int) -> Ints:
    """Each row's group, numbered by content.

    In discrete data some groups differ in the outcome alone, which a first stage does not read. Then all groups with
    the same controls and instruments become one. To join only those that tie would make folds depend on the regressor.
    """
    units = order.ranked_groups(classes, groups)
    if units.max() == groups.max():
        return units
    equal_rows = reduce(order.split, order.row_marks(design.Z), np.zeros(len(groups), np.int64))
    totals = np.bincount(groups, order.colours_of(equal_rows))
    joined = order.ranked_groups(classes, order.split(np.zeros(len(totals), np.int64), totals)[groups])
    return joined if joined.max() + 1 >= folds else groups


def lasso_fits(net_D: Floats, design: Exogenous, penalised: Bools, labels: Ints) -> LassoFits:
    """For each regressor, the candidate whose out-of-fold predictions correlate best with it."""
    folds = fold_rows(labels)
    m, count = net_D.shape[1], len(penalised)
    sizes = np.linalg.norm(net_D, axis=0)
    crosses = np.ascontiguousarray(design.net_instruments.cross(net_D).T)
    fits = ((crosses / positive(sizes)[:, None]) ** 2).sum(axis=0)
    ranks = order.ranks(-fits / np.where(design.varies, design.net_gram.diagonal(), np.inf))
    weights = penalised * order.nudges(ranks)
    moments = [_FoldMoments(net_D, design, crosses, weights, held, unseen) for held, unseen in folds]
    top = np.sqrt(2 * np.log(count + 1) / (len(net_D) - design.controls.rank)) * sizes
    best, best_fits = np.zeros((len(folds), m, count)), np.full(m, -np.inf)
    along = np.full((len(_LEVELS), m), -np.inf)
    active = np.flatnonzero(sizes > 0)

    def consider(candidate: Floats) -> Floats:
        agreement = sum((b * fold.held_cross[active]).sum(axis=1) for b, fold in zip(candidate, moments, strict=True))
        squares = sum((b @ fold.held_gram * b).sum(axis=1) for b, fold in zip(candidate, moments, strict=True))
        fits = np.where(squares > 0, agreement / np.sqrt(positive(squares)) / sizes[active], -np.inf)
        is_better = fits > best_fits[active]
        best[:, active[is_better]] = candidate[:, is_better]
        best_fits[active[is_better]] = fits[is_better]
        return fits

    for step, level in enumerate(_LEVELS):
        shrunk = np.array([fold.lasso(active, level * top[active]) for fold in moments])
        along[step, active] = consider(shrunk)
        if step < _REFITTED_LEVELS:
            consider(np.array([fold.refit(active, b) for fold, b in zip(moments, shrunk, strict=True)]))
        is_past = (along.max(axis=0) > 0) & (step - along.argmax(axis=0) >= _PATIENCE)
        active = active[~is_past[active]]
        if not len(active):
            break

    predictions = np.empty_like(net_D)
    for (held, _), coefficients in zip(folds, best, strict=True):
        rows = np.flatnonzero(held)
        predictions[rows] = (design.net_instruments @ coefficients.T)[rows]
    tried = np.isfinite(along[:, 0])
    curve = np.vstack([_LEVELS[tried] * top[0] / np.sqrt(len(net_D)), 1 - np.maximum(along[tried, 0], 0) ** 2])
    return LassoFits(predictions, best.transpose(1, 0, 2) != 0, curve)


class _FoldMoments:
    """For N net of the controls on all rows, a training set that removes them itself has NᵀN − Nᵤᵀ·M_uu⁻¹·Nᵤ.

    Here u is the rows that it does not see. `crosses` is DᵀN.
    """

    def __init__(
        self, net_D: Floats, design: Exogenous, crosses: Floats, weights: Floats, held: Bools, unseen: Bools
    ) -> None:
        from hdiv.lasso.certified import whole
        from hdiv.lasso.path import new_path

        block = ClusterBlock(design.controls, np.flatnonzero(unseen)[None])
        rows = np.hstack([design.instrument_rows(block.rows), net_D[block.rows]])
        unseen_sums = held_sums = rows.T @ rows
        if not (is_held := held[block.rows]).all():
            held_rows = rows[is_held]
            held_sums = held_rows.T @ held_rows
        lost, count = unseen_sums + block.inflation(rows), len(weights)
        self.gram = design.net_gram - lost[:count, :count]
        self.crosses = crosses - lost[count:, :count]
        self.held_gram, self.held_cross = held_sums[:count, :count], held_sums[count:, :count]

        squares = self.gram.diagonal()
        # A dummy can be constant in a training set.
        varies = design.varies & (squares > np.sqrt(SPANNED_BELOW) * design.net_gram.diagonal())
        scale = np.sqrt(np.maximum(squares, 0) * (1 - unseen.mean()))
        self._problem = whole(self.gram, np.where(varies, scale * weights, EXCLUDED))
        self._path = new_path(len(squares), 0, min(len(squares), len(net_D)))

    def lasso(self, regressors: Ints, penalties: Floats) -> Floats:
        from hdiv.lasso.certified import solve

        return solve(self._path, self._problem, self.crosses[regressors], np.full(len(regressors), -1), penalties)

    def refit(self, regressors: Ints, shrunk: Floats) -> Floats:
        from hdiv.lasso.certified import least_squares

        refitted = np.zeros_like(shrunk)
        for coefficients, regressor, support in zip(refitted, regressors, map(np.flatnonzero, shrunk), strict=True):
            coefficients[support] = least_squares(self.gram, np.array(self.crosses[regressor]), support)
        return refitted
