"""How a child process learns that its parent has ended: its stdin is a pipe from the parent, which closes then."""

import os
import threading
from collections.abc import Callable


def watch_parent(at_end: Callable[[bool], object]) -> None:
    """Call `at_end(was_killed)` on a thread, once the parent has said a last word or has died without one."""
    # The pipe must leave stdin first. On Windows, the libraries in NumPy and SciPy inspect stdin as they load, and
    # would wait behind our read for ever (https://github.com/numpy/numpy/issues/24290).
    pipe = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=lambda: at_end(not os.read(pipe, 1)), daemon=True).start()
