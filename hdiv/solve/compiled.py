"""How every kernel is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any] | None = None, allocates: bool = True, **options: Any) -> Any:
    """Cached on disk, with the GIL released.

    No fastmath, though it would save a tenth: each caller holds its own optimised copy of a kernel, the first one
    loaded serves all, and so a resumed run would round differently from an unbroken one.
    A kernel that allocates nothing needs no reference counts, whose atomic updates would slow its inner loops.
    """
    if function is None:
        return partial(kernel, allocates=allocates, **options)
    options["_nrt"] = allocates
    return njit(function, cache=True, nogil=True, error_model="numpy", **options)
