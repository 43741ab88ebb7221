"""The data's columns that a model reads, on the rows that it uses."""

from collections.abc import Collection, Iterator, Sequence
from enum import Enum, auto
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from hdiv.arrays import Bools, Floats, Ints
from hdiv.errors import InputError
from hdiv.memory import available_bytes
from hdiv.read.cells import Column, iter_columns
from hdiv.read.labels import EXACT_INTEGERS, named_by_value, on_rows
from hdiv.read.names import table_names
from hdiv.read.table import DataTable
from hdiv.read.times import TimeColumn

MAX_COLUMNS = 250_000
"""That a formula may give, with its dummies."""
_SHARE_TO_HOLD = 1 / 3
"""Columns that would take more of the memory than this are read again for each use, if their source allows it."""
_GLIMPSED_ROWS = 128
_LONG_FROM = 2**16


class Form(Enum):
    VALUES = auto()
    """Numbers, or categories if the column is text."""
    LABELS = auto()
    """Categories, as they are written."""
    CATEGORIES = auto()
    """The levels of C(x): labels, with numbers named by their value."""
    EITHER = auto()
    """Numbers if the column can be read as such without loss, and else labels."""
    TIMES = auto()
    """A `TimeColumn`."""
    COORDINATES = auto()
    """Values, whose gaps are told apart from the model's own, as those of times are."""
    SHARES = auto()
    """Values, which are many and mostly 0. They are read again for each use, if their source allows it."""


Use: TypeAlias = tuple[str, Form]
"""A column, and the form in which it is read."""


class Gaps:
    """Counts missing values a column at a time, among the rows in `picked`."""

    def __init__(self, picked: Bools | None, positions: Collection[str]) -> None:
        self._picked = True if picked is None else picked
        self._positions = positions
        self.counts: dict[str, int] = {}
        self.lacks_any: Bools = np.False_
        self.has_any: Bools = np.False_
        self.in_positions: dict[str, Bools] = {}
        """The gaps in each column of times or coordinates."""
        self.lacks_more_than_position: Bools = np.False_
        self.by_design: Bools = np.False_
        """The rows at the ends of a panel, which can have no lag or lead."""

    def add(self, name: str, gap: Bools) -> None:
        if not gap.any():
            self.has_any = np.True_
            return
        self.lacks_any = self.lacks_any | gap
        self.has_any = self.has_any | ~gap
        if name in self._positions:
            self.in_positions[name] = gap
        else:
            self.lacks_more_than_position = self.lacks_more_than_position | gap
        if count := np.count_nonzero(gap & self._picked):
            self.counts[name] = max(int(count), self.counts.get(name, 0))


