"""Our threads do the parallel work, and BLAS stays on one.

That stops the two from fighting, and keeps BLAS's rounding the same for any number of threads.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from numbers import Integral
from typing import Any

from hdiv.errors import InputError

_lock = threading.Lock()
_holders = 0
_limit = ExitStack()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so the first thread in sets it and the last one out lifts it."""
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy brings its own BLAS, which must be loaded to be seen.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def thread_count(n_jobs: int | None) -> int:
    """scikit-learn's rule: None is one thread, -1 all cores, -2 all but one."""
    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of threads, or -1 for all cores, not {n_jobs!r}.")
    if n_jobs > 0:
        return int(n_jobs)
    from joblib import cpu_count

    return max(1, cpu_count() + 1 + int(n_jobs))


def thread_map(threads: int) -> Callable[[Callable[[int], Any], Iterable[int]], Iterable[Any]]:
    """A `map` that runs on so many threads."""

    def spread(function: Callable[[int], Any], items: Iterable[int]) -> Iterable[Any]:
        items = list(items)
        if threads == 1 or len(items) <= 1:
            return map(function, items)
        from joblib import Parallel, delayed

        return Parallel(threads, backend="threading")(delayed(function)(item) for item in items)

    return spread
