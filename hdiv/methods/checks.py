"""Diagnostic stages that are the same in every split: tests of the instruments, and their strength."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.infer.weak_iv import ScoreMoments
from hdiv.methods.refit import first_stage as first
from hdiv.methods.refit.first_stage import Gram, NetColumns, PartialOut, controls_alone, first_stage
from hdiv.methods.refit.regressors import Regressors, few
from hdiv.methods.refit.second_stage import SecondStage
from hdiv.pipeline.stage import Stage
from hdiv.solve import SPANNED_BELOW
from hdiv.solve.blocks import row_blocks
from hdiv.solve.rank import independent, whitener
from hdiv.solve.sandwich import clustered, groupings, meat, unit_scores

MOST_FOR_ANDERSON_RUBIN = 10


@dataclass(frozen=True)
class InstrumentTests:
    scores: dict[str, Floats]
    """The fields of `ScoreMoments`, if exactly one regressor is endogenous."""
    overidentification: float
    """Hansen's J, or with classical errors Sargan's statistic. NaN where neither is valid."""
    spare_instruments: int


@dataclass(frozen=True)
class Strength:
    f: Floats


def strength(
    columns: Floats,
    X: Floats,
    n_endogenous: int,
    targets: Ints,
    keep: Bools,
    constant: Floats,
    groups: Ints | None,
    clusters: Ints,
    cross_fit: bool,
    absorbed_dof: int,
    gram: Gram,
    partial_out: PartialOut,
) -> Strength:
    """The first-stage F of `refit`, for a method whose stages give none. The median over three fixed draws."""
    found, n = [], len(X)
    for draw in range(3 if cross_fit else 1):
        rng = np.random.default_rng(draw)
        fitted = first_stage(columns, n_endogenous, constant, groups, 5, cross_fit, partial_out, rng)
        model = SecondStage(X, gram, fitted, keep, clusters)
        nodes = np.union1d(np.flatnonzero(model.kept[: model.m]), targets[targets < model.m])
        rows = np.array([model.inverse_row(j, model.node_columns(j))[0] for j in nodes])
        found.append(model.strength(nodes, rows))
    return Strength(np.median(found, axis=0) * (n - absorbed_dof) / (n - 1))


def instrument_tests(
    y: Floats,
    columns: Floats,
    n_endogenous: int,
    keep: Bools,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    gram: Gram,
    partial_out: PartialOut,
) -> InstrumentTests:
    n, m, p = len(y), n_endogenous, len(keep)
    count = int(partial_out.varies[m:].sum())
    units = min([n, *(clusters.max(axis=1, initial=0) + 1)])
    # Both tests need a covariance matrix of the moments that is well estimated.
    is_small = 2 * count <= units and (few(count, n) or count <= 3)
    if m > 1 and not is_small:
        return InstrumentTests({}, np.nan, 0)
    controls = controls_alone(columns, m, gram, keep, clusters)
    others = np.r_[:m, m + p : columns.shape[1]]
    crosses = np.vstack([controls.cross(y), gram.matrix[others, m : m + p]])
    squares = np.r_[y @ y / n, gram.matrix[others, others]]
    support = _confounders(controls, y, m, crosses, squares, partial_out)
    basis = controls.basis(support)
    coefficients = np.column_stack([np.zeros(p), partial_out.coefficients])
    coefficients += basis @ (basis.T @ (crosses.T - controls.gram @ coefficients))
    net = NetColumns(columns, m, coefficients[:, 1:])
    structural = np.column_stack([y, columns[:, :m]]) - controls.times(coefficients[:, : 1 + m])
    left = sum((net[block] ** 2).sum(axis=0) for block in row_blocks(*net.shape)) / n
    usable = (left > SPANNED_BELOW * squares[1:]) & (np.arange(len(others)) >= m)
    transform = whitener(net.gram() * np.outer(usable, usable)) if is_small else np.empty((0, 0))
    rank = transform.shape[1]

    tests = _Moments(net, structural, clusters)
    scores: dict[str, Floats] = {}
    if m == 1:
        adjusted = [
            controls.left_out(support, structural, labels) * np.sqrt((n - 1) / (n - absorbed_dof))
            for labels in groupings(clusters)
        ]
        jointly = 1 < rank <= MOST_FOR_ANDERSON_RUBIN
        scores = vars(tests.anderson_rubin(transform, adjusted) if jointly else tests.sup_score(usable, adjusted))
    if rank <= m:
        return InstrumentTests(scores, np.nan, 0)
    return InstrumentTests(scores, tests.overidentification(transform, cov, n - absorbed_dof + 1), rank - m)


def _confounders(
    controls: Regressors, y: Floats, m: int, crosses: Floats, squares: Floats, partial_out: PartialOut
) -> Ints:
    """The controls that predict the outcome or an endogenous regressor, or one of a few instruments."""
    count = len(crosses) - 1 - m
    instruments = range(1 + m, len(crosses)) if count <= m + 2 else range(0)
    shared = partial_out.coefficients[:, : m + len(instruments)].any(axis=1)
    support = controls.plug_in(y, crosses[0], given=np.union1d(np.flatnonzero(shared), controls.pruned_path(y)))
    for k in instruments:
        support = controls.with_confounders(support, crosses[[0, k]], squares[[0, k]])
    return support


@dataclass(frozen=True)
class _Moments:
    """Products of the instruments with [outcome, endogenous], all net of the controls."""

    net: NetColumns
    structural: Floats
    clusters: Ints

    def sums(self) -> Floats:
        return np.asarray(sum(self.net[b].T @ self.structural[b] for b in row_blocks(*self.net.shape)))

    def anderson_rubin(self, transform: Floats, adjusted: list[Floats]) -> ScoreMoments:
        k, sums = transform.shape[1], transform.T @ self.sums()
        V = np.asarray(sum(part.T @ part for part in self._units(lambda net: net @ transform, adjusted)))
        return ScoreMoments(
            sums[None, :, 0], sums[None, :, 1], V[None, :k, :k], (V[:k, k:] + V[k:, :k])[None], V[None, k:, k:]
        )

    def sup_score(self, usable: Bools, adjusted: list[Floats]) -> ScoreMoments:
        sums, halves = self.sums()[usable], self._units(lambda net: net[:, usable], adjusted)
        pairs = (part.reshape(len(part), 2, -1) for part in halves)
        V = np.asarray(sum(np.einsum("iak,ibk->abk", pair, pair) for pair in pairs))[..., None, None]
        return ScoreMoments(sums[:, :1], sums[:, 1:], V[0, 0], 2 * V[0, 1], V[1, 1])

    def overidentification(self, transform: Floats, cov: str, effective_rows: int) -> float:
        sums, (n, width) = transform.T @ self.sums(), self.net.shape
        residuals = self.structural @ np.r_[1, -np.linalg.lstsq(sums[:, 1:], sums[:, 0])[0]]

        def scores(block: slice) -> Floats:
            return self.net[block] @ transform * residuals[block, None]

        if cov == "classical":
            V = np.eye(len(sums)) * (residuals @ residuals) / n
        else:
            V = clustered(lambda labels: meat(scores, n, width, labels), self.clusters, at_least_one_way=True)
        if len(independent(V)) < len(V):
            return np.nan
        white = whitener(V).T @ sums
        left = white[:, 0] - white[:, 1:] @ np.linalg.lstsq(white[:, 1:], white[:, 0])[0]
        return float(left @ left) * effective_rows / n

    def _units(self, instruments: Callable[[Floats], Floats], adjusted: list[Floats]) -> Iterator[Floats]:
        """Scores with the outcome, then with the regressor. Two ways of clustering add up, which errs wide."""
        for labels, residuals in zip(groupings(self.clusters), adjusted, strict=True):

            def scores(block: slice, residuals: Floats = residuals) -> Floats:
                part = instruments(self.net[block])
                return np.hstack([part * residuals[block, :1], part * residuals[block, 1:]])

            yield from unit_scores(scores, *self.net.shape, labels)


CONTROLS = (Stage("gram", first.gram, 1), Stage("partial_out", first.partial_out, 1))
INSTRUMENT_TESTS = Stage("instrument_tests", instrument_tests, 1)
