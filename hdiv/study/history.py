"""The log of a study's runs, and how `hdiv history` prints it.

Each run adds one line to history/runs.jsonl. A result that differs from the last one is also copied to a dated
folder. Version 0.1 wrote only such folders, so any that the log does not name are read as runs too.
"""

import json
import logging
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from hdiv.errors import InputError
from hdiv.fitting.result import Result, load
from hdiv.fitting.saved import SPLITS, SUMMARY, check_format
from hdiv.interactions import reordered
from hdiv.pipeline.claims import Claim, abandoned
from hdiv.pipeline.redaction import redacted
from hdiv.pipeline.stage import digest
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table
from hdiv.report.document import steady_part
from hdiv.report.tables import NOT_IDENTIFIED
from hdiv.settings import POSITIONS

HISTORY = "history"
FORMAT = 1
CHANGE_CODES = ("rows_fell", "estimate_moved")
_NEWER_THAN_THE_LOG = (*POSITIONS, "panel", "learner", "as_published", "clip")
"""The settings and tuning keys that release 0.2 lacked."""
_KILLED = "It was killed, or its machine stopped."
_MOST_COEFFICIENTS = 5
_HEADER = ["Run (UTC)", "Data", "Rows", "Method", "Coefficient", "Estimate", "Std. error", "Change"]

Summary = dict[str, Any]
"""What the log keeps of one specification's result."""


@dataclass(frozen=True)
class Run:
    id: str
    """Starts with the time, so that runs sort by it."""
    created: str
    results: Mapping[str, Summary] = field(default_factory=dict)
    """By specification. A failed run has none."""
    error: str = ""
    repeats: str = ""
    """The id of an earlier run with the very same results."""

    @classmethod
    def now(cls, **fields: Any) -> "Run":
        time = datetime.now(UTC)
        return cls(f"{time:%Y-%m-%dT%H%M%S.%fZ}-{uuid.uuid4().hex[:4]}", time.isoformat(timespec="seconds"), **fields)

    def line(self) -> str:
        head = {"format": FORMAT, "id": self.id, "created": self.created}
        if self.repeats:
            return json.dumps(head | {"repeats": self.repeats})
        return json.dumps(head | ({"error": self.error} if self.error else {"results": self.results}))


