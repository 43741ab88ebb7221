"""Saved results. docs/reference.md describes the files.

splits.parquet alone holds the whole result, so that loading never mixes the files of two runs.
"""

import json
import os
from dataclasses import Field, fields, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hdiv.arrays import Floats, Ints
from hdiv.errors import InputError
from hdiv.files import write_files
from hdiv.fitting.result import LIVE, Result
from hdiv.methods.registry import METHODS, method_named
from hdiv.report.document import FORMAT, document, to_json
from hdiv.report.plain import plain, restored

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
    matrices = {"cov": result._split_covs}
    if result._split_two_way is not None:
        matrices["two_way"] = result._split_two_way.transpose(0, 2, 1, 3)
    holders = _first_alike(*matrices.values())
    table = pa.table(
        {
            "split": np.repeat(np.arange(splits), targets),
            "coefficient": list(result.split_estimates.columns) * splits,
            "estimate": result.split_estimates.to_numpy().ravel(),
            "std_error": result.split_std_errors.to_numpy().ravel(),
            "dof": result._split_dofs.ravel(),
            "cov_split": np.repeat(holders, targets),
            **{name: _rows_once(by_split, holders) for name, by_split in matrices.items()},
        },
        metadata={"hdiv": json.dumps(summary | whole | {"format": SPLITS_FORMAT})},
    )
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=["coefficient"], write_page_checksum=True)
    return {SPLITS: sink.getvalue().to_pybytes(), SUMMARY: to_json(summary) + "\n"}


def _first_alike(*matrices: Floats) -> Ints:
    """For each split, the first whose matrices are the same to the last bit."""
    first: dict[bytes, int] = {}
    digests = (sha256(b"".join(matrix.tobytes() for matrix in own)).digest() for own in zip(*matrices, strict=True))
    return np.array([first.setdefault(digest, split) for split, digest in enumerate(digests)])


def _rows_once(matrices: Floats, holders: Ints) -> pa.Array:
    """A list for each split and target, which is null where an earlier split holds it."""
    is_repeat = holders != np.arange(len(holders))
    is_null = np.repeat(is_repeat, matrices.shape[1])
    ends = np.cumsum(~is_null) * matrices[0, 0].size
    return pa.LargeListArray.from_arrays(np.r_[0, ends], matrices[~is_repeat].ravel(), mask=pa.array(is_null))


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
    holders = table["cov_split" if "cov_split" in table.column_names else "split"].to_numpy().reshape(shape)[:, 0]
    two_way = None
    if "two_way" in table.column_names:
        two_way = _matrices(table["two_way"], holders, (len(targets), 3, len(targets))).transpose(0, 2, 1, 3)
    return Result(
        **{field.name: restored(field.type, summary[key]) for key, field in stored.items()},
        split_estimates=pd.DataFrame(estimates, pd.RangeIndex(len(estimates), name="split"), targets),
        _split_covs=_matrices(table["cov"], holders, (len(targets), len(targets))),
        _split_dofs=table["dof"].to_numpy().reshape(shape),
        _split_two_way=two_way,
    )


def _matrices(lists: pa.ChunkedArray, holders: Ints, shape: tuple[int, ...]) -> Floats:
    """Each split's, from the lists that are not null."""
    held, places = np.unique(holders, return_inverse=True)
    distinct = lists.combine_chunks().flatten().to_numpy().reshape(len(held), *shape)
    return np.broadcast_to(distinct, (len(holders), *shape)) if len(held) == 1 else distinct[places]
