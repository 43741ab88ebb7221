"""Simulation designs and studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hdiv.simulate.study import Simulation, monte_carlo

__all__ = ["Simulation", "monte_carlo"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("hdiv.simulate.study"), name)
    raise AttributeError(f"module 'hdiv.simulate' has no attribute {name!r}")