class UsedColumns:
    """Reads every column once to find its gaps. Call `keep` with the complete rows before asking for values."""

    def __init__(self, table: DataTable, uses: Sequence[Use], picked: Bools | None = None) -> None:
        self._table = table
        self._picked = picked
        self.stored_as: dict[str, np.dtype] = {}
        """The precision of each column of numbers in the data. They are all given out in double."""
        self._declared = set(table_names(table).select(table.options.categorical, "read.categorical"))
        self.times = {name: TimeColumn(table, name) for name, form in uses if form is Form.TIMES}
        self.gaps = Gaps(picked, {name for name, form in uses if form in (Form.TIMES, Form.COORDINATES)})
        shares = {name for name, form in uses if form is Form.SHARES}
        uses = [(name, Form.VALUES if form in (Form.COORDINATES, Form.SHARES) else form) for name, form in uses]
        self._forms: dict[Use, Form] = {use: self._settle(*use) for use in uses if use[1] is not Form.TIMES}
        self._variables = self._wanted(Form.VALUES)
        self._held = set(self._variables)
        if table.by_column:
            self._held = self._held - shares if can_hold(table.rows, len(self._held - shares)) else set()
        self._numbers: dict[str, Floats] = {}
        self._glimpses: dict[str, Floats] = {}
        self._checksums: dict[str, int] = {}
        self._categories: dict[Use, pd.Categorical] = {}
        self._derived: dict[str, Floats] = {}
        self.total = self._read()
        """How many rows the data have."""
        self.rows: Ints = np.arange(self.total)

    def derive(self, name: str, values: Floats, is_missing: Bools, by_design: Bools) -> None:
        """Add a column that the data lack, such as a lag. Call this before `keep`."""
        self._derived[name] = values
        self.total, self.rows = len(values), np.arange(len(values))
        self.gaps.add(name, is_missing)
        self.gaps.by_design = self.gaps.by_design | by_design

    def derived(self, name: str) -> Floats:
        return self._derived[name][self.rows]

    def keep(self, rows: Ints) -> None:
        """Use only these rows from now on, and only the levels that they have."""
        self.rows = rows
        selection = rows if len(rows) < self.total else slice(None)
        self._categories = {use: on_rows(column, selection) for use, column in self._categories.items()}

    def get(self, name: str, form: Form = Form.VALUES) -> Any:
        use = (name, self._forms[name, form])
        if use in self._categories:
            return self._categories[use]
        numbers = self.whole(name)
        return numbers[self.rows] if len(self.rows) < self.total else numbers

    def take(self, name: str) -> Floats:
        """A column of numbers, given up so that its memory is freed once it has been copied."""
        if self.total >= _LONG_FROM:  # Arrow would hold on to the pages of the columns that went before
            pa.default_memory_pool().release_unused()
        numbers = self.get(name)
        self._numbers.pop(name, None)
        return numbers

    def whole(self, name: str) -> Floats:
        """A column of numbers, in all the rows of the data."""
        if name in self._numbers:
            return self._numbers[name]
        if not self._table.by_column:
            # One pass over a text file gives all of its columns.
            self._numbers = {n: v for n, v, _ in self._fetch(self._variables) if isinstance(v, np.ndarray)}
            return self._numbers[name]
        [numbers] = self._read_again([name])
        return numbers

    def each_whole(self, names: Sequence[str]) -> Iterator[Floats]:
        """As `whole`, for many columns of which one is needed at a time."""
        return self._read_again(names) if self._table.by_column else map(self.whole, names)

    def glimpse(self, names: Sequence[str]) -> Floats:
        """Columns of numbers on a few evenly spread rows that have them all. Nothing is read again."""
        found = np.column_stack([self._glimpses[name] for name in names])
        return found[np.isfinite(found).all(axis=1)]

    def is_categorical(self, name: str) -> bool:
        return (name, self._forms[name, Form.VALUES]) in self._categories

    def numeric_names(self) -> list[str]:
        return [name for name in self._variables if (name, Form.VALUES) not in self._categories]

    def categoricals(self) -> dict[str, pd.Categorical]:
        return {name: column for (name, _), column in self._categories.items()}

    def check_finite(self, values: Floats, name: str) -> None:
        check_finite(values, name, self.rows, cure="leave out that row with where=")

    def _read(self) -> int:
        labelled = self._wanted(Form.LABELS, Form.CATEGORIES)
        forms = {(name, form) for (name, _), form in self._forms.items()}
        total = 0
        for name, times in self.times.items():
            self.gaps.add(name, times.is_missing)
        for name, values, labels in self._fetch(self._variables, labelled):
            found = {Form.VALUES: values, Form.LABELS: labels}
            if (name, Form.CATEGORIES) in forms:
                read = partial(self._values_or_none, name) if values is None else values.copy
                found[Form.CATEGORIES] = named_by_value(self._within_picked(labels), read)
            for form, column in found.items():
                if (name, form) in forms:
                    self._store(name, form, column)
                    total = len(column)
        return total

    def _read_again(self, names: Sequence[str]) -> Iterator[Floats]:
        for name, numbers, _ in self._fetch(names):
            if len(numbers) != self.total or (name in self._checksums and _checksum(numbers) != self._checksums[name]):
                raise InputError(
                    f"Column {name!r} changed while it was being read. Run again once the file is written."
                )
            yield numbers

    def _within_picked(self, labels: pd.Categorical) -> pd.Categorical:
        """The other rows become missing, so that their labels have no say in how the levels are named."""
        if self._picked is None:
            return labels
        masked = pd.Categorical.from_codes(np.where(self._picked, labels.codes, -1), dtype=labels.dtype)
        return on_rows(masked, slice(None))

    def _store(self, name: str, form: Form, column: Column) -> None:
        self.gaps.add(name, pd.isna(column))
        if isinstance(column, pd.Categorical):
            self._categories[name, form] = column
            return
        picked = column if self._picked is None else column[self._picked]
        self._glimpses[name] = picked[:: len(picked) // _GLIMPSED_ROWS + 1].copy()
        if name in self._held:
            self._numbers[name] = column
        else:
            self._checksums[name] = _checksum(column)

    def _settle(self, name: str, form: Form) -> Form:
        if name in self._declared:
            return Form.LABELS
        if form is Form.CATEGORIES and self._table.by_column and self._table.rows > MAX_COLUMNS:
            self._check_few_values(name)
        if form is not Form.EITHER:
            return form
        values = self._values_or_none(name)
        if not isinstance(values, np.ndarray):
            return Form.LABELS
        return Form.LABELS if (np.abs(values[np.isfinite(values)]) >= EXACT_INTEGERS).any() else Form.VALUES

    def _check_few_values(self, name: str) -> None:
        """C() of a continuous column is refused at once, before a label is written for each of its values."""
        values = self._values_or_none(name)
        if isinstance(values, np.ndarray):
            count = len(pd.unique(values if self._picked is None else values[self._picked]))
            if count > MAX_COLUMNS:
                raise InputError(
                    f"C({name}) has {count:,} levels, and a formula may give {MAX_COLUMNS:,} columns. Remove the C() "
                    "from a column of measurements, and use absorb= for categories that are only controls."
                )

    def _values_or_none(self, name: str) -> Column | None:
        """Dates, and codes such as 1, 2 and 3a, are labels but not values."""
        try:
            [(_, values, _)] = self._fetch([name])
        except InputError:
            return None
        return values

    def _wanted(self, *forms: Form) -> list[str]:
        return list(dict.fromkeys(name for (name, _), form in self._forms.items() if form in forms))

    def _fetch(self, variables: Sequence[str], labelled: Sequence[str] = ()) -> Iterator[tuple[str, Any, Any]]:
        for name, values, labels in iter_columns(self._table, variables, labelled, self._picked):
            if isinstance(values, np.ndarray):
                self.stored_as[name] = values.dtype
                values = values.astype(float, copy=False)
            yield name, values, labels


def read_columns(
    table: DataTable, variables: Sequence[str], labelled: Sequence[str] = ()
) -> tuple[dict[str, Column], dict[str, pd.Categorical]]:
    """Variables as numbers or categories, and labels as categories, in all rows. A column may be both."""
    uses = [(name, Form.VALUES) for name in variables] + [(name, Form.LABELS) for name in labelled]
    columns = UsedColumns(table, uses)
    return {name: columns.get(name) for name in variables}, {name: columns.get(name, Form.LABELS) for name in labelled}


def check_finite(values: Floats, name: str, rows: Ints, cure: str = "drop that row") -> None:
    """`rows` are the values' places in the data."""
    if not (is_finite := np.isfinite(values)).all():
        place = int(is_finite.argmin())
        kind = "an infinite value" if np.isinf(values[place]) else "a value that is not a number"
        raise InputError(
            f"Column {name!r} has {kind} in data row {rows[place] + 1}, as from the log of 0 or less. "
            f"Correct it, or {cure}."
        )


def can_hold(rows: int, width: int) -> bool:
    return 8 * rows * width <= _SHARE_TO_HOLD * available_bytes()


def _checksum(numbers: Floats) -> int:
    return int(numbers.view(np.uint64).sum())
