"""The wild restricted efficient bootstrap of the clustered t statistic of 2SLS (Davidson and MacKinnon 2010).

Under β = b, u = ỹ − bd̃. The first stage Z̃π comes from the regression of d̃ on Z̃ and u, and v = d̃ − Z̃π. With a sign for
each cluster, a draw is d* = Z̃π ± v and y* = bd* ± u, from which the controls are removed again.

At every b, Z̃π lies in the span F of the fitted ỹ and d̃. So d* and u* are mixes of a few columns, M_W(±[ỹ, d̃, F]) and F,
and sums by cluster are all that a draw needs (after Roodman, Nielsen, MacKinnon and Webb 2019).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdiv import validation
from hdiv.arrays import Bools, Floats, Ints, positive
from hdiv.checks.question import Answer, Listing, Question, check_all_kept, check_inexact, require_data
from hdiv.controls.regressors import few
from hdiv.dependence.clusters import Clusters
from hdiv.errors import InputError, Notice, listing
from hdiv.inference.cue import accepted
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.inference.weak_iv import Pieces
from hdiv.linalg.dummies import Dummies, products
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import CELLS_AT_ONCE
from hdiv.memory import check_room
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.settings import Reps

REPS = 9999
_MOST_PRODUCTS = 4_000_000
"""Instruments times the square of the clusters. Each draw passes over so many numbers a few times."""
_FEWEST_CLUSTERS = 8
"""With fewer, the patterns of signs are too few for a test at 5% to be close to its level."""
_CELLS_IN_CACHE = 2**16
_FAR = 1e4
_TIE = 1e-9
"""The draw in which every sign is + gives the data's own t, but for rounding."""


@dataclass(frozen=True)
class WildBootstrap:
    """What `Result.wild_bootstrap` finds. `p_value` tests that the coefficient equals `value`."""

    name: str
    value: float
    p_value: float
    intervals: Pieces
    level: float
    reps: int
    """The draws that were made. If the patterns of signs are no more than were asked for, each is used once."""
    warnings: list[Notice]

    def __str__(self) -> str:
        pieces = " and ".join(f"[{lower:.4g}, {upper:.4g}]" for lower, upper in self.intervals) or "empty"
        line = (
            f"Wild bootstrap of {self.name}: p = {self.p_value:.4g} against {self.value:g}, {100 * self.level:g}% set "
            f"{pieces} ({self.reps:,} draws)"
        )
        return "\n".join([line, *map(str, self.warnings)])


class ClusterSums(NamedTuple):
    """For the orthonormal instruments Q, whose rows in cluster g are Q_g."""

    flipped: Floats
    """By h, g, instrument and x in [ỹ, d̃, F]: Q_gᵀ·M_W·(x in cluster h alone)."""
    fixed: Floats
    """Q_gᵀF."""
    fitted: Floats
    """Fᵀ[ỹ, d̃]."""
    unexplained: Floats
    """The products of [ỹ, d̃], net of the instruments."""


