"""The values of checked expressions. Labels are compared once for each level, and never as floats."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hdiv.arrays import Bools
from hdiv.errors import InputError, Notice
from hdiv.formula.syntax import ELEMENTWISE, Vocabulary, argument_form, basis_width, comparisons, form_beside
from hdiv.memory import check_room
from hdiv.read.labels import Levels, as_dates, as_numbers, first_days
from hdiv.read.numbers import as_typed
from hdiv.read.used import Form, UsedColumns

_ELEMENTWISE = {name: getattr(np, name.replace("asinh", "arcsinh")) for name in ELEMENTWISE}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_RELATIONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PERIODS = [re.compile(rf"\d{{4}}{period}") for period in (r"-\d\d", r"W\d\d", "Q[1-4]", "H[12]")]
"""Months, weeks, quarters and half-years. Those of one kind are in order as texts."""

OnUnknown: TypeAlias = Callable[[InputError], None]
"""Is told of a label that never occurs."""


class Side(NamedTuple):
    values: Any
    shown: str
    precision: np.dtype

    @property
    def has_labels(self) -> bool:
        return isinstance(self.values, pd.Categorical)

    @property
    def labels(self) -> list[str]:
        return self.values.categories.tolist() if self.has_labels else [str(self.values)]

    @property
    def days(self) -> list[str]:
        """A column's month counts as its first day. A constant's does not, since <= would leave out the others."""
        return first_days(self.labels) if self.has_labels else self.labels

    def by_row(self, by_level: Any) -> Any:
        return by_level[self.values.codes] if self.has_labels else by_level[0]


class Evaluator:
    """Gives numbers, truth values or categories, one for each row, or a constant."""

    def __init__(self, vocabulary: Vocabulary, columns: UsedColumns | None) -> None:
        self.vocabulary = vocabulary
        self._columns = columns
        self._reads_decimals = False
        self.notices: list[Notice] = []

    def value(self, node: ast.AST, form: Form = Form.VALUES) -> Any:
        try:
            with np.errstate(all="ignore"):  # log(0) and its like are reported by name later
                return self._exact_value(node, form) if form is Form.CATEGORIES else self._value(node, form)
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError, IndexError) as error:
            raise self.vocabulary.error(f"cannot work out {self.vocabulary.show(node)}: {error}", str(error)) from None

    def condition(self, node: ast.AST) -> Bools:
        """True and false may also be written as 1 and 0."""
        values = self.value(node)
        if _is_truth(values):
            return values
        if _is_text(values) or not np.all((values == 0) | (values == 1) | np.isnan(values)):
            raise self.vocabulary.error(
                f"needs a condition in place of {self.vocabulary.show(node)}. Compare it, as in x > 0 or "
                "region in ['north', 'south']"
            )
        return np.equal(values, 1)

    def column(self, variable: str, form: Form) -> Any:
        assert self._columns is not None
        values = self._columns.get(self.vocabulary.column(variable), form)
        if self._reads_decimals and (precision := self._precision(variable, values)) != np.float64:
            return as_typed(values.astype(precision))
        return values

    def side(self, node: ast.AST, other: ast.AST) -> Side:
        values = self._exact_value(node, form_beside(other))
        precision = self._precision(node.id, values) if isinstance(node, ast.Name) else np.dtype(float)
        return Side(values, self.vocabulary.show(node), precision)

    def is_missing(self, node: ast.AST) -> Bools:
        return pd.isna(self._value(node, Form.EITHER))

    def unknown_label(self, error: InputError) -> None:
        self.notices.append(Notice("unknown_label", str(error)))

    def _exact_value(self, node: ast.AST, form: Form) -> Any:
        """Where ties matter, arithmetic takes single precision as the decimals that it stands for."""
        outer = self._reads_decimals
        self._reads_decimals = not isinstance(node, ast.Name)
        values = self._value(node, form)
        self._reads_decimals = outer
        return values

    def _precision(self, variable: str, values: Any) -> np.dtype:
        assert self._columns is not None
        return np.dtype(float) if _is_text(values) else self._columns.stored_as[self.vocabulary.column(variable)]

    def _value(self, node: ast.AST, form: Form = Form.VALUES) -> Any:
        match node:
            case ast.Name(id=variable):
                return self.column(variable, form)
            case ast.Constant(value=constant):
                return constant
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return np.logical_not(self.condition(operand))
            case ast.UnaryOp(op=sign, operand=operand):
                numbers = self._numbers(self._value(operand), operand)
                return -numbers if isinstance(sign, ast.USub) else numbers
            case ast.BoolOp(op=word, values=conditions):
                join = np.logical_and if isinstance(word, ast.And) else np.logical_or
                return reduce(join, map(self.condition, conditions))
            case ast.BinOp():
                return self._arithmetic(node, self._value(node.left), self._value(node.right))
            case ast.Compare():
                return reduce(np.logical_and, (self._compare(*link) for link in comparisons(node)))
            case ast.Call(func=ast.Name(id=function)):
                return self._call(function, node)
        raise AssertionError("the expression was not checked")

    def _arithmetic(self, node: ast.BinOp, left: Any, right: Any) -> Any:
        shown = self.vocabulary.show
        if _is_truth(left) and _is_truth(right):
            if isinstance(node.op, ast.BitAnd | ast.Mult):
                return left & right
            # NumPy and formulaic read this + as `or`, and Stata and R as a count.
            if isinstance(node.op, ast.Add) and np.any(left & right):
                raise self.vocabulary.error(
                    f"adds conditions that can both hold, in {shown(node)}. Join them with `or`, or to count them "
                    "put 1 * before the first"
                )
            if isinstance(node.op, ast.BitOr | ast.Add):
                return left | right
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            raise self.vocabulary.error(f"cannot use {shown(node)}. Join conditions with `and` and `or`")
        left = self._numbers(left, node.left)
        right = self._numbers(right, node.right)
        if isinstance(node.op, ast.Pow) and np.isscalar(left) and np.isscalar(right):
            left = np.float64(left)  # type: ignore[arg-type]  # a tower of whole powers would never finish
        return _ARITHMETIC[type(node.op)](left, right)

    def _compare(self, left: ast.AST, relation: ast.cmpop, right: ast.AST) -> Bools:
        if isinstance(relation, ast.In | ast.NotIn):
            found = is_among(self.side(left, right), self.vocabulary.constant(right), self.unknown_label)
            return found if isinstance(relation, ast.In) else ~found
        return compare(self.side(left, right), relation, self.side(right, left), self.unknown_label)

    def _call(self, function: str, call: ast.Call) -> Any:
        if function == "missing":
            return self.is_missing(call.args[0])
        argument = self._value(call.args[0], argument_form(function))
        if function == "I":
            return argument
        if function == "C":
            raise self.vocabulary.error(f"cannot compute with {self.vocabulary.show(call)}. Remove the C()")
        numbers = self._numbers(argument, call.args[0])
        if function in _ELEMENTWISE:
            return _ELEMENTWISE[function](numbers)
        return self._transform(function, numbers, call)

    def _transform(self, function: str, numbers: Any, call: ast.Call) -> Any:
        """center, scale, poly and bs are formulaic's."""
        from formulaic.transforms import TRANSFORMS

        options = self.vocabulary.options(call)
        # Each of these holds its columns twice while it works.
        check_room(2 * 8 * np.size(numbers) * basis_width(options), self.vocabulary.show(call))
        return TRANSFORMS[function](numbers, **options)  # type: ignore[operator]

    def _numbers(self, values: Any, node: ast.AST) -> Any:
        if _is_text(values):
            raise self.vocabulary.error(
                f"computes with {self.vocabulary.show(node)}, which is text or categories. Compare it with a label, "
                "or use a column of numbers"
            )
        return values.astype(float) if _is_truth(values) else values


