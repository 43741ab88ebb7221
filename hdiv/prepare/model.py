"""From a table and a specification to named terms on complete rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdiv.errors import InputError
from hdiv.prepare.memory import affordable_threads
from hdiv.prepare.names import Names, check_roles_are_apart
from hdiv.prepare.request import Request, Shape
from hdiv.prepare.rows import UsedRows, check_enough, choose_rows
from hdiv.prepare.terms import ROLES, Term, column_terms
from hdiv.read.cells import Column, as_labels, interpret
from hdiv.read.source import open_table
from hdiv.read.table import Table


def table_names(table: Table) -> Names:
    return Names(table.names, not_globbed=table.names[len(table.names) - table.index_levels :])


def read_model(data: Any, spec: Request) -> tuple[dict[str, list[Term]], UsedRows]:
    table = open_table(data, spec.read)
    names = table_names(table)
    cluster, absorb = names.select(spec.cluster, "cluster"), names.select(spec.absorb, "absorb")
    if len(cluster) > 2:
        raise InputError(f"cluster takes one or two columns, not {len(cluster)}.")
    weights = [names.one(spec.weights, "weights")] if spec.weights else []
    if spec.formula is None:
        formula, roles = None, _roles(names, spec, [*cluster, *absorb, *weights])
        wanted = [name for role in roles.values() for name in role]
        affordable_threads(Shape(table.rows, *(len(roles[role]) for role in ROLES[1:])), spec)
    else:
        from hdiv.prepare.formula import ParsedFormula

        formula = ParsedFormula(spec.formula, names)
        wanted = list(formula.columns.values())
    if not wanted:
        raise InputError(f"The formula {spec.formula!r} names no column.")
    columns, labels = read_columns(table, [*wanted, *weights], [*cluster, *absorb])
    rows = choose_rows(columns, labels, cluster, absorb, weights[0] if weights else None, table.has_blank_rows)
    check_enough(rows, spec.needs.least_rows, spec.needs.label)
    for name, column in columns.items():
        column = column[rows.numbers] if len(rows.numbers) < len(column) else column
        columns[name] = column.remove_unused_categories() if isinstance(column, pd.Categorical) else column
    if table.has_blank_rows:
        _check_no_total_row(columns, rows)
    if formula is None:
        terms = {role: [term for name in roles[role] for term in column_terms(name, columns)] for role in ROLES}
    else:
        terms = formula.terms(columns, len(rows.numbers))
    if len(terms["outcome"]) != 1:
        raise InputError(f"The outcome must be one column of numbers, and gives {len(terms['outcome'])} columns.")
    check_roles_are_apart({role: [term.name for term in found] for role, found in terms.items()})
    return terms, rows


def read_columns(
    table: Table, variables: Sequence[str], labelled: Sequence[str] = ()
) -> tuple[dict[str, Column], dict[str, pd.Categorical]]:
    """Variables as numbers or categories, and labels as categories. A column may be both."""
    categorical = set(table_names(table).select(table.options.categorical, "read.categorical"))
    wanted, position = list(dict.fromkeys([*variables, *labelled])), {n: j for j, n in enumerate(table.names)}
    as_written = {position[name] for name in wanted if name in categorical or name in labelled}
    columns, labels, is_variable = dict[str, Column](), {}, set(variables)
    for name, series in zip(wanted, table.fetch([position[name] for name in wanted], as_written), strict=True):
        if position[name] in as_written:
            labels[name] = as_labels(series, table)
        if name in is_variable:
            columns[name] = labels[name] if name in categorical else interpret(series.rename(name), name, table)
    return columns, labels


def _roles(names: Names, spec: Request, reserved: list[str]) -> dict[str, list[str]]:
    patterns = {role: getattr(spec, role) for role in ROLES[1:]}
    outcome = names.one(spec.outcome or "", "outcome")
    outright = {names.exact(pattern) for typed in patterns.values() for pattern in typed}
    roles = {"outcome": [outcome]}
    for role, typed in patterns.items():
        taken = (outright - {names.exact(pattern) for pattern in typed}) | {outcome, *reserved}
        roles[role] = names.select(typed, role, {name for name in taken if name})
    check_roles_are_apart(roles)
    # OLS uses no instruments, so a gap in one should not cost it a row.
    return roles | {"instruments": []} if not spec.needs.uses_instruments else roles


def _check_no_total_row(columns: dict[str, Column], rows: UsedRows) -> None:
    numeric = [column for column in columns.values() if not isinstance(column, pd.Categorical)]
    if len(numeric) > 1 and all(c[-1] and np.isclose(c[-1], c[:-1].sum(), rtol=1e-3, atol=0) for c in numeric):
        raise InputError(f"Data row {rows.numbers[-1] + 1} holds the totals of the rows above it. Delete it.")
