"""The first stage as a linear map G, so that the instrument for d is Gd.

M removes the controls, and R the controls and the instruments. In the sample, G = M − R. Left out by rows or clusters,

    G = M − blockdiag(M)·blockdiag(R)⁻¹·R,

whose diagonal blocks are 0. Row i of Gd is then the instruments' part of the prediction from a regression that never
saw row i or its cluster, and that removed the controls on its own rows (Kolesár 2013). It is the same for any basis of
the instruments, and R may also be the residual maker of a ridge regression.
"""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.controls.exogenous import Exogenous
from hdiv.errors import ConvergenceError
from hdiv.linalg.jackknife import intersection, nullity, within
from hdiv.linalg.linkage import row_colours
from hdiv.linalg.projection import NEGLIGIBLE, Projection

FOLDS = 10
"""The instrument's noise is then a ninth larger than if each of many clusters were left out alone."""
_TOLERANCE = 1e-5
_MOST_STEPS = 500
LEAST_LEARNT = 0.5
"""Clusters are left out if the others can teach more than this share of the instruments that other rows can."""


class FoldedSmoother:
    """Leaves out whole clusters where the dummies link too many levels for their blocks to be formed.

    The clusters are dealt into folds, and B(A) is the part of A within folds. With P = M − R,

        G = c·(P − B(P)·B(M)⁻¹·M).

    Its diagonal blocks are 0, so no row's instrument holds an error of its own cluster, and it maps the controls to 0.
    B(A) times a vector takes one projection for each fold, so nothing is formed. The constant c makes up for the share
    of the signal that the own fold held.
    """

    def __init__(self, controls: Projection, everything: Projection, labels: Ints) -> None:
        self._controls, self._everything = controls, everything
        self.folds = everything.memo(("folds", hash(labels.tobytes())), lambda: cluster_folds(everything, labels))
        self._scale = 1 / (1 - ((np.bincount(self.folds) / len(labels)) ** 2).sum())

    def times(self, values: Floats) -> Floats:
        net = self._controls.residuals(values)
        own = self._own_fit(self._out_of_fold(net, values))
        return self._scale * (net - self._everything.residuals(values) - own)

    def transposed(self, values: Floats) -> Floats:
        own = self._out_of_fold(self._own_fit(values), values)
        return self._scale * (self._controls.residuals(values - own) - self._everything.residuals(values))

    def _own_fit(self, values: Floats) -> Floats:
        """B(P) times the values."""
        return self._within(self._controls, values) - self._within(self._everything, values)

    def _within(self, projection: Projection, values: Floats) -> Floats:
        found = np.empty_like(values)
        for fold in range(self.folds.max() + 1):
            inside = self.folds == fold
            found[inside] = projection.residuals(values * inside[:, None])[inside]
        return found

    def _out_of_fold(self, values: Floats, source: Floats) -> Floats:
        """B(M)⁻¹ times the values, by conjugate gradients. They lie in its range, but for the rounding of `source`."""
        from scipy.sparse.linalg import LinearOperator, cg

        def times(column: Floats) -> Floats:
            return self._within(self._controls, column[:, None])[:, 0]

        operator = LinearOperator((len(values),) * 2, times, dtype=float)
        rounding = NEGLIGIBLE * np.linalg.norm(source, axis=0)
        solution = np.empty_like(values)
        for j, column in enumerate(values.T):
            solution[:, j], failed = cg(operator, column, rtol=_TOLERANCE, atol=rounding[j], maxiter=_MOST_STEPS)
            if failed:
                raise ConvergenceError("The first stage could not leave out clusters. Absorb fewer sets of effects.")
        return solution


def cluster_folds(everything: Projection, labels: Ints) -> Ints:
    """Each row's fold. Clusters are dealt by size, and then by their place in the design, whatever their names."""
    categories = [dummies.categories() for dummies in everything.dummies.sets]
    colours = np.zeros(labels.max() + 1, np.int64)
    np.add.at(colours, labels, row_colours([labels, *categories]))
    order = np.lexsort([np.bincount(labels, everything.dense_leverage()), colours, np.bincount(labels)])
    return (np.argsort(order) % FOLDS)[labels]


