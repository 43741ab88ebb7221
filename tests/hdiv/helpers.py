"""What several test files need: readers of the stored formats, and the few ways inside hdiv, each in one place."""

import json
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from typer.testing import CliRunner

import hdiv
from hdiv.flows.cli import app
from hdiv.linalg import schur
from hdiv.methods.registry import METHODS, method_named
from hdiv.sample import matrix

LINEAR_METHODS = [name for name in METHODS if method_named(name).is_linear]
"""Those that take any treatment and instruments."""


def command(*arguments):
    """What `hdiv ARGUMENTS` prints, run in this process."""
    run = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert run.exit_code == 0, run.output
    return run.stdout


# The formats that docs/reference.md describes


def cache_entry(path):
    """Its arrays by name."""
    batch = pa.ipc.open_stream(path.read_bytes()).read_next_batch()
    layout = json.loads(batch.schema.metadata[b"hdiv"])["arrays"]
    return {
        name: np.frombuffer(batch[name][0].as_py(), dtype).reshape(shape, order=order)
        for name, (dtype, shape, order) in layout.items()
    }


def stage_record(cache, stage):
    """The arrays of a stage that has one entry in the cache."""
    (path,) = (cache / "v1" / stage).iterdir()
    return cache_entry(path)


def metadata(folder):
    return json.loads(pq.read_schema(folder / "splits.parquet").metadata[b"hdiv"])


def split_rows(folder):
    """splits.parquet, with the repeated covariances filled in."""
    rows = pd.read_parquet(folder / "splits.parquet")
    held = rows.set_index(["split", "coefficient"])["cov"]
    rows["cov"] = held.loc[list(zip(rows.cov_split, rows.coefficient, strict=True))].map(list).to_numpy()
    return rows


def with_splits(result, estimates, covs, dofs=np.inf):
    """`result` as it loads once its file holds these splits. `estimates` is a DataFrame of splits by targets."""
    splits, count = estimates.shape
    covs = np.broadcast_to(covs, (splits, count, count))
    columns = {
        "split": np.repeat(np.arange(splits), count),
        "coefficient": list(estimates) * splits,
        "estimate": estimates.to_numpy(float).ravel(),
        "std_error": np.sqrt(np.einsum("sii->si", covs)).ravel(),
        "dof": np.broadcast_to(dofs, (splits, count)).astype(float).ravel(),
        "cov_split": np.repeat(np.arange(splits), count),
        "cov": list(covs.reshape(-1, count)),
    }
    with TemporaryDirectory() as folder:
        result.save(folder)
        saved = metadata(Path(folder)) | {"targets": list(estimates)}
        pq.write_table(pa.table(columns, metadata={"hdiv": json.dumps(saved)}), Path(folder, "splits.parquet"))
        return hdiv.load(folder)


# Inside a result


def altered(result, **fields):
    """A result in a state that no small fit is sure to reach."""
    return hdiv.Result(replace(result.record, **fields))


def sample_of(result):
    """The prepared data, to see in what form they are held."""
    return result.record.live.sample


def job_of(result):
    """The stages and their inputs, for what no cache entry holds."""
    return result.record.live.fit


# Thresholds, so that small data take the paths of large ones


def hold_dummies_as_codes(monkeypatch, coded=True):
    monkeypatch.setattr(matrix, "CODED_FROM", 0 if coded else np.inf)


def never_factorise(monkeypatch):
    """As where the effects link too many levels."""
    monkeypatch.setattr(schur, "MOST_WORK", 0)
