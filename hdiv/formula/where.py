"""`where`: the rows for which a condition is true.

A comparison with a missing value is neither true nor false, as in SQL and in R's `subset`, so `x != 1` and
`not x == 1` both leave out rows that lack x.
"""

import ast
import keyword
import operator
import re
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.arrays import BooleanArray

from hdiv.arrays import Bools
from hdiv.errors import InputError, Notice
from hdiv.formula.comparisons import Side
from hdiv.formula.evaluation import IN_WHERE, STRING, Evaluator, Vocabulary, links_of
from hdiv.read.labels import similar_labels
from hdiv.read.names import Names, UnknownName
from hdiv.read.table import ColumnError, DataTable
from hdiv.read.used import Form, UsedColumns

# As in Stata, R and pandas' query, these bind less tightly than comparisons.
_WORDS = {"&": " and ", "|": " or ", "~": " not ", "!": " not ", "\n": " ", "\r": " "}
_SYMBOLS = re.compile(rf"{STRING}|&&?|\|\|?|[~!](?!=)|[\r\n#]")
_EXAMPLE = (
    "Write it like \"age < 80 and region != 'west'\", with == for equality, labels and dates in quotes, and "
    "`backticks` round a name with spaces or symbols."
)


class Picked(NamedTuple):
    """What `where` says of each row."""

    rows: Bools
    unknown: Bools
    """The rows where a missing value leaves the condition neither true nor false."""
    with_gaps: Sequence[str]
    has_any: Bools
    """The rows with a value in any column that the condition reads."""
    notices: Sequence[Notice]


class Where:
    """Parsing reads no rows."""

    def __init__(self, text: str, names: Names) -> None:
        self.text = text
        self._vocabulary = Vocabulary(names, "where", IN_WHERE)
        plain = _SYMBOLS.sub(self._in_words, self._vocabulary.plain(text))
        try:
            self._tree = ast.parse(plain.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._unreadable() from None
        try:
            self.uses = list(dict.fromkeys(self._vocabulary.uses(self._tree)))
        except RecursionError:
            raise self._unreadable() from None
        except UnknownName as error:
            raise InputError(f"{error} If it is a label, put it in quotes.", error.cells) from None
        if not self.uses:
            raise InputError(f"where={text!r:.200} names no column. {_EXAMPLE}")

    def pick(self, table: DataTable) -> Picked:
        try:
            columns = UsedColumns(table, self.uses)
        except ColumnError as error:
            raise InputError(f"{error} In where, put a label or a date in quotes.", error.cells) from None
        truth = _Judge(self._vocabulary, columns).truth(self._tree)
        rows = truth.to_numpy(bool, na_value=False)
        unknown = truth.isna()
        if not rows.any():
            gaps = f" It meets a missing value in {unknown.sum():,}." if unknown.any() else ""
            raise InputError(f"where={self.text!r:.200} is true in none of the {len(unknown):,} rows.{gaps}")
        notices = list(similar_labels(columns.categoricals()))
        return Picked(rows, unknown, list(columns.gaps.counts), columns.gaps.has_any, notices)

    def _in_words(self, match: re.Match[str]) -> str:
        if match[0] == "#":  # Python would pass over the rest as a comment
            raise self._unreadable()
        return _WORDS.get(match[0][0], match[0])

    def _unreadable(self) -> InputError:
        return InputError(f"Cannot read where={self.text!r:.200}. {_EXAMPLE}")


def picking(column: str, label: str, within: str | None = None) -> str:
    """The `where` that picks one label of a column, among the rows that `within` picks."""
    if "`" in column:
        raise InputError(f"where cannot name the column {column!r}, because it has a backtick. Rename it.")
    is_plain = re.fullmatch(r"[A-Za-z_]\w*", column, re.ASCII) and not keyword.iskeyword(column)
    condition = f"{column if is_plain else f'`{column}`'} == {label!r}"
    return f"({within}) and {condition}" if within else condition


class _Judge(Evaluator):
    """Notes the rows in which a comparison meets a missing value."""

    _unknown: Bools = False

    def truth(self, node: ast.expr) -> BooleanArray:
        """True, false or missing in each row. pandas joins these as SQL does."""
        match node:
            case ast.BoolOp(op=word, values=conditions):
                join = operator.and_ if isinstance(word, ast.And) else operator.or_
                return reduce(join, map(self.truth, conditions))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ~self.truth(operand)
            case ast.Compare(ops=[_, _, *_]):
                links = (ast.Compare(left, [relation], [right]) for left, relation, right in links_of(node))
                return reduce(operator.and_, map(self.truth, links))
        assert self._columns is not None
        self._unknown = np.zeros(self._columns.total, bool)
        holds = np.full(self._columns.total, self.condition(node))
        return BooleanArray(holds, self._unknown)

    def column(self, variable: str, form: Form) -> Any:
        values = super().column(variable, form)
        self._unknown = self._unknown | pd.isna(values)
        return values

    def side(self, node: ast.AST, other: ast.AST) -> Side:
        side = super().side(node, other)
        self._unknown = self._unknown | pd.isna(side.values)
        return side

    def is_missing(self, node: ast.AST) -> Bools:
        before = self._unknown
        found = super().is_missing(node)
        self._unknown = before
        return found

    def unknown_label(self, error: InputError) -> None:
        raise InputError(f"In where, {error}", error.cells)