@dataclass(frozen=True)
class Smoother:
    controls: Projection
    everything: Projection
    left_out: Ints | None
    """The clusters to leave out, in up to two ways. With none, rows are left out. None leaves out nothing."""

    def instrument(self, D: Floats) -> Floats:
        """G·D, for regressors that are net of the absorbed effects."""
        net, unexplained = self.controls.residuals(D, is_net=True), self.everything.residuals(D, is_net=True)
        if self.left_out is None:
            return net - unexplained
        instrument = np.zeros_like(D)
        for sign, labels in self._ways():
            if folded := self._folded(labels):
                instrument += sign * folded.times(D)
            elif self._loses_nothing(labels):
                instrument += sign * (net - self._ratio(labels, unexplained))
            else:
                # What only a unit itself can predict must get no instrument, since that would be its own error.
                learnable = within(self.everything, labels, within(self.controls, labels, net, -1), 1)
                instrument += sign * self._ratio(labels, learnable - unexplained)
        return instrument

    def transposed(self, values: Floats) -> Floats:
        """Gᵀ times the values."""
        if self.left_out is None:
            return self.controls.residuals(values) - self.everything.residuals(values)
        total = np.zeros_like(values)
        for sign, labels in self._ways():
            if folded := self._folded(labels):
                total += sign * folded.transposed(values)
                continue
            scaled = within(self.everything, labels, within(self.controls, labels, values, 1), -1)
            kept = values
            if not self._loses_nothing(labels):
                kept = within(self.controls, labels, within(self.everything, labels, scaled, 1), -1)
            total += sign * (self.controls.residuals(kept) - self.everything.residuals(scaled))
        return total

    def errors(self, D: Floats) -> Floats:
        """The first stage's residuals. Where units are left out, they are scaled up to the size of its errors."""
        unexplained = self.everything.residuals(D, is_net=True)
        if self.left_out is None:
            return unexplained
        ways = [labels for sign, labels in self._ways() if sign > 0]
        return np.mean([within(self.everything, labels, unexplained, -0.5) for labels in ways], axis=0)

    def _ways(self) -> list[tuple[int, Ints | None]]:
        """G₁ + G₂ − G₁₂ has entries near 0 for rows that share either of two clusters."""
        assert self.left_out is not None
        ways: list[tuple[int, Ints | None]] = [(1, labels) for labels in self.left_out]
        return [*ways, (-1, intersection(self.left_out))] if len(ways) == 2 else ways or [(1, None)]

    def _folded(self, labels: Ints | None) -> FoldedSmoother | None:
        if labels is None or _have_blocks(self.controls, self.everything):
            return None
        return FoldedSmoother(self.controls, self.everything, labels)

    def _ratio(self, labels: Ints | None, values: Floats) -> Floats:
        return within(self.controls, labels, within(self.everything, labels, values, -1), 1)

    def _loses_nothing(self, labels: Ints | None) -> bool:
        return nullity(self.everything, labels) == nullity(self.controls, labels)


def separable_ways(design: Exogenous, blocks: Ints, unpenalised: Projection, rank: int) -> Ints:
    """Which ways of clustering can be left out: those whose other clusters say something about the instruments."""
    controls = design.controls

    def is_separable(labels: Ints) -> bool:
        if _coded_within(design, labels) == design.Z.shape[1] - design.n_controls:
            return False
        learnt = round(rank - _lost(controls, unpenalised, labels))
        # Leverages of rows can be slow, so they are found only if they can change the answer.
        return learnt > LEAST_LEARNT * rank or learnt > LEAST_LEARNT * (rank - _lost(controls, unpenalised, None))

    return np.flatnonzero([is_separable(labels) for labels in blocks])


def _have_blocks(controls: Projection, everything: Projection) -> bool:
    return controls.dummies.is_exact and everything.dummies.is_exact


def _lost(controls: Projection, everything: Projection, labels: Ints | None) -> float:
    """How many directions of the instruments only one unit can teach. Without blocks, a random one is tried."""
    if labels is None or _have_blocks(controls, everything):
        return nullity(everything, labels) - nullity(controls, labels)
    if not (rank := everything.rank - controls.rank):
        return 0
    noise = np.random.default_rng(0).standard_normal((controls.rows, 1))
    signal = controls.residuals(noise) - everything.residuals(noise)
    learnt = FoldedSmoother(controls, everything, labels).times(signal)
    return rank * (1 - float((signal * learnt).sum() / (signal**2).sum()))


def _coded_within(design: Exogenous, labels: Ints) -> int:
    """How many coded instruments have all their rows in one cluster, which is quicker to count than any rank."""
    count = 0
    for s in np.unique(design.Z.set_of[~design.is_control & ~design.Z.is_dense]):
        dummies = design.Z.sets[s]
        rows = np.flatnonzero(dummies.values)
        some_cluster = np.zeros(dummies.levels, labels.dtype)
        some_cluster[dummies.codes[rows]] = labels[rows]
        elsewhere = np.bincount(dummies.codes[rows], some_cluster[dummies.codes[rows]] != labels[rows], dummies.levels)
        count += int((elsewhere == 0).sum())
    return count
