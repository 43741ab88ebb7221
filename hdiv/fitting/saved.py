"""Saved results. docs/reference.md describes the files.

splits.parquet alone holds the whole result, so that loading never mixes the files of two runs.
"""

import json
from dataclasses import fields, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hdiv.arrays import Floats, Ints
from hdiv.checks.question import Evidence
from hdiv.checks.registry import QUESTIONS
from hdiv.errors import InputError
from hdiv.fitting.migrations import migrated
from hdiv.inference.estimates import LIVE, Estimates
from hdiv.report.document import FORMAT, plain, restored, restored_fields, to_json

SUMMARY = "result.json"
SPLITS = "splits.parquet"
SPLITS_FORMAT = 3
"""The version of splits.parquet. An older reader would ignore degrees of freedom, and give sets that are too short."""
_IN_COLUMNS = ("split_estimates", "split_covs", "split_dofs", "split_two_way")
_IN_METADATA = [field.name for field in fields(Estimates) if field.metadata != LIVE and field.name not in _IN_COLUMNS]


def without_rows(result: Estimates) -> Estimates:
    """For saving and pickling, with what can stand in for the data."""
    if result.live is None:
        return result
    refusals = {}
    for evidence in _every_evidence():
        try:
            if evidence.is_saved_unasked(result):
                evidence.of(result)
        except InputError as error:
            refusals[evidence.name] = str(error)
    concentration = result.concentration and result.concentration.for_saving(result.live.weights)
    return replace(
        result, provenance=result.traced, concentration=concentration, refusals=refusals, live=None, refit=None
    )


def _every_evidence() -> list[Evidence[Any]]:
    return [evidence for question in QUESTIONS.values() for evidence in question.saved]


def result_files(result: Estimates, summary: dict[str, Any]) -> dict[str, str | bytes]:
    """`summary` is the content of result.json."""
    result = without_rows(result)
    splits, targets = result.split_estimates.shape
    whole = {name: plain(getattr(result, name)) for name in _IN_METADATA}
    matrices = {"cov": result.split_covs}
    if result.split_two_way is not None:
        matrices["two_way"] = result.split_two_way.transpose(0, 2, 1, 3)
    holders = _first_alike(*matrices.values())
    table = pa.table(
        {
            "split": np.repeat(np.arange(splits), targets),
            "coefficient": list(result.targets) * splits,
            "estimate": result.split_estimates.to_numpy().ravel(),
            "std_error": result.split_std_errors.to_numpy().ravel(),
            "dof": result.split_dofs.ravel(),
            "cov_split": np.repeat(holders, targets),
            **{name: _rows_once(by_split, holders) for name, by_split in matrices.items()},
        },
        metadata={"hdiv": json.dumps({"format": SPLITS_FORMAT, "targets": list(result.targets), "fields": whole})},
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


def read_record(folder: Path) -> Estimates:
    """Of any format so far."""
    if not (folder / SPLITS).is_file():
        inside = sorted(path.parent.name for path in folder.glob(f"*/{SPLITS}"))
        hint = f"Load one of its folders: {', '.join(inside)}." if inside else "Name the folder that was saved to."
        raise InputError(f"{str(folder)!r} holds no saved result. {hint}")
    try:
        if (folder / SUMMARY).exists():
            check_format(json.loads((folder / SUMMARY).read_bytes()), folder)
        table = pq.ParquetFile(pa.BufferReader((folder / SPLITS).read_bytes()), page_checksum_verification=True).read()
        metadata = check_format(json.loads(table.schema.metadata[b"hdiv"]), folder, SPLITS_FORMAT)
        return _restore(migrated(metadata), table)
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


def _restore(metadata: dict[str, Any], table: pa.Table) -> Estimates:
    """Formats 1 and 2 have every split's `cov`, and so no `cov_split`. Format 1 has no `dof`, and used the normal."""
    targets = metadata["targets"]
    shape = (-1, len(targets))
    dofs = table["dof"].to_numpy() if "dof" in table.column_names else np.full(len(table), np.inf)
    estimates = table["estimate"].to_numpy().reshape(shape)
    holders = table["cov_split" if "cov_split" in table.column_names else "split"].to_numpy().reshape(shape)[:, 0]
    two_way = None
    if "two_way" in table.column_names:
        two_way = _matrices(table["two_way"], holders, (len(targets), 3, len(targets))).transpose(0, 2, 1, 3)
    found = restored_fields(Estimates, metadata["fields"])
    # The evidence for a question that this version lacks stays as it was written.
    kinds = {evidence.name: evidence.record for evidence in _every_evidence()}
    found["evidence"] = {name: restored(kinds.get(name), value) for name, value in found["evidence"].items()}
    return Estimates(
        **found,
        split_estimates=pd.DataFrame(estimates, pd.RangeIndex(len(estimates), name="split"), targets),
        split_covs=_matrices(table["cov"], holders, (len(targets), len(targets))),
        split_dofs=dofs.reshape(shape),
        split_two_way=two_way,
    )


def _matrices(lists: pa.ChunkedArray, holders: Ints, shape: tuple[int, ...]) -> Floats:
    """Each split's, from the lists that are not null."""
    held, places = np.unique(holders, return_inverse=True)
    distinct = lists.combine_chunks().flatten().to_numpy().reshape(len(held), *shape)
    return np.broadcast_to(distinct, (len(holders), *shape)) if len(held) == 1 else distinct[places]
