"""From a table and a specification to named terms on complete rows, checked for leaks of endogenous columns."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError
from hdiv.formula.terms import ROLES, Term, column_terms, reusable
from hdiv.formula.where import Where, picking
from hdiv.read.glance import Glance
from hdiv.read.labels import on_rows, similar_labels
from hdiv.read.names import Names, check_roles_are_apart, table_names
from hdiv.read.source import open_table
from hdiv.read.table import DataTable
from hdiv.read.used import Form, Use, UsedColumns
from hdiv.sample.clues import clues_from
from hdiv.sample.needs import Request, Shape, affordable_threads, check_readable
from hdiv.sample.panel import PanelColumns
from hdiv.sample.rows import RowColumns, UsedRows, check_enough, check_no_totals, choose_rows

if TYPE_CHECKING:
    from hdiv.formula.parsed import ParsedFormula

_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "the cube": lambda d: d**3,
    "the fourth power": lambda d: d**4,
    "the square root": np.sqrt,
    "the logarithm": np.log,
    "the exponential": np.exp,
}
_ROUNDING = 1e-6
"""Relative. It allows for single precision."""
_MOST_LOOKED_AT = 3
"""Endogenous regressors by which the rows may have been sorted. Each is held in memory a little longer."""


class NamedModel:
    """A specification's names, tied to a table's columns. No row is read."""

    def __init__(self, table: DataTable, spec: Request) -> None:
        names = table_names(table)
        names.select(table.options.categorical, "read.categorical")
        self.row_columns = RowColumns.of(names, spec)
        self.where = Where(spec.where, names) if spec.where else None
        self.formula: ParsedFormula | None = None
        self.roles: dict[str, list[str]] = {}
        self.panel: PanelColumns | None = None
        self.shifted_uses: list[Use] = []
        if spec.formula is None:
            self.roles = _roles(names, spec, self.row_columns)
            self.uses = [(name, Form.VALUES) for role in self.roles.values() for name in role]
        else:
            from hdiv.formula import parsed  # formulaic is slow to import

            self.formula = parsed.ParsedFormula(spec.formula, names, spec.needs.uses_instruments)
            self.uses = self.formula.uses
            if self.formula.has_shifts:
                self.panel = PanelColumns.of(names, spec, self.row_columns)
                self.shifted_uses = [*self.formula.shifted_uses, *self.panel.uses]
        if not self.uses and not self.shifted_uses:
            raise InputError(f"The formula {spec.formula!r} names no column.")
        self.uses += self.row_columns.uses

    @property
    def columns(self) -> list[str]:
        uses = [*self.uses, *self.shifted_uses, *(self.where.uses if self.where else ())]
        return list(dict.fromkeys(name for name, _ in uses))

    def least_shape(self, rows: int) -> Shape:
        """With one column for each name or term, before categories become dummies."""
        members = self.roles if self.formula is None else self.formula.parts
        endogenous, controls, instruments = (len(members[role]) for role in ROLES[1:])
        return Shape(rows, endogenous, controls, instruments)


def read_model(data: Any, spec: Request, with_clues: bool = False) -> tuple[dict[str, list[Term]], UsedRows]:
    """Each role's terms, and the rows that they are formed on. Clues are sought only if nothing says where rows lie."""
    table = open_table(data, spec.read)
    model = NamedModel(table, spec)
    check_readable(table, len(model.columns))
    if model.where is None:
        affordable_threads(model.least_shape(table.rows), spec)  # what is sure to be refused is refused unread
    glance = Glance(table, len(model.columns)) if with_clues and not model.row_columns.kind.reads else None
    picked = None if model.where is None else model.where.pick(table)
    columns = UsedColumns(table, model.uses, None if picked is None else picked.rows)
    if model.formula and model.panel:
        every_row = UsedColumns(table, model.shifted_uses)
        for text, column in model.formula.shifted(every_row, model.panel.timeline(every_row)).items():
            columns.derive(text, *column)
    rows = choose_rows(columns, model.row_columns, picked, table.has_blank_rows)
    check_enough(rows, spec.needs)
    columns.keep(rows.numbers)
    if table.has_blank_rows:
        check_no_totals([columns.whole(name) for name in columns.numeric_names()], rows.numbers)
    notices = [*rows.notices, *similar_labels(columns.categoricals())]
    if model.formula is None:
        terms = {role: [term for name in model.roles[role] for term in column_terms(name, columns)] for role in ROLES}
    else:
        found = model.formula.terms(columns)
        terms = found.by_role
        notices += found.notices
        rows = replace(rows, lost_terms=found.lost)
    if len(terms["outcome"]) != 1:
        raise InputError(f"The outcome must be one column of numbers, and gives {len(terms['outcome'])} columns.")
    check_roles_are_apart({role: [term.name for term in members] for role, members in terms.items()})
    if spec.needs.uses_instruments:
        numeric = set(columns.numeric_names())
        stored = {role: [term.name for term in terms[role] if term.name in numeric] for role in ROLES}
        _check_not_derived(columns, stored["endogenous"], stored["controls"] + stored["instruments"])
    if glance is not None:
        terms["outcome"] = [reusable(*terms["outcome"])]
        terms["endogenous"][:_MOST_LOOKED_AT] = map(reusable, terms["endogenous"][:_MOST_LOOKED_AT])
        variables = [*terms["outcome"], *terms["endogenous"][:_MOST_LOOKED_AT]]
        rows = replace(rows, clues=clues_from(glance, rows.numbers, variables, columns))
    return terms, replace(rows, notices=tuple(dict.fromkeys([*table.notices, *notices])))


