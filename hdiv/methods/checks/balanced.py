"""The moments behind tests and tables where not every control is kept, by the rule of `hdiv.methods.shared.balance`."""

from functools import cached_property

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.checks.moments import FirstStage, Products, robust_products
from hdiv.methods.shared.balance import Balance, Smoothing, fit_balance
from hdiv.methods.shared.exogenous import PartialOut, spectrum
from hdiv.methods.shared.faint import Effects, effects_on
from hdiv.methods.shared.leave_out import LeaveOut
from hdiv.methods.shared.scores import estimate_variance
from hdiv.methods.shared.smoother import Smoother
from hdiv.solve.columns import Columns
from hdiv.solve.combination import Combination
from hdiv.solve.rank import whitener


class BalancedMoments:
    """Of Y = [outcome, endogenous regressors]. The search for large controls starts from the `selected` ones."""

    def __init__(
        self, Y: Floats, Z: Columns, kept: Bools, selected: Bools, cov: str, clusters: Ints, partial_out: PartialOut
    ) -> None:
        self._Y, self._cov, self._clusters = Y, cov, clusters
        self._absorbed = Z.effects
        self._instruments = Z.dense[:, len(kept) :]
        self._spectrum = spectrum(Z, kept, partial_out.base_levels)
        self._kept, self._start = np.flatnonzero(kept), np.flatnonzero(selected)
        self._of_instruments = partial_out.coefficients.T != 0

    def joint(self) -> Products:
        """For all the instruments. With classical errors the covariance of each column of `sums` is a multiple of I."""
        balance = self._for_any_coefficient(self._instruments, self._on_instruments)
        return self._products(balance, self._instruments)

    def left_out(self, fitted: LeaveOut, first_stage: Smoother) -> Products:
        """For the leave-out instruments, which are already net of their first stage's controls."""
        given = np.flatnonzero(fitted.controls)
        effects = [effects_on(column, self._spectrum, given, given) for column in fitted.instrument.T]
        balance = self._for_any_coefficient(fitted.instrument, effects)
        second_part = FirstStage(first_stage.transposed(balance(self._Y)), fitted.errors)
        return self._products(balance, fitted.instrument, second_part)

    def coefficients(self) -> tuple[Floats, Floats, int]:
        """Those of each column of Y on the instruments, their variances, and the largest rank of these regressions."""
        E = self._instruments
        estimates, variances = np.full((2, E.shape[1], self._Y.shape[1]), np.nan)
        rank = 0
        for j, variable in enumerate(self._Y.T):
            balance = fit_balance(self._spectrum, variable, E, E, self._on_instruments, self._start, self._kept)
            net = balance(E)
            white = whitener(net.T @ E)
            is_used = white.any(axis=1)
            weights = net @ (white @ white[is_used].T)
            estimates[is_used, j] = variable @ weights
            smoothing = Smoothing(balance.hat(E), self._absorbed)
            residuals = smoothing.residuals(variable, is_net=True)
            noise = estimate_variance(smoothing, weights.__getitem__, residuals, self._cov, self._clusters, None)
            faint = balance.faint(weights).diagonal() * (residuals @ residuals) / smoothing.residual_trace
            variances[is_used, j] = noise.cov.diagonal() + faint
            rank = max(rank, smoothing.rank)
        return estimates, variances, rank

    @cached_property
    def _on_instruments(self) -> list[Effects]:
        starts = map(np.flatnonzero, self._of_instruments)
        return [
            effects_on(column, self._spectrum, start, self._kept)
            for column, start in zip(self._instruments.T, starts, strict=True)
        ]

    def _for_any_coefficient(self, instruments: Floats, effects: list[Effects]) -> Balance:
        """The regressors' large controls are held too, so that y − Db has none left at any b."""
        y, D = self._Y[:, 0], self._Y[:, 1:]
        large = [effects_on(regressor, self._spectrum, self._start, self._kept).large for regressor in D.T]
        return fit_balance(self._spectrum, y, D, instruments, effects, self._start, np.concatenate(large))

    def _products(self, balance: Balance, instruments: Floats, first_stage: FirstStage | None = None) -> Products:
        """The errors' part of the covariance, and the faint effects' part, which is alike for every variable.

        There are no moments if the instruments and their predictions leave no rows.
        """
        net = balance(instruments)
        white = whitener(net.T @ net)
        faint = balance.faint(net @ white)
        smoothing = Smoothing(balance.hat(instruments), self._absorbed)
        if smoothing.rank >= len(net):
            return Products(self._Y[:0], np.empty((0, 0)), np.inf)
        residuals = smoothing.residuals(self._Y, is_net=True)
        errors = residuals.T @ residuals / smoothing.residual_trace
        if self._cov == "classical" and first_stage is None:
            sums = (net @ white @ whitener(np.eye(len(faint)) + faint)).T @ self._Y
            return Products(sums, np.kron(errors, np.eye(len(sums))), np.inf)
        columns = Combination(net, np.eye(net.shape[1]))
        found = robust_products(columns, self._Y, residuals, smoothing, self._clusters, first_stage)
        return found._replace(cov=found.cov + np.kron(errors, faint))
