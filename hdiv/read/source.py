"""Any supported source of data, as a table."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hdiv.errors import InputError, suggest


def read_table(
    data: Any, columns: Sequence[str] | None = None, read: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The named columns (by default all) of a table or a file."""
    if isinstance(data, str | os.PathLike):
        if not os.path.exists(data):
            raise InputError(f"There is no file {str(data)!r}.")
        parquet = str(data).endswith(".parquet")
        data = pd.read_parquet(data) if parquet else pd.read_csv(data, engine="pyarrow")
    frame = data if isinstance(data, pd.DataFrame) else data.to_pandas()
    for name in columns or ():
        if name not in frame:
            raise InputError(f"There is no column {name!r}.{suggest(name, frame.columns)}")
    return frame if columns is None else frame[list(columns)]
