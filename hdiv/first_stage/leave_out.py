"""The first stage that has nothing random in it: least squares for a few instruments, and leave-out for many.

Instruments that are neither dummies nor strong are shrunk by a ridge, whose penalty marginal likelihood chooses.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdiv.arrays import Bools, Floats, Ints, divisor, positive
from hdiv.controls.exogenous import Controls, Exogenous
from hdiv.controls.regressors import few, plug_in_penalty
from hdiv.first_stage.smoother import Smoother, separable_ways
from hdiv.first_stage.strength import conditional_f
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.pipeline.stage import Stage
from hdiv.sample.needs import can_keep

STRONG_FROM = 20.0
"""From this classical F on, shrinking or selecting the instruments could shorten an interval by 5% at most."""
SPARE_FOR_LEAST_SQUARES = 2
_TALL_FROM = 2**25
"""Cells of data, from which one draw of many folds takes the place of many draws of a few."""
_WIDEST_FOR_LASSO = 2000
"""The most coded columns, with the effects beyond the first, that a Lasso's folds may have to handle."""
PENALTIES = np.geomspace(1e-3, 1e2, 26)
"""For instruments that are net of the unpenalised columns and have length 1."""


@dataclass(frozen=True)
class LeaveOut:
    instrument: Floats
    """M_W·G·D, with a column for each endogenous regressor."""
    errors: Floats
    controls: Bools
    """Those that this first stage holds fixed."""
    is_left_out: bool
    ways: Ints
    """The ways of clustering that are left out. With none, rows are."""
    penalty: float
    """The ridge penalty, or 0."""
    degrees: float
    """How many coefficients G fits, in effect: the trace of its square."""
    tries_lasso: bool
    is_final: bool
    """One split of `first_stage` serves for all."""


def is_left_out(rows: int, endogenous: int, instruments: int) -> bool:
    """In-sample fits are biased towards OLS in proportion to the spare instruments, less one."""
    are_few = instruments <= endogenous + SPARE_FOR_LEAST_SQUARES and (instruments <= 3 or few(instruments, rows))
    return endogenous > 0 and not are_few


def is_tall(Z: Columns) -> bool:
    return Z.shape[0] * Z.shape[1] >= _TALL_FROM and Z.shape[0] >= 100 * Z.shape[1]


def leave_out(D: Floats, penalised: Bools, cross_fit: bool, controls: Controls) -> LeaveOut:
    """The instrument M_W·G·D, with G as in `hdiv.first_stage.smoother` (Kolesár 2013).

    W is every control, or else those that a Lasso selects for some regressor.
    """
    chosen = controls.kept
    if not chosen.all():
        candidates = controls.alone
        chosen = candidates.kept.copy()
        for regressor in D.T:
            chosen[candidates.plug_in(regressor, candidates.cross(regressor), strictness=1.0)] = True
    return _fit(D, controls, chosen, penalised, cross_fit)


@dataclass(frozen=True)
class LinearFit:
    """A `LeaveOut`, with the design and the map G behind it. They are formed on first use."""

    D: Floats
    penalised: Bools
    controls: Controls
    found: LeaveOut

    @cached_property
    def design(self) -> Exogenous:
        return self.controls.design(self.found.controls)

    @cached_property
    def smoother(self) -> Smoother:
        left_out = self.controls.blocks[self.found.ways] if self.found.is_left_out else None
        return _smoother(self.design, self.penalised, self.found.penalty, left_out)

    @property
    def in_sample_degrees(self) -> float | None:
        return None if self.found.is_left_out else self.found.degrees

    @property
    def facts(self) -> dict[str, Floats]:
        """What `hdiv.methods.notes` says of it."""
        found = self.found
        everything = self.design.everything if found.is_left_out and not found.penalty else self.design.controls
        facts = {"ways": found.ways, "is_shrunk": found.penalty > 0, "is_exact": everything.dummies.is_exact}
        return {name: np.asarray(value) for name, value in facts.items()}

    def left_out_on(self, chosen: Bools) -> "LinearFit":
        """The leave-out first stage on the chosen controls, which may be this one."""
        if self.found.is_left_out and np.array_equal(chosen, self.found.controls):
            return self
        return replace(self, found=_fit(self.D, self.controls, chosen, self.penalised, cross_fit=True))


def linear_fit(D: Floats, penalised: Bools, controls: Controls, leave_out: LeaveOut) -> LinearFit:
    """One argument for the stages that go on from `leave_out`."""
    return LinearFit(D, penalised, controls, leave_out)


def _fit(D: Floats, controls: Controls, chosen: Bools, penalised: Bools, cross_fit: bool) -> LeaveOut:
    design, blocks = controls.design(chosen), controls.blocks
    shrinks = cross_fit and bool(penalised.any()) and not _are_strong(D, design)
    penalty, ways = 0.0, np.empty(0, np.int64)
    if shrinks:
        regression = ridge(design, penalised)
        penalty = regression.best_penalty(D)
        free = regression.unpenalised.rank - design.controls.rank
        degrees = free + float((regression.shares(penalty) ** 2).sum())
        # Columns that outnumber the rows of the other clusters can each be learnt from them, once they are shrunk.
        unshrunk = design.everything if can_keep(design.Z.shape[1], len(D)) else regression.unpenalised
        ways = separable_ways(design, blocks, unshrunk, free + len(regression.values))
    else:
        degrees = design.instrument_rank
        ways = separable_ways(design, blocks, design.everything, design.instrument_rank) if cross_fit else ways
    first_stage = _smoother(design, penalised, penalty, blocks[ways] if cross_fit else None)
    instrument = first_stage.instrument(D)
    instrument = design.controls.residuals(instrument) if cross_fit else instrument
    instrument *= np.linalg.norm(instrument, axis=0) > NEGLIGIBLE * np.linalg.norm(D, axis=0)
    tries_lasso = shrinks and _can_fold(design) and _one_stands_out(D, design, penalised)
    is_final = not tries_lasso or is_tall(design.Z)
    return LeaveOut(instrument, first_stage.errors(D), chosen, cross_fit, ways, penalty, degrees, tries_lasso, is_final)