def _is_truth(values: Any) -> bool:
    return getattr(values, "dtype", None) == np.dtype(bool)


def _is_text(values: Any) -> bool:
    return isinstance(values, str | pd.Categorical)


def is_among(side: Side, members: Sequence[Any], on_unknown: OnUnknown) -> Bools:
    if not side.has_labels:
        if texts := [member for member in members if isinstance(member, str)]:
            raise _numbers_against_text(side, repr(texts[0]))
        return np.isin(side.values, np.array(members, side.precision))
    levels = Levels(side.labels)
    # The extra place is for missing values, whose code is -1.
    is_member = np.zeros(len(side.labels) + 1, bool)
    for member in members:
        found = levels.find(member)
        if not found:
            on_unknown(levels.never_occurs(member, side.shown))
        is_member[found] = True
    return side.by_row(is_member)


def compare(left: Side, relation: ast.cmpop, right: Side, on_unknown: OnUnknown) -> Bools:
    """The answer for a row with a missing value is arbitrary."""
    holds = _RELATIONS[type(relation)]
    is_equality = isinstance(relation, ast.Eq | ast.NotEq)
    for side, other in ((left, right), (right, left)):
        if is_equality and side.has_labels and np.isscalar(other.values):
            return holds(is_among(side, [other.values], on_unknown), True)
        if isinstance(other.values, str) and not side.has_labels:
            raise _numbers_against_text(side, other.shown)
    if not (left.has_labels or right.has_labels):
        return np.asarray(holds(*_as_floats(left, right)))[()]
    for side in (left, right):
        if side.has_labels and not side.labels:
            return np.zeros(len(side.values), bool)
    if any(isinstance(side.values, np.ndarray) for side in (left, right)):
        return holds(*_as_floats(left, right))
    keys = _keys([*left.labels, *right.labels], left, right, is_equality)
    ranks = pd.factorize(np.array(keys, object), sort=True)[0]
    return holds(left.by_row(ranks[: len(left.labels)]), right.by_row(ranks[len(left.labels) :]))


