"""A study's past runs: the log that holds them, warnings about changes, and their tables and plots."""

from hdiv.report.history.log import Run, RunLog

__all__ = ["Run", "RunLog"]
