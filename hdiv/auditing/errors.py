"""New errors with the spread, the clustering and the correlation of the real ones.

This is the wild bootstrap of Davidson and MacKinnon (2010). A row's residuals in all equations get the same random
sign, which keeps the endogeneity and each row's own spread. With clusters, a whole cluster gets the same sign.
`hdiv.auditing.shared_errors` takes over where errors depend across time, space or sectors.
"""

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Floats, positive
from hdiv.auditing.shared_errors import SharedErrors
from hdiv.controls.exogenous import Exogenous
from hdiv.dependence.base import Dependence, signs
from hdiv.dependence.clusters import FEW_CLUSTERS
from hdiv.dependence.shocks import PanelHints, ways_of_sharing
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.jackknife import EXACT_BELOW, nullity, within
from hdiv.linalg.projection import Projection

PROBES = 40
"""How many draws measure what the errors do on average. That adds 1% to the sampling error of a sum of squares."""


def errors_like(
    variables: Floats, design: Exogenous, dependence: Dependence, constant: Floats, rng: Generator
) -> "Errors | SharedErrors":
    """The arguments are those of `Errors`, which serves unless the kind has ways of sharing shocks."""
    residuals = design.everything.residuals(variables)
    fitted = (design.controls.residuals(variables) - residuals)[:, 1:]
    effects = [dummies.codes for dummies in design.Z.effects.sets]
    hints = PanelHints(residuals / constant[:, None], fitted / constant[:, None], effects)
    if ways := ways_of_sharing(dependence, hints):
        by_row = _scaled_by_row(residuals, design.everything, rng)
        return SharedErrors(residuals, by_row, design, dependence, ways, rng)
    return Errors(variables, design, dependence, constant, rng)


def _scaled_by_row(residuals: Floats, projection: Projection, rng: Generator) -> Floats:
    """As in HC2. A row that is fitted exactly takes another's."""
    scaled = within(projection, None, residuals, -0.5)
    is_exact = 1 - projection.leverage <= EXACT_BELOW
    scaled[is_exact] = rng.choice(scaled[~is_exact], is_exact.sum())
    return scaled


class Errors:
    """Draws [u, V], the errors of the outcome and of the endogenous regressors.

    Residuals are smaller than errors, so they are scaled by blockdiag(M)^−½, as in HC2 and CR2. An instrument may live
    within one cluster, as a judge does when errors are clustered by judge. The residuals then sum to 0 along it under
    any sign, and many instruments would cause no bias. Those directions get noise from single rows.

    Args:
        variables: [y − Dβ, D], with nothing systematic left in them but what `design` spans.
        constant: The intercept's column.
    """

    shared_variance = None

    def __init__(
        self, variables: Floats, design: Exogenous, dependence: Dependence, constant: Floats, rng: Generator
    ) -> None:
        self._dependence = dependence
        self._projection = design.everything
        residuals = self._projection.residuals(variables)
        self._by_row = _scaled_by_row(residuals, self._projection, rng)

        ways = sorted(dependence.blocks, key=np.max, reverse=True)
        self._labels = ways[0] if ways else None
        self._second_way = None
        self._hidden_shocks = None
        self._pooled = None
        if self._labels is None:
            return
        self._by_cluster = within(self._projection, self._labels, residuals, -0.5)
        if len(ways) == 2:
            self._second_way = DummyProjection([Dummies(ways[1], constant, int(ways[1].max()) + 1)])
            self._second_shocks = self._by_cluster - self._second_way.residuals(self._by_cluster)
            self._by_cluster -= self._second_shocks
        hidden = nullity(self._projection, self._labels)
        self._has_hidden = hidden > 0
        if len(ways) == 1 and self._labels.max() + 1 < FEW_CLUSTERS and not self._has_hidden:
            self._pooled = PooledShocks(self._by_cluster, Dummies(self._labels, constant, int(self._labels.max()) + 1))
        if hidden > nullity(design.controls, self._labels):
            self._hidden_shocks = self._outcome_shocks(variables[:, :1], design, rng)

    def draw(self, rng: Generator) -> Floats:
        if self._labels is None:
            return self._by_row * self._dependence.multipliers(rng)
        residuals = self._by_cluster if self._pooled is None else self._pooled.draw(rng)
        errors = residuals * self._dependence.multipliers(rng)
        if self._second_way is not None:
            # The second way's means are drawn apart, so the first way's signs must not add to them.
            groups = self._second_way.first
            second = self._second_shocks * signs(rng, groups.levels)[groups.codes]
            errors = self._second_way.residuals(errors) + second
        if self._has_hidden:
            errors += self._hidden(self._by_row * signs(rng, len(errors)))
        if self._hidden_shocks is not None:
            errors[:, :1] += self._hidden_shocks * self._dependence.multipliers(rng)
        return errors

    def _hidden(self, values: Floats) -> Floats:
        """The part in the directions, each within one cluster, that the model fits exactly."""
        return values - within(self._projection, self._labels, values, 0)

    def _outcome_shocks(self, outcome: Floats, design: Exogenous, rng: Generator) -> Floats:
        """What the outcome has in those directions beyond the noise of single rows.

        Valid instruments do not enter the outcome, so that is a shock to a cluster. In a regressor, such a shock cannot
        be told from the instrument's effect.
        """

        def seen(values: Floats) -> Floats:
            return self._hidden(within(design.controls, self._labels, design.controls.residuals(values), -0.5))

        real = seen(outcome)
        drawn = seen(np.column_stack([self.draw(rng)[:, 0] for _ in range(PROBES)]))
        share_drawn = (drawn**2).sum() / PROBES / positive((real**2).sum())
        return real * np.sqrt(max(1 - share_drawn, 0))


class PooledShocks:
    """Residuals whose cluster means are dealt out anew among the clusters.

    One shock says little about its own cluster's variance. With few clusters, signs alone would take each size as
    known, and the audit would depend on which cluster happened to get the largest. A mean is rescaled on the way, since
    its variance is τ² + σ²/(the cluster's size).
    """

    def __init__(self, residuals: Floats, clusters: Dummies) -> None:
        self._clusters = clusters
        sizes = clusters.squares()[:, None]
        means = clusters.sums(residuals) / sizes
        self._within = residuals - clusters.times(means)
        of_rows = (self._within**2).sum(axis=0) / max(len(residuals) - clusters.levels, 1) / sizes
        of_shocks = np.maximum((means**2 - of_rows).mean(axis=0), 0)
        self._spreads = np.sqrt(positive(of_shocks + of_rows))
        self._standardised = means / self._spreads

    def draw(self, rng: Generator) -> Floats:
        return self._within + self._clusters.times(rng.permutation(self._standardised) * self._spreads)
