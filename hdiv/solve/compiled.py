"""How every kernel is compiled.

A first fit waits for the compiler, so kernels are written to compile quickly:

- They are plain loops. Each NumPy function, array expression or slice assignment adds up to seconds.
- Python allocates their arrays where it can.
- Calls nest only a few deep, since each caller optimises its own copy of all that it calls.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit

from hdiv.solve.kernel_cache import KernelCache


def kernel(
    function: Callable[..., Any] | None = None, *, allocates: bool = True, inner: bool = False, inline: bool = False
) -> Any:
    """Compile a function on its first call, keep it on disk, and run it with the GIL released.

    No fastmath, though it would save a tenth: each caller holds its own optimised copy of a kernel, the first one
    loaded serves all, and so a resumed run would round differently from an unbroken one.

    Args:
        allocates: It creates arrays. Others need no reference counts, whose atomic updates would slow their loops.
        inner: Only kernels call it, so it needs no entry from Python, which can take longer to compile than its body.
        inline: It is called so often that passing its arguments would cost more than copying its code.
    """
    if function is None:
        return partial(kernel, allocates=allocates, inner=inner, inline=inline)
    options: dict[str, Any] = {
        "_nrt": allocates,
        "no_cpython_wrapper": inner,
        "no_cfunc_wrapper": True,
        "forceinline": inline,
    }
    compiled: Any = njit(function, nogil=True, error_model="numpy", **options)
    compiled._cache = KernelCache(function)
    return compiled
