"""How every kernel is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Cached on disk, with the GIL released. Sums may be reordered, but NaN and infinity keep their meaning."""
    if function is None:
        return partial(kernel, **options)
    fastmath = {"reassoc", "contract", "nsz"}
    return njit(function, cache=True, nogil=True, fastmath=fastmath, error_model="numpy", **options)
