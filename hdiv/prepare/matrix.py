"""All of a model's columns, formed and scaled, before any is dropped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.prepare.codes import scaled_set
from hdiv.prepare.rows import UsedRows
from hdiv.prepare.scaling import Scaling, standardise
from hdiv.prepare.stored_dummies import stored_dummies, support
from hdiv.prepare.terms import ROLES, Dummy, Term
from hdiv.solve.columns import DENSE, Columns
from hdiv.solve.dummies import Dummies, DummyProjection
from hdiv.solve.projection import NEGLIGIBLE
from hdiv.solve.scratch import mapped_matrix


@dataclass(frozen=True)
class Matrix:
    """[outcome, endogenous, controls, instruments], with an entry for each column in all the other fields."""

    columns: Columns
    names: Sequence[str]
    roles: Sequence[str]
    scaling: Scaling
    dummies: Mapping[int, Dummy | None]
    """The columns that are dummies of a category. A stored instrument that is such a dummy times a number has None."""
    raw: Floats
    """The outcome and the endogenous regressors as they were given, if they were asked for."""

    def place(self, columns: Sequence[int] | int) -> Ints:
        """Where some dense columns are in the dense block."""
        return (np.cumsum(self.columns.is_dense) - 1)[columns]

    def compact(self, live: Sequence[int], standardize: bool) -> Columns:
        """Only the live columns, moved up within the dense block, and without `standardize` in their own units."""
        whole = self.columns
        dense = [j for j in live if whole.is_dense[j]]
        for target, (j, source) in enumerate(zip(dense, self.place(dense), strict=True)):
            if target != source or not standardize:
                whole.dense[:, target] = whole.dense[:, source] * (1 if standardize else self.scaling.scales[j])
        coded = whole.select(np.array([j for j in live if not whole.is_dense[j]], int))
        sets = list(coded.sets)
        for s, dummies in enumerate(sets if not standardize else ()):
            scales = self.scaling.scales[live][~whole.is_dense[live]][coded.set_of == s]
            sets[s] = dummies._replace(values=dummies.values * scales[dummies.codes])
        set_of = np.full(len(live), DENSE)
        set_of[~whole.is_dense[live]] = coded.set_of
        return Columns(whole.dense[:, : len(dense)], whole.effects, sets, set_of)


def form_matrix(
    terms: Sequence[Term], roles: Sequence[str], sets: list[list[int]], rows: UsedRows, on_disk: bool, with_raw: bool
) -> Matrix:
    """The terms at the places in `sets` stay codes. The others are formed one at a time."""
    n, names = len(rows.numbers), [term.name for term in terms]
    set_of = np.full(len(terms), DENSE)
    for s, places in enumerate(sets):
        set_of[places] = s
    dense = np.flatnonzero(set_of == DENSE)
    block = mapped_matrix(n, len(dense)) if on_disk else np.empty((n, len(dense)), order="F")
    for column, j in zip(block.T, dense.tolist(), strict=True):
        column[:] = terms[j].values()

    dummies = _dummies(terms, roles, dict(zip(dense.tolist(), block.T, strict=True)))
    raw = block[:, : (1 + roles.count("endogenous")) * with_raw].copy()
    found = standardise(block, [names[j] for j in dense], rows)

    effects = [Dummies(codes, found.constant, int(codes.max()) + 1) for codes in rows.effects.values()]
    projection = DummyProjection(effects or [Dummies(np.zeros(n, np.int8), found.constant, 1)])
    means, scales, tolerances, span_tolerances = np.full((4, len(terms)), NEGLIGIBLE)
    means[dense], scales[dense] = found.means, found.scales
    tolerances[dense], span_tolerances[dense] = found.tolerances, found.span_tolerances
    flat = {int(dense[j]): reason for j, reason in found.flat.items()}
    scaled = [scaled_set([terms[j] for j in places], found.constant, projection) for places in sets]
    for places, one in zip(sets, scaled, strict=True):
        means[places], scales[places] = one.means, one.scales
        flat |= {places[j]: reason for j, reason in one.flat.items()}
    columns = Columns(block, projection, [one.dummies for one in scaled], set_of)
    scaling = Scaling(means, scales, tolerances, span_tolerances, found.constant, flat)
    return Matrix(columns, names, roles, scaling, dummies, raw)


def _dummies(terms: Sequence[Term], roles: Sequence[str], formed: Mapping[int, Floats]) -> dict[int, Dummy | None]:
    """Those that the model makes, and those that the data hold. `formed` has the raw values of the dense columns."""
    found: dict[int, Dummy | None] = {}
    for role in ROLES[1:]:
        own = {j: term.dummy for j, term in enumerate(terms) if roles[j] == role}
        made = {j: dummy for j, dummy in own.items() if dummy}
        supports = {j: marked for j in own if j not in made and (marked := support(formed[j], role == "instruments"))}
        known = list(dict.fromkeys(dummy.coding for dummy in made.values()))
        found |= made | stored_dummies(supports, known, len(formed[0]))
    return found
