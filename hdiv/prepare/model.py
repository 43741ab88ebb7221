"""From a table and a specification to named terms on complete rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdiv.errors import InputError
from hdiv.prepare.available import available_bytes, spare_process_limit
from hdiv.prepare.columns import Columns, Form
from hdiv.prepare.derived import check_not_derived
from hdiv.prepare.formula.where import Where, picking
from hdiv.prepare.labels import on_rows, similar_labels
from hdiv.prepare.memory import affordable_threads, check_readable
from hdiv.prepare.names import Names, check_roles_are_apart, table_names
from hdiv.prepare.request import Request, Shape
from hdiv.prepare.rows import UsedRows, check_enough, choose_rows
from hdiv.prepare.terms import ROLES, Term, column_terms
from hdiv.prepare.totals import check_no_totals
from hdiv.read.cells import Column
from hdiv.read.source import open_table
from hdiv.read.table import Table

if TYPE_CHECKING:
    from hdiv.prepare.formula.parsed import ParsedFormula


class Model:
    """A specification's names, tied to a table's columns. No row is read."""

    def __init__(self, table: Table, spec: Request) -> None:
        names = table_names(table)
        names.select(table.options.categorical, "read.categorical")
        self.cluster = names.crossings(spec.cluster, "cluster")
        if len(self.cluster) > 2:
            raise InputError(f"cluster takes one or two columns, not {len(self.cluster)}.")
        self.absorb = names.crossings(spec.absorb, "absorb")
        self.weights = names.one(spec.weights, "weights") if spec.weights else None
        self.where = Where(spec.where, names) if spec.where else None
        labels = [name for parts in (*self.cluster.values(), *self.absorb.values()) for name in parts]
        weights = [self.weights] if self.weights else []
        self.formula: ParsedFormula | None = None
        self.roles: dict[str, list[str]] = {}
        if spec.formula is None:
            self.roles = _roles(names, spec, [*labels, *weights])
            self.uses = [(name, Form.VALUES) for role in self.roles.values() for name in role]
        else:
            from hdiv.prepare.formula import parsed  # formulaic is slow to import

            self.formula = parsed.ParsedFormula(spec.formula, names, spec.needs.uses_instruments)
            self.uses = self.formula.uses
        if not self.uses:
            raise InputError(f"The formula {spec.formula!r} names no column.")
        self.uses += [(name, Form.VALUES) for name in weights]
        self.uses += [(name, Form.LABELS) for name in labels]

    @property
    def columns(self) -> list[str]:
        uses = [*self.uses, *(self.where.uses if self.where else ())]
        return list(dict.fromkeys(name for name, _ in uses))

    def least_shape(self, rows: int) -> Shape:
        """With one column for each name or term, before categories become dummies."""
        members = self.roles if self.formula is None else self.formula.parts
        return Shape(rows, *(len(members[role]) for role in ROLES[1:]))


def read_model(data: Any, spec: Request) -> tuple[dict[str, list[Term]], UsedRows]:
    """Each role's terms, and the rows that they are formed on."""
    table = _open(data, spec.read)
    model = Model(table, spec)
    check_readable(table, len(model.columns))
    if model.where is None:
        affordable_threads(model.least_shape(table.rows), spec)  # what is sure to be refused is refused unread
    picked = None if model.where is None else model.where.pick(table)
    columns = Columns(table, model.uses, None if picked is None else picked.rows)
    rows = choose_rows(columns, model.cluster, model.absorb, model.weights, picked, table.has_blank_rows)
    check_enough(rows, spec.needs.least_rows, spec.needs.label)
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
        check_not_derived(columns, stored["endogenous"], stored["controls"] + stored["instruments"])
    return terms, replace(rows, notices=tuple(dict.fromkeys([*table.notices, *notices])))


def check_columns(data: Any, spec: Request) -> list[str]:
    """Check every name in a specification without reading a row, and list the columns that it uses."""
    return Model(_open(data, spec.read), spec).columns


def levels_of(
    data: Any, column: str, read: Mapping[str, Any] | None = None, where: str | None = None
) -> dict[str, str]:
    """Each label that a column has in the rows that `where` picks, with the `where` that picks just its rows."""
    table = _open(data, read)
    names = table_names(table)
    column = names.one(column, "by")
    labels = read_columns(table, [], [column])[1][column]
    rows = Where(where, names).pick(table).rows if where else slice(None)
    return {label: picking(column, label, where) for label in on_rows(labels, rows).categories.tolist()}


def read_columns(
    table: Table, variables: Sequence[str], labelled: Sequence[str] = ()
) -> tuple[dict[str, Column], dict[str, pd.Categorical]]:
    """Variables as numbers or categories, and labels as categories, in all rows. A column may be both."""
    uses = [(name, Form.VALUES) for name in variables] + [(name, Form.LABELS) for name in labelled]
    columns = Columns(table, uses)
    return {name: columns.get(name) for name in variables}, {name: columns.get(name, Form.LABELS) for name in labelled}


def _open(data: Any, read: Mapping[str, Any] | None) -> Table:
    spare_process_limit()
    return open_table(data, read, memory=available_bytes())


def _roles(names: Names, spec: Request, reserved: list[str]) -> dict[str, list[str]]:
    patterns = {role: getattr(spec, role) for role in ROLES[1:]}
    outcome = names.one(spec.outcome or "", "outcome")
    outright = {names.exact(pattern) for typed in patterns.values() for pattern in typed}
    roles = {"outcome": [outcome]}
    for role, typed in patterns.items():
        taken = (outright - {names.exact(pattern) for pattern in typed}) | {outcome, *reserved}
        roles[role] = names.select(typed, role, {name for name in taken if name})
    check_roles_are_apart(roles)
    # A gap in an instrument should not cost a row to a method that uses none.
    return roles if spec.needs.uses_instruments else roles | {"instruments": []}
