"""The best instrument: the leave-out one, unless a cross-fitted Lasso predicts clearly better."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints, divisor, positive
from hdiv.controls.exogenous import Exogenous
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import Feedback, Lazy
from hdiv.first_stage.lasso_folds import draw_labels, lasso_fits
from hdiv.first_stage.leave_out import LinearFit, is_tall
from hdiv.first_stage.strength import WEAK_BELOW_LEFT_OUT, instrument_strength
from hdiv.lasso.folds import fold_rows
from hdiv.linalg.projection import Projection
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

    @property
    def curves(self) -> dict[str, Floats]:
        return {"First-stage penalty": self.curve} if self.curve.size else {}

    def strength(self, fit: LinearFit, dependence: Dependence, projection: Projection | None = None) -> Floats:
        instrument = self.instrument * np.sign(self.slopes)
        return instrument_strength(fit.D, instrument, fit.design, fit.in_sample_degrees, dependence, projection)


def first_stage(groups: Ints | None, folds: int, linear_fit: LinearFit, rng: Generator) -> FirstStage:
    """Each regressor's instrument: M_W times its predictions out of sample, which stand in for the paper's ZΘ̂M̂.

    The Lasso suits a few strong instruments among many (Belloni, Chen, Chernozhukov and Hansen 2012), and is
    cross-fitted as in Chernozhukov et al. (2018). The leave-out regression suits many modest ones.
    """
    D, design, leave_out, penalised = linear_fit.D, linear_fit.design, linear_fit.found, linear_fit.penalised
    (n, m), blocks = D.shape, linear_fit.controls.blocks
    instrument, errors, degrees = leave_out.instrument, leave_out.errors, np.full(m, float(leave_out.degrees))
    by_lasso, labels = np.zeros(m, bool), np.empty((0, 0), np.int64)
    supports, curve = np.zeros((m, 0, len(penalised)), bool), np.empty((2, 0))
    if leave_out.tries_lasso:
        net_D = design.controls.residuals(D, is_net=True)
        groupings = list(blocks[leave_out.ways]) or [None if len(blocks) else groups]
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
    slopes = (instrument * D).sum(axis=0) / divisor(squares)
    return FirstStage(instrument * slopes, slopes, errors, degrees, by_lasso, labels, supports, curve)


def feedback(
    design: Exogenous, residuals: Floats, transposed: Floats, errors: Floats, degrees: Floats, loadings: Floats
) -> Feedback:
    """Row i's score gains [Gᵀe]ᵢ·vᵢ, from its first-stage error's part in the other rows' instruments.

    That matters with many instruments (Chao, Swanson, Hausman, Newey and Woutersen 2012) and with effects that differ
    (Evdokimov and Kolesár 2018). The squared scores then count twice the variance that the instrument's own noise
    causes. That errs wide, the more so the weaker the instruments.

    Args:
        transposed: Gᵀe for each regressor, or one column for all.
        errors: The first-stage errors v.
        degrees: tr G² for each regressor if units were left out, and else 0.
        loadings: Each estimate's weights on GD.
    """
    products = transposed * errors
    covariances = residuals @ errors / design.controls.rows_left
    return Feedback(Lazy(lambda rows: products[rows] @ loadings), (covariances * np.sqrt(degrees) @ loadings) ** 2)


def first_stage_feedback(
    linear_fit: LinearFit, fitted: FirstStage, residuals: Floats, loadings: Floats
) -> Feedback | None:
    """The second part of the scores of estimates whose weights have these `loadings` on the instrument."""
    design, leave_out, m = linear_fit.design, linear_fit.found, len(fitted.slopes)
    if m == 0 or (not leave_out.is_left_out and leave_out.degrees <= m):
        return None
    net = design.controls.residuals(residuals[:, None], is_net=True)
    transposed = np.zeros((len(net), m))
    if not fitted.by_lasso.all():
        transposed[:] = linear_fit.smoother.transposed(net)
    if (chosen := np.flatnonzero(fitted.by_lasso & loadings.any(axis=1))).size:
        transposed[:, chosen] = _lasso_transposed(design, fitted.labels, fitted.supports[chosen], net[:, 0])
    degrees = fitted.degrees * leave_out.is_left_out
    loadings = fitted.slopes[:, None] * loadings
    found = feedback(design, net[:, 0], transposed, fitted.errors, degrees, loadings)
    noise = fitted.errors @ (np.sqrt(degrees * _share_taken_off(fitted))[:, None] * loadings)
    counted_twice = (net**2).mean() * (noise**2).mean(axis=0)
    return replace(found, counted_twice=counted_twice, is_left_out=leave_out.is_left_out)


def _share_taken_off(fitted: FirstStage) -> Floats:
    """Of the instrument's noise, which the scores count twice.

    Weak instruments skew the t statistic, and then all of it stays. For a Lasso, pooling over splits adds as much.
    """
    strength = (fitted.instrument**2).sum(axis=0) / positive((fitted.errors**2).mean(axis=0))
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
    return (predictions * net_D).sum(axis=0) / divisor(sizes)
