"""The instruments' products with Y = [outcome, endogenous regressors], net of the controls, and their covariance.

Weak-instrument sets, the overidentification test and first-stage tables all come from here. The controls are all of
them, or those selected for the outcome and the first stage, or for a method that `balances`, those of
`hdiv.controls.balance`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri, fdtrc

from hdiv.arrays import NONE, Bools, Floats, Ints, positive
from hdiv.controls.balance import Balance, Smoothing, fit_balance
from hdiv.controls.exogenous import Controls, Exogenous
from hdiv.controls.faint import Effects, Spectrum, effects_on, jointly
from hdiv.controls.regressors import Regressors, few, keeps_endogenous
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import HC3, Influence, JointInfluence, SecondPart, at_estimate
from hdiv.first_stage.leave_out import SPARE_FOR_LEAST_SQUARES, LeaveOut, LinearFit
from hdiv.first_stage.strength import can_estimate
from hdiv.inference.moments import ClassicalMoments, Moments
from hdiv.linalg.columns import Combination, as_columns
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.linalg.rank import independent, whitener
from hdiv.linalg.tall import meat
from hdiv.pipeline.stage import Stage

_QUICK_LEVERAGES = 2**24
"""Rows times the levels beyond the largest set of dummies. A fit by 2SLS needs no other leverages of them."""


@dataclass(frozen=True)
class InstrumentCoefficients:
    estimates: Floats
    """Instruments by the columns of Y. NaN for an instrument that earlier columns span."""
    variances: Floats
    dofs: Floats
    """Of each, or inf where the usual ones serve."""
    rank: int
    """Of all that the regressions hold fixed or estimate."""


@dataclass(frozen=True)
class Overidentification:
    statistic: float = np.nan
    """Hansen's J, or with classical errors Sargan's statistic. NaN where neither is valid."""
    spare_instruments: int = 0


@dataclass(frozen=True)
class Confounders:
    columns: Bools
    """Among the controls and then the base levels."""
    chosen: Bools
    """The controls that span those."""


def all_controls(kept: Bools) -> Confounders:
    """Every control is held fixed."""
    return Confounders(kept, kept)


def chosen_controls(y: Floats, controls: Controls, leave_out: LeaveOut) -> Confounders:
    """Those that predict the outcome, a regressor or one of a few instruments (Belloni, Chernozhukov, Hansen 2014)."""
    alone, instruments, m = controls.alone, controls.instruments, leave_out.instrument.shape[1]
    are_few = instruments.shape[1] <= m + SPARE_FOR_LEAST_SQUARES
    given = np.flatnonzero(leave_out.controls | (controls.partial_out.coefficients.any(axis=1) & are_few))
    # Beside the two parts of the regressors, only the structural error is noise, and no control stands in for them.
    parts = np.hstack([leave_out.instrument, leave_out.errors]) if keeps_endogenous(m, len(y)) else instruments[:, :0]
    model = Regressors(parts, alone.W, alone.gram, alone.kept, alone.blocks, alone.absorbed)
    model.kept[: model.m] = True
    cross = model.cross(y)
    support = model.plug_in(y, cross, given=np.union1d(model.m + given, model.pruned_path(y)))
    y = y - parts @ model.least_squares(cross, support)[: model.m]
    cross = alone.cross(y)
    support = support[support >= model.m] - model.m
    for instrument in instruments.T if are_few else ():
        totals = np.array([y @ y, instrument @ instrument]) / len(y)
        support = alone.with_confounders(support, np.array([cross, alone.cross(instrument)]), totals)
    columns = np.isin(np.arange(len(alone.gram)), support)
    return Confounders(columns, controls.partial_out.spanning(columns))


@dataclass(frozen=True)
class NetMoments:
    """With the `held` controls fitted in full, and no others."""

    Y: Floats
    held: Bools
    fit: LinearFit
    dependence: Dependence
    constant: Floats
    absorbed_dof: int

    @property
    def instrument_count(self) -> int:
        return len(self.fit.penalised)

    @property
    def rank(self) -> int:
        """How many moments `joint` has."""
        return self._design.orthonormal_instruments.shape[1]

    @cached_property
    def joint(self) -> Moments:
        """Z̃ᵀY for all the instruments (Anderson and Rubin 1949)."""
        design, projection = self._design, self._design.everything
        residuals = projection.residuals(self.Y, is_net=True)
        are_slow = len(self.Y) * (projection.dummies.levels - projection.dummies.first.levels) > _QUICK_LEVERAGES
        if are_slow and design.Z.is_dense[design.n_controls :].all():
            # The effects are then counted by their rank.
            projection = projection.without_dummies(self.constant)
            residuals *= np.sqrt(projection.rows_left / self._dof(self.rank))
        found = net_moments(design.orthonormal_instruments, self._net, residuals, projection, self.dependence)
        return replace(found, dof=np.inf) if self.dependence.is_classical else found

    def classical(self) -> ClassicalMoments:
        unexplained = self._design.everything.residuals(self.Y, is_net=True)
        explained, rank = self._net - unexplained, self._design.instrument_rank
        errors = unexplained.T @ unexplained / self._dof(rank)
        return ClassicalMoments(explained.T @ explained, errors, rank, not can_estimate(rank, self.dependence))

    def left_out(self) -> Moments:
        """(GD)ᵀY for the leave-out instruments, whose power does not fade as instruments are added.

        Each row's score has both its parts, which allows for effects that differ (Matsushita and Otsu 2024; Yap 2024).
        """
        fit, controls = self.fit.left_out_on(self.held), self._design.controls
        instrument, errors = fit.found.instrument, fit.found.errors
        if self.dependence.is_classical and instrument.shape[1] == 1:
            size, dof = float(np.linalg.norm(instrument)) or np.inf, controls.rows_left
            with_first_stage = self._net.T @ errors / dof / size
            cov = self._net.T @ self._net / dof + fit.found.degrees * with_first_stage @ with_first_stage.T
            return Moments(instrument.T @ self._net / size, cov, dof)
        projection = controls.with_extra(instrument)
        residuals = projection.residuals(self.Y, is_net=True)
        second_part = SecondPart(fit.smoother.transposed(self._net), errors)
        return net_moments(as_columns(instrument), self._net, residuals, projection, self.dependence, second_part)

    def overidentification(self) -> Overidentification:
        """J = min over β of (Zᵀu)ᵀV⁻¹(Zᵀu), with V from the residuals of 2SLS (Hansen 1982)."""
        design, (n, width) = self._design, self.Y.shape
        if self.rank < width:
            return Overidentification()
        instruments = design.orthonormal_instruments
        sums = instruments.cross(self._net)
        residuals = self._net @ at_estimate(sums)
        if np.linalg.norm(residuals) <= NEGLIGIBLE * np.linalg.norm(self.Y[:, 0]):
            return Overidentification()
        # A rule for shares has a plain meat only for instruments that the shares explain.
        if self.dependence.is_noisy or self.dependence.sectors:
            return self._overidentification_from_joint()
        V = self.dependence.meat(Influence(instruments, residuals, classical=np.eye(self.rank)))
        # Residuals are too small by the share of rows that the effects and many controls use up.
        rows_left = n - self.absorbed_dof + 1 - (0 if few(design.control_rank, n) else design.control_rank)
        return Overidentification(_least_distance(sums, V) * rows_left / n, self.rank - width + 1)

    def _overidentification_from_joint(self) -> Overidentification:
        """An estimated covariance inflates the statistic, as it does Hotelling's."""
        joint, spare = self.joint, self.rank - self.Y.shape[1] + 1
        if spare < 1:
            return Overidentification()
        mix = np.kron(at_estimate(joint.sums), np.eye(self.rank))
        statistic = _least_distance(joint.sums, mix @ joint.cov @ mix.T)
        if not self.dependence.is_noisy:
            return Overidentification(statistic * max(1 - spare / joint.dof, 0), spare)
        # So much that only the F distribution will do. This is the χ² with the same p-value.
        left = joint.dof - spare + 1
        return Overidentification(
            chdtri(spare, positive(fdtrc(spare, left, statistic * left / joint.dof / spare))), spare
        )

    def coefficients(self) -> InstrumentCoefficients:
        """Π̂ = HᵀY with H = Z̃(Z̃ᵀZ̃)⁻¹, and the variances that OLS would have."""
        design, width = self._design, self.Y.shape[1]
        is_free = design.varies & ~_redundant_dummies(design)
        white = whitener(design.net_gram * np.outer(is_free, is_free))
        is_used = white.any(axis=1)
        count = int(is_used.sum())
        weights = design.net_instruments @ (white @ white[is_used].T)
        estimates, variances = np.full((2, len(white), width), np.nan)
        dofs = np.full_like(estimates, np.inf)
        estimates[is_used] = weights.cross(self._net)
        if len(self.Y) > design.everything.rank:
            residuals = design.everything.residuals(self.Y, is_net=True)
            step = max(self.dependence.columns_at_once(weights), 1)
            for part in (slice(first, first + step) for first in range(0, count, step)):
                some = np.flatnonzero(is_used)[part]
                variances[some], dofs[some] = self.dependence.table_variances(
                    weights.select(part), residuals, design.everything, self._dof(count)
                )
        return InstrumentCoefficients(estimates, variances, dofs, design.controls.rank + count)

    @cached_property
    def _design(self) -> Exogenous:
        return self.fit.controls.design(self.held)

    @cached_property
    def _net(self) -> Floats:
        return self._design.controls.residuals(self.Y, is_net=True)

    def _dof(self, instruments: int) -> int:
        return max(len(self.Y) - self.absorbed_dof - self._design.control_rank - instruments, 1)


