"""The instrument of `refit`: the leave-out one, unless a Lasso predicts clearly better."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.controls.exogenous import Exogenous, Gram, PartialOut, with_controls
from hdiv.dependence.variance import Feedback
from hdiv.first_stage.lasso_folds import draw_labels, fold_rows, lasso_fits
from hdiv.first_stage.leave_out import LeaveOut, is_tall, leave_out_facts, smoother
from hdiv.first_stage.strength import WEAK_BELOW_LEFT_OUT, feedback
from hdiv.linalg.columns import Columns
from hdiv.linalg.rank import submatrix, whitener

_NO_MARGIN_FROM = 6.0
"""The Lasso is the best of several fits, partly by chance, which matters only while its t statistic is under this."""
_CELLS_IN_A_TALL_FOLD = 2**23
_MOST_TWO_WAY_FOLDS = 3


@dataclass(frozen=True)
class FirstStage:
    instrument: Floats
    """Net of the first stage's controls, and scaled so that each regressor's slope on its own instrument is 1."""
    slopes: Floats
    """What that scaling multiplied each by."""
    errors: Floats
    """The first stage's errors, as its residuals estimate them."""
    degrees: Floats
    """How many coefficients each regressor's first stage fits, in effect."""
    by_lasso: Bools
    labels: Ints
    """The Lasso's folds, as `draw_labels` gives them."""
    supports: Bools
    """By regressor, fold and instrument."""
    curve: Floats

    @property
    def used_instruments(self) -> Bools:
        return self.supports.any(axis=(0, 1)) | (not self.by_lasso.all())


def first_stage(
    D: Floats,
    Z: Columns,
    penalised: Bools,
    groups: Ints | None,
    clusters: Ints,
    folds: int,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
    rng: Generator,
) -> FirstStage:
    """Each regressor's instrument: M_W times its predictions out of sample, which stand in for the paper's ZΘ̂M̂.

    The Lasso suits a few strong instruments among many (Belloni, Chen, Chernozhukov and Hansen 2012), and is
    cross-fitted as in Chernozhukov et al. (2018). The leave-out regression suits many modest ones.
    """
    n, m = D.shape
    design = with_controls(Z, leave_out.controls, gram, partial_out)
    instrument, errors, degrees = leave_out.instrument, leave_out.errors, np.full(m, float(leave_out.degrees))
    by_lasso, labels = np.zeros(m, bool), np.empty((0, 0), np.int64)
    supports, curve = np.zeros((m, 0, len(penalised)), bool), np.empty((2, 0))
    if leave_out.tries_lasso:
        net_D = design.controls.residuals(D, is_net=True)
        groupings = list(clusters[leave_out.ways]) or [None if len(clusters) else groups]
        labels = draw_labels(rng, net_D, design, penalised, _fold_count(design, folds, len(groupings)), groupings)
        lasso = lasso_fits(net_D, design, penalised, labels)
        predictions = design.controls.residuals(lasso.predictions)
        root_dof = np.sqrt(n - design.controls.rank)
        by_lasso = _is_better(_correlations(predictions, net_D) * root_dof, _correlations(instrument, net_D) * root_dof)
        supports, curve = lasso.supports & by_lasso[:, None, None], lasso.curve
        instrument = np.where(by_lasso, predictions, instrument)
        errors = np.where(by_lasso, net_D - predictions, errors)
        degrees = np.where(by_lasso, supports.sum(axis=2).mean(axis=1), degrees)
    squares = (instrument**2).sum(axis=0)
    slopes = (instrument * D).sum(axis=0) / np.where(squares > 0, squares, np.inf)
    return FirstStage(instrument * slopes, slopes, errors, degrees, by_lasso, labels, supports, curve)


def first_stage_facts(design: Exogenous, leave_out: LeaveOut, fitted: FirstStage) -> dict[str, Floats]:
    return leave_out_facts(design, leave_out) | {"by_lasso": fitted.by_lasso}


def first_stage_feedback(
    design: Exogenous,
    penalised: Bools,
    clusters: Ints,
    leave_out: LeaveOut,
    fitted: FirstStage,
    residuals: Floats,
    loadings: Floats,
) -> Feedback | None:
    """The second part of the scores of estimates whose weights have these `loadings` on the instrument."""
    m = len(fitted.slopes)
    if m == 0 or (not leave_out.is_left_out and leave_out.degrees <= m):
        return None
    net = design.controls.residuals(residuals[:, None], is_net=True)
    transposed = np.zeros((len(net), m))
    if not fitted.by_lasso.all():
        transposed[:] = smoother(design, penalised, clusters, leave_out).transposed(net)
    if (chosen := np.flatnonzero(fitted.by_lasso & loadings.any(axis=1))).size:
        transposed[:, chosen] = _lasso_transposed(design, fitted.labels, fitted.supports[chosen], net[:, 0])
    degrees = fitted.degrees * leave_out.is_left_out
    loadings = fitted.slopes[:, None] * loadings
    found = feedback(design, net[:, 0], transposed, fitted.errors, degrees, loadings)
    noise = fitted.errors @ (np.sqrt(degrees * _share_taken_off(fitted))[:, None] * loadings)
    return replace(found, counted_twice=(net**2).mean() * (noise**2).mean(axis=0))


def _share_taken_off(fitted: FirstStage) -> Floats:
    """Of the instrument's noise, which the scores count twice.

    Weak instruments skew the t statistic, and then all of it stays. For a Lasso, pooling over splits adds as much.
    """
    strength = (fitted.instrument**2).sum(axis=0) / np.maximum((fitted.errors**2).mean(axis=0), 1e-300)
    return np.where(fitted.by_lasso, 1, 1 - WEAK_BELOW_LEFT_OUT / np.maximum(strength, WEAK_BELOW_LEFT_OUT))


def _lasso_transposed(design: Exogenous, labels: Ints, supports: Bools, residuals: Floats) -> Floats:
    """Gᵀe, where G is the Lasso's derivative: least squares on each fold's support, from its training rows."""
    transposed = np.zeros((len(residuals), len(supports)))
    for fold, (held, unseen) in enumerate(fold_rows(labels)):
        cross = design.net_instruments.cross(residuals * held) / (1 - unseen.mean())
        coefficients = np.zeros((len(cross), len(supports)))
        for k, support in enumerate(map(np.flatnonzero, supports[:, fold])):
            root = whitener(submatrix(design.net_gram, support))
            coefficients[support, k] = root @ (root.T @ cross[support])
        transposed += design.net_instruments.times(coefficients) * ~unseen[:, None]
    return transposed


def _fold_count(design: Exogenous, folds: int, ways: int) -> int:
    if ways == 2:
        return min(folds, _MOST_TWO_WAY_FOLDS)
    rows, columns = design.Z.shape
    return max(folds, rows * columns // _CELLS_IN_A_TALL_FOLD) if is_tall(design.Z) else folds


def _is_better(lasso_t: Floats, leave_out_t: Floats) -> Bools:
    """The Lasso must win by a margin, which falls from a whole standard error where it predicts nothing."""
    return lasso_t > np.maximum(leave_out_t, 0) + np.clip(1 - lasso_t / _NO_MARGIN_FROM, 0, 1)


def _correlations(predictions: Floats, net_D: Floats) -> Floats:
    sizes = np.linalg.norm(predictions, axis=0) * np.linalg.norm(net_D, axis=0)
    return (predictions * net_D).sum(axis=0) / np.where(sizes > 0, sizes, np.inf)
