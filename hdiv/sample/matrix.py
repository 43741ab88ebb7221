"""All of a model's columns before any is dropped: centred, net of the effects, weighted and scaled."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.formula.terms import ROLES, Coding, Dummy, Term
from hdiv.linalg.columns import DENSE, Columns
from hdiv.linalg.dummies import Dummies, DummyProjection
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.linalg.tall import CELLS_AT_ONCE, mapped_matrix
from hdiv.read.used import check_finite
from hdiv.sample.rows import UsedRows
from hdiv.sample.stored_dummies import stored_dummies, support

_ROUNDING = 100 * np.finfo(float).eps
_NEGLIGIBLE_IF_UNROUNDED = 1e-10
_INSPECTED = 32
CODED_FROM = 2_000_000
"""Rows times dummies. Fewer are quicker dense."""
_SMALLEST_SET = 9
"""A smaller set is cheap dense, and as codes it would link blocks that are otherwise solved apart."""
_MOST_OFFSET = 10
"""Dummies times a number whose mean is so many times its spread, such as the year, need the digits of dense columns."""
_FLAT_BELOW = 1e-9
_MOST_UNABSORBED = 40
"""The search for curves needs the controls with their effects. Copies of more would take too much memory."""


class Scaling(NamedTuple):
    means: Floats
    scales: Floats
    spreads: Floats
    """The standard deviations before effects are absorbed. Coded columns have none."""
    tolerances: Floats
    """How far a scaled column may lie from another and still be its copy. Large means cost digits."""
    span_tolerances: Floats
    """How far it may lie from the span of other controls and still be in it. Far less, unless it was rounded."""
    constant: Floats
    flat: dict[int, str]
    """The columns with no variation left, and why."""


def effects_of(rows: UsedRows) -> DummyProjection:
    """The projection on the absorbed effects, or else on the intercept. Each dummy is times √weight."""
    constant = np.sqrt(_weights(rows))
    sets = [Dummies(codes, constant, int(codes.max()) + 1) for codes in rows.effects.values()]
    return DummyProjection(sets or [Dummies(np.zeros(len(constant), np.int8), constant, 1)])


def _weights(rows: UsedRows) -> Floats:
    """With mean 1."""
    weights = np.ones(len(rows.numbers)) if rows.weights is None else rows.weights / rows.weights.max()
    return weights / weights.mean()


def standardise(matrix: Floats, names: Sequence[str], rows: UsedRows, effects: DummyProjection) -> Scaling:
    """Centre, weight and scale the columns in place, net of the rows' `effects`. Each is treated alone."""
    n, width = matrix.shape
    weights, constant = _weights(rows), effects.first.values
    means, spreads, scales = np.zeros((3, width))
    negligible = np.array([NEGLIGIBLE if _is_rounded(column) else _NEGLIGIBLE_IF_UNROUNDED for column in matrix.T])
    step = max(CELLS_AT_ONCE // n, 1)
    for part in (slice(first, first + step) for first in range(0, width, step)):
        columns = matrix.T[part]
        largest = np.abs(columns).max(axis=1)
        for j in np.flatnonzero(~np.isfinite(largest)).tolist():
            check_finite(columns[j], names[part][j], rows.numbers)
        # A power of two, so that squares cannot overflow and no digit changes.
        units = np.ldexp(1.0, np.frexp(largest)[1] - 1)
        columns /= units[:, None]
        for _ in range(2):  # the second pass takes out what rounding left of a large mean
            shift = (columns if rows.weights is None else columns * weights).mean(axis=1)
            columns -= shift[:, None]
            means[part] += shift * units
        if rows.weights is not None:
            columns *= constant
        sizes = _root_mean_squares(columns)
        spreads[part] = sizes * units
        if rows.effects:
            for column in columns:
                column[:] = effects.absorb(column)
            sizes = _root_mean_squares(columns)
        columns /= np.where(sizes > 0, sizes, 1)[:, None]
        scales[part] = sizes * units
    noise = NEGLIGIBLE * spreads + _ROUNDING * np.abs(means)
    flat = {
        int(j): "constant" if spreads[j] <= noise[j] else "absorbed by the fixed effects"
        for j in np.flatnonzero(scales <= noise)
    }
    scales = np.where(scales > noise, scales, 1)
    lost_to_mean = _ROUNDING / 50 * np.abs(means)
    tolerances = (NEGLIGIBLE * spreads + lost_to_mean) / scales
    span_tolerances = (negligible * spreads + lost_to_mean) / scales
    return Scaling(means, scales, spreads, tolerances, span_tolerances, constant, flat)


def _root_mean_squares(columns: Floats) -> Floats:
    return np.sqrt((columns**2).mean(axis=1))


def _is_rounded(column: Floats) -> bool:
    """Whether a column looks as if it had been stored in single precision, or printed with a few digits."""
    values = column[:: max(len(column) // _INSPECTED, 1)]
    values = values[np.abs(values) < np.finfo(np.float32).max]
    is_single = bool((values.astype(np.float32) == values).all())
    if (values == np.rint(values)).all():
        return is_single and bool((np.abs(values) > 2**24).any())
    return is_single or all(float(f"{value:.12g}") == value for value in values.tolist())


class ScaledSet(NamedTuple):
    dummies: Dummies
    """Times √weight, and of mean square 1 once the effects are removed."""
    means: Floats
    scales: Floats
    flat: dict[int, str]


def coded_sets(terms: Sequence[Term], roles: Sequence[str], targets: Collection[str], rows: int) -> list[list[int]]:
    """The places of the terms that stay codes, set by set. Targets are dense."""
    members: dict[tuple[Coding, str], list[int]] = defaultdict(list)
    for place, (term, role) in enumerate(zip(terms, roles, strict=True)):
        if term.dummy is not None and role in ("controls", "instruments") and term.name not in targets:
            members[term.dummy.coding, role].append(place)
    sets = [places for (coding, _), places in members.items() if len(places) >= _SMALLEST_SET and _is_centred(coding)]
    return sets if rows * sum(map(len, sets)) > CODED_FROM else []


def _scaled_set(terms: Sequence[Term], constant: Floats, effects: DummyProjection) -> ScaledSet:
    """The same means and scales as `standardise` gives dense columns, from counts."""
    dummies = [term.dummy for term in terms if term.dummy is not None]
    coding, levels = dummies[0].coding, [dummy.level for dummy in dummies]
    column_of = np.full(max(*levels, int(coding.codes.max())) + 1, -1)
    column_of[levels] = np.arange(len(levels))
    codes = column_of[coding.codes]
    values = constant * (codes >= 0) * (1 if coding.values is None else coding.values)
    raw = Dummies(np.maximum(codes, 0), values, len(levels))

    n, squares = len(constant), raw.squares()
    means = raw.sums(constant[:, None])[:, 0] / n
    left = squares - effects.explained(raw)
    is_constant = squares - n * means**2 <= _FLAT_BELOW * squares
    is_flat = is_constant | (left <= _FLAT_BELOW * squares)
    flat = {int(j): "constant" if is_constant[j] else "absorbed by the fixed effects" for j in np.flatnonzero(is_flat)}
    scales = np.sqrt(np.where(is_flat, n, left) / n)
    return ScaledSet(raw._replace(values=values / scales[raw.codes]), means, scales, flat)


def _is_centred(coding: Coding) -> bool:
    return coding.values is None or abs(coding.values.mean()) <= _MOST_OFFSET * coding.values.std()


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
    unabsorbed: Mapping[int, np.ndarray]
    """By column, a few controls with their absorbed effects left in: centred, scaled and in single precision."""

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
        if not standardize:
            coded_scales = self.scaling.scales[live][~whole.is_dense[live]]
            for s, dummies in enumerate(coded.sets):
                scales = coded_scales[coded.set_of == s]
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
    raw_width = 1 + roles.count("endogenous") if with_raw else 0
    raw = block[:, :raw_width].copy()
    controls = [(j, column) for j, column in zip(dense.tolist(), block.T, strict=True) if roles[j] == "controls"]
    is_worth_holding = rows.effects and "endogenous" in roles and len(controls) <= _MOST_UNABSORBED and not on_disk
    unabsorbed = {j: _compact_copy(column) for j, column in controls} if is_worth_holding else {}
    effects = effects_of(rows)
    found = standardise(block, [names[j] for j in dense], rows, effects)

    means, scales, spreads, tolerances, span_tolerances = np.full((5, len(terms)), NEGLIGIBLE)
    means[dense], scales[dense], spreads[dense] = found.means, found.scales, found.spreads
    tolerances[dense] = found.tolerances
    span_tolerances[dense] = found.span_tolerances
    flat = {int(dense[j]): reason for j, reason in found.flat.items()}
    scaled = [_scaled_set([terms[j] for j in places], found.constant, effects) for places in sets]
    for places, one in zip(sets, scaled, strict=True):
        means[places], scales[places] = one.means, one.scales
        flat |= {places[j]: reason for j, reason in one.flat.items()}
    columns = Columns(block, effects, [one.dummies for one in scaled], set_of)
    scaling = Scaling(means, scales, spreads, tolerances, span_tolerances, found.constant, flat)
    return Matrix(columns, names, roles, scaling, dummies, raw, unabsorbed)


def _compact_copy(column: Floats) -> np.ndarray:
    with np.errstate(all="ignore"):  # `standardise` refuses what is not finite
        centred = column - column.mean()
        return np.nan_to_num((centred / np.abs(centred).max()).astype(np.float32), copy=False)


def _dummies(terms: Sequence[Term], roles: Sequence[str], formed: Mapping[int, Floats]) -> dict[int, Dummy | None]:
    """Those that the model makes, and those that the data hold. `formed` has the raw values of the dense columns."""
    found: dict[int, Dummy | None] = {}
    for role in ROLES[1:]:
        own = {j: term.dummy for j, term in enumerate(terms) if roles[j] == role}
        made = {j: dummy for j, dummy in own.items() if dummy}
        stored = (j for j in own if j not in made)
        supports = {j: marked for j in stored if (marked := support(formed[j], role == "instruments"))}
        known = list(dict.fromkeys(dummy.coding for dummy in made.values()))
        found |= made | stored_dummies(supports, known, len(formed[0]))
    return found
