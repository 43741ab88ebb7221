"""Whether the shares of a shift-share design fit its instruments and controls, and how many shocks it rests on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdiv.arrays import Bools, Floats, divisor
from hdiv.checks.check import Check, Checked
from hdiv.controls.exogenous import exogenous
from hdiv.dependence.base import Dependence
from hdiv.dependence.shares import ShiftShare
from hdiv.errors import InputError, Notice, listing
from hdiv.inference.diagnostics import Statistic
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import NEGLIGIBLE, Projection
from hdiv.linalg.rank import whitener
from hdiv.pipeline.stage import Inputs, Stage

LEAST_IN_SHARES = 0.5
"""Of an instrument's variation. With less, the sectors' shocks are not what moves it."""
_SPANNED_BELOW = 1e-9
"""What is left of a sector's sum of squares. Several absorbed effects round at a tenth of this."""
_LEAST_SPARE_ROWS = 10
_MOST_INSTRUMENTS = 200
"""Among more, chance alone finds a combination that the shares explain."""
_IN_A_PANEL = (
    "In a panel whose shocks change by period, shares needs a column for each sector in each period, with 0 in other "
    "periods' rows."
)
_EVEN_WITHIN = 0.01
"""How far the shares' sums may vary, relative to their size, as when the shares were rounded."""


class NetShares:
    """MS: the weighted shares S, net of the absorbed effects and of the controls that are always kept."""

    def __init__(self, shares: ShiftShare, controls: Projection) -> None:
        from scipy.linalg.lapack import dpstrf

        self.shares, self.controls = shares, controls
        self._lengths = divisor(shares.sizes)[:, None]
        unit = shares.net_gram(controls) / self._lengths / self._lengths.T
        self.varies: Bools = unit.diagonal() > _SPANNED_BELOW
        factor, pivots, rank, _ = dpstrf(unit, tol=_SPANNED_BELOW)
        self.rank: int = rank if self.varies.any() else 0
        self._free, self._spanned = np.split(pivots - 1, [self.rank])
        self._root, self._on_spanned = np.hsplit(factor[: self.rank], [self.rank])

    def along(self, net: Floats) -> Floats:
        """The coordinates of some columns, which are net of the controls, in an orthonormal basis of MS."""
        return self._solve((self.shares.cross(net) / self._lengths)[self._free], "T")

    def implied_shocks(self, net: Floats, whole: Floats) -> Floats | None:
        """The g of the regression of a column on MS, or None where sectors are collinear.

        The controls hide a part of g, such as a shock to all sectors where the shares sum to 1. That part is the one
        that brings Sg nearest to the `whole` column.
        """
        if self._hidden is None:
            return None
        shocks = np.zeros_like(self._lengths)
        shocks[self._free] = self._solve(self.along(net), "N") / self._lengths[self._free]
        return shocks + self._hidden @ (self._hidden.T @ (self.shares.cross(whole) - self.shares.gram @ shocks))

    @cached_property
    def _hidden(self) -> Floats | None:
        """A basis N of the shocks with MSN = 0, such that SN is orthonormal. None if some of them have SN = 0 too."""
        is_used = self.shares.sizes[self._spanned] > 0
        if (count := int(is_used.sum())) > self.controls.rank:
            return None
        basis = np.zeros((len(self._lengths), count))
        basis[self._spanned[is_used], np.arange(count)] = 1
        basis[self._free] = -self._solve(self._on_spanned[:, is_used], "N")
        basis /= np.linalg.norm(basis, axis=0) * self._lengths
        values, vectors = np.linalg.eigh(basis.T @ self.shares.gram @ basis)
        return basis @ vectors / np.sqrt(values) if (values > _SPANNED_BELOW).all() else None

    def _solve(self, values: Floats, transposed: str) -> Floats:
        from scipy.linalg import solve_triangular

        return solve_triangular(self._root, values, transposed, check_finite=False) if values.size else values


def net_shares(Z: Columns, kept: Bools, dependence: Dependence) -> NetShares:
    """One factorisation for the checks of the shares and for the Rotemberg weights."""
    return NetShares(dependence.ours, _on(Z, kept))


@dataclass(frozen=True)
class ShareFacts:
    shocks: float
    """Their effective number."""
    clusters: float
    """The same by clusters of sectors, or NaN where there are none."""
    in_shares: float
    """The most of any combination of instruments that the shares explain, or NaN where that cannot be told."""
    is_incomplete: bool
    are_absorbed: bool


