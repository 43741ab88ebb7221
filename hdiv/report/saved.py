"""Saved results. docs/formats.md describes the files.

splits.parquet alone holds the whole result, so that loading never mixes the files of two runs.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hdiv.errors import InputError, Notice
from hdiv.files import write_files
from hdiv.infer.diagnostics import ChiSquareTest, Diagnostics
from hdiv.infer.weak_iv import ScoreMoments
from hdiv.methods.registry import method_named
from hdiv.report.document import FORMAT, PLAIN_FIELDS, document, to_json
from hdiv.result import Result

SUMMARY, SPLITS = "result.json", "splits.parquet"


def save(result: Result, folder: str | os.PathLike[str]) -> None:
    write_files(Path(folder).expanduser(), result_files(result, document(result)))


def result_files(result: Result, summary: dict[str, Any]) -> dict[str, str | bytes]:
    splits, targets = result.split_estimates.shape
    moments = result._score_moments and {name: a.tolist() for name, a in vars(result._score_moments).items()}
    table = pa.table(
        {
            "split": np.repeat(np.arange(splits), targets),
            "coefficient": list(result.split_estimates.columns) * splits,
            "estimate": result.split_estimates.to_numpy().ravel(),
            "std_error": result.split_std_errors.to_numpy().ravel(),
            "cov": pa.FixedSizeListArray.from_arrays(result._split_covs.ravel(), targets),
        },
        metadata={"hdiv": json.dumps(summary | {"score_moments": moments})},
    )
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, write_page_checksum=True)
    return {SPLITS: sink.getvalue().to_pybytes(), SUMMARY: to_json(summary) + "\n"}


def load(folder: str | os.PathLike[str]) -> Result:
    """A result that `Result.save` or `--out` wrote."""
    folder = Path(folder).expanduser()
    if not (folder / SPLITS).is_file():
        inside = sorted(path.parent.name for path in folder.glob(f"*/{SPLITS}"))
        hint = f"Load one of its folders: {', '.join(inside)}." if inside else "Name the folder that was saved to."
        raise InputError(f"{str(folder)!r} holds no saved result. {hint}")
    try:
        if (folder / SUMMARY).exists():
            check_format(json.loads((folder / SUMMARY).read_bytes()), folder)
        table = pq.ParquetFile(pa.BufferReader((folder / SPLITS).read_bytes()), page_checksum_verification=True).read()
        return _restore(check_format(json.loads(table.schema.metadata[b"hdiv"]), folder), table)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The result in {str(folder)!r} is damaged ({error}). Run the fit again.") from error


def check_format(summary: dict[str, Any], folder: Path) -> dict[str, Any]:
    if summary["format"] > FORMAT:
        raise InputError(
            f"{str(folder)!r} is in format {summary['format']}, and this version reads up to {FORMAT}. Upgrade hdiv."
        )
    return summary


def _restore(summary: dict[str, Any], table: pa.Table) -> Result:
    targets, splits, found = list(summary["coefficients"]), summary["splits"], summary["diagnostics"]
    fields = {name: summary[name] for name in PLAIN_FIELDS}
    fields |= {name: tuple(fields[name]) for name in ("endogenous", "controls", "instruments")}
    by_name = ("selected_controls", "selected_instruments", "first_stage_f", "split_spread")
    found |= {name: pd.Series(found[name], dtype=float) for name in by_name if found[name] is not None}
    found["overidentification"] = found["overidentification"] and ChiSquareTest(**found["overidentification"])
    found["cv_curves"] = {name: pd.DataFrame(curve) for name, curve in found["cv_curves"].items()}
    moments = summary["score_moments"]
    return Result(
        **fields,
        warnings=[Notice(**notice) for notice in summary["warnings"]],
        diagnostics=Diagnostics(**found),
        split_estimates=pd.DataFrame(
            table["estimate"].to_numpy().reshape(splits, -1), pd.RangeIndex(splits, name="split"), targets
        ),
        _split_covs=table["cov"].combine_chunks().flatten().to_numpy().reshape(splits, len(targets), -1),
        _split_dofs=np.full((splits, len(targets)), np.inf),
        _selects=method_named(summary["method"]).selects,
        _score_moments=moments and ScoreMoments(**{name: np.array(values) for name, values in moments.items()}),
    )
