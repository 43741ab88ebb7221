"""The moments behind tests and tables where not every control is kept, by the rule of `hdiv.controls.balance`."""

from functools import cached_property

import numpy as np

from hdiv.arrays import NONE, Bools, Floats, Ints
from hdiv.checks.moments import Products, SecondPart, robust_products
from hdiv.controls.balance import Balance, Smoothing, fit_balance
from hdiv.controls.exogenous import PartialOut, spectrum
from hdiv.controls.faint import Effects, effects_on, jointly
from hdiv.first_stage.leave_out import LeaveOut
from hdiv.first_stage.smoother import Smoother
from hdiv.first_stage.strength import estimate_variance
from hdiv.linalg.columns import Columns, Combination
from hdiv.linalg.rank import whitener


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
        """For all the instruments."""
        balance = self._for_any_coefficient(self._instruments, self._on_instruments)
        return self._products(balance, self._instruments)

    def left_out(self, fitted: LeaveOut, first_stage: Smoother) -> Products:
        """For the leave-out instruments, which are already net of their first stage's controls."""
        given = np.flatnonzero(fitted.controls)
        effects = [effects_on(column, self._spectrum, NONE, given) for column in fitted.instrument.T]
        balance = self._for_any_coefficient(fitted.instrument, jointly(fitted.instrument, self._spectrum, effects))
        second_part = SecondPart(first_stage.transposed(balance(self._Y)), fitted.errors)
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
            faint = (balance.exposures(weights) ** 2).sum(axis=0) * (residuals @ residuals) / smoothing.residual_trace
            doubt = balance.doubt(weights, (variable - E @ np.nan_to_num(estimates[:, j]))[:, None])
            variances[is_used, j] = (noise.cov + doubt).diagonal() + faint
            rank = max(rank, smoothing.rank)
        return estimates, variances, rank

    @cached_property
    def _on_instruments(self) -> list[Effects]:
        starts = map(np.flatnonzero, self._of_instruments)
        each = [
            effects_on(column, self._spectrum, start, self._kept)
            for column, start in zip(self._instruments.T, starts, strict=True)
        ]
        return jointly(self._instruments, self._spectrum, each)

    def _for_any_coefficient(self, instruments: Floats, effects: list[Effects]) -> Balance:
        """The regressors' large controls are held too, so that y − Db has none left at any b."""
        y, D = self._Y[:, 0], self._Y[:, 1:]
        large = [effects_on(regressor, self._spectrum, self._start, self._kept).large for regressor in D.T]
        return fit_balance(self._spectrum, y, D, instruments, effects, self._start, np.concatenate(large))

    def _products(self, balance: Balance, instruments: Floats, first_stage: SecondPart | None = None) -> Products:
        """The covariance has a part from the errors, one from the faint effects, and `Balance.doubt`.

        The first two rest on the ratio at the estimate, which weak instruments put far from that at the truth. So they
        are rescaled to a variance that needs no ratio. There are no moments if the balancing leaves no rows.
        """
        Y, net = self._Y, balance(instruments)
        basis = net @ whitener(net.T @ net)
        smoothing = Smoothing(balance.hat(instruments), self._absorbed)
        if smoothing.rank >= len(Y) or not basis.size:
            return Products(Y[:0], np.empty((0, 0)), np.inf)
        residuals = smoothing.residuals(Y, is_net=True)
        errors = residuals.T @ residuals / smoothing.residual_trace
        exposures, identity = balance.exposures(basis), np.eye(basis.shape[1])
        if self._cov == "classical" and first_stage is None:
            found = Products(basis.T @ Y, np.kron(errors, identity), len(Y) - smoothing.rank)
        else:
            columns = Combination(net, np.eye(net.shape[1]))
            found = robust_products(columns, Y, residuals, smoothing, self._clusters, first_stage)
        cov = found.cov + np.kron(errors, exposures.T @ exposures)

        matched = Smoothing(balance.as_exposed_as(basis).hat(instruments), self._absorbed)
        left = matched.residuals(Y, is_net=True)
        assumed = errors * (1 + (exposures**2).sum() / len(identity))
        rescaling = np.kron(_rescaling(assumed, left.T @ left / matched.squared_trace), identity)
        return found._replace(cov=rescaling @ cov @ rescaling.T + balance.doubt(basis, Y))


def _rescaling(old: Floats, new: Floats) -> Floats:
    """The A nearest to the identity, in units of `old`, with A·old·Aᵀ = new."""
    white = whitener(old)
    values, vectors = np.linalg.eigh(white.T @ new @ white)
    directions = white @ vectors
    return np.eye(len(old)) + old @ directions * (np.sqrt(values.clip(0)) - 1) @ directions.T
