"""Every method, by name. Each loads on first use, so that `hdiv --help` answers at once."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hdiv.methods.method import Method

METHODS = {
    "refit": "hdiv.methods.refit:REFIT",
    "paper": "hdiv.methods.paper:PAPER",
    "ujive": "hdiv.methods.ujive:UJIVE",
    "liml": "hdiv.methods.k_class:LIML",
    "fuller": "hdiv.methods.k_class:FULLER",
    "late": "hdiv.methods.late:LATE",
    "2sls": "hdiv.methods.classical:TWO_STAGE",
    "ols": "hdiv.methods.classical:ORDINARY",
}


def method_named(name: str) -> "Method":
    module, _, attribute = METHODS[name].partition(":")
    return getattr(import_module(module), attribute)
