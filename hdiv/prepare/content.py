"""The order of a sample's rows by their content, on which folds are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.prepare.categories import NOWHERE, Categories
from hdiv.solve import content_order as order
from hdiv.solve.columns import Columns
from hdiv.solve.dummies import Dummies, DummyProjection
from hdiv.solve.projection import Projection


@dataclass(frozen=True, eq=False)
class Content:
    """A sample's values as it was prepared. Samples that an audit rebuilds from it keep its order."""

    y: Floats
    categories: Categories
    kept: Ints
    """The places of the controls that are never penalised."""
    clusters: Ints

    @cached_property
    def row_ranks(self) -> Ints:
        """Each row's place in an order that ignores how the rows, columns and levels are arranged, named and scaled.

        Stages are reused for another regressor or outcome while this order stays. So it reads the exogenous columns
        first, and the others only while rows that differ still tie, as the cases of two judges with equal records do.
        """
        columns, is_endogenous = self.categories.columns, np.array(self.categories.roles) == "endogenous"
        is_plain, sets = self._plain_and_coded(~is_endogenous)
        sets += [*columns.effects.sets, *(Dummies(c, np.ones(len(c)), int(c.max()) + 1) for c in self.clusters)]
        weights = is_plain / np.einsum("ij,ij->j", columns.dense, columns.dense)
        leverages = sum(DummyProjection([dummies]).leverage for dummies in sets)
        links = [order.by_columns(Columns(columns.dense), weights), *map(order.by_levels, sets)]
        sizes = order.squares(columns.dense, weights) + len(columns) * leverages
        classes = order.refined(order.split(np.zeros(len(columns), np.int64), sizes), links)
        if not self._only_copies_tie(classes):
            is_plain, own_sets = self._plain_and_coded(is_endogenous)
            sets, links = [*sets, *own_sets], [*links, *map(order.by_levels, own_sets)]
            classes, links = order.refined_by(classes, links, columns.dense[:, is_plain])
        if self._only_copies_tie(classes):
            return order.ranks(self._oriented(classes, links))
        outcome = Projection(columns.select(self.kept)).residuals(self.y)
        classes = self._oriented(*order.refined_by(classes, links, outcome[:, None]))
        # What still ties is interchangeable, as long as the rows of one level all come before those of the other.
        codes = [dummies.codes for dummies in sorted(sets, key=lambda dummies: -dummies.levels)]
        return np.argsort(np.lexsort([*self._marks, *codes, classes]))

    def choose(self, groupings: Sequence[Ints]) -> Ints:
        """One of some ways to group the rows, whatever their order."""
        colours = order.colours_of(self.row_ranks)
        return max(groupings, key=lambda groups: colours @ order.ranked_groups(self.row_ranks, groups))

    def _plain_and_coded(self, is_read: Bools) -> tuple[Bools, list[Dummies]]:
        """Of some columns, the dense ones that stand for themselves, and all the levels of the others' categories."""
        columns = self.categories.columns
        categories, _, roles = self.categories.completed
        wanted = set(np.array(self.categories.roles)[is_read])
        is_plain, sets = np.r_[is_read, np.zeros(len(roles) - len(is_read), bool)], {}
        for category in categories:
            places = np.setdiff1d(category.places, NOWHERE)
            # The two levels of a category are one column.
            if category.role in wanted and len(places) > 1:
                sets[places.tobytes()] = self.categories.dummies(category.coding)
                is_plain[places] = False
        return is_plain[: len(is_read)][columns.is_dense], list(sets.values())

    def _only_copies_tie(self, classes: Ints) -> bool:
        """Or negatives, as the two rows of an absorbed pair are. Both have the same cross-products."""
        return order.are_distinct(classes) or bool((reduce(order.split, np.abs(self._marks), classes) == classes).all())

    def _oriented(self, classes: Ints, links: Sequence[order.Link]) -> Ints:
        """Where rows that differ are interchangeable, put one first, and tell the others apart by it."""
        if order.are_distinct(classes):
            return classes
        mixed = classes[reduce(order.split, self._marks, classes) != classes]
        if not len(mixed):
            return classes
        is_other = np.arange(len(classes)) != (classes == mixed.max()).argmax()
        return order.refined(order.split(classes, is_other.astype(float)), links)

    @cached_property
    def _marks(self) -> Floats:
        """Equal for rows with the same regressors, instruments and weight."""
        return np.vstack([order.row_marks(self.categories.columns), self.categories.constant])
