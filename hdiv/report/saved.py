"""Saved results. docs/formats.md describes the files.

splits.parquet alone holds the whole result, so that loading never mixes the files of two runs.
"""

import json
import os
from dataclasses import Field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hdiv.arrays import Floats
from hdiv.errors import InputError
from hdiv.files import write_files
from hdiv.methods.registry import METHODS, method_named
from hdiv.report.document import FORMAT, document, to_json
from hdiv.report.plain import plain, restored
from hdiv.result import LIVE, Result

SUMMARY = "result.json"
SPLITS = "splits.parquet"
SPLITS_FORMAT = 3
"""The version of splits.parquet. An older reader would ignore degrees of freedom, and give sets that are too short."""
_IN_COLUMNS = ("split_estimates", "_split_covs", "_split_dofs", "_split_two_way")


def save(result: Result, folder: str | os.PathLike[str]) -> None:
    write_files(Path(folder).expanduser(), result_files(result, document(result)))


def result_files(result: Result, summary: dict[str, Any]) -> dict[str, str | bytes]:
    result = replace(result, **result._in_place_of_rows())
    splits, targets = result.split_estimates.shape
    whole = {key: plain(getattr(result, field.name)) for key, field in _metadata_fields().items()}
    table = pa.table(
        {
            "split": np.repeat(np.arange(splits), targets),
            "coefficient": list(result.split_estimates.columns) * splits,
            "estimate": result.split_estimates.to_numpy().ravel(),
            "std_error": result.split_std_errors.to_numpy().ravel(),
            "cov": pa.FixedSizeListArray.from_arrays(result._split_covs.ravel(), targets),
            "dof": result._split_dofs.ravel(),
        },
        metadata={"hdiv": json.dumps(summary | whole | {"format": SPLITS_FORMAT})},
    )
    if result._split_two_way is not None:
        by_row = result._split_two_way.transpose(0, 2, 1, 3).ravel()
        table = table.append_column("two_way", pa.FixedSizeListArray.from_arrays(by_row, 3 * targets))
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, write_page_checksum=True)
    return {SPLITS: sink.getvalue().to_pybytes(), SUMMARY: to_json(summary) + "\n"}


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save`, `--out` or a study wrote, in this release or an earlier one.

    Returns:
        The `Result`. It holds no data, so it cannot estimate coefficients that were not its targets.

    Examples:
        >>> import hdiv
        >>> hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls").save("demand")
        >>> hdiv.load("demand").params.round(3).to_dict()
        {'price': -0.136}
    """
    folder = Path(folder).expanduser()
    if not (folder / SPLITS).is_file():
        inside = sorted(path.parent.name for path in folder.glob(f"*/{SPLITS}"))
        hint = f"Load one of its folders: {', '.join(inside)}." if inside else "Name the folder that was saved to."
        raise InputError(f"{str(folder)!r} holds no saved result. {hint}")
    try:
        if (folder / SUMMARY).exists():
            check_format(json.loads((folder / SUMMARY).read_bytes()), folder)
        table = pq.ParquetFile(pa.BufferReader((folder / SPLITS).read_bytes()), page_checksum_verification=True).read()
        return _restore(check_format(json.loads(table.schema.metadata[b"hdiv"]), folder, SPLITS_FORMAT), table)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The result in {str(folder)!r} is damaged ({error}). Run the fit again.") from error


def check_format(summary: dict[str, Any], folder: Path, newest: int = FORMAT) -> dict[str, Any]:
    if summary["format"] > newest:
        raise InputError(
            f"{str(folder)!r} is in format {summary['format']}, and this version reads up to {newest}. Upgrade hdiv."
        )
    return summary


def _metadata_fields() -> dict[str, Field[Any]]:
    """The fields of a result that the file's metadata hold, by their keys there."""
    saved = (field for field in fields(Result) if field.metadata != LIVE and field.name not in _IN_COLUMNS)
    return {field.name.lstrip("_"): field for field in saved}


def _restore(summary: dict[str, Any], table: pa.Table) -> Result:
    targets = list(summary["coefficients"])
    shape = (summary["splits"], len(targets))
    if summary["method"] not in METHODS:
        raise InputError(f"This result is of method={summary['method']!r}, which this version lacks. Upgrade hdiv.")
    if summary["format"] == 1:
        summary = summary | {"selects": method_named(summary["method"]).selects}
        table = table.append_column("dof", [np.full(len(table), np.inf)])
    stored = {key: field for key, field in _metadata_fields().items() if key in summary}
    estimates = table["estimate"].to_numpy().reshape(shape)
    two_way = None
    if "two_way" in table.column_names:
        two_way = _numbers(table["two_way"]).reshape(*shape, 3, len(targets)).transpose(0, 2, 1, 3)
    return Result(
        **{field.name: restored(field.type, summary[key]) for key, field in stored.items()},
        split_estimates=pd.DataFrame(estimates, pd.RangeIndex(len(estimates), name="split"), targets),
        _split_covs=_numbers(table["cov"]).reshape(*shape, len(targets)),
        _split_dofs=table["dof"].to_numpy().reshape(shape),
        _split_two_way=two_way,
    )


def _numbers(lists: pa.ChunkedArray) -> Floats:
    return lists.combine_chunks().flatten().to_numpy()
