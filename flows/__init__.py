"""The flows that users run. They load on first use, since importing Prefect takes seconds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import hdiv.tasks  # noqa: F401  turns Prefect's telemetry off before anything imports it

if TYPE_CHECKING:
    from hdiv.flows.audit import run_audit
    from hdiv.flows.simulation import run_simulation
    from hdiv.flows.study import run_study

__all__ = ["run_audit", "run_simulation", "run_study"]

_HOMES = {"run_audit": "audit", "run_simulation": "simulation", "run_study": "study"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"hdiv.flows.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hdiv.flows' has no attribute {name!r}")
