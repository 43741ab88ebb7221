"""What may be stored of an error. The history and Prefect's database reach people who may not see the data."""

import re
from collections.abc import Iterator

from hdiv.errors import ConvergenceError, InputError
from hdiv.pipeline.passwords import MASK, masked

_WORDED_BY_US = (InputError, ConvergenceError, MemoryError, OSError)
"""Or by the system. Any other error's message comes from a library, and may quote anything."""
_LEVEL = re.compile(r"(?:(?<=\[T\.)|(?<=\)\[)|(?<=\w\[)(?<!hdiv\[)(?!T\.)).*?(?=\](?:[:'\"]|[,.]? |\.?$))")
"""The label in a dummy's name, as in region[T.north] or C(region)[north]:age."""


def redacted(error: BaseException) -> str:
    """The error's message, with *** for cells of the data and for passwords."""
    if not isinstance(error, _WORDED_BY_US):
        return f"{type(error).__name__}. Its message may quote the data, and is not stored. Run it by hand to see it."
    message = str(error) or type(error).__name__
    for cell in sorted(filter(None, _cells(error)), key=len, reverse=True):
        message = message.replace(cell, MASK)
    return masked(_LEVEL.sub(MASK, message))


def stand_in(error: Exception) -> Exception:
    """An error of the same kind and from the same place, to raise where it would be stored."""
    kind = next((kind for kind in _WORDED_BY_US if isinstance(error, kind)), RuntimeError)
    return kind(redacted(error)).with_traceback(error.__traceback__)


def _cells(error: BaseException | None) -> Iterator[str]:
    """A message may pass on that of an error which was being handled, and with it that one's cells."""
    while error is not None:
        yield from error.cells if isinstance(error, InputError) else ()
        error = error.__context__
