"""What a flow tells Prefect about its results: tables to look at, and events for automations to act on."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.events import emit_event

from hdiv.fitting.result import Result
from hdiv.study.history import CHANGE_CODES

_MOST_ARTIFACT_ROWS = 500


def publish_table(title: str, results: Mapping[str, Result], level: float = 0.95) -> None:
    rows = [
        {"model": model, "method": result.method, "coefficient": name}
        | {column: None if np.isnan(value) else float(value) for column, value in row.items()}
        for model, result in results.items()
        for name, row in result.record.coefficients(level).head(_MOST_ARTIFACT_ROWS).iterrows()
    ]
    with _if_possible():
        create_table_artifact(rows, key=_key(title), description=f"Estimates with {level:.0%} intervals")


def publish_markdown(title: str, text: str) -> None:
    with _if_possible():
        create_markdown_artifact(text, key=_key(title))


def publish_changes(study: str, out: Path, results: Mapping[str, Result]) -> None:
    """The events hdiv.rows_fell and hdiv.estimate_moved."""
    resource = {"prefect.resource.id": f"hdiv.study.{study}", "prefect.resource.name": study}
    for name, result in results.items():
        for notice in result.warnings:
            if notice.code in CHANGE_CODES:
                payload = {"specification": name, "code": notice.code, "message": notice.message, "out": str(out)}
                emit_event(f"hdiv.{notice.code}", resource, payload=payload)


@contextmanager
def _if_possible() -> Iterator[None]:
    """The results are saved by now, so a fault of the server must not fail the run."""
    try:
        yield
    except httpx.HTTPError as error:
        logging.getLogger("prefect").warning(f"The table of results did not reach Prefect: {type(error).__name__}")


def _key(title: str) -> str:
    """Prefect's keys take only small letters, digits and dashes."""
    return "-".join(re.findall("[a-z0-9]+", title.lower()))
