"""What a doubly robust estimate needs: the instrument's propensity, and the variables' means at each of its values.

A user's regressor learns each as it is. hdiv's own learners add their curves to a ridge regression on all the controls,
and their propensity passes through a logit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import InputError
from hdiv.learners.cross_fitting import CrossFit, Fold, Learned, Predictions, learned, stack
from hdiv.learners.learner import SPLINES

_PENALTIES = np.geomspace(1e-5, 1e2, 15)
"""Of the ridge, for each training row."""
_UNDERSMOOTHING = 4.0
"""As for the splines: shrinkage biases the estimate, and noise does not."""
_LEAST_ROWS = 5
_TRUSTED_FROM = 0.2
"""A predicted chance under this share of the mean one is mostly noise."""


class RidgeLines:
    """A ridge regression on some training rows. Leave-one-out cross-validation for one variable sets its penalty."""

    def __init__(self, features: Floats, train: Ints, root: Floats, variable: Floats) -> None:
        from sklearn.linear_model import RidgeCV

        self._design = np.column_stack([np.ones(len(features)), features])
        self._training = root[:, None] * self._design[train]
        penalties = np.zeros(self._design.shape[1])
        if features.size:
            chosen = RidgeCV(len(train) * _PENALTIES).fit(features[train], variable, root**2).alpha_
            penalties[1:] = chosen / _UNDERSMOOTHING
        self._inverse = np.linalg.inv(self._training.T @ self._training + np.diag(penalties))

    def residuals(self, values: Floats) -> Floats:
        """Both are times √weight."""
        return values - self._training @ self._coefficients(values)

    def predict(self, values: Floats, rows: Ints) -> Floats:
        return self._design[rows] @ self._coefficients(values)

    def _coefficients(self, values: Floats) -> Floats:
        return self._inverse @ (self._training.T @ values)


@dataclass(frozen=True)
class Means:
    """One variable, whose mean given the controls is learned in each of some sets of rows."""

    variable: Floats
    arms: list[Bools]
    what: str
    cross_fit: CrossFit

    def of_fold(self, place: int) -> Predictions:
        fold = self.cross_fit.folds[place]
        arms = [fold._replace(train=fold.train[arm[fold.train]]) for arm in self.arms]
        if (least := min(len(arm.train) for arm in arms)) < _LEAST_ROWS:
            raise InputError(
                f"Fold {fold.number} has only {least} rows with one of the instrument's values to learn from. Use the "
                "default method, or data in which both values are commoner."
            )
        shared = self._shared_curve(fold, arms)
        by_arm = [self._predicted(arm, (self.variable - shared)[arm.train]) for arm in arms]
        return Predictions(np.stack(by_arm, axis=1) + shared[fold.held, None, None])

    def combined(self, pieces: list[Predictions]) -> Learned:
        """A stack's weights come from each arm's own rows."""
        by_member, constant = self.cross_fit.gathered(pieces), self.cross_fit.constant
        means, stacks = [], []
        for arm, predictions in zip(self.arms, by_member.swapaxes(0, 1), strict=True):
            root = constant[arm]
            centre = np.average(self.variable[arm], weights=root**2)
            stacks.append(stack(root * (self.variable[arm] - centre), root[:, None] * (predictions[arm] - centre)))
            means.append(predictions @ stacks[-1].weights)
        learner = self.cross_fit.learner
        return learned(np.column_stack(means), stacks, learner.members, learner)

    def _shared_curve(self, fold: Fold, arms: list[Fold]) -> Floats:
        """A stack first fits its splines to both arms, since a curve that they share is then seen in twice the rows."""
        cross_fit, every = self.cross_fit, np.arange(len(self.variable))
        all_vary = all(np.ptp(self.variable[arm.train]) for arm in arms)
        if len(arms) == 1 or len(cross_fit.learner.members) == 1 or not all_vary:
            return np.zeros(len(every))
        own, features = self.variable[fold.train], np.column_stack([cross_fit.features, 2.0 * self.arms[1] - 1])
        lines = RidgeLines(features, fold.train, cross_fit.constant[fold.train], own)
        return cross_fit.beyond_lines(fold, lines.residuals, [SPLINES], every, self.what)(own)[:, 0]

    def _predicted(self, fold: Fold, own: Floats) -> Floats:
        """The held-out rows by the members, from a variable of the training rows."""
        cross_fit = self.cross_fit
        learner, root = cross_fit.learner, cross_fit.constant[fold.train]
        # As where nobody is treated without the offer. Many regressors cannot fit that.
        if np.ptp(own) == 0 or not cross_fit.features.size:
            return np.full((len(fold.held), len(learner.members)), np.average(own, weights=root**2))
        if not learner.is_named:
            return cross_fit.direct(fold, own, self.what)[:, None]
        lines = RidgeLines(cross_fit.features, fold.train, root, own)
        every = np.arange(len(self.variable))
        curves = cross_fit.beyond_lines(fold, lines.residuals, learner.members, every, self.what)(own)
        return curves[fold.held] + lines.predict(root[:, None] * (own[:, None] - curves[fold.train]), fold.held)


def outcome_means(raw_y: Floats, raw_z: Floats, learners: CrossFit) -> Means:
    return Means(raw_y, [raw_z == 0, raw_z == 1], "the outcome", learners)


def treatment_means(raw_d: Floats, raw_z: Floats, learners: CrossFit) -> Means:
    return Means(raw_d, [raw_z == 0, raw_z == 1], "the treatment", learners)


def instrument_means(raw_z: Floats, learners: CrossFit) -> Means:
    return Means(raw_z, [np.ones(len(raw_z), bool)], "the instrument", learners)


def means_by_fold(means: Means) -> Callable[[int], Predictions]:
    return means.of_fold


def arm_means(means: Means, pieces: list[Predictions]) -> Learned:
    """E[v | z, x] at z = 0 and z = 1, from the other folds."""
    return means.combined(pieces)


def propensity(means: Means, pieces: list[Predictions]) -> Learned:
    """P(z = 1 | x), from the other folds."""
    found = means.combined(pieces)
    if means.cross_fit.learner.is_named:
        found.values[:, 0] = _calibrated(found.values[:, 0], means.variable, means.cross_fit.constant**2)
    return found


def _calibrated(predicted: Floats, z: Floats, weights: Floats) -> Floats:
    """Least squares overshoots 0 and 1, which makes wild weights. A logit on its predictions does not (Platt 1999).

    It takes their own logit too, so that it can leave alone predictions that were right.
    """
    from sklearn.linear_model import LogisticRegression

    share = np.average(z, weights=weights)
    # Out of fold, a prediction of nothing goes against the held-out rows, and must not be turned round.
    if weights @ ((z - share) * predicted) <= 0:
        return np.full(len(z), share)
    bounded = predicted.clip(share * _TRUSTED_FROM, 1 - (1 - share) * _TRUSTED_FROM)
    X = np.column_stack([(predicted - share) / (share * (1 - share)), logit(bounded)])
    return LogisticRegression(C=10, solver="newton-cholesky", tol=1e-12).fit(X, z, weights).predict_proba(X)[:, 1]
