"""What hdiv raises, and what it warns about."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the culprit and the cure.

    Examples:
        >>> import hdiv
        >>> hdiv.fit(hdiv.cars.products(), outcome="y", controls="price", splits=0)
        Traceback (most recent call last):
        hdiv.errors.InputError: splits must be a whole number of at least 1, not 0.
    """

    def __init__(self, message: str, cells: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.cells = tuple(cells)
        """The parts of the message that quote the data, spelt as in the message. They are shown, and never stored."""


class ConvergenceError(RuntimeError):
    """A solver could not certify its solution, so no number is returned.

    Examples:
        >>> import hdiv
        >>> try:
        ...     result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES)
        ... except hdiv.ConvergenceError as error:
        ...     print(f"No estimate: {error}")
    """


PLAIN_ERRORS = (InputError, ConvergenceError, MemoryError, OSError)
"""We or the system word these, so they need no traceback. Any other comes from a library, and may quote anything."""


@dataclass(frozen=True)
class Notice:
    """A warning on a result. Programs may rely on `code`; `message` is for people."""

    code: str
    message: str
    cure: str = ""
    """The end of `message`, if that advises a call whose answer a report can give in its place."""

    @property
    def problem(self) -> str:
        return self.message.removesuffix(self.cure).rstrip()

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def install_command(extra: str) -> str:
    """In quotes, since zsh would take the brackets for a pattern."""
    return f"pip install 'hdiv[{extra}]'"


def suggest(name: str, known: Iterable[str]) -> str:
    """The sentence " Did you mean 'x'?" for the nearest known name, or "" if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[str], limit: int = 8) -> str:
    """Quoted names for a message, cut short after `limit`."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest
