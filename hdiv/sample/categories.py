"""The categories behind a sample's dummies, and the order of its rows by content, on which folds are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Bools, Floats, Ints, positive
from hdiv.formula.terms import Coding
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg import content_order as order
from hdiv.linalg.columns import Columns
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.projection import Projection

NOWHERE = -1
_DIRECTIONS = 4
_PARALLEL_FROM = 1 - 1e-12
_NOTHING = 1e-8
_NOTICEABLE = 1e-6
_GLIMPSED = 256


class Category(NamedTuple):
    """One category, or a product of several, perhaps times a number."""

    coding: Coding
    role: str
    places: Ints
    """Each level's place among the sample's columns followed by the omitted ones, or `NOWHERE`."""
    above: Ints
    """The places of the columns that its levels add up to: those of coarser categories, and the number."""


class Completed(NamedTuple):
    categories: list[Category]
    """Those of the controls first, and the coarser before the finer."""
    omitted: Floats
    """The sample's columns times this are the dummies that were left out, scaled as the others are."""
    roles: list[str]
    """Of the sample's columns and then the omitted ones."""


@dataclass(frozen=True, eq=False)
class Categories:
    """The sample's columns and the omitted ones are the same set, whichever levels are the bases.

    A level is known by its values, so one that is a copy of another column is that column.
    """

    columns: Columns
    roles: Sequence[str]
    """Of each column."""
    codings: Sequence[tuple[Coding, str]]
    """With their roles."""
    constant: Floats
    standardize: bool

    @cached_property
    def completed(self) -> Completed:
        categories: list[Category] = []
        omitted, roles = np.empty((self.columns.shape[1], 0)), list(self.roles)
        if not self.codings:
            return Completed(categories, omitted, roles)
        # Copies project alike on any directions.
        directions = np.random.default_rng(0).standard_normal((len(self.columns), _DIRECTIONS))
        directions = self.columns.effects.residuals(directions)
        marks = self.columns.cross(directions)

        def copied(own: Floats, role: str) -> Ints:
            """Among the controls and the columns of `role`, with those that are omitted so far."""
            return _parallel(own, marks * np.isin(roles, ["controls", role])[:, None])

        for coding, role in sorted(self.codings, key=_controls_then_coarser):
            dummies = self.dummies(coding)
            own_marks = dummies.sums(directions)
            varies = np.linalg.norm(own_marks, axis=1) > _NOTHING * np.sqrt(dummies.squares())
            places = np.where(varies, copied(own_marks, role), NOWHERE)
            above = [c.places for c in categories if c.role in ("controls", role) and _is_coarser(c.coding, coding)]
            if coding.values is not None:
                above.append(copied(own_marks.sum(axis=0, keepdims=True), role))
            category = Category(coding, role, places, np.setdiff1d(np.concatenate([[NOWHERE], *above]), NOWHERE))

            absent = np.flatnonzero(varies & (places == NOWHERE))
            for level, coefficients in zip(absent, self._spanning(category, absent).T, strict=True):
                places[level] = copied(own_marks[[level]], role)[0]
                if places[level] == NOWHERE and coefficients.any():
                    places[level] = len(roles)
                    omitted = np.column_stack([omitted, coefficients])
                    marks = np.vstack([marks, own_marks[level]])
                    roles.append(role)
            categories.append(category)
        return Completed(categories, omitted, roles)

    def dummies(self, coding: Coding) -> Dummies:
        """Those of all its levels, times √weight."""
        values = self.constant if coding.values is None else self.constant * coding.values
        return Dummies(coding.codes, values, int(coding.codes.max()) + 1)

    def _spanning(self, category: Category, levels: Ints) -> Floats:
        """The coefficients that give some levels' dummies from the category's columns, or zeros if none do."""
        n, width = self.columns.shape
        coefficients = np.zeros((width, len(levels)))
        related = np.intersect1d(np.r_[category.places, category.above], np.arange(width))
        if not len(levels) or not len(related):
            return coefficients
        dummies = self.dummies(category.coding)
        every = Columns(np.empty((n, 0)), self.columns.effects, [dummies], np.zeros(dummies.levels, int))
        given, wanted = self.columns.select(related), every.select(levels)
        cross, squares = given.products(wanted), wanted.gram().diagonal()
        gram = given.gram()
        used = unspanned(gram)
        slopes = np.zeros_like(cross)
        slopes[used] = np.linalg.solve(gram[np.ix_(used, used)], cross[used])
        is_spanned = (slopes * cross).sum(axis=0) > (1 - _NOTHING) * squares
        coefficients[related] = slopes * is_spanned / (np.sqrt(squares / n) if self.standardize else 1)
        return coefficients


def unspanned(gram: Floats) -> Bools:
    """The dummies that earlier ones do not span. It starts from the null space, to be quick for thousands of levels."""
    from scipy.linalg import solve_triangular
    from scipy.linalg.lapack import dpstrf

    scale = np.sqrt(gram.diagonal())
    factor, order, rank, _ = dpstrf(gram / scale / scale[:, None], tol=SPANNED_BELOW)
    null = np.empty((len(gram), len(gram) - rank))
    null[order - 1] = np.vstack([solve_triangular(factor[:rank, :rank], -factor[:rank, rank:]), np.eye(null.shape[1])])
    is_unspanned = np.ones(len(gram), bool)
    while null.size:
        last = np.flatnonzero(np.abs(null).max(axis=1) > _NOTICEABLE)[-1]
        pivot = np.abs(null[last]).argmax()
        null = np.delete(null - np.outer(null[:, pivot], null[last] / null[last, pivot]), pivot, axis=1)[:last]
        is_unspanned[last] = False
    return is_unspanned


def _controls_then_coarser(entry: tuple[Coding, str]) -> tuple[bool, int]:
    coding, role = entry
    return role != "controls", int(np.count_nonzero(np.bincount(coding.codes)))


def _parallel(marks: Floats, others: Floats) -> Ints:
    """For each row of `marks`, the row of `others` that is parallel to it, or `NOWHERE`."""
    units = others / positive(np.linalg.norm(others, axis=1, keepdims=True))
    places = np.array([np.abs(units @ mark).argmax() for mark in marks])
    are_parallel = np.abs((units[places] * marks).sum(axis=1)) > _PARALLEL_FROM * np.linalg.norm(marks, axis=1)
    return np.where(are_parallel, places, NOWHERE)


def _is_coarser(coarse: Coding, fine: Coding) -> bool:
    """Whether each dummy of `coarse` is a sum of dummies of `fine`."""

    def holds(rows: slice) -> bool:
        if coarse.values is None or fine.values is None:
            are_alike = coarse.values is fine.values
        else:
            are_alike = np.array_equal(coarse.values[rows], fine.values[rows])
        within = np.zeros(int(fine.codes[rows].max()) + 1, coarse.codes.dtype)
        within[fine.codes[rows]] = coarse.codes[rows]
        return are_alike and np.array_equal(within[fine.codes[rows]], coarse.codes[rows])

    return holds(slice(_GLIMPSED)) and holds(slice(None))


@dataclass(frozen=True, eq=False)
class Content:
    """A sample's values as it was prepared. Samples that an audit rebuilds from it keep its order."""

    y: Floats
    categories: Categories
    kept: Ints
    """The places of the controls that are never penalised."""
    blocks: Ints
    """Those of the errors' `Dependence`."""

    @cached_property
    def row_ranks(self) -> Ints:
        """Each row's place in an order that ignores how the rows, columns and levels are arranged, named and scaled.

        Stages are reused for another regressor or outcome while this order stays. So it reads the exogenous columns
        first, and the others only while rows that differ still tie, as the cases of two judges with equal records do.
        """
        columns = self.categories.columns
        is_endogenous = np.array(self.categories.roles) == "endogenous"
        is_plain, sets = self._plain_and_coded(~is_endogenous)
        sets += [*columns.effects.sets, *(Dummies(c, np.ones(len(c)), int(c.max()) + 1) for c in self.blocks)]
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
        is_plain = np.r_[is_read, np.zeros(len(roles) - len(is_read), bool)]
        sets = {}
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