class Draws:
    """Each draw's t statistic at any b. The first draw is the data."""

    def __init__(self, sums: ClusterSums, signs: Floats) -> None:
        self._sums = sums
        step = max(CELLS_AT_ONCE // sums.flipped[0].size, 1)
        parts = [self._condensed(signs[first : first + step]) for first in range(0, len(signs), step)]
        self._totals, self._grams = map(np.concatenate, zip(*parts, strict=True))

    def p_values(self, slopes: Floats) -> Floats:
        """For each b, the share of draws with a larger |t|."""
        mix, unexplained = np.array([np.ones_like(slopes), -slopes]), self._sums.unexplained
        endogeneity = unexplained[1] @ mix / positive((mix * (unexplained @ mix)).sum(axis=0))
        first_stage = self._sums.fitted @ (np.array([[0], [1]]) - endogeneity * mix)
        # Each is a mix of the columns M_W(±[ỹ, d̃, F]) and F.
        u = np.vstack([mix, 0 * first_stage, 0 * first_stage])
        d = np.vstack([np.zeros_like(slopes), np.ones_like(slopes), -first_stage, first_stage])
        observed = self._squared_t(slice(1), u, d) * (1 + _TIE)
        step = max(_CELLS_IN_CACHE // (len(slopes) * self._grams.shape[1]), 1)
        parts = (slice(first, first + step) for first in range(1, len(self._grams), step))
        larger = [(self._squared_t(part, u, d) > observed).sum(axis=0) for part in parts]
        return np.sum(larger, axis=0) / (len(self._grams) - 1)

    def _squared_t(self, draws: slice, u: Floats, d: Floats) -> Floats:
        """Draws by hypotheses. With a = Qᵀd*, cluster g's score is aᵀ·Q_gᵀ·(u* − δd*), for δ = aᵀQᵀu*/aᵀa."""
        on_d, on_u = self._totals[draws] @ d, self._totals[draws] @ u
        covariance = (on_d * on_u).sum(axis=1)
        residual = u - (covariance / positive((on_d**2).sum(axis=1)))[:, None] * d
        score = (on_d[:, :, None] * residual[:, None]).reshape(len(on_d), -1, u.shape[1])
        with np.errstate(over="ignore"):  # a draw whose scores are all 0 has an infinite t
            return covariance**2 / positive(np.einsum("rjb,rjb->rb", score, self._grams[draws] @ score))

    def _condensed(self, signs: Floats) -> tuple[Floats, Floats]:
        """By draw: Qᵀ times the columns, and the Gram matrix of those sums over the clusters."""
        flipped, fixed = np.tensordot(signs, self._sums.flipped, 1), self._sums.fixed
        by_cluster = np.concatenate([flipped, np.broadcast_to(fixed, (len(signs), *fixed.shape))], axis=3)
        totals = by_cluster.sum(axis=1)
        if totals.shape[1] > totals.shape[2]:
            # Only the span of the totals enters a score, however many the instruments.
            basis, totals = np.linalg.qr(totals)
            by_cluster = basis.mT[:, None] @ by_cluster
        flat = by_cluster.reshape(*by_cluster.shape[:2], -1)
        return totals, flat.mT @ flat


def wild_bootstrap(result: Estimates, value: float = 0.0, reps: int = REPS, level: float = 0.95) -> WildBootstrap:
    value, reps = validation.checked("value", float, value), validation.checked("reps", Reps, reps)
    live = require_data(result, "wild_bootstrap")
    labels = _clusters(result, live)
    count = int(labels.max()) + 1
    with single_threaded_blas():
        sums = _cluster_sums(result, live, labels)
        signs = _signs(count, reps, live.spec.seed)
        width = sums.flipped.shape[3] + sums.fixed.shape[2]
        check_room(16 * len(signs) * (min(sums.fixed.shape[1], width) * width) ** 2, f"A bootstrap of reps={reps:,}")
        draws = Draws(sums, signs)
        unit, explained = live.scales[0] / live.scales[1], sums.fitted.T @ sums.fitted
        spread = np.sqrt(np.divide(*(explained + sums.unexplained).diagonal()))

        def accepts(angles: Floats) -> Bools:
            # At an infinite b the first stage is 0, and t has only a limit.
            return draws.p_values(np.tan(angles).clip(-_FAR, _FAR) * spread) > 1 - level + _TIE

        pieces = accepted(accepts, float(np.arctan2(explained[0, 1], explained[1, 1] * spread)))
        p_value = float(draws.p_values(np.array([value / unit]))[0])
    intervals = [(float(lower * spread * unit), float(upper * spread * unit)) for lower, upper in pieces]
    return WildBootstrap(result.endogenous[0], value, p_value, intervals, level, len(signs) - 1, _warnings(count))


def _clusters(result: Estimates, live: Live) -> Ints:
    """Each row's cluster, if the fit suits."""
    dependence, instruments = live.sample.dependence, max(len(result.instruments), 1)
    if len(result.endogenous) != 1:
        found = listing(result.endogenous) or "none"
        raise InputError(f"wild_bootstrap needs one endogenous regressor, and this fit has {found}.")
    if not isinstance(dependence, Clusters) or len(dependence.labels) > 1:
        raise InputError(
            f"wild_bootstrap flips the signs of independent clusters, and this fit's errors are {result.errors}. Fit "
            "with one column in cluster=. Without few clusters, the usual interval needs no bootstrap."
        )
    check_all_kept(live, "wild_bootstrap")
    check_inexact(result, "wild_bootstrap")
    if instruments > 3 and not few(instruments, result.nobs):
        raise InputError(
            f"wild_bootstrap is a test by 2SLS, which {instruments:,} instruments for {result.nobs:,} rows would bias. "
            "Use weak_iv_set(), which allows for few clusters."
        )
    if dependence.count > (most := int(np.sqrt(_MOST_PRODUCTS / instruments))):
        raise InputError(
            f"With these instruments wild_bootstrap takes at most {most:,} clusters, and this fit has "
            f"{dependence.count:,}. So many need no bootstrap: use conf_int()."
        )
    return dependence.blocks[0]


def _cluster_sums(result: Estimates, live: Live, labels: Ints) -> ClusterSums:
    controls = live.design.controls
    Y = controls.residuals(live.Y, is_net=True)
    # A regressor that is taken as exogenous is its own instrument.
    Q = live.design.orthonormal_instruments[:] if result.is_iv else Y[:, 1:] / np.linalg.norm(Y[:, 1])
    directions, fitted = np.linalg.qr(Q.T @ Y)
    F, count = Q @ directions, int(labels.max()) + 1
    # Signs are dealt in an order that the order of the rows does not change.
    labels = np.argsort(np.argsort(np.bincount(labels, Y[:, 0] ** 2 + Y[:, 1] ** 2)))[labels]
    instruments = [Dummies(labels, column, count) for column in Q.T]
    variables = [Dummies(labels, column, count) for column in (*Y.T, *F.T)]
    own = np.stack([each.sums(np.column_stack([Y, F])) for each in instruments], axis=1)
    flipped = -_products_of_fits(controls, variables, instruments).reshape(len(variables), count, -1, count)
    flipped = np.ascontiguousarray(flipped.transpose(1, 3, 2, 0))
    flipped[np.arange(count), np.arange(count)] += own
    left = Y - F @ fitted
    return ClusterSums(flipped, own[:, :, 2:], fitted, left.T @ left)


def _products_of_fits(projection: Projection, left: list[Dummies], right: list[Dummies]) -> Floats:
    """AᵀHB, for the projection H and two lists of sets of dummies, each side by side."""
    dummies, basis = projection.dummies, projection.basis
    sums = [products(dummies.sets, side) for side in (left, right)]
    along = [np.vstack([each.sums(basis.dense) for each in side]) @ basis.on_dense for side in (left, right)]
    if basis.sparse is not None:
        along = [part + own.T @ basis.on_sparse for part, own in zip(along, sums, strict=True)]
    step = max(CELLS_AT_ONCE // dummies.levels, 1)
    by_column = sums[1].tocsc()
    parts = (by_column[:, first : first + step].toarray() for first in range(0, by_column.shape[1], step))
    return along[0] @ along[1].T + np.hstack([sums[0].T @ dummies.solve(part) for part in parts])


def _signs(clusters: int, reps: int, seed: int) -> Floats:
    """A row for each draw, after one for the data."""
    if 2**clusters <= reps:
        bits = (np.arange(2**clusters)[:, None] >> np.arange(clusters)) & 1
    else:
        bits = np.random.default_rng(seed).integers(2, size=(reps, clusters), dtype=np.int8)
    return np.vstack([np.ones(clusters, np.int8), 2 * bits - 1])


def _warnings(clusters: int) -> list[Notice]:
    message = f"{clusters} clusters have too few patterns of signs, so the test may reject too often."
    return [Notice("few_clusters", message)] * (clusters < _FEWEST_CLUSTERS)


def _answer(result: Estimates, asked: bool, level: float) -> Answer:
    found = wild_bootstrap(result, level=level)
    sentences = [
        f"It tests that {found.name} is 0, by {found.reps:,} draws.",
        *(each.message for each in found.warnings),
    ]
    remarks = {"p-value": " ".join(sentences)}
    return Answer({"wild_bootstrap": found}, [replace(_listed(found), remarks=remarks)])


def _listed(found: WildBootstrap) -> Listing:
    return Listing("Wild bootstrap", [("p-value", found.p_value), (f"{100 * found.level:g}% set", found.intervals)])


QUESTION = Question(
    answer=_answer,
    suits=lambda result: result.is_iv or len(result.endogenous) == 1,
    in_table=lambda result, level: _listed(wild_bootstrap(result, level=level)),
)