def check_columns(data: Any, spec: Request) -> list[str]:
    """Check every name in a specification without reading a row, and list the columns that it uses."""
    return NamedModel(open_table(data, spec.read), spec).columns


def levels_of(
    data: Any, column: str, read: Mapping[str, Any] | None = None, where: str | None = None
) -> dict[str, str]:
    """Each label that a column has in the rows that `where` picks, with the `where` that picks just its rows."""
    table = open_table(data, read)
    names = table_names(table)
    column = names.one(column, "by")
    labels = UsedColumns(table, [(column, Form.LABELS)]).get(column, Form.LABELS)
    rows = Where(where, names).pick(table).rows if where else slice(None)
    return {label: picking(column, label, where) for label in on_rows(labels, rows).categories.tolist()}


def _roles(names: Names, spec: Request, row_columns: RowColumns) -> dict[str, list[str]]:
    reserved, shares = {name for name, _ in row_columns.uses}, row_columns.positions.shares
    patterns = {role: getattr(spec, role) for role in ROLES[1:]}
    outcome = names.one(spec.outcome or "", "outcome")
    outright = {names.exact(pattern) for typed in patterns.values() for pattern in typed}
    roles = {"outcome": [outcome]}
    for role, typed in patterns.items():
        # The very glob of the shares asks for them, as where they are the instruments.
        wanted = shares if set(typed) & set(spec.shares) - set(shares) else ()
        taken = (outright - {names.exact(pattern) for pattern in typed}) | {outcome, *reserved.difference(wanted)}
        roles[role] = names.select(typed, role, {name for name in taken if name})
    check_roles_are_apart(roles)
    # A gap in an instrument should not cost a row to a method that uses none.
    return roles if spec.needs.uses_instruments else roles | {"instruments": []}


def _check_not_derived(columns: UsedColumns, endogenous: Sequence[str], exogenous: Sequence[str]) -> None:
    """Refuse a stored column that is computed from an endogenous one. With no formula, only its values can tell."""
    if not endogenous or not exogenous:
        return
    with np.errstate(all="ignore"):
        for name, source, how, values in _suspects(columns, endogenous, exogenous):
            column = columns.get(name)
            if _are_equal(column, values) and not _are_equal(column, columns.get(source)):
                raise InputError(
                    f"{name!r} is taken as exogenous, but it is {how}, and {source!r} is endogenous. That would bias "
                    f"the estimates. Remove {name!r}, or make it endogenous too, with an instrument of its own."
                )


def _suspects(
    columns: UsedColumns, endogenous: Sequence[str], exogenous: Sequence[str]
) -> Iterator[tuple[str, str, str, Floats]]:
    """Each exogenous column that looks like a function of an endogenous one on a few rows, with that function.

    Equal columns have equal marks, Σ gᵢ|xᵢ| for random g, so a sort finds them.
    """
    names = [*exogenous, *endogenous]
    glimpse = columns.glimpse(names)
    sizes = np.abs(glimpse)
    g = np.random.default_rng(0).uniform(size=len(glimpse))
    marks = g @ sizes[:, : len(exogenous)]
    is_dummy = ((sizes == 0) | (sizes == 1)).all(axis=0)
    functions = list(_FUNCTIONS.items())
    for source, d in zip(endogenous, glimpse.T[len(exogenous) :], strict=True):
        built = np.r_[[g @ np.abs(function(d)) for _, function in functions], (g * np.abs(d)) @ sizes]
        order = np.argsort(built)
        starts, ends = np.searchsorted(built[order], [marks * (1 - _ROUNDING), marks * (1 + _ROUNDING)])
        for j in np.flatnonzero(ends > starts):
            # One dummy can be the product of two others by design, as where a whole group complies with its offer.
            if is_dummy[j] and not _mentions(names[j], source):
                continue
            for k in order[starts[j] : ends[j]]:
                if k < len(functions):
                    how, function = functions[k]
                    yield names[j], source, f"{how} of {source!r}", function(columns.get(source))
                    continue
                other = names[k - len(functions)]
                if not _are_equal(factor := columns.get(other), columns.get(names[j])):
                    yield names[j], source, f"{source!r} times {other!r}", columns.get(source) * factor


def _are_equal(first: Floats, second: Floats) -> bool:
    return np.allclose(first, second, rtol=_ROUNDING, atol=0)


def _mentions(name: str, source: str) -> bool:
    """As d:x and x_d mention d."""
    return re.search(rf"(?<![^\W_]){re.escape(source)}(?![^\W_])", name) is not None
