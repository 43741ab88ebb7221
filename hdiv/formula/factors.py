"""From a formula's terms to columns: the factors that a term multiplies, which of their dummies it needs, and their
products. Time and memory grow with the rows plus the columns, never their product.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.utils.cast import as_columns

from hdiv.arrays import Floats, Ints
from hdiv.errors import InputError, listing
from hdiv.formula.evaluation import Evaluator, Vocabulary
from hdiv.formula.operators import MAX_TERMS
from hdiv.formula.terms import Coding, Term, dummy_term
from hdiv.memory import check_room
from hdiv.read.labels import Levels, number_label
from hdiv.read.used import MAX_COLUMNS, Form, UsedColumns, can_hold

MAX_CATEGORIES = 10
"""In one interaction, which has two pieces for each."""
MAX_LISTED_CELLS = 30_000
"""An interaction with more cells than this gets terms only for those that have rows."""
_MAX_STEPS = 200_000
"""A step lists one piece, or compares a few. This many take about a second."""


@dataclass(frozen=True, eq=False)
class CodedFactor:
    name: str
    codes: Ints
    labels: Sequence[str]
    base: int = 0
    spans_intercept: bool = True

    def column_names(self, is_reduced: bool) -> dict[int, str]:
        if not is_reduced:
            return {level: f"{self.name}[{label}]" for level, label in enumerate(self.labels)}
        return {level: f"{self.name}[T.{label}]" for level, label in enumerate(self.labels) if level != self.base}


@dataclass(frozen=True, eq=False)
class Numbers:
    name: str
    column: Callable[[int], Floats]
    fields: Sequence[Any] | None = None
    """What tells its columns apart, if it is a basis such as poly(x, 3)."""
    base: int | None = None
    spans_intercept: bool = False

    def column_names(self, is_reduced: bool) -> dict[int, str]:
        if self.fields is None:
            return {0: self.name}
        omitted = self.base if is_reduced else None
        return {j: f"{self.name}[{field}]" for j, field in enumerate(self.fields) if j != omitted}

    def has_square(self) -> bool:
        """The square of a column with two values is that column again, up to a shift and a scale."""
        return self.fields is not None or len(pd.unique(self.column(0))) > 2


Factor: TypeAlias = CodedFactor | Numbers


class FactorMaker:
    def __init__(self, vocabulary: Vocabulary, columns: UsedColumns, width: int) -> None:
        """`width` is about how many columns all the factors have."""
        self.evaluator = Evaluator(vocabulary, columns)
        self._vocabulary = vocabulary
        self._columns = columns
        # Of data too large to hold, keep only the last few results: a basis is asked for a column at a time.
        self._evaluate = lru_cache(None if can_hold(len(columns.rows), width) else 2)(self._numbers_by_field)

    def factor(self, node: ast.expr, name: str) -> Factor:
        name = re.sub(r"(?<=\d)\.0(?=\])", "", name)
        match node:
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self.factor(inner, name)
            case ast.Call(func=ast.Name(id="C")):
                return self._declared(node, name)
            case ast.Name(id=variable):
                column = self._vocabulary.column(variable)
                if self._columns.is_categorical(column):
                    return _categories(name, self._columns.get(column))
                return Numbers(name, lambda _: self._columns.get(column))
        fields, metadata = self._evaluate(node)
        spans_intercept = metadata is not None and metadata.spans_intercept
        return Numbers(
            name,
            partial(self._column, node),
            None if None in fields else list(fields),
            base=0 if spans_intercept else None,
            spans_intercept=spans_intercept,
        )

    def _column(self, node: ast.expr, j: int) -> Floats:
        return list(self._evaluate(node)[0].values())[j]

    def _numbers_by_field(self, node: ast.expr) -> tuple[dict[Any, Floats], Any]:
        values = self._varying(node)
        found = as_columns(values)
        fields = found if isinstance(found, dict) else {None: found}
        if any(np.ndim(column) != 1 for column in fields.values()):
            raise self._vocabulary.error(f"cannot use {self._vocabulary.show(node)}, which is a basis of a basis")
        columns = {field: np.asarray(column, float) for field, column in fields.items()}
        return columns, getattr(values, "__formulaic_metadata__", None)

    def _varying(self, node: ast.expr, form: Form = Form.VALUES) -> Any:
        values = self.evaluator.value(node, form)
        if np.isscalar(values):
            raise self._vocabulary.error(f"has the term {self._vocabulary.show(node)}, which names no column")
        return values

    def _declared(self, call: ast.Call, name: str) -> Factor:
        """C(x), with its options."""
        options = self._vocabulary.options(call)
        shown = self._vocabulary.show(call.args[0])
        values = self._varying(call.args[0], Form.CATEGORIES)
        found = _categories(name, values) if isinstance(values, pd.Categorical) else self._coded(name, values, shown)
        if options.get("levels") is not None:
            found = self._in_order(found, options["levels"], shown)
        spans_intercept = bool(options.get("spans_intercept", True))
        contrasts = options.get("contrasts") or {}
        if not isinstance(contrasts, dict):
            return _contrasted(found, contrasts, spans_intercept)
        base = len(found.labels) - 1 if contrasts.get("is_last") else 0
        if contrasts.get("base") is not None:
            levels = Levels(found.labels)
            if (base := _level(levels, contrasts["base"], shown)) < 0 or base not in found.codes:
                raise levels.never_occurs(contrasts["base"], f"the used rows of {shown}", "The base level ")
        return CodedFactor(name, found.codes, found.labels, base, spans_intercept)

    def _coded(self, name: str, values: Any, shown: str) -> CodedFactor:
        if isinstance(values, dict) or values.ndim != 1:
            raise self._vocabulary.error(f"cannot make categories of {shown}, which has several columns")
        self._columns.check_finite(values, name)
        codes, distinct = pd.factorize(values, sort=True)
        return CodedFactor(name, codes, list(map(str if values.dtype == bool else number_label, distinct)))

    def _in_order(self, found: CodedFactor, wanted: Any, shown: str) -> CodedFactor:
        if not isinstance(wanted, list):
            raise self._vocabulary.error(f"needs a list in levels=, such as ['north', 'south'], and not {wanted!r}")
        levels = Levels(found.labels)
        places = np.full(len(found.labels), -1)
        labels = []
        for place, constant in enumerate(wanted):
            if (level := _level(levels, constant, shown)) >= 0:
                places[level] = place
            elif place == 0:
                self.evaluator.unknown_label(levels.never_occurs(constant, shown, "The first level, "))
            labels.append(found.labels[level] if level >= 0 else re.sub(r"(?<=\d)\.0$", "", str(constant)))
        if len(set(labels)) < len(labels):
            raise self._vocabulary.error(f"names a level of {shown} twice in levels=")
        if left_out := [found.labels[level] for level in np.flatnonzero(places < 0).tolist()]:
            raise InputError(
                f"{shown} has {listing(left_out)}, which levels= leaves out. List every level, or leave out those "
                "rows with where=. To choose only the base, write C(x, contr.treatment(base=...)).",
                cells=[listing(left_out)],
            )
        return CodedFactor(found.name, places[found.codes], labels)


def _categories(name: str, column: Any) -> CodedFactor:
    return CodedFactor(name, column.codes, column.categories.tolist())


def _level(levels: Levels, constant: Any, shown: str) -> int:
    """-1 if there is none."""
    found = levels.find(constant) or levels.find_number(str(constant))
    if len(found) > 1:
        spellings = listing(levels.labels[level] for level in found)
        message = f"{constant!r} could mean {spellings} in {shown}. Write the label in quotes, as the data do."
        raise InputError(message, cells=[spellings])
    return found[0] if found else -1


def _contrasted(found: CodedFactor, contrasts: Any, spans_intercept: bool) -> Numbers:
    try:
        matrix = np.array(contrasts, float)
    except (TypeError, ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or len(matrix) != len(found.labels):
        raise InputError(
            f"{found.name!r} needs a row of contrasts for each of its {len(found.labels)} levels. To choose the base "
            "level, write C(x, contr.treatment(base='north'))."
        )
    fields = range(1, matrix.shape[1] + 1)
    return Numbers(found.name, lambda j: matrix[found.codes, j], fields, spans_intercept=spans_intercept)


class Part(NamedTuple):
    factor: Factor
    is_reduced: bool


Piece: TypeAlias = tuple[Part, ...]


class Span:
    """What the terms so far span, starting from the intercept.

    These are the rules of patsy and formulaic. A category spans the intercept and its dummies but the base, so the term
    g:x spans the pieces x and g⁻:x, where g⁻ is g without its base level. Pieces that earlier terms span are left out,
    and two that differ by one reduced category are joined again into one with all of that category's dummies.
    """

    def __init__(self, earlier: "Span | None" = None) -> None:
        self._pieces: set[frozenset[Part]] = {frozenset()} if earlier is None else set(earlier._pieces)
        self._steps = 0

    def add(self, factors: Sequence[Factor]) -> list[Piece]:
        """The pieces that a term adds."""
        categories = sum(factor.spans_intercept for factor in factors)
        self._spend(2**categories if categories <= MAX_CATEGORIES else _MAX_STEPS + 1)
        choices = [[(Part(f, True),), ()] if f.spans_intercept else [(Part(f, False),)] for f in factors]
        pieces = [sum(choice, ()) for choice in product(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in self._pieces]
        self._pieces.update(map(frozenset, new))
        self._spend(len(new) ** 2 // 8)
        return _joined(new)

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MAX_STEPS:
            raise InputError(
                f"The formula interacts too many categories. The limit is {MAX_CATEGORIES} in one term, and fewer if "
                "there are many such terms. Use interactions of a lower order, or absorb='a^b^c'."
            )


def _joined(pieces: Iterable[Piece]) -> list[Piece]:
    kept: dict[frozenset[Part], Piece] = {}
    for piece in sorted(pieces, key=len):
        parts = frozenset(piece)
        smaller = {parts - {part}: part for part in piece if part.is_reduced}
        partner = next((key for key in kept if key in smaller), None)
        if partner is None:
            kept[parts] = piece
            continue
        del kept[partner]
        whole = tuple(Part(part.factor, False) if part == smaller[partner] else part for part in piece)
        kept = {frozenset(joined): joined for joined in _joined([*kept.values(), whole])}
    return list(kept.values())


class Cells(NamedTuple):
    codes: Ints
    """Each row's cell."""
    levels: Ints
    """Shape (categories, cells): each cell's level in each category."""


