"""Dated copies of a study's results, and how its estimates moved."""

import json
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from hdiv.errors import InputError
from hdiv.report import numbers
from hdiv.report.blocks import Table
from hdiv.report.saved import SPLITS, SUMMARY, check_format
from hdiv.report.tables import NOT_IDENTIFIED

_FOLDER = "history"
_MOST_COEFFICIENTS = 5


def dated_copies(files: Mapping[str, str | bytes]) -> dict[str, str | bytes]:
    """One result's files, again under a name that no other run takes."""
    stamp = f"{datetime.now(UTC):%Y-%m-%dT%H%M%S.%fZ}-{uuid.uuid4().hex[:4]}"
    return {f"{_FOLDER}/{stamp}/{name}": files[name] for name in (SPLITS, SUMMARY)}


def read_history(out: Path) -> list[dict[str, Any]]:
    """Every run of every specification, oldest first."""
    runs = []
    for path in sorted([*out.glob(f"{_FOLDER}/*/{SUMMARY}"), *out.glob(f"*/{_FOLDER}/*/{SUMMARY}")]):
        try:
            saved = check_format(json.loads(path.read_bytes()), path.parent)
        except (json.JSONDecodeError, KeyError) as error:
            raise InputError(f"{str(path)!r} is damaged. Delete its folder.") from error
        runs.append(
            {"specification": "" if path.parents[2] == out else path.parents[2].name, "folder": str(path.parent)}
            | {name: saved["provenance"][name] for name in ("created", "data_hash")}
            | {name: saved[name] for name in ("method", "nobs", "coefficients")}
        )
    if not runs:
        raise InputError(f"There is no history in {str(out)!r}. `hdiv run` and `hdiv schedule` add to it.")
    return runs


def history_table(runs: list[dict[str, Any]]) -> Table:
    rows, last = [], dict[tuple[str, str], float]()
    for run in runs:
        for name, found in list(run["coefficients"].items())[:_MOST_COEFFICIENTS]:
            figures, key = [NOT_IDENTIFIED, "", ""], (run["specification"], name)
            if (estimate := found["estimate"]) is not None:
                write = numbers.formatter(found["std_error"])
                figures = [
                    write(estimate),
                    write(found["std_error"]),
                    write(estimate - last[key]) if key in last else "",
                ]
                last[key] = estimate
            when, label = run["created"][:19].replace("T", " "), ": ".join(filter(None, key))
            rows.append([when, run["data_hash"][:8], f"{run['nobs']:,}", run["method"], label, *figures])
    cut = any(len(run["coefficients"]) > _MOST_COEFFICIENTS for run in runs)
    note = f"The first {_MOST_COEFFICIENTS} coefficients of each run. --json gives all." if cut else ""
    return Table(
        ["Run (UTC)", "Data", "Rows", "Method", "Coefficient", "Estimate", "Std. error", "Change"], rows, note=note
    )
