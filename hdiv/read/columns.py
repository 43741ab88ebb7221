"""The columns that a model uses, one at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hdiv.arrays import Bools
from hdiv.read.cells import Column, as_labels, interpret
from hdiv.read.decimals import DecimalEvidence
from hdiv.read.missing import numbers_without_declared
from hdiv.read.table import Table


def iter_columns(
    table: Table, variables: Sequence[str], labelled: Sequence[str] = (), rows: Bools | None = None
) -> Iterator[tuple[str, Column | None, pd.Categorical | None]]:
    """Yields each column's name, its values if it is among `variables`, and its labels if it is among `labelled`.

    Text outside `rows` is taken as missing, so that it has no say in what the column holds. Numbers come in the
    precision that they are stored in.
    """
    wanted = list(dict.fromkeys([*variables, *labelled]))
    position = {name: j for j, name in enumerate(table.names)}
    is_variable = set(variables)
    is_labelled = set(labelled)
    used = {position[name] for name in variables}
    table = replace(table, decimals=DecimalEvidence.of(table.head, used, table.delimiter))
    fetched = table.reader(table, [position[name] for name in wanted], {position[name] for name in labelled})
    for name, series in zip(wanted, fetched, strict=True):
        stored = shown = series
        calendar = table.calendars.get(position[name])
        if calendar and is_numeric_dtype(series) and (name in is_labelled or not calendar.is_number):
            counts = numbers_without_declared(series.to_numpy(float, na_value=np.nan), table)
            shown = calendar.of(counts, name)
            stored = series if calendar.is_number else shown
        values = interpret(stored, name, table, rows) if name in is_variable else None
        labels = as_labels(shown, name, table) if name in is_labelled else None
        yield name, values, labels