def _keys(labels: list[str], left: Side, right: Side, is_equality: bool) -> Sequence[Any]:
    """What the labels of both sides are ordered by: a category's own order, their dates, or their numbers."""
    if is_equality:
        return as_dates(left.days + right.days) or labels
    labelled = left if left.has_labels else right
    place = {label: i for i, label in enumerate(labelled.labels)}
    numbers = as_numbers(labels)
    if None not in numbers:
        return numbers
    if dates := as_dates(left.days + right.days):
        return dates
    if labelled.values.ordered and all(label in place for label in labels):
        return [place[label] for label in labels]
    if any(all(map(period.fullmatch, labels)) for period in _PERIODS):
        return labels
    other = right if labelled is left else left
    if as_dates(labelled.labels):
        raise InputError(f"{labelled.shown} holds dates, and {other.shown} is not one. Write it like '2020-12-31'.")
    if any(all(map(period.fullmatch, labelled.labels)) for period in _PERIODS):
        like = repr(labelled.labels[0])
        raise InputError(f"{labelled.shown} holds periods, and {other.shown} is not one. Write it like {like}.", [like])
    if labelled.values.ordered:
        stranger = next(label for label in labels if label not in place)
        error = Levels(labelled.labels).never_occurs(stranger, labelled.shown)
        raise InputError(str(error), cells=[*error.cells, repr(stranger)])
    if None not in as_numbers(labelled.labels) and not other.has_labels:
        raise InputError(f"{labelled.shown} holds numbers, and {other.shown} is not one. Compare it with a number.")
    word = repr(labels[numbers.index(None)])
    raise InputError(
        f"Cannot order {left.shown} and {right.shown}, because {word} is neither a number nor a date like "
        "2020-12-31. Use ==, != or `in` for labels, and rewrite a column of dates with the year first.",
        cells=[word],
    )


def _as_floats(left: Side, right: Side) -> list[Any]:
    """Both sides in the lesser precision: 0.3 in single is more than 0.3 in double."""
    precision = min(left.precision, right.precision)
    return [np.asarray(_numbers(side), precision) for side in (left, right)]


def _numbers(side: Side) -> Any:
    if not side.has_labels:
        return side.values
    numbers = as_numbers(side.labels)
    if None in numbers:
        word = repr(side.labels[numbers.index(None)])
        raise InputError(
            f"Cannot compare {side.shown} with numbers, because it holds {word}. Put a label in quotes.", cells=[word]
        )
    return side.by_row(np.array(numbers, float))


def _numbers_against_text(side: Side, text: str) -> InputError:
    return InputError(f"Cannot compare {side.shown} with the text {text}. Remove the quotes from a number or a column.")