class ProductMaker:
    """Makes the terms of one formula."""

    def __init__(self, columns: UsedColumns) -> None:
        self._columns = columns
        self._cells: dict[tuple[CodedFactor, ...], Cells] = {}
        self._count = 0
        self._numbers = 0
        self.empty_cells: dict[str, int] = {}
        """For each term of the formula, the cells that were passed over."""

    def count(self, piece: Piece, source: str) -> None:
        """Refuse a formula with too many columns, before any is named."""
        numbers = math.prod(len(part.factor.column_names(part.is_reduced)) for part in _numeric(piece))
        self._numbers += numbers
        self._count += numbers * len(self._wanted_cells(piece))
        if self._count > MAX_COLUMNS or self._numbers > MAX_TERMS:
            raise InputError(
                f"With {source!r}, the formula passes the limit of {MAX_COLUMNS:,} columns, or of {MAX_TERMS:,} that "
                "are not dummies. Use fewer interactions, or absorb= for categories that are only controls."
            )

    def terms(self, piece: Piece, source: str, scale: float) -> list[Term]:
        """In formulaic's order, where the first factor varies fastest."""
        names = {part: part.factor.column_names(part.is_reduced) for part in piece}
        numeric = _numeric(piece)
        categorical = [part for part in piece if part not in numeric]
        cells = self._crossed(piece)
        wanted = self._wanted_cells(piece)
        if passed_over := math.prod(len(names[part]) for part in categorical) - len(wanted):
            self.empty_cells[source] = self.empty_cells.get(source, 0) + passed_over
        levels = cells.levels[:, wanted].T.tolist()
        where = [[*numeric, *categorical].index(part) for part in piece]
        placed = []
        for fields in product(*(names[part] for part in numeric)):
            multiplier = partial(_multiply, [part.factor for part in numeric], fields, scale)
            is_scaled = categorical and (numeric or scale != 1)
            coding = self._coding(cells, multiplier(), source) if is_scaled else Coding(cells.codes)
            for cell, cell_levels in zip(wanted.tolist(), levels, strict=True):
                chosen = [*fields, *cell_levels]
                place = [chosen[j] for j in where]
                name = ":".join([names[part][j] for part, j in zip(piece, place, strict=True)])
                term = dummy_term(name, source, coding, cell) if categorical else Term(name, source, multiplier)
                placed.append((place[::-1], term))
        return [term for _, term in sorted(placed, key=operator.itemgetter(0))]

    def _coding(self, cells: Cells, multiplier: Floats, source: str) -> Coding:
        values = np.broadcast_to(multiplier, len(cells.codes))
        self._columns.check_finite(values, source)
        return Coding(cells.codes, values)

    def _wanted_cells(self, piece: Piece) -> Ints:
        """The cells in which no reduced category is at its base."""
        levels = self._crossed(piece).levels
        is_wanted = np.ones(levels.shape[1], bool)
        categorical = [part for part in piece if isinstance(part.factor, CodedFactor)]
        for part, level in zip(categorical, levels, strict=True):
            if part.is_reduced:
                is_wanted &= level != part.factor.base
        return np.flatnonzero(is_wanted)

    def _crossed(self, piece: Piece) -> Cells:
        categories = tuple(part.factor for part in piece if isinstance(part.factor, CodedFactor))
        if categories not in self._cells:
            self._cells[categories] = _cross(categories)
            if len(self._cells) % 64 == 0:
                check_room(sum(cells.codes.nbytes for cells in self._cells.values()), "The formula's interactions")
        return self._cells[categories]


def _cross(categories: Sequence[CodedFactor]) -> Cells:
    if not categories:
        return Cells(np.zeros(0, np.int8), np.zeros((0, 1), np.intp))
    codes = categories[0].codes
    levels = np.arange(len(categories[0].labels))[None, :]
    lists_all = math.prod(len(category.labels) for category in categories) <= MAX_LISTED_CELLS
    for category in categories[1:]:
        so_far = levels.shape[1]
        codes = category.codes.astype(np.int64) * so_far + codes
        if lists_all:
            pairs = np.arange(so_far * len(category.labels))
        else:
            codes, pairs = pd.factorize(codes)
        levels = np.vstack([levels[:, pairs % so_far], pairs // so_far])
    return Cells(codes.astype(np.min_scalar_type(-levels.shape[1] - 1), copy=False), levels)


def _numeric(piece: Piece) -> list[Part]:
    return [part for part in piece if isinstance(part.factor, Numbers)]


def _multiply(factors: Sequence[Any], fields: Sequence[int], scale: float) -> Any:
    """The product of one column of each factor. With no factors it is `scale` itself."""
    with np.errstate(all="ignore"):
        return math.prod((factor.column(j) for factor, j in zip(factors, fields, strict=True)), start=scale)
