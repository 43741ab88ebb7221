"""A source's cells as hdiv reads them. No public name shows them, so this is the tests' one way in to the readers."""

from typing import NamedTuple

import pandas as pd

from hdiv.read.cells import iter_columns
from hdiv.read.source import open_table


class Cells(NamedTuple):
    frame: pd.DataFrame
    warnings: list[str]
    """Their codes."""


def read_cells(data, variables=None, labelled=(), **options):
    """`variables`, by default all named columns, as a model's terms take them, and `labelled` as `cluster` does."""
    columns, notices = each_column(data, variables, labelled, **options)
    frame = pd.DataFrame(dict(columns))
    return Cells(frame, [notice.code for notice in notices])


def each_column(data, variables=None, labelled=(), **options):
    """Each name and its cells, which are read when they are asked for, and a list of the warnings so far."""
    table = open_table(data, options)
    found = iter_columns(table, list(filter(None, table.names)) if variables is None else variables, labelled)
    return ((name, values if labels is None else labels) for name, values, labels in found), table.notices