def share_facts(Z: Columns, kept: Bools, net_shares: NetShares) -> ShareFacts:
    """The effective number of shocks is 1/Σm², for exposures m ∝ ΣᵢwᵢSᵢ (Borusyak, Hull and Jaravel 2022)."""
    shares = net_shares.shares
    exposures = shares.cross(shares.constant[:, None])
    return ShareFacts(
        shocks=_effective(exposures),
        clusters=_effective(shares.sectors.by_cluster(exposures)) if shares.sectors.are_clustered else np.nan,
        in_shares=_in_shares(Z, len(kept), net_shares),
        is_incomplete=_is_incomplete(Z, kept, net_shares),
        are_absorbed=not net_shares.rank,
    )


def _effective(exposures: Floats) -> float:
    return float(np.abs(exposures).sum() ** 2 / divisor((exposures**2).sum()))


def _in_shares(Z: Columns, n_controls: int, net_shares: NetShares) -> float:
    """The largest squared canonical correlation with MS, beyond chance. For one instrument it is the adjusted R²."""
    if not 0 < Z.shape[1] - n_controls <= _MOST_INSTRUMENTS:
        return np.nan
    instruments = Z.select(slice(n_controls, None))[:]
    net = net_shares.controls.residuals(instruments)
    net *= np.linalg.norm(net, axis=0) > NEGLIGIBLE * np.linalg.norm(instruments, axis=0)
    basis = net @ whitener(net.T @ net)
    if not basis.size:
        return np.nan
    if not net_shares.rank:
        return 0.0
    rows, by_chance = net_shares.controls.rows_left, (np.sqrt(net_shares.rank) + np.sqrt(basis.shape[1] - 1)) ** 2
    if rows - by_chance < _LEAST_SPARE_ROWS:
        return np.nan
    explained = np.linalg.norm(net_shares.along(basis), 2) ** 2
    return float(max(1 - (1 - explained) * rows / (rows - by_chance), 0))


def _is_incomplete(Z: Columns, kept: Bools, net_shares: NetShares) -> bool:
    """Among controls that are not all kept, one that is the shares' sum will be selected if it matters."""
    sums = net_shares.shares.times(np.ones((len(net_shares.varies), 1)))
    left = net_shares.controls.residuals(sums)
    if not kept.all():
        candidates = Z.dense[:, : len(kept)]
        closeness = np.abs(candidates.T @ left[:, 0]) / divisor(np.linalg.norm(candidates, axis=0))
        left = _on(Z, kept | (closeness == closeness.max())).residuals(sums)
    return bool(np.linalg.norm(left) > _EVEN_WITHIN * np.linalg.norm(sums))


def _on(Z: Columns, chosen: Bools) -> Projection:
    return exogenous(Z, len(chosen)).controls if chosen.all() else Projection(Z.select(np.flatnonzero(chosen)))


def has_shares(inputs: Inputs) -> bool:
    return inputs["dependence"].sectors is not None


def check_not_absorbed(fit: Checked) -> None:
    """The sectors would then account for none of the error."""
    if any(facts.are_absorbed for facts in fit.records.get("share_facts", ())):
        raise InputError(
            "The effects and controls leave nothing of the shares, as when each unit's are constant over time, so "
            f"they cannot give a standard error. {_IN_A_PANEL}"
        )


def warnings(fit: Checked) -> Iterator[Notice]:
    for facts in fit.records.get("share_facts", ()):
        if facts.in_shares < LEAST_IN_SHARES:
            yield Notice(
                "not_shift_share",
                f"The shares explain only {facts.in_shares:.0%} of {listing(fit.sample.instruments)}, net of the "
                "controls and absorbed effects. For the rest, rows or their clusters count as independent. If an "
                f"instrument is a sum of shares times shocks, give the shares from which it was built. {_IN_A_PANEL}",
            )
    if any(facts.is_incomplete for facts in fit.records.get("share_facts", ())):
        yield Notice(
            "incomplete_shares",
            "The shares' sum differs between rows, and the controls do not hold it fixed. A shock to all sectors then "
            "moves rows by that sum, which may go with the errors. Add the sum to the controls, and in a panel its "
            "product with each period's dummy.",
        )


def _shocks(fit: Checked) -> Statistic | None:
    if "share_facts" not in fit.records:
        return None
    remark = "the inverse Herfindahl index of the mean shares"
    return Statistic("Effective shocks", float(fit.median("share_facts", "shocks")), remark=remark)


def _clusters(fit: Checked) -> Statistic | None:
    if "share_facts" not in fit.records or np.isnan(count := fit.median("share_facts", "clusters")):
        return None
    return Statistic("Effective shock clusters", float(count))


SHOCKS = Check(
    statistic=_shocks,
    stages=(
        Stage("net_shares", net_shares, 1, applies=has_shares, stored=False),
        Stage("share_facts", share_facts, 1, applies=has_shares),
    ),
    is_in_every_table=True,
)
CLUSTERS = Check(statistic=_clusters, is_in_every_table=True)
