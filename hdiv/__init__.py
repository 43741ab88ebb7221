"""Confidence intervals for high-dimensional instrumental-variable models.

Names load on first use, so that `hdiv --help` answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hdiv.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from hdiv.auditing.api import audit
    from hdiv.cars.markets import blp_instruments, own_price_elasticities
    from hdiv.fitting.api import fit
    from hdiv.fitting.comparison import compare
    from hdiv.fitting.estimator import DesparsifiedIVLasso
    from hdiv.fitting.result import Result, load
    from hdiv.fitting.spec import Tuning
    from hdiv.sample.powers import expand
    from hdiv.series.fit import fit_series

__version__ = "0.3.0"

__all__ = [
    "ConvergenceError",
    "DesparsifiedIVLasso",
    "InputError",
    "Result",
    "Tuning",
    "audit",
    "blp_instruments",
    "compare",
    "expand",
    "fit",
    "fit_series",
    "load",
    "own_price_elasticities",
]

_HOMES = {
    "DesparsifiedIVLasso": "fitting.estimator",
    "Result": "fitting.result",
    "Tuning": "fitting.spec",
    "audit": "auditing.api",
    "blp_instruments": "cars.markets",
    "compare": "fitting.comparison",
    "expand": "sample.powers",
    "fit": "fitting.api",
    "fit_series": "series.fit",
    "load": "fitting.result",
    "own_price_elasticities": "cars.markets",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"hdiv.{_HOMES[name]}"), name)
    if name in ("cars", "flows", "simulate"):
        return import_module(f"hdiv.{name}")
    raise AttributeError(f"module 'hdiv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
