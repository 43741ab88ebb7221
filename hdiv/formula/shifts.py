"""lag(), lead() and diff(): a unit's value so many steps of time away, which is missing across a gap.

They are formed on all the rows of the data, so a row that `where` leaves out, or that lacks another column, still gives
its value to its neighbours.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Bools, Floats, Ints
from hdiv.formula.evaluation import Evaluator, Vocabulary, is_shift
from hdiv.read.used import Form, UsedColumns


@dataclass(frozen=True)
class Timeline:
    """Each row's unit and whole step of time. No two rows share both, but for those that lack one, which have −1."""

    units: Ints
    steps: Ints

    def rows_before(self, periods: int) -> Ints:
        """For each row, that of its unit so many steps earlier, or −1."""
        placed = np.flatnonzero(self.steps >= 0)
        units, steps = self.units[placed], self.steps[placed]
        found = pd.MultiIndex.from_arrays([units, steps]).get_indexer(
            pd.MultiIndex.from_arrays([units, steps - periods])
        )
        sources = np.full(len(self.steps), -1)
        sources[placed] = np.where(found < 0, -1, placed[found])
        return sources

    def is_beyond(self, periods: int) -> Bools:
        """The rows whose shift lies before the first time of all, or after the last."""
        return (self.steps >= 0) & ((self.steps < periods) | (self.steps - periods > self.steps.max()))


class Shifted(NamedTuple):
    values: Floats
    is_missing: Bools
    is_beyond: Bools
    """Missing by design, at the ends of the panel."""


def outermost_shifts(node: ast.AST) -> list[ast.Call]:
    return (
        [node] if is_shift(node) else [call for part in ast.iter_child_nodes(node) for call in outermost_shifts(part)]
    )


def shifted_columns(
    vocabulary: Vocabulary, calls: Sequence[ast.Call], columns: UsedColumns, timeline: Timeline
) -> dict[str, Shifted]:
    shifter = _Shifter(vocabulary, columns, timeline)
    return {vocabulary.text(call): shifter.column_of(call) for call in calls}


class _Shifter(Evaluator):
    """Notes the rows in which an expression meets a missing value, since a comparison would hide one."""

    def __init__(self, vocabulary: Vocabulary, columns: UsedColumns, timeline: Timeline) -> None:
        super().__init__(vocabulary, columns)
        self._timeline = timeline
        self._is_missing = self._is_beyond = np.zeros(columns.total, bool)

    def column_of(self, call: ast.Call) -> Shifted:
        assert self._columns is not None
        inner = _Shifter(self.vocabulary, self._columns, self._timeline)
        values = inner.numbers(inner.value(call.args[0]), call.args[0])
        if np.isscalar(values):
            raise self.vocabulary.error(f"has the term {self.vocabulary.show(call)}, which names no column")
        periods = self.vocabulary.periods(call)
        sources = self._timeline.rows_before(periods)
        found = values[sources]
        is_missing = (sources < 0) | inner._is_missing[sources]
        is_beyond = self._timeline.is_beyond(periods) | ((sources >= 0) & inner._is_beyond[sources])
        if _is_difference(call):
            with np.errstate(invalid="ignore"):
                found = values - found
            is_missing, is_beyond = is_missing | inner._is_missing, is_beyond | inner._is_beyond
        return Shifted(np.where(is_missing, np.nan, found), is_missing, is_beyond)

    def shifted(self, call: ast.Call) -> Any:
        found = self.column_of(call)
        self._is_missing, self._is_beyond = self._is_missing | found.is_missing, self._is_beyond | found.is_beyond
        return found.values

    def column(self, variable: str, form: Form) -> Any:
        values = super().column(variable, form)
        self._is_missing = self._is_missing | pd.isna(values)
        return values


def dated_columns(vocabulary: Vocabulary, node: ast.AST, offsets: Sequence[int] = (0,)) -> set[str]:
    """The columns that a checked expression reads. In another period a column counts as another, such as lag(d, 2)."""
    if isinstance(node, ast.Name):
        column = vocabulary.column(node.id)
        return {f"{'lag' if k > 0 else 'lead'}({column}, {abs(k)})" if k else column for k in offsets}
    if is_shift(node):
        moved = {offset + vocabulary.periods(node) for offset in offsets}
        return dated_columns(vocabulary, node.args[0], [*moved.union(offsets if _is_difference(node) else ())])
    children = node.args[:1] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return set().union(*(dated_columns(vocabulary, child, offsets) for child in children))


def _is_difference(call: ast.Call) -> bool:
    return ast.unparse(call.func) == "diff"
