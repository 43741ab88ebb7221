"""What turns a centred curve into levels: the outcome's mean, and how its error goes with the coefficients'."""

from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats
from hdiv.series.bases import Basis
from hdiv.series.model import SeriesModel
from hdiv.series.two_stage import SeriesFit, covariance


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
