"""A progress bar on stderr."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich import progress
from rich.console import Console

from hdiv.pipeline.job import Progress

wants_progress = ContextVar("wants_progress", default=False)
"""Whether flows draw a bar. The command line sets it, and a scheduled run does not."""


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Yields a function of the steps done and their total. A log file gets only the bar's last state."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
