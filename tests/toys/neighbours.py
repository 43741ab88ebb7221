"""A toy kind of dependence: errors go together with those of the next two rows in the order of the column t."""

import numpy as np

from hdiv.dependence.base import Dependence

LAGS = 2


class Neighbours(Dependence):
    name = "autocorrelated"
    cov = "neighbours"

    @classmethod
    def number_columns(cls, settings):
        return ["t"]

    def meat(self, influence):
        """Newey and West's (1987) sum of the scores' autocovariances, with Bartlett's weights."""
        scores = influence.scores()[np.argsort(self.numbers["t"])]
        lagged = sum((1 - lag / (LAGS + 1)) * scores[lag:].T @ scores[:-lag] for lag in range(1, LAGS + 1))
        return scores.T @ scores + lagged + lagged.T