def _as_hashed(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Sectors are data, and are in their hash. A newer setting counts only if it is set, or every hash would move."""
    unhashed = {"sectors", *(name for name in _NEWER_THAN_THE_LOG if not settings.get(name))}
    return {name: value for name, value in settings.items() if name not in unhashed}


def summary_of(saved: Mapping[str, Any], folder: str) -> Summary:
    """From the content of a result.json. `folder` holds its dated copy, relative to the study's out folder."""
    provenance = saved["provenance"]
    steady = steady_part(saved)
    steady["warnings"] = [notice for notice in saved["warnings"] if notice["code"] not in CHANGE_CODES]
    settings = _as_hashed(provenance["settings"]) | {"tuning": _as_hashed(provenance["settings"]["tuning"])}
    return {
        "folder": folder,
        "fingerprint": digest(steady)[:16],
        "settings_hash": digest(settings)[:16],
        "data_hash": provenance["data_hash"],
        "method": saved["method"],
        "nobs": saved["nobs"],
        "coefficients": saved["coefficients"],
        "warnings": [notice for notice in saved["warnings"] if notice["code"] in CHANGE_CODES],
    }


def home_of(summary: Summary) -> Path:
    """The specification's folder, within the study's."""
    return Path(summary["folder"]).parent.parent


def coefficient_in(summary: Summary, name: str) -> dict[str, Any] | None:
    """Its estimate and the like, however that run's formula ordered an interaction."""
    return summary["coefficients"].get(reordered(name, summary["coefficients"]))


class RunLog:
    def __init__(self, out: Path) -> None:
        self.out = out
        self._path = out / HISTORY / "runs.jsonl"
        self._claims = out / HISTORY / "running"

    def exists(self) -> bool:
        return self._path.parent.is_dir() or any(self.out.glob(f"*/{HISTORY}"))

    def create(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)

    def read(self) -> list[Run]:
        """Every run, oldest first. Nothing is written."""
        logged = self._logged()
        killed = [Run(**found.note["run"]) for found in abandoned(self._claims)]
        runs = {run.id: run for run in [*killed, *self._unlogged(logged)]} | logged
        return [runs[name] for name in sorted(runs)]

    def catch_up(self) -> list[Run]:
        """As `read`, and log what only notes and folders show, so that later reads are quick."""
        runs = self._logged()
        unlogged = self._unlogged(runs)
        self.append(*unlogged)
        runs |= {run.id: run for run in unlogged}
        for found in abandoned(self._claims):
            killed = Run(**found.note["run"])
            self.append(killed)
            found.forget()
            runs[killed.id] = killed
        return [runs[name] for name in sorted(runs)]

    def superseded(self, runs: Sequence[Run], current: Run) -> dict[Path, Summary]:
        """The folders, within `out`, that still hold the result of a specification which `current` does not have."""
        last = {home_of(summary): summary for run in runs for summary in run.results.values()}
        in_use = set(map(home_of, current.results.values()))
        return {home: summary for home, summary in last.items() if home not in in_use and self._holds(home, summary)}

    def append(self, *runs: Run) -> None:
        if not runs:
            return
        self.create()
        with self._path.open("ab+") as file:
            # A full disk may have cut the last line short.
            file.seek(max(file.tell() - 1, 0))
            start = "" if file.read(1) in (b"", b"\n") else "\n"
            file.write((start + "".join(f"{run.line()}\n" for run in runs)).encode())
            file.flush()
            os.fsync(file.fileno())

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Log the block's failure, even by a kill. A first run that is stopped leaves no folder."""
        had_runs = self.exists()
        killed = Run.now(error=_KILLED)
        with Claim(self._claims, {"run": vars(killed)}) if had_runs else nullcontext():
            try:
                yield
            except BaseException as error:
                if had_runs or isinstance(error, Exception):
                    self.record_failure(error)
                raise

    def record_failure(self, error: BaseException) -> None:
        """Once for each error, through however many callers it passes."""
        if vars(error).get("is_in_history"):
            return
        vars(error)["is_in_history"] = True
        reason = redacted(error) if isinstance(error, Exception) else "It was interrupted."
        with suppress(OSError):  # the error itself matters more
            self.append(Run.now(error=reason))

    def _holds(self, folder: Path, summary: Summary) -> bool:
        """The user may since have saved something else there."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads((self.out / folder / SUMMARY).read_bytes())
            return bool(saved["coefficients"] == summary["coefficients"])
        return False

    def _logged(self) -> dict[str, Run]:
        try:
            lines = self._path.read_bytes().splitlines()
        except (FileNotFoundError, NotADirectoryError):
            return {}
        runs: dict[str, Run] = {}
        for line in lines:
            try:
                entry = check_format(json.loads(line), self._path, FORMAT)
                del entry["format"]
                if "repeats" in entry:
                    entry["results"] = runs[entry["repeats"]].results
                runs[entry["id"]] = Run(**entry)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError):
                continue  # cut short by a full disk
        return runs

    def _unlogged(self, logged: Mapping[str, Run]) -> list[Run]:
        found: dict[str, Run] = {}
        for history in [self.out / HISTORY, *sorted(self.out.glob(f"*/{HISTORY}"))]:
            name = "" if history.parent == self.out else history.parent.name
            for stamp in sorted(set(os.listdir(history) if history.is_dir() else ()) - logged.keys()):
                if (history / stamp / SUMMARY).is_file() and (copy := self._dated_copy(history / stamp)):
                    created, summary = copy
                    others = found[stamp].results if stamp in found else {}
                    found[stamp] = Run(stamp, created, {**others, name: summary})
        return list(found.values())

    def _dated_copy(self, folder: Path) -> tuple[str, Summary] | None:
        try:
            saved = check_format(json.loads((folder / SUMMARY).read_bytes()), folder)
            return saved["provenance"]["created"], summary_of(saved, folder.relative_to(self.out).as_posix())
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            logging.getLogger("hdiv").warning(f"{str(folder)!r} is damaged, and left out of the history. Delete it.")
            return None


def saved_results(folders: Sequence[Path]) -> dict[str, Result]:
    """Results by their folders' names, or by their paths where names repeat. A study gives all of its results."""
    found = [each for folder in folders for each in _result_folders(folder)]
    names = [folder.resolve().name for folder in found]
    names = names if len(set(names)) == len(names) else [str(folder) for folder in found]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The result in {repeated[0]!r} is named twice.")
    return {name: load(folder) for name, folder in zip(names, found, strict=True)}


def _result_folders(folder: Path) -> list[Path]:
    """The folder if it holds a result, and otherwise those in it, less any that its study's last run did not have."""
    log = RunLog(folder)
    runs = [run for run in log.read() if run.results]
    outdated = log.superseded(runs, runs[-1]) if runs else {}
    saved = [path.parent for path in (*folder.glob(SPLITS), *sorted(folder.glob(f"*/{SPLITS}")))]
    current = [path for path in saved if path.relative_to(folder) not in outdated]
    return [folder] if folder in current or not current else current


def last_summaries(runs: Sequence[Run]) -> dict[str, Summary]:
    """Each specification's latest result."""
    return {name: summary for run in runs for name, summary in run.results.items()}


def history_document(runs: Sequence[Run], out: Path) -> dict[str, Any]:
    """`runs` has an item for each specification of each completed run."""
    completed = [
        {
            "specification": name,
            "folder": f"{out}/{summary['folder']}",
            "created": run.created,
            **{key: summary[key] for key in ("data_hash", "method", "nobs", "coefficients")},
            "warnings": [] if run.repeats else summary["warnings"],
        }
        for run in runs
        for name, summary in run.results.items()
    ]
    failed = [{"created": run.created, "status": "failed", "error": run.error} for run in runs if run.error]
    return {"format": FORMAT, "runs": completed, "failures": failed}


def history_blocks(runs: Sequence[Run]) -> list[Table | Facts]:
    """Runs in a row with the same results, or the same failure, share one line."""
    streaks = [list(streak) for _, streak in groupby(runs, _streak_key)]
    failures = [_failure(streak) for streak in streaks if streak[-1].error]
    lists = [change_warnings(runs), Facts("Failed runs", failures, alert=True)]
    return [_table(streaks), *(facts for facts in lists if facts.items)]


def change_warnings(runs: Sequence[Run]) -> Facts:
    items = [
        (_when(run), ": ".join(filter(None, [name, notice["code"], notice["message"]])))
        for run in runs
        if not run.repeats
        for name, summary in run.results.items()
        for notice in summary["warnings"]
    ]
    return Facts("Warnings", items, alert=True)


def _when(run: Run) -> str:
    return run.created[:19].replace("T", " ")


def _table(streaks: Sequence[Sequence[Run]]) -> Table:
    rows: list[list[str]] = []
    last_estimates: dict[tuple[str, str], float] = {}
    is_cut = False
    for streak in streaks:
        run = streak[-1]
        if run.error or run.repeats:
            count = f" ({len(streak):,} runs)" if len(streak) > 1 else ""
            rows.append([_when(run), "", "", "", "", "", "", ("failed" if run.error else "unchanged") + count])
        else:
            rows += _rows(run, last_estimates)
            is_cut |= any(len(summary["coefficients"]) > _MOST_COEFFICIENTS for summary in run.results.values())
    note = f"The first {_MOST_COEFFICIENTS} coefficients of each run. --json gives all." if is_cut else ""
    return Table(_HEADER, rows, note=note)


def _rows(run: Run, last_estimates: dict[tuple[str, str], float]) -> Iterator[list[str]]:
    for specification, summary in run.results.items():
        described = [_when(run), summary["data_hash"][:8], f"{summary['nobs']:,}", summary["method"]]
        for name, found in islice(summary["coefficients"].items(), _MOST_COEFFICIENTS):
            key = (specification, name)
            figures = [NOT_IDENTIFIED, "", ""]
            if (estimate := found["estimate"]) is not None:
                write = numbers.formatter(found["std_error"])
                change = write(estimate - last_estimates[key]) if key in last_estimates else ""
                figures = [write(estimate), write(found["std_error"]), change]
                last_estimates[key] = estimate
            yield [*described, ": ".join(filter(None, key)), *figures]


def _failure(streak: Sequence[Run]) -> tuple[str, str]:
    how_often = f"{len(streak):,} times since {_when(streak[0])}: " if len(streak) > 1 else ""
    return _when(streak[-1]), how_often + streak[-1].error


def _streak_key(run: Run) -> tuple[str, str, str]:
    return run.error, run.repeats, "" if run.error or run.repeats else run.id