class BalancedMoments(NetMoments):
    """With the large controls fitted in full and the rest balanced. The search for them starts from those `held`."""

    @property
    def rank(self) -> int:
        return len(self.joint.sums)

    @cached_property
    def joint(self) -> Moments:
        instruments = self.fit.controls.instruments
        return self._balanced(self._for_any_coefficient(instruments, self._on_instruments), instruments)

    def classical(self) -> ClassicalMoments:
        """With the errors' covariance averaged over the instruments."""
        sums, (count, width) = self.joint.sums, self.joint.sums.shape
        errors = np.einsum("ikjk->ij", self.joint.cov.reshape(width, count, width, count)) / max(count, 1)
        are_many = not can_estimate(count, self.dependence)
        return ClassicalMoments(sums.T @ sums, errors if count else self.Y.T @ self.Y, count, are_many)

    def left_out(self) -> Moments:
        """The leave-out instruments are already net of their first stage's controls."""
        fit = self.fit.left_out_on(self.fit.found.controls)
        instrument, given = fit.found.instrument, np.flatnonzero(fit.found.controls)
        effects = [effects_on(column, self._spectrum, NONE, given) for column in instrument.T]
        balance = self._for_any_coefficient(instrument, jointly(instrument, self._spectrum, effects))
        return self._balanced(
            balance, instrument, SecondPart(fit.smoother.transposed(balance(self.Y)), fit.found.errors)
        )

    def overidentification(self) -> Overidentification:
        return self._overidentification_from_joint()

    def coefficients(self) -> InstrumentCoefficients:
        E = self.fit.controls.instruments
        estimates, variances = np.full((2, E.shape[1], self.Y.shape[1]), np.nan)
        dofs = np.full_like(estimates, np.inf)
        rank = 0
        for j, variable in enumerate(self.Y.T):
            balance = fit_balance(self._spectrum, variable, E, E, self._on_instruments, self._start, self._kept)
            net = balance(E)
            white = whitener(net.T @ E)
            is_used = white.any(axis=1)
            weights = net @ (white @ white[is_used].T)
            estimates[is_used, j] = variable @ weights
            smoothing = self._smoothing(balance, E)
            residuals = smoothing.residuals(variable, is_net=True)
            noise = self.dependence.variance(Influence(weights, residuals, smoothing, HC3()))
            faint = (balance.exposures(weights) ** 2).sum(axis=0) * (residuals @ residuals) / smoothing.residual_trace
            doubt = balance.doubt(weights, (variable - E @ np.nan_to_num(estimates[:, j]))[:, None])
            variances[is_used, j] = (noise.cov + doubt).diagonal() + faint
            dofs[is_used, j] = noise.dof if self.dependence.is_noisy else np.inf
            rank = max(rank, smoothing.rank)
        return InstrumentCoefficients(estimates, variances, dofs, rank)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return self.fit.controls.spectrum()

    @property
    def _start(self) -> Ints:
        return np.flatnonzero(self.held)

    @property
    def _kept(self) -> Ints:
        return np.flatnonzero(self.fit.controls.kept)

    @cached_property
    def _on_instruments(self) -> list[Effects]:
        instruments, selected = self.fit.controls.instruments, self.fit.controls.partial_out.coefficients
        each = [
            effects_on(column, self._spectrum, np.flatnonzero(own), self._kept)
            for column, own in zip(instruments.T, selected.T, strict=True)
        ]
        return jointly(instruments, self._spectrum, each)

    def _smoothing(self, balance: Balance, instruments: Floats) -> Smoothing:
        return Smoothing(balance.hat(instruments), self.fit.controls.Z.effects)

    def _for_any_coefficient(self, instruments: Floats, effects: list[Effects]) -> Balance:
        """The regressors' large controls are held too, so that y − Db has none left at any b."""
        y, D = self.Y[:, 0], self.Y[:, 1:]
        large = [effects_on(regressor, self._spectrum, self._start, self._kept).large for regressor in D.T]
        return fit_balance(self._spectrum, y, D, instruments, effects, self._start, np.concatenate(large))

    def _balanced(self, balance: Balance, instruments: Floats, second_part: SecondPart | None = None) -> Moments:
        """The covariance has a part from the errors, one from the faint effects, and `Balance.doubt`.

        The first two rest on the ratio at the estimate, which weak instruments put far from that at the truth. So they
        are rescaled to a variance that needs no ratio. There are no moments if the balancing leaves no rows.
        """
        Y, net = self.Y, balance(instruments)
        basis = net @ whitener(net.T @ net)
        smoothing = self._smoothing(balance, instruments)
        if smoothing.rank >= len(Y) or not basis.size:
            return Moments(Y[:0], np.empty((0, 0)))
        residuals = smoothing.residuals(Y, is_net=True)
        errors = residuals.T @ residuals / smoothing.residual_trace
        exposures, identity = balance.exposures(basis), np.eye(basis.shape[1])
        found = net_moments(as_columns(net), Y, residuals, smoothing, self.dependence, second_part)
        cov = found.cov + np.kron(errors, exposures.T @ exposures)

        matched = self._smoothing(balance.as_exposed_as(basis), instruments)
        left = matched.residuals(Y, is_net=True)
        assumed = errors * (1 + (exposures**2).sum() / len(identity))
        rescaling = np.kron(_rescaling(assumed, left.T @ left / matched.squared_trace), identity)
        return replace(found, cov=rescaling @ cov @ rescaling.T + balance.doubt(basis, Y))