def _smoother(design: Exogenous, penalised: Bools, penalty: float, left_out: Ints | None) -> Smoother:
    everything = ridge(design, penalised).projection(penalty) if penalty else design.everything
    return Smoother(design.controls, everything, left_out)


def _are_strong(D: Floats, design: Exogenous) -> bool:
    rows_left = len(D) - design.controls.rank - (design.Z.shape[1] - design.n_controls)
    if rows_left < max(len(D) // 10, 2 * D.shape[1]):
        return False
    return bool((conditional_f(D, design, len(D) - design.everything.rank) >= STRONG_FROM).all())


def _one_stands_out(D: Floats, design: Exogenous, penalised: Bools) -> bool:
    """Unless some instrument would pass the plug-in penalty, a Lasso has nothing to find."""
    return ridge(design, penalised).largest_t(D) > np.sqrt(len(D)) * plug_in_penalty(len(D), int(penalised.sum()))


def _can_fold(design: Exogenous) -> bool:
    dummies = design.controls.dummies
    coded = int((~design.Z.is_dense & ~design.is_control).sum())
    return dummies.is_exact and coded + dummies.rank - dummies.first_rank <= _WIDEST_FOR_LASSO


class Ridge:
    """The penalised instruments' principal components, net of the controls and of the other instruments."""

    def __init__(self, design: Exogenous, penalised: Bools) -> None:
        free = np.r_[np.ones(design.n_controls, bool), ~penalised]
        self.unpenalised = design.controls if penalised.all() else design.projection(free)
        chosen = np.flatnonzero(~free[design.Z.is_dense])
        coefficients = self.unpenalised.dense_residuals(chosen)
        explained = self.unpenalised.transform.T @ self.unpenalised.gram[:, chosen]
        squares = self.unpenalised.gram.diagonal()[chosen] - (explained**2).sum(axis=0)
        lengths = np.sqrt(np.where(squares > SPANNED_BELOW * design.gram.diagonal()[chosen], squares, np.inf))
        coefficients /= lengths
        self._unit_instruments = coefficients
        if len(chosen) <= self.unpenalised.rows:
            gram = self.unpenalised.gram[np.ix_(chosen, chosen)] - explained.T @ explained
            values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        else:
            net = self.unpenalised.net.times(coefficients)
            values, row_vectors = np.linalg.eigh(net @ net.T)
            vectors = net.T @ (row_vectors / np.sqrt(np.maximum(values, SPANNED_BELOW)))
        is_live = values > SPANNED_BELOW * len(chosen)
        self.values = values[is_live]
        self._transform = coefficients @ (vectors[:, is_live] / np.sqrt(self.values))

    def best_penalty(self, D: Floats) -> float:
        """The λ that makes D likeliest, if each regressor's coefficients are drawn from N(0, σ²/λ)."""
        net = self.unpenalised.residuals(D, is_net=True)
        along = self._transform.T @ self.unpenalised.net.cross(net)
        totals = (net**2).sum(axis=0)
        shares = self.values / (self.values + PENALTIES[:, None])
        errors = np.maximum(totals - shares @ along**2, positive(SPANNED_BELOW * totals))
        dof = self.unpenalised.rows - self.unpenalised.rank
        likelihoods = D.shape[1] * np.log1p(-shares).sum(axis=1) - dof * np.log(errors).sum(axis=1)
        return float(PENALTIES[likelihoods.argmax()])

    def largest_t(self, D: Floats) -> float:
        """The largest t statistic of a regressor on one penalised instrument alone."""
        net = self.unpenalised.residuals(D, is_net=True)
        spreads = np.linalg.norm(net, axis=0) / np.sqrt(max(self.unpenalised.rows - self.unpenalised.rank, 1))
        along = self._unit_instruments.T @ self.unpenalised.net.cross(net)
        return float((np.abs(along) / divisor(spreads)).max())

    def shares(self, penalty: float) -> Floats:
        """How much of each component the fit keeps."""
        return self.values / (self.values + penalty)

    def projection(self, penalty: float) -> Projection:
        def build() -> Projection:
            shrunk = self._transform * np.sqrt(self.shares(penalty))
            return self.unpenalised.with_transform(np.hstack([self.unpenalised.transform, shrunk]))

        return self.unpenalised.memo("ridge", build, version=penalty)


def ridge(design: Exogenous, penalised: Bools) -> Ridge:
    return design.Z.memo("ridge", lambda: Ridge(design, penalised), version=(id(design), penalised.tobytes()))


LINEAR_STAGES = (Stage("leave_out", leave_out, 2), Stage("linear_fit", linear_fit, 1, stored=False))
