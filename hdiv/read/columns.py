"""The columns that a model uses, one at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from hdiv.arrays import Bools
from hdiv.read.cells import Column, as_labels, interpret
from hdiv.read.decimals import DecimalEvidence
from hdiv.read.table import Table


def iter_columns(
    table: Table, variables: Sequence[str], labelled: Sequence[str] = (), rows: Bools | None = None
) -> Iterator[tuple[str, Column | None, pd.Categorical | None]]:
    """Yields each column's name, its values if it is among `variables`, and its labels if it is among `labelled`.

    Text outside `rows` is taken as missing, so that it has no say in what the column holds.
    """
    wanted = list(dict.fromkeys([*variables, *labelled]))
    position = {name: j for j, name in enumerate(table.names)}
    is_variable = set(variables)
    is_labelled = set(labelled)
    used = {position[name] for name in variables}
    table = replace(table, decimals=DecimalEvidence.of(table.head, used, table.delimiter))
    fetched = table.reader(table, [position[name] for name in wanted], {position[name] for name in labelled})
    for name, series in zip(wanted, fetched, strict=True):
        values = interpret(series, name, table, rows) if name in is_variable else None
        labels = as_labels(series, name, table) if name in is_labelled else None
        yield name, values, labels
