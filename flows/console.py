"""What the command line prints while a flow runs: our bar and our messages, and not the libraries' tracebacks."""

import atexit
import errno
import gc
import logging
import os
import sys
import warnings
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hdiv.fitting.result import Result

_is_ours = False


def set_up_console(progress: bool = True) -> None:
    global _is_ours
    import prefect.main  # noqa: F401  sets up Prefect's logging

    from hdiv.report.progress import wants_progress

    wants_progress.set(progress)
    _is_ours = "PREFECT_LOGGING_LEVEL" not in os.environ
    quieten_libraries()


def quieten_libraries() -> None:
    """Call it again after importing a library that sets up its own logging. In Python the user decides."""
    if not _is_ours:
        return
    logging.raiseExceptions = False  # or Prefect prints each log that it fails to send
    names = [name for name in logging.root.manager.loggerDict if name != "hdiv"]
    for logger in (logging.root, *map(logging.getLogger, names)):
        for handler in logger.handlers:
            if isinstance(handler, logging.StreamHandler):
                handler.setLevel(logging.CRITICAL + 1)


def worker_environment() -> dict[str, str]:
    """Variables that keep our local workers as quiet as this process, whose stderr they share."""
    quiet = ("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "PREFECT_LOGGING_INTERNAL_LEVEL")
    return dict.fromkeys(quiet, "CRITICAL") if _is_ours else {}


def tune_own_process() -> None:
    """For a process that runs nothing but hdiv. Call it before the libraries load."""
    # BLAS would start threads that we never use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Searching the libraries' objects for cycles, during imports and at exit, takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def show_warnings() -> None:
    """Print our logged warnings, and each of Python's once. A line of source means nothing at the command line."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("Warning: %(message)s"))
    logger = logging.getLogger("hdiv")
    logger.handlers = [handler]
    logger.propagate = False
    shown = set()

    def show(message: object, *where: object, **more: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show


def explanation(error: BaseException) -> str:
    """The cause, the cure where the system gives none, and on further lines what was saved."""
    message = str(error) or ("The machine ran out of memory." if isinstance(error, MemoryError) else repr(error))
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        message += ". Free some space, perhaps with `hdiv cache prune`, and run again to resume."
    return "\n".join([message, *getattr(error, "__notes__", [])])


def cache_use(results: Iterable["Result"]) -> str:
    """A step is one stage of one split."""
    counts = [count for result in results for count in (result.stages | result.diagnostic_stages).values()]
    cached = sum(count["cached"] for count in counts)
    total = cached + sum(count["computed"] for count in counts)
    return f"{cached:,} of {total:,} steps ({100 * cached // total}%) came from the cache."


def stamped(message: str) -> str:
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC  {message}"
