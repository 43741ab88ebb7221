"""The columns that a model uses, one at a time."""

from collections.abc import Iterator, Sequence

import pandas as pd

from hdiv.read.cells import Column, as_labels, interpret
from hdiv.read.table import Table


def iter_columns(
    table: Table, variables: Sequence[str], labelled: Sequence[str] = ()
) -> Iterator[tuple[str, Column | None, pd.Categorical | None]]:
    """Yields each column's name, its values if it is among `variables`, and its labels if it is among `labelled`."""
    wanted = list(dict.fromkeys([*variables, *labelled]))
    position = {name: j for j, name in enumerate(table.names)}
    is_variable = set(variables)
    fetched = table.fetch([position[name] for name in wanted], {position[name] for name in labelled})
    for name, series in zip(wanted, fetched, strict=True):
        values = interpret(series.rename(name), name, table) if name in is_variable else None
        yield name, values, as_labels(series, table) if name in labelled else None