def moments(
    y: Floats,
    balances: bool,
    constant: Floats,
    absorbed_dof: int,
    dependence: Dependence,
    linear_fit: LinearFit,
    held_controls: Confounders,
) -> NetMoments:
    """The one source of every test of the instruments."""
    kind = BalancedMoments if balances else NetMoments
    Y = np.column_stack([y, linear_fit.D])
    return kind(Y, held_controls.columns, linear_fit, dependence, constant, absorbed_dof)


MOMENT_STAGES = (
    Stage("held_controls", all_controls, 2, applies=lambda inputs: bool(inputs["kept"].all())),
    Stage("held_controls", chosen_controls, 2, applies=lambda inputs: not inputs["kept"].all()),
    Stage("moments", moments, 2, applies=lambda inputs: "signals" not in inputs, stored=False),
)


def net_moments(
    instruments: Combination,
    net: Floats,
    residuals: Floats,
    projection: Projection,
    dependence: Dependence,
    second_part: SecondPart | None = None,
    mix: Floats | None = None,
) -> Moments:
    """`net` is Y net of the controls, and `residuals` is what `projection`, which holds the instruments, leaves."""
    white = whitener(meat(instruments.__getitem__, len(net), len(instruments.on_dense), None))
    basis = instruments @ white
    sums = basis.cross(net)
    if not len(sums):
        return Moments(sums, np.empty((0, 0)))
    if second_part is not None:
        second_part = second_part._replace(errors=second_part.errors @ white)
    influence = JointInfluence(basis, residuals, projection, sums, second_part, mix)
    return Moments(sums, *dependence.joint_variance(influence))


def _least_distance(sums: Floats, V: Floats) -> float:
    """The least of sᵀV⁻¹s over β, for s = sums·[1, −β]."""
    if len(independent(V)) < len(V):
        return np.nan
    white = whitener(V).T @ sums
    left = white @ at_estimate(white)
    return float(left @ left)


def _rescaling(old: Floats, new: Floats) -> Floats:
    """The A nearest to the identity, in units of `old`, with A·old·Aᵀ = new."""
    white = whitener(old)
    values, vectors = np.linalg.eigh(white.T @ new @ white)
    directions = white @ vectors
    return np.eye(len(old)) + old @ directions * (np.sqrt(values.clip(0)) - 1) @ directions.T


def _redundant_dummies(design: Exogenous) -> Bools:
    """The coded instruments that earlier dummies span. Their codes show it far sooner than a Gram matrix does."""
    Z = design.Z
    is_redundant = np.zeros(Z.shape[1], bool)
    if Z.sets:
        coded = np.concatenate([np.flatnonzero(Z.set_of == s) for s in range(len(Z.sets))])
        places = design.everything.dummies.redundant() - sum(effect.levels for effect in Z.effects.sets)
        is_redundant[coded[places[places >= 0]]] = True
    return is_redundant[design.n_controls :]
